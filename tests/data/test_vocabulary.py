import gzip

import pandas as pd
import pytest

from smile_pyro import InputError, InputWarning, read_study, read_vocabulary
from smile_pyro.formats.standards import athena

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")

CONCEPT = """\
concept_id|concept_name|domain_id|vocabulary_id|concept_class_id|standard_concept|concept_code|valid_start_date|valid_end_date|invalid_reason
11|"Blue gauze pad|Device|SNOMED|Physical Object|S|0071|19700101|20991231|
12|Tape 2"|Device|SNOMED|Physical Object|S|72|19700101|20991231|
13|NA|Measurement|LOINC|Lab Test|S|1-1|19700101|20991231|
14|Old sodium|Measurement|LOINC|Lab Test|S|2-2|19700101|20200101|D
15|Chemistry|Measurement|LOINC|LOINC Hierarchy|C|LP1|19700101|20991231|
16|Salt panel|Measurement|LOINC|Panel|S|3-3|19700101|20991231|
17|Local salt|Measurement|Read|Read||44I|19700101|20991231|
"""
SYNONYM = """\
concept_id|concept_synonym_name|language_concept_id
13|Sodium, "serum|4180186
13|NA|4180186
14|Natrium|4180186
13|钠|4182948
"""
RELATIONSHIP = """\
concept_id_1|concept_id_2|relationship_id|valid_start_date|valid_end_date|invalid_reason
13|16|Is a|19700101|20991231|
16|13|Subsumes|19700101|20991231|
13|15|Is a|19700101|20991231|
11|12|Is a|19700101|20200101|D
12|11|Maps to|19700101|20991231|
"""
OBO = r"""format-version: 1.2

[Term]
id: X:01
name: limb

[Term]
id: X:02
synonym: "upper \"limb\"!" EXACT []
name: arm ! a comment
synonym: "extremity" BROAD []
is_a: X:01 ! limb
is_a: Y:9

[Term]
id: X:03
name: obsolete wing
is_obsolete: true

[Typedef]
id: part_of
name: part of"""


@pytest.fixture
def download(tmp_path):
    folder = tmp_path / "vocabulary"
    folder.mkdir()
    for name, text in {"": CONCEPT, "_SYNONYM": SYNONYM, "_RELATIONSHIP": RELATIONSHIP}.items():
        (folder / f"CONCEPT{name}.csv").write_text(text.replace("|", "\t"), encoding="utf-8")
    return folder


@pytest.mark.parametrize(("inside", "block"), [("", 2**20), ("CONCEPT.csv", 128)])
def test_athena_keeps_standard_valid_concepts_and_stray_quotes(download, monkeypatch, inside, block):
    monkeypatch.setattr(athena, "_BLOCK", block)
    with pytest.warns(InputWarning, match="3 retired or non-standard concepts"):
        vocabulary = read_vocabulary(download / inside)
    assert vocabulary.concepts.reset_index().to_numpy().tolist() == [
        ["11", '"Blue gauze pad', "Device", "SNOMED", "0071"],
        ["12", 'Tape 2"', "Device", "SNOMED", "72"],
        ["13", "NA", "Measurement", "LOINC", "1-1"],
        ["16", "Salt panel", "Measurement", "LOINC", "3-3"],
    ]
    assert list(vocabulary.names.query("concept == '13'")["name"]) == ["NA", 'Sodium, "serum', "钠"]
    assert len(vocabulary.names) == 6 and vocabulary.parents.to_numpy().tolist() == [["13", "16"]]


@pytest.mark.parametrize(
    ("filters", "concepts"),
    [
        ({"vocabularies": "loinc"}, ["13", "16"]),
        ({"domains": ["Device"]}, ["11", "12"]),
        ({"vocabularies": ["LOINC", "SNOMED"], "classes": "Lab Test"}, ["13"]),
    ],
)
def test_filters(download, filters, concepts):
    assert list(read_vocabulary(download, **filters).concepts.index) == concepts


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"vocabularies": ["LOINC", "RxNorm"]}, "'RxNorm' is not among its vocabularies.*'SNOMED'"),
        ({"vocabularies": "LOINC", "domains": "Device"}, "passes all the filters"),
        ({"classes": []}, "classes must be"),
    ],
)
def test_bad_filters(download, filters, message):
    with pytest.raises(InputError, match=message):
        read_vocabulary(download, **filters)


