"""Conflicts of proposed mappings: in the table, in the sheet's reason, and in what is exported."""

import pandas as pd
import pytest

import smile_pyro as smile
from smile_pyro import exports
from smile_pyro.matching.names.checks import find_conflicts

DRUGS = ["apixaban", "bumetanide", "clozapine", "dapsone", "enalapril"]
NAMES = [(drug, f"{drug} 5 MG Oral Tablet") for drug in DRUGS]
NAMES += [
    ("apixaban", "apixaban pill"),
    ("knee", "Left knee pain"),
    ("sodium", "Sodium [Moles/volume] in Serum"),
]
CODES = pd.DataFrame(
    [(drug, f"{drug} 50 mg tablet", "") for drug in DRUGS]
    + [("pill", "Apixaban 50 mg pill", ""), ("same", "Dapsone 5mg tab", ""), ("knee", "Right knee pain", "")]
    + [("sodium", "Serum sodium", "mg/dL")],
    columns=["code", "description", "unit"],
)


def study(anchors=()):
    vocabulary = pd.DataFrame(NAMES, columns=["concept", "name"])
    return smile.Dataset.from_names(
        CODES, vocabulary, text_model=None, anchors=pd.Series(anchors, anchors) if anchors else None
    )


def conflicts(data, *pairs):
    return find_conflicts(data, pd.DataFrame(pairs, columns=["code", "cluster"])).to_numpy().tolist()


def test_conflicts_are_in_plain_words_and_a_vaguer_synonym_does_not_hide_them():
    assert conflicts(
        study(), ("pill", "apixaban"), ("same", "dapsone"), ("sodium", "sodium"), ("sodium", "")
    ) == [
        ["50 mg against 5 MG", True],
        ["", False],
        ["mg/dL against Moles/volume", True],
        ["", False],
    ]


def test_anchors_excuse_only_the_kind_that_several_of_them_show():
    pairs = ("enalapril", "enalapril"), ("knee", "knee")
    assert [row[1] for row in conflicts(study(DRUGS[:2]), *pairs)] == [True, True]
    assert conflicts(study(DRUGS[:3]), *pairs) == [
        ["50 mg against 5 MG", False],
        ["right against left", True],
    ]


def test_a_conflict_is_told_and_is_exported_only_after_review(tmp_path):
    result = smile.fit(study(), smile.SmileModel(4), max_rounds=2, tolerance=0.5, progress=False)
    assert result.explain("knee").set_index("cluster")["conflicts"]["knee"] == "right against left"
    exports.write_review(result, tmp_path / "sheet.csv")
    sheet = pd.read_csv(tmp_path / "sheet.csv").set_index("code")
    assert sheet["reason"]["knee"].startswith("Conflict: right against left.")
    with pytest.warns(smile.InputWarning) as caught:
        exports.write_sssom(result, tmp_path / "map.tsv", min_probability=0)
    assert any("whose names conflict" in str(each.message) for each in caught)
    assert pd.read_csv(tmp_path / "map.tsv", sep="\t", comment="#")["subject_id"].tolist() == ["code:same"]
