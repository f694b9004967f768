"""What a sheet shows and takes, and what the exports make of it, chiefly with a vocabulary."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import InputError, InputWarning
from smile_pyro.cli.scores import describe_fit
from smile_pyro.exports import (
    apply_review,
    review_progress,
    write_omop,
    write_report,
    write_review,
    write_sssom,
)
from smile_pyro.formats.readers import read_table
from smile_pyro.formats.writers import write_table
from smile_pyro.review.sheet import review_table

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")

DECIDED = {
    "sod2": "accept",
    "sod3": "No match",
    "sod4": "ignore",
    "pot2": " glucose IN  serum",
    "pot3": "accept | Wax; soft + pink",
    "pot4": "4; 1",
}


def deciding(decisions):
    return lambda sheet: sheet.assign(decision=[decisions.get(code, "") for code in sheet.index])


@pytest.fixture(scope="module")
def reviewed(named_fit, review, refit, reloaded):
    return reloaded(refit(review(named_fit, deciding(DECIDED))))


def test_every_proposal_has_its_name_or_members(named_fit, audited_fit):
    sheet, names = review_table(named_fit), named_fit.data.vocabulary.concepts["name"]
    for column in ("proposal", "proposal_2", "proposal_3"):
        assert sheet[f"{column}_name"].tolist() == [names.get(each, "") for each in sheet[column]]
    assert (sheet["proposal_2_name"] != "").any()
    sheet = review_table(audited_fit).set_index("code")
    for column in ("proposal", "proposal_2", "proposal_3"):
        assert all(
            name in text for name, text in zip(sheet[column], sheet[f"{column}_examples"], strict=True)
        )
    given = audited_fit.data.features.loc[sheet.index, ["unit", "count"]]
    assert sheet[["unit", "count"]].equals(given.astype({"count": "Int64"}))


def test_the_reason_gives_the_nearest_anchor_and_the_odds_of_explain(audited_fit, monkeypatch):
    monkeypatch.setattr("smile_pyro.review.reasons._BLOCK", 150)
    sheet = review_table(audited_fit).set_index("code")
    terms = audited_fit.explain(sheet.index).set_index(["code", "cluster"])
    told, vectors, anchors = 0, audited_fit.embeddings.astype(float), audited_fit.data.anchors
    for code, row in sheet.iterrows():
        first, second = (terms.loc[code, row[name]] for name in ("proposal", "proposal_2"))
        nearest = re.search(r'Nearest: (\w+) "about \1 ', row["reason"])[1]
        cosines = vectors.loc[anchors.index[anchors == row["proposal"]]] @ vectors.loc[code]
        assert cosines[nearest] == pytest.approx(cosines.max(), abs=5e-7)
        assert row["reason"].startswith("No match") == (row["probability_new"] > row["probability"])
        odds = np.exp(first["sources"] - second["sources"])
        if found := re.search(r"([\d.]+):([\d.]+) by the embeddings", row["reason"]):
            assert float(found[1]) / float(found[2]) == pytest.approx(odds, rel=0.05)
            told += 1
        else:
            assert 1 / 1.5 < odds < 1.5 or (odds >= 1000 and "1000+:1 by the embeddings" in row["reason"])
    assert told


def test_a_first_fit_says_that_it_rests_on_a_prior_and_lists_only_near_concepts(named_fit, refit, tmp_path):
    far = {str(number): f"kw{number}x zy{number}q" for number in range(100, 160)}
    names = pd.Series({"1": "Sodium in serum", "2": "Glucose in serum"} | far, name="name")
    vocabulary = pd.concat([names, pd.Series({"2": "blood sugar"}, name="name")]).rename_axis("concept")
    codes = {"a": "sodium", "b": "serum sodium", "c": "sugar in blood", "d": "serum glucose", "e": "glucose"}
    first = refit(smile.Dataset.from_names(codes, vocabulary.reset_index(), text_model=None))
    for result, is_first in ((first, True), (first.assign({"n": "sodium level"}), True), (named_fit, False)):
        write_report(result, tmp_path / "report.html", overwrite=True)
        write_review(result, tmp_path / "sheet.xlsx", overwrite=True)
        book = pd.read_excel(tmp_path / "sheet.xlsx", sheet_name=None, dtype=str)
        assert ("rest on a prior" in (tmp_path / "report.html").read_text(encoding="utf-8")) == is_first
        assert book["instructions"]["meaning"].str.contains("rest on a prior").any() == is_first
        assert ("probability_basis" in book["review"]) == is_first
        if result is first:
            assert 'its synonym "blood sugar"' in book["review"].set_index("code")["reason"]["c"]
            proposed = set(book["review"][["proposal", "proposal_2", "proposal_3"]].to_numpy().ravel())
            assert set(book["clusters"]["cluster"]) == proposed < set(first.anchored_clusters)


def test_the_order_by_use_is_count_times_doubt(audited_fit):
    mapping, codes = audited_fit.mapping(), review_table(audited_fit, order="use", audit=0)["code"]
    doubt = 1 - mapping[["probability", "probability_new"]].max(axis=1)
    at_stake = (doubt * audited_fit.data.features["count"])[codes]
    assert (np.diff(at_stake) <= 0).all() and at_stake.iloc[0] > 1
    with pytest.raises(InputError, match="order must be"):
        review_table(audited_fit, order="count")


def test_decided_codes_are_kept_and_not_asked_about_again(reviewed, tmp_path):
    data = reviewed.data
    assert data.anchors[["sod2", "pot2", "pot3", "pot4"]].tolist() == ["1", "3", "2", "4"]
    assert data.unmatched["code"].tolist() == ["sod3"]
    asked = set(data.codes) - set(data.anchors.index) - set(DECIDED)
    assert set(review_table(reviewed)["code"]) == set(reviewed.review_queue(np.inf).index) == asked
    assert review_progress(reviewed)["codes"].tolist() == [8, 4, 1, 1, 0, 14, 6]
    assert f"Of {len(asked)} undecided codes" in describe_fit(reviewed)
    smile.write_study(data, tmp_path)
    pd.testing.assert_frame_equal(smile.read_study(tmp_path, text_model=None).decisions, data.decisions)


def test_sssom_tells_who_decided(reviewed, tmp_path):
    write_sssom(reviewed, tmp_path / "map.tsv", min_probability=0)
    table = pd.read_csv(tmp_path / "map.tsv", sep="\t", comment="#", dtype=str, keep_default_na=False)
    assert set(table["subject_id"]) == set("code:" + reviewed.data.codes.drop("sod4"))  # which is ignored
    columns = ["object_id", "object_label", "object_source", "mapping_justification", "comment"]
    rows = {code[5:]: group[columns].to_numpy().tolist() for code, group in table.groupby("subject_id")}
    manual, none = "semapv:ManualMappingCuration", ["sssom:NoTermFound", "", "vocabulary:all"]
    sodium = ["cluster:1", "Sodium in serum", "vocabulary:LOINC"]
    assert rows["sod0"] == [[*sodium, "semapv:UnspecifiedMatching", "imported"]]
    assert rows["sod2"] == [[*sodium, manual, "reviewed"]]
    assert rows["sod3"] == [[*none, manual, "no match"]]
    assert rows["pot3"][1] == ["cluster:9", "Wax; soft + pink", "vocabulary:RxNorm", manual, "reviewed"]
    assert rows["glu2"][0][3:] == ["semapv:CompositeMatching", "proposed"]


def test_omop_needs_no_concepts_table(reviewed, audited_fit, tmp_path):
    write_omop(reviewed, tmp_path / "map.csv", source_vocabulary="Local", min_probability=0)
    table, details = read_table(tmp_path / "map.csv"), read_table(tmp_path / "map.details.csv")
    keys = ["source_code", "target_concept_id", "target_vocabulary_id"]
    assert table.shape == (22, 9) and table[keys].equals(details[keys])
    rows = details[[*keys, "target_name", "status"]].to_numpy().tolist()
    assert ["pot3", "9", "RxNorm", "Wax; soft + pink", "reviewed"] in rows
    assert ["sod3", "0", "None", "", "no match"] in rows
    assert ["glu2", "3", "LOINC", "Glucose in serum", "proposed"] in rows
    assert [row[1] for row in rows if row[0] == "pot4"] == ["4", "1"]
    with pytest.raises(InputError, match="has no vocabulary"):
        write_omop(audited_fit, tmp_path / "other.csv", source_vocabulary="Local")


def test_omop_descriptions_are_exact_and_fit_in_bytes(audited_fit, tmp_path):
    features = pd.Series({"c0": "-ve culture", "c1": "ü" * 200}, name="description")
    new = audited_fit.assign(smile.Dataset({"s": audited_fit.data.sources["s"][:2]}, features=features))
    concepts = pd.DataFrame({"cluster": ["group0"], "concept_id": 1, "vocabulary_id": "X"})
    with pytest.warns(InputWarning, match="cut 1 description to OMOP's 255 bytes"):
        write_omop(new, tmp_path / "map.csv", concepts, source_vocabulary="Local")
    assert pd.read_csv(tmp_path / "map.csv")["source_code_description"].tolist() == ["-ve culture", "ü" * 127]


def test_the_drop_downs_offer_what_is_read_back(named_fit, tmp_path):
    write_review(named_fit, tmp_path / "sheet.xlsx")
    book = openpyxl.load_workbook(tmp_path / "sheet.xlsx")
    words, names = (menu.formula1 for menu in book["review"].data_validations.dataValidation)
    assert {"accept", "no match", "ignore", "accept + accept 2"} <= set(words.strip('"').split(","))
    choices = [cell.value for (cell,) in book["clusters"][names.removeprefix("clusters!")]]
    header, *rows = book["review"].iter_rows()
    cells = {row[0].value: dict(zip((cell.value for cell in header), row, strict=True)) for row in rows}
    assert choices[0] == "Creatinine in serum [4]"
    cells["sod2"]["decision_2"].value = cells["sod3"]["decision_2"].value = choices[0]
    cells["sod3"]["decision"].value, cells["sod4"]["decision"].value = "accept", "accept + accept 2"
    book.save(tmp_path / "sheet.xlsx")
    targets = apply_review(named_fit.data, tmp_path / "sheet.xlsx").decisions.groupby("code")["cluster"]
    expected = {"sod2": ["4"], "sod3": ["1", "4"], "sod4": ["1", cells["sod4"]["proposal_2"].value]}
    assert targets.agg(list).to_dict() == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("sod2", "salt")], "a name of the concepts '1', '2'"),
        ([("sod2", "sodum in serum")], "Is it 'sodium in serum'"),
        ([("sod2", "cluster: mine")], "neither a concept's name"),
        ([("sod2", "1 + sodum")], "the decision 'sodum' is neither"),
        ([("sod2", "1 + no match")], "both accept and no match"),
        ([("sod0", "no match")], "contradicts an anchor"),
        ([("sod2", "ignore"), ("sod2", "1")], "line 3: .*gives 'sod2' 'ignore'"),
    ],
)
def test_unclear_decisions_are_refused(named_fit, tmp_path, rows, message):
    write_table(pd.DataFrame(rows, columns=["code", "decision"]), tmp_path / "sheet.csv")
    with pytest.raises(InputError, match=message):
        apply_review(named_fit.data, tmp_path / "sheet.csv")


def test_a_name_with_a_joint_in_it_stays_one_name(named_fit, audited_fit, review):
    assert review(named_fit, deciding({"sod2": "Wax; soft + pink"})).decisions["cluster"].tolist() == ["9"]
    data = review(
        audited_fit, deciding({"c30": "cluster: Na + group1", "c31": "cluster: A + cluster: B"}), audit=0
    )
    assert set(data.decisions["cluster"]) == {"Na + group1", "A", "B"}


def test_a_retired_concept_goes_back_to_review(named_fit, review):
    vocabulary = named_fit.data.vocabulary.as_table()
    later = named_fit.data.replace(vocabulary=vocabulary[vocabulary["concept"] != "1"])
    with pytest.warns(InputWarning, match="sent 1 code back to review"):
        data = review(named_fit, deciding({"sod2": "accept", "pot2": "accept"}), later)
    assert data.decisions["code"].tolist() == ["pot2"] and "sod2" not in data.anchors


def test_a_retyped_or_missing_column_is_not_blamed_on_a_cell(named_fit, review):
    fill = deciding({"sod2": "accept 2"})
    data = review(named_fit, lambda sheet: fill(sheet).rename(columns={"proposal_2": "Proposal 2"}))
    assert data.anchors["sod2"] == named_fit.mapping().loc["sod2", "cluster_2"]
    with pytest.raises(InputError, match="the column proposal_2 is missing"):
        review(named_fit, lambda sheet: fill(sheet).drop(columns="proposal_2"))


def test_a_sheet_of_the_first_release_still_applies(audited_fit, tmp_path):
    (tmp_path / "old.csv").write_text(
        "code,description,proposal,probability,decision,proposal_examples,proposal_2,probability_2,"
        "proposal_3,probability_3,probability_new,found_cluster,category,check\n"
        '"c31","","group1",0.9,"accept 2","","group2",0.1,"",0.0,0.0,"","","x65c961xbf19ccxb64876x000000"\n'
    )
    assert apply_review(audited_fit.data, tmp_path / "old.csv").anchors["c31"] == "group2"
