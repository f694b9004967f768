"""The report in headless Chromium, at the widths of a phone and a desktop. Skipped without a browser."""

import os
import shutil

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro.exports import guarantee, write_report
from smile_pyro.review.report import SCORES

CHROMIUM = os.environ.get("CHROMIUM") or next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
LONG = "<img src=x onerror=alert(1)>" + "W" * 90
# Whatever reaches past the screen, unless it lies in a box that scrolls sideways on its own.
OVERFLOWING = """() => [...document.querySelectorAll("body *")]
    .filter((each) => each.getBoundingClientRect().right > innerWidth + 1)
    .filter((each) => !each.parentElement.closest(".wide, nav")).map((each) => each.outerHTML.slice(0, 80))"""

pytestmark = [
    pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on PATH, or its path in CHROMIUM"),
    pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning"),
]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture(scope="module")
def reports(second_fit, named_fit, tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("reports"), second_fit.data.sources["s"][:1].set_axis([LONG])
    awkward = second_fit.assign(smile.Dataset({"s": rows}, features=pd.Series({LONG: LONG})))
    write_report(second_fit, folder / "audited.html", precision=0.9)
    write_report(named_fit, folder / "named.html", scores=pd.DataFrame(0.5, ["SMILE", "SVD"], list(SCORES)))
    scores = pd.DataFrame(0.5, [LONG], ["ami", "top1", "ece", "sure_share", "similar_auc"])
    write_report(awkward, folder / "awkward.html", title=LONG, notes=[LONG], scores=scores)
    return folder


@pytest.fixture(scope="module", params=[390, 1280])
def visit(request, browser, reports):
    """Open a report, which must raise no error and ask for nothing else."""
    page, faults = browser.new_page(viewport={"width": request.param, "height": 844}), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda each: each.url.startswith(("file:", "data:")) or faults.append(each.url))
    yield lambda name: page.goto((reports / f"{name}.html").as_uri()) and page
    page.close()
    assert not faults


@pytest.mark.parametrize("name", ["audited", "named", "awkward"])
def test_nothing_reaches_past_the_screen(visit, name):
    page = visit(name)
    assert page.evaluate(OVERFLOWING) == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate("document.images.length == 3 && [...document.images].every((i) => i.naturalWidth)")


def test_the_page_leads_with_the_guarantee_and_draws_the_reliability(visit, second_fit):
    page, promise = visit("audited"), guarantee(second_fit, 0.9)
    assert page.inner_text(".verdict") == str(promise)
    assert page.locator(".meters").bounding_box()["y"] < 844
    counts = [text.split() for text in page.locator("figure circle title").all_text_contents()]
    assert sum(int(each[2]) for each in counts) == 100
    page.select_option("#review-table select", "accepted")
    assert page.inner_text("#review-table .status").endswith(f" of {len(promise.accepted)}")


def test_search_paging_and_sorting(visit, second_fit):
    page, counts = visit("audited"), second_fit.data.features["count"][second_fit.mapping().index]
    table = page.locator("#review-table")
    size = table.locator("tbody tr").count()
    table.locator(".next").click()
    assert table.locator(".status").inner_text() == f"{size + 1} to {2 * size} of 300"
    table.get_by_role("button", name="Count").click()
    assert f"{counts.max():,.0f}" in table.locator("tbody tr").first.inner_text()
    table.locator("input").fill(f"ABOUT {counts.index[-1]}")
    assert table.locator("tbody tr").count() == 1
    table.locator("input").fill("nothing like it")
    assert table.locator(".status").inner_text() == "No rows"


def test_every_score_is_in_view_without_scrolling_sideways(visit):
    table = visit("named").locator("#score-table")
    assert table.locator("td").all_inner_texts() == ["0.500"] * 2 * len(SCORES)
    assert table.evaluate("(table) => table.offsetWidth <= table.parentElement.clientWidth")


def test_concepts_are_shown_and_found_by_name(visit):
    page = visit("named")
    page.fill("#review-table input", "glu3 serum")
    assert "Glucose in serum" in page.inner_text("#review-table tbody")
    page.fill("#clusters-table input", "potassium in serum")
    assert page.locator("#clusters-table tbody tr").count() == 1
    assert page.inner_text("#clusters-table tbody td").startswith("Potassium in serum")


def test_the_surest_codes_are_first_and_the_doubtful_one_click_away(visit, second_fit):
    page, mapping = visit("audited"), second_fit.mapping()
    assert page.inner_text("h2") == "What was found"
    assert page.inner_text(".tiles b") == str((mapping["probability"] >= 0.9).sum())
    assert f"{mapping['probability'].max():.3f}" in page.inner_text("#review-table tbody tr")
    page.click("p a[data-show=doubtful]")
    doubt = (1 - mapping[["probability", "probability_new"]].max(axis=1)) * second_fit.data.features["count"]
    worst = doubt.drop(guarantee(second_fit, 0.9).accepted.index).idxmax()
    assert f"about {worst} " in page.inner_text("#review-table tbody tr")