def test_ancestors_stand_in_for_relationships_and_a_table_may_be_empty(download):
    (download / "CONCEPT_RELATIONSHIP.csv").unlink()
    (download / "CONCEPT_SYNONYM.csv").write_text("concept_id\tconcept_synonym_name\n")
    rows = "ancestor_concept_id,descendant_concept_id,min_levels_of_separation\n11,11,0\n11,12,1\n11,13,2\n"
    (download / "concept_ancestor.csv.gz").write_bytes(gzip.compress(rows.encode()))
    assert read_vocabulary(download).parents.to_numpy().tolist() == [["12", "11"]]


def test_a_damaged_download_is_refused(download):
    with pytest.raises(InputError, match=r"has no CONCEPT\.csv"):
        read_vocabulary(download.parent)
    (download / "CONCEPT.csv").write_text(CONCEPT.replace("|", "\t")[:-30])
    with pytest.raises(InputError, match=r"CONCEPT\.csv: it is damaged.*Expected 10 columns"):
        read_vocabulary(download)


def test_a_study_may_hold_a_download(download):
    (download.parent / "features.csv").write_text("code,description\na,sodium\n")
    assert len(read_study(download.parent, text_model=None).vocabulary) == 4


def test_omop_columns_in_a_dataframe_give_what_the_download_gives(download):
    table = pd.read_csv(download / "CONCEPT.csv", sep="\t", quoting=3, keep_default_na=False, na_values="")
    pd.testing.assert_frame_equal(read_vocabulary(table).concepts, read_vocabulary(download).concepts)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_obo(tmp_path, end):
    (tmp_path / "x.obo.gz").write_bytes(gzip.compress(OBO.replace("\n", end).encode()))
    vocabulary = read_vocabulary(tmp_path / "x.obo.gz")
    assert vocabulary.names.to_numpy().tolist() == [
        ["X:01", "limb"],
        ["X:02", "arm"],
        ["X:02", 'upper "limb"!'],
    ]
    assert vocabulary.parents.to_numpy().tolist() == [["X:02", "X:01"]]
    assert list(vocabulary.concepts.loc["X:02"]) == ["arm", "", "X", "02"]


def test_a_broken_obo_line_is_named(tmp_path):
    (tmp_path / "x.obo").write_text(OBO.replace("is_a: Y:9", "no such line"))
    with pytest.raises(InputError, match=r"line 13: .*no such line"):
        read_vocabulary(tmp_path / "x.obo")


@pytest.mark.parametrize("header", ["concept,name", "ID,Label", "code,description"])
def test_a_table_has_a_row_per_name(tmp_path, header):
    (tmp_path / "v.csv").write_text(f"{header}\n01,Fever\n1,Cough\n01,Pyrexia\n01,Fever\n2,\n")
    with pytest.warns(InputWarning, match="1 concept with no name"):
        vocabulary = read_vocabulary(tmp_path / "v.csv")
    assert vocabulary.concepts["name"].to_dict() == {"01": "Fever", "1": "Cough"}
    assert list(vocabulary.names["name"]) == ["Fever", "Cough", "Pyrexia"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"concept": ["a"], "text": ["x"]}, "no column 'name'"),
        ({"concept": [250.1], "name": ["x"]}, "is a float"),
        ({"concept": ["a"], "name": [""]}, "holds no names"),
        (
            {"concept": ["a", "a"], "name": ["x", "y"], "category": ["p", "q"]},
            "row 2.*more than one category",
        ),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        read_vocabulary(pd.DataFrame(table))


@pytest.mark.parametrize("concept", ["NaN", "n/a", "#REF!"])
def test_a_concept_that_may_be_a_missing_value_is_named(concept):
    with pytest.warns(InputWarning, match=f"kept 1 concept spelled like .*'{concept}'"):
        vocabulary = read_vocabulary(pd.DataFrame({"concept": ["1", concept], "name": ["Salt", "Wax"]}))
    assert list(vocabulary.concepts.index) == ["1", concept]
