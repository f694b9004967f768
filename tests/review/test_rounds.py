"""Over several rounds, no guess becomes a decision and no decision is lost."""

import itertools
import shutil

import openpyxl
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import InputError, InputWarning
from smile_pyro.cli import main
from smile_pyro.exports import apply_review, write_omop, write_report, write_review, write_sssom
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review.decisions import apply_reviews
from smile_pyro.review.settled import statuses
from smile_pyro.review.sheet import review_table

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")

DECIDED = {"sod2": "accept", "sod3": "no match", "sod4": "ignore", "pot2": "2 + 9", "pot3": "reject"}
ORCID = "0000-0000-0000-001X"


@pytest.fixture(scope="module")
def fill(named_fit, tmp_path_factory):
    """Save the sheet of `named_fit` with some decisions."""
    blank, folder = review_table(named_fit), tmp_path_factory.mktemp("sheets")

    def fill(name, decisions, **columns):
        sheet = blank.assign(decision=blank["code"].map(decisions), **columns)
        write_table(sheet, folder / name, overwrite=True)
        return folder / name

    return fill


@pytest.fixture(scope="module")
def reviewed(named_fit, fill):
    """The decisions with the proposals for the other codes, without the cost of a fit."""
    sheet = fill("all.csv", DECIDED, reviewer=f"https://orcid.org/{ORCID}|Kim")
    return named_fit.assign(apply_review(named_fit.data, sheet))


def redescribed(data, **descriptions):
    features = data.features.assign(
        description=pd.Series(data.features["description"].to_dict() | descriptions)
    )
    return data.replace(features=features)


def test_an_export_gives_back_its_decisions_and_none_of_its_proposals(reviewed, tmp_path):
    write_omop(reviewed, tmp_path / "map.csv", source_vocabulary="Local", min_probability=0.5)
    write_sssom(reviewed, tmp_path / "map.tsv")
    shutil.copy(tmp_path / "map.csv", tmp_path / "moved.csv")
    earlier = (tmp_path / "map.csv").read_text().replace("1911-11-11", "1970-01-01")  # as it was released
    (tmp_path / "earlier.csv").write_text(earlier)
    shutil.copy(tmp_path / "map.details.csv", tmp_path / "earlier.details.csv")
    assert "proposed" in set(read_table(tmp_path / "map.details.csv")["status"])
    bare = reviewed.data.replace(anchors=None, unmatched=None, decisions=None, prior=None)
    for name in ("map.csv", "map.details.csv", "moved.csv", "earlier.csv", "map.tsv"):
        data = bare.replace(anchors=tmp_path / name)
        assert data.anchors.to_dict() == reviewed.data.anchors.to_dict()
        assert list(data.unmatched["code"]) == ["sod3"]
    rows = pd.read_csv(tmp_path / "map.tsv", sep="\t", comment="#").set_index("subject_id")
    assert rows.loc["code:sod2", ["reviewer_id", "reviewer_label"]].tolist() == [f"orcid:{ORCID}", "Kim"]
    assert "sod2" not in redescribed(bare, sod2="zinc").replace(anchors=tmp_path / "map.tsv").anchors


def test_a_fit_s_own_mapping_is_no_known_mapping(named_fit):
    with pytest.warns(InputWarning, match="not reviewed"):
        assert named_fit.data.replace(anchors=named_fit.mapping()).anchors.empty


def test_a_code_with_a_new_description_goes_back_to_review(named_fit, reviewed, fill, tmp_path):
    new = dict.fromkeys(["sod2", "sod3", "sod4", "pot3"], "zinc") | {"pot2": " SERUM  potassium"}
    later, sheet = redescribed(named_fit.data, **new), fill("a.csv", DECIDED)
    smile.write_study(reviewed.data, tmp_path)
    write_table(later.features.reset_index(), tmp_path / "features.csv", overwrite=True)
    for data in (
        apply_review(later, sheet),
        apply_review(later, fill("unsealed.csv", DECIDED, check="")),
        apply_reviews(later, [], start=reviewed.data),
        redescribed(reviewed.data, **new),
        smile.read_study(tmp_path),
    ):
        assert statuses(data)[list(DECIDED)].tolist() == ["not reviewed"] * 3 + ["reviewed", "not reviewed"]
        assert data.prior.empty and "sent 4 codes back to review" in " ".join(data.notes)
    assert "sod2" in apply_review(named_fit.data, fill("garbled.csv", DECIDED, description="??")).anchors


