"""The manual's API page is current, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_api_page_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))["page"]()
    assert "| `fit(data, model" in built and "|  |" not in built
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == built, "Run python docs/build_api.py"


def test_links_lead_to_a_file_and_a_heading():
    def prose(page):
        return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))

    def headings(page):
        titles = re.findall(r"(?m)^#+ (.*)", prose(page))
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        (page.name, page.parent / path if path else page, heading)
        for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
        for path, heading in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", prose(page))
    ]
    broken = [
        each for each in links if not each[1].exists() or (each[2] and each[2] not in headings(each[1]))
    ]
    assert len(links) > 20 and broken == []
