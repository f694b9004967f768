import gzip

import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, InputWarning, read_study, read_vocabulary
from smile_pyro.formats.readers import limits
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


def test_what_replaces_a_concept_is_proposed_but_is_no_anchor(download):
    rows = "14|13|Maps to|1|2|\n17|11|Maps to|1|2|D\n17|16|Maps to|1|2|\n".replace("|", "\t")
    (download / "CONCEPT_RELATIONSHIP.csv").write_text(RELATIONSHIP.replace("|", "\t") + rows)
    known = pd.Series({"a": "14", "b": "17"})
    data = Dataset.from_names({"a": "Na", "b": "salt"}, download, anchors=known, text_model=None)
    assert data.anchors.empty and data.prior[["code", "cluster"]].to_numpy().tolist() == [
        ["a", "13"],
        ["b", "16"],
    ]
    assert "a -> 14, now 13" in data.notes[-1]


def test_classification_concepts_are_targets_where_they_are_asked_for(download):
    with (download / "CONCEPT.csv").open("a") as file:
        file.write("18|Thirst|Condition|MedDRA|PT|C|100|19700101|20991231|\n".replace("|", "\t"))
    assert list(read_vocabulary(download, vocabularies=["MedDRA", "LOINC"]).concepts.index) == [
        "13",
        "16",
        "18",
    ]
    assert list(read_vocabulary(download, classes="LOINC Hierarchy").concepts.index) == ["15"]
    assert "18" not in read_vocabulary(download).concepts.index


def test_cpt4_is_missed_until_it_is_merged(download, recwarn):
    row = "19|{}|Procedure|CPT4|CPT4|S|0001X|19700101|20991231|\n".replace("|", "\t")
    (download / "CONCEPT_CPT4.csv").write_text(
        CONCEPT.replace("|", "\t").splitlines(True)[0] + row.format("")
    )
    with pytest.warns(InputWarning, match="left out 1 CPT4 concept"):
        read_vocabulary(download)
    with (download / "CONCEPT.csv").open("a") as file:
        file.write(row.format("Visit"))
    recwarn.clear()
    assert "19" in read_vocabulary(download).concepts.index
    assert not any("CPT4" in str(each.message) for each in recwarn)


def test_too_many_names_are_refused_on_reading(download, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NAMES", 3)
    (download.parent / "long.csv").write_text("concept,name\n" + "1,a\n" * 4)
    for given in (
        download,
        download.parent / "long.csv",
        pd.DataFrame({"concept": "1", "name": list("abcd")}),
    ):
        with pytest.raises(InputError, match="above the limit of 3"):
            read_vocabulary(given)
    assert len(read_vocabulary(download, vocabularies="SNOMED")) == 2


def test_athena_s_search_export_and_loinc_s_table(tmp_path):
    (tmp_path / "search.csv").write_text(
        "Id\tCode\tName\tStandard Class\tDomain\tVocab\tValidity\tConcept\n"
        "5\tK\tKettle\tItem\tDevice\tHome\tValid\tStandard\n6\tP\tPot\tItem\tDevice\tHome\tValid\tNon-standard\n"
    )
    found = read_vocabulary(tmp_path / "search.csv")
    assert found.concepts.reset_index().to_numpy().tolist() == [["5", "Kettle", "Device", "Home", "K"]]
    assert found.concept_ids.to_dict() == {"5": "5"}
    (tmp_path / "Loinc.csv").write_text(
        "LOINC_NUM,CLASS,STATUS,SHORTNAME,LONG_COMMON_NAME\n1-8,CHEM,ACTIVE,Tea Ur,Tea in Urine\n"
        "2-6,CHEM,DEPRECATED,Old,Old tea\n3-4,HEM,TRIAL,,Tea in Blood\n"
    )
    found = read_vocabulary(tmp_path / "Loinc.csv", classes="chem")
    assert found.names.to_numpy().tolist() == [["1-8", "Tea in Urine"], ["1-8", "Tea Ur"]]


def test_obo_may_be_loose_in_what_is_not_read(tmp_path):
    (tmp_path / "x.obo").write_text(
        "date: last May\ndefault-namespace: part\n\n[Term]\nid: X:1\nname: hand\nalt_id: X:8\n"
        'def: "A hand." [Old Book, p. 3]\nsynonym: "manus" EXACT [a b c]\nxref: Shelf 3:top row\n'
        "creation_date: 31/2/99\n\n[Term]\nid: X:2\nname: grasp\nnamespace: action\n\n"
        "[Term]\nid: X:3\nname: paw\nis_obsolete: true\nreplaced_by: X:4\n\n"
        "[Term]\nid: X:4\nis_obsolete: true\nreplaced_by: X:1 ! hand\n"
    )
    found = read_vocabulary(tmp_path / "x.obo")
    assert list(found.names["name"]) == ["hand", "manus", "grasp"]
    assert found.concepts["category"].to_dict() == {"X:1": "part", "X:2": "action"}
    assert found.retired.to_numpy().tolist() == [
        ["X:3", "paw", "X:1"],
        ["X:4", "", "X:1"],
        ["X:8", "", "X:1"],
    ]


def test_owl(tmp_path):
    (tmp_path / "x.owl").write_text(
        """<?xml version="1.0"?><!DOCTYPE rdf:RDF [<!ENTITY obo "http://purl.obolibrary.org/obo/">]>
        <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns="http://www.w3.org/2002/07/owl#"
         xmlns:s="http://www.w3.org/2000/01/rdf-schema#" xmlns:o="http://www.geneontology.org/formats/oboInOwl#">
        <Class rdf:about="http://example.org/body#Limb"><s:label>limb</s:label></Class>
        <Class rdf:about="&obo;X_02"><s:label xml:lang="de">Arm</s:label><s:label xml:lang="en">arm</s:label>
         <o:hasExactSynonym>upper limb</o:hasExactSynonym><s:subClassOf><Restriction/></s:subClassOf>
         <s:subClassOf rdf:resource="http://example.org/body#Limb"/></Class>
        <Class rdf:about="&obo;X_03"><s:label>wing</s:label><deprecated>true</deprecated></Class></rdf:RDF>"""
    )
    found = read_vocabulary(tmp_path / "x.owl")
    assert found.names.groupby("concept")["name"].agg(list).to_dict() == {
        "Limb": ["limb"],
        "X:02": ["arm", "Arm", "upper limb"],
    }
    assert found.parents.to_numpy().tolist() == [["X:02", "Limb"]]
    (tmp_path / "x.owl").write_text("Prefix(:=<http://example.org/>)\nOntology()")
    with pytest.raises(InputError, match="Convert it"):
        read_vocabulary(tmp_path / "x.owl")