def test_a_code_with_a_new_unit_leaves_its_audit(second_fit):
    code, features = (
        smile.exports.guarantee(second_fit, 0.9).accepted.index[0],
        second_fit.data.features.copy(),
    )
    features.loc[code, "unit"] = "g"
    promise = smile.exports.guarantee(second_fit.data.replace(features=features), 0.9)
    assert promise and code not in promise.accepted.index


def test_audited_codes_that_leave_or_change_cost_the_guarantee_nothing(audited_fit, audit_rows, tmp_path):
    path, data = tmp_path / "sheet.csv", audited_fit.data
    sheet = audit_rows(review_table(audited_fit, precision=0.9).set_index("code"))
    write_table(sheet.reset_index(), path)
    whole, codes = apply_review(data, path), sheet.index[sheet["decision"] == sheet["proposal"]][:20]
    renamed = dict.fromkeys(codes[10:], "zinc")
    later = redescribed(data.subset(data.codes.drop(codes[:10])), **renamed)
    carried = apply_reviews(later, [], start=whole)
    for each in (
        apply_review(later, path),
        carried,
        apply_reviews(later, [path], carried),
        redescribed(whole, **renamed),
    ):
        assert smile.exports.guarantee(each).best_precision == smile.exports.guarantee(whole).best_precision
    write_table(
        sheet.assign(decision=sheet["decision"].mask(sheet.index.isin(codes), "no match")).reset_index(),
        path,
        overwrite=True,
    )
    assert not smile.exports.guarantee(apply_review(later, path), 0.9)


def test_every_conflict_is_listed_with_both_sheets_in_either_order(named_fit, fill):
    first = fill("ann.csv", {"sod2": "reject", "sod3": "ignore", "sod4": "1", "pot2": "reject", "pot3": "2"})
    second = fill("bob.csv", {"sod2": "accept", "sod3": "1", "sod4": "3", "pot2": "4", "pot3": "2 + 9"})
    for one, other in itertools.permutations([first, second]):
        for data, sheets in ((named_fit.data, [one, other]), (apply_review(named_fit.data, one), [other])):
            with pytest.raises(InputError, match="have 3 conflicts") as caught:
                apply_reviews(data, sheets)
            lines = str(caught.value).splitlines()[1:]
            assert all("ann.csv" in line and "bob.csv" in line and "'sod" in line for line in lines)


def test_a_start_is_corrected_by_its_own_sheet_and_by_no_other(named_fit, reviewed, fill):
    data = apply_reviews(named_fit.data, [fill("all.csv", {"sod2": "3"})], start=reviewed.data)
    assert data.anchors[["sod2", "pot2"]].tolist() == ["3", "2"]
    with pytest.raises(InputError, match=r"other\.csv.*the start's sheet all\.csv"):
        apply_reviews(named_fit.data, [fill("other.csv", {"sod2": "3"})], start=reviewed.data)


@pytest.mark.parametrize("typed", ["9", "wax; soft + pink", "Wax; soft + pink [9]"])
def test_a_departed_code_and_a_dropped_concept_cost_only_their_rows(named_fit, fill, typed):
    names = named_fit.data.vocabulary.as_table()
    later = named_fit.data.subset(named_fit.data.codes.drop("sod2"))
    later = later.replace(vocabulary=names[names["concept"] != "9"])
    shown = dict.fromkeys(["proposal_2", "proposal_3"], "")
    data = apply_review(later, fill("a.csv", {"sod2": "accept", "sod3": typed, "pot2": "accept"}, **shown))
    assert data.decisions["code"].tolist() == ["pot2"]
    assert "lacks ('sod2')" in " ".join(data.notes) and "sod3 -> " in " ".join(data.notes)


