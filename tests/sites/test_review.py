"""The sheet of links, its audit, and the exports."""

import re

import pytest

import smile_pyro as smile
from smile_pyro.exports import apply_review, guarantee, write_report, write_review, write_sssom
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review.decisions import apply_reviews

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")


@pytest.fixture(scope="module")
def sheet(linked, tmp_path_factory):
    path = tmp_path_factory.mktemp("links") / "sheet.csv"
    write_review(linked, path, precision=0.8)
    return read_table(path)


@pytest.fixture
def apply(linked, tmp_path):
    def apply(sheet):
        write_table(sheet, tmp_path / "filled.csv", overwrite=True)
        return apply_review(linked.data, tmp_path / "filled.csv")

    return apply


def decided(sheet, decisions):
    return sheet.assign(decision=sheet["code"].map(decisions).where(sheet["question"] == "member").fillna(""))


def test_the_sheet_starts_with_doubtful_pairs_and_lists_every_code(linked, sheet):
    first = sheet[:20]
    assert (first["question"] == "teach").all() and first["probability"].astype(float).between(0.1, 0.9).all()
    assert len({*first["code"], *first["proposal"]}) == 40
    assert sorted(sheet["code"][sheet["question"] == "member"]) == sorted(linked.data.codes)


def test_a_reviewer_confirms_renames_merges_splits_and_moves(linked, link, sheet, apply, code):
    before = linked.crosswalk().set_index("code")["group"]
    confirmed, merged, into = (code("north", each) for each in ("ferritin", "lactate", "potassium"))
    split, moved = code("west", "platelets"), code("west", "respiratory rate")
    decisions = {
        confirmed: "confirm; rename: =Iron store; <b>",
        merged: f"merge: {before[into]}",
        split: "split",
        moved: f"move: {code('north', 'heart rate')}",
    }
    after = link(apply(decided(sheet, decisions)), linked).crosswalk().set_index("code")
    members = after[before == before[confirmed]]
    assert set(members["group_name"]) == {"=Iron store; <b>"} and set(members["status"]) == {"reviewed"}
    assert set(members["group"]) == {before[confirmed]}
    assert after["group"][before.isin(before[[merged, into]])].nunique() == 1
    assert after["group"][split] != after["group"][code("north", "platelets")] == before[split]
    assert after["group"][moved] == after["group"][code("north", "heart rate")]


def test_bad_sheets_are_refused_by_their_row(sheet, apply):
    for row, cells, message in [
        (0, {"decision": "perhaps"}, "line 2.*Write one of"),
        (1, {"decision": "move: nowhere"}, "line 3.*no group or code"),
        (2, {"decision": "same", "proposal": sheet["proposal"][3]}, "line 4.*not what was written"),
        (3, {"decision": "same; different"}, "contradict"),
    ]:
        filled = sheet.copy()
        filled.loc[row, list(cells)] = list(cells.values())
        with pytest.raises(smile.InputError, match=message):
            apply(filled)


def test_an_audit_vouches_for_links_only_if_they_are_right(linked, link, sheet, apply, truth):
    audited = sheet["question"] == "audit"
    right = sheet["code"].map(truth) == sheet["proposal"].map(truth)
    data = apply(sheet.assign(decision=right.map({True: "same", False: "different"}).where(audited, "")))
    accepted = guarantee(link(data, linked), 0.8).accepted
    assert len(accepted) > 20 and not accepted.index.isin(sheet["code"][audited]).any()
    assert (truth[accepted.index].array == truth[accepted["cluster"]].array).mean() >= 0.8
    assert not guarantee(
        link(apply(sheet.assign(decision=audited.map({True: "no", False: ""}))), linked), 0.8
    )

    gone = sheet["code"][audited].iloc[0]
    with pytest.warns(smile.InputWarning, match=f"left the study.*{gone}"):
        carried = apply_reviews(linked.data.subset(linked.data.codes.drop(gone)), [], start=data)
    assert len(carried.same) == (data.same[["code1", "code2"]] != gone).all(axis=1).sum()
    assert len(carried.audits) == (data.audits[["code", "cluster"]] != gone).all(axis=1).sum()


def test_sssom_and_the_report_hold_the_groups(linked, link, sheet, apply, code, tmp_path):
    result = link(apply(decided(sheet, {code("north", "ferritin"): "rename: <script>x"})), linked)
    write_sssom(result, tmp_path / "links.tsv", min_probability=0)
    rows = [line for line in (tmp_path / "links.tsv").read_text().splitlines() if not line.startswith("#")]
    assert len(rows) == len(result.data) + 1 and sum("<script>x" in row for row in rows) == 3
    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;x" in page and "<script>x" not in page and "<svg" in page
    assert set(re.findall(r"G-\w{8}", page)) == set(result.crosswalk()["group"])