def test_an_unknown_concept_is_a_slip_if_the_vocabulary_is_the_same(named_fit, fill):
    with pytest.raises(InputError, match="the decision '77' is neither"):
        apply_review(named_fit.data, fill("a.csv", {"sod2": "77"}))


@pytest.mark.parametrize("work", ["decision", "note", "my own column"])
def test_no_writer_replaces_a_reviewer_s_work(named_fit, fill, work):
    path = fill("kept.details.csv", {"sod2": "accept"}) if work == "decision" else None
    path = path or fill("kept.details.csv", {}, **{work: "ask the lab"})
    before = path.read_bytes()
    for write in (
        lambda: write_review(named_fit, path, overwrite=True),
        lambda: write_sssom(named_fit, path, overwrite=True),
        lambda: write_omop(named_fit, path, source_vocabulary="L", overwrite=True),
        lambda: write_omop(named_fit, path.with_name("kept.csv"), source_vocabulary="L", overwrite=True),
        lambda: write_report(named_fit, path, overwrite=True),
        lambda: smile.write_embeddings(named_fit.embeddings, path, overwrite=True),
        lambda: named_fit.save(path, overwrite=True),
    ):
        with pytest.raises(InputError, match="never overwritten"):
            write()
    assert path.read_bytes() == before


def test_a_comment_in_a_workbook_is_work_too(named_fit, tmp_path):
    for _ in range(2):
        write_review(named_fit, tmp_path / "sheet.xlsx", overwrite=True)
    book = openpyxl.load_workbook(tmp_path / "sheet.xlsx")
    book["review"]["A2"].comment = openpyxl.comments.Comment("ask the lab", "Kim")
    book.save(tmp_path / "sheet.xlsx")
    with pytest.raises(InputError, match="holds notes"):
        write_review(named_fit, tmp_path / "sheet.xlsx", overwrite=True)


def test_only_omop_s_identifiers_are_written_as_such(named_fit, tmp_path):
    names = named_fit.data.vocabulary.as_table().assign(vocabulary="SNOMED")

    def written(vocabulary):
        result = named_fit.assign(named_fit.data.subset(["sod0"]))
        result.data.vocabulary = smile.read_vocabulary(vocabulary)
        write_omop(result, tmp_path / "map.csv", source_vocabulary="L", overwrite=True)
        return read_table(tmp_path / "map.csv")["target_concept_id"].tolist()

    assert written(names.rename(columns={"concept": "concept_id"})) == ["1"]
    assert written(names.assign(concept_id="40" + names["concept"])) == ["401"]
    with pytest.raises(InputError, match="may be the codes of SNOMED"):
        written(names)
    with pytest.raises(InputError, match="needs a target_vocabulary_id"):
        written(names.drop(columns="vocabulary"))
    with pytest.warns(InputWarning, match="nothing shows that"):
        written(names.assign(vocabulary="Home"))


def test_a_start_carries_its_reviews_unless_they_are_dropped(
    second_fit, audited_fit, tmp_path, monkeypatch, capsys
):
    fitted = []
    monkeypatch.setattr("smile_pyro.cli.fit.fit_and_write", lambda data, *_: fitted.append(data))
    monkeypatch.chdir(tmp_path)
    smile.write_study(audited_fit.data, "study")
    second_fit.save("B/result.smile")
    command = ["fit", "study", "--out", "B", "--overwrite"]
    assert main(command) == 1 and "decisions on 100 codes" in capsys.readouterr().err
    assert main([*command, "--start", "B"]) == main([*command, "--start", "B", "--drop-decisions"]) == 0
    carried, dropped = fitted
    assert carried.anchors.to_dict() == second_fit.data.anchors.to_dict() and len(dropped.anchors) == 30
    assert carried.audits.equals(second_fit.data.audits) and dropped.audits.empty
