import pandas as pd
import pytest

from smile_pyro import Dataset, InputError

pytestmark = pytest.mark.filterwarnings("ignore::smile_pyro.InputWarning")

NAMES = dict(
    zip(["01", "b c", "c", "d", "e", "f"], ["one", "two", "three", "four", "five", "six"], strict=True)
)
VOCABULARY = pd.DataFrame(
    {"concept": ["11", "12", "13"], "name": list("xyz"), "vocabulary": "SNOMED", "code": ["12", "7", "8"]}
)
OMOP = "source_code,source_vocabulary_id,target_concept_id,invalid_reason\n"
SSSOM = "subject_id|predicate_id|predicate_modifier|object_id|mapping_justification|confidence\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **tables):
        (tmp_path / "known.txt").write_text(text.replace("|", "\t"))
        return Dataset.from_names(
            NAMES, VOCABULARY, anchors=tmp_path / "known.txt", text_model=None, **tables
        )

    return read


def test_omop(read):
    data = read(OMOP + "01,L,11,\n01,L,0,\nb c,L,0,NULL\nc,L,12,D\nd,L,99,\ne,L,,\n", unmatched=["f"])
    assert data.anchors.to_dict() == {"01": "11"} and list(data.unmatched["code"]) == ["f", "b c"]
    for said in ("no longer valid ('c')", "d -> 99", "no target ('e')"):
        assert said in " ".join(data.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Mappings of the lab\nExported in May\n\n" + OMOP + "01,L,11,\nc,L,0,\n",
        "sep=;\n" + (OMOP + "01,L,11,\nc,L,0,\n").replace(",", ";"),
        OMOP.replace("_", " ").title() + "01,L,11,\nc,L,0,\n",
        OMOP + "01,L,11.0,\nc,L,0.0,\ne,L,,\n",
    ],
    ids=["titles", "sep line", "header in words", "as pandas writes a column with a blank"],
)
def test_omop_as_people_save_it(read, text):
    data = read(text)
    assert data.anchors.to_dict() == {"01": "11"} and list(data.unmatched["code"]) == ["c"]


def test_mappings_with_no_rows_and_spreadsheet_errors_are_noted(read):
    assert "a header but no rows" in " ".join(read(OMOP).notes)
    data = Dataset({"s": pd.DataFrame([[1.0, 0], [0, 1]], ["a", "b"])}, anchors=pd.Series({"a": "#REF!"}))
    assert "looks like a missing value: '#REF!'" in " ".join(data.notes)


def test_omop_as_a_dataframe_or_workbook_in_an_ordinary_study(tmp_path):
    table = pd.DataFrame(
        {"SOURCE_CODE": ["a", "b"], "TARGET_CONCEPT_ID": [5, 0], "INVALID_REASON": float("nan")}
    )
    table.to_excel(tmp_path / "map.xlsx", index=False)
    for given in (table, tmp_path / "map.xlsx"):
        data = Dataset({"s": pd.DataFrame([[1.0, 0], [0, 1]], ["a", "b"])}, anchors=given)
        assert data.anchors.to_dict() == {"a": "5"} and list(data.unmatched["code"]) == ["b"]


def test_one_code_under_two_source_vocabularies_is_refused(read):
    with pytest.raises(InputError, match="different mappings under 'L', 'M'"):
        read(OMOP + "c,L,11,\nc,M,12,\n")


def test_several_targets_are_refused_at_their_lines(read):
    with pytest.raises(InputError, match=r"known\.txt\), line 5: .*in line 3.*several clusters for 1 code"):
        read(OMOP + "d,L,11,D\nc,L,11,\ne,L,0,\nc,L,12,\n")


def test_a_cluster_may_be_called_a_concept(read):
    data = read("Code;Concept;Who\nc;12;me\nd;;me\n")
    assert data.anchors.to_dict() == {"c": "12"} and data.unmatched.empty and "'who'" in " ".join(data.notes)


def test_only_usagis_approved_rows_are_decisions(read):
    data = read(
        "sourceCode,sourceName,mappingStatus,conceptId,mappingType\n01,one,APPROVED,11,MAPS_TO\n"
        "01,one,APPROVED,12,MAPS_TO_UNIT\nc,three,UNCHECKED,12,MAPS_TO\nd,four,APPROVED,0,MAPS_TO\n"
        "e,five,FLAGGED,0,MAPS_TO\n"
    )
    assert data.anchors.to_dict() == {"01": "11"} and list(data.unmatched["code"]) == ["d"]
    assert "2 rows that are not approved" in " ".join(data.notes)
    assert read("sourceCode,matchScore,targetConceptId\nc,0.4,13\n").anchors.to_dict() == {"c": "13"}


def test_sssom(read):
    manual = "semapv:ManualMappingCuration"
    data = read(
        f'#curie_map:\n#  L: "https://example.org/\n{SSSOM}'
        f"L:01|skos:exactMatch||SNOMED:12|{manual}|\n"  # the code 12, which is the concept 11
        f"L:b%20c|skos:closeMatch||OMOP:12|{manual}|0.8\n"
        f"L:c|skos:exactMatch|Not|SNOMEDCT:8|{manual}|\n"
        f"L:c|skos:broadMatch||OMOP:11|{manual}|\n"
        f"L:d|skos:exactMatch||sssom:NoTermFound|{manual}|\n"
        "L:e|skos:exactMatch||OMOP:11|semapv:LexicalMatching|0.7\n"
        "L:e|skos:exactMatch||sssom:NoTermFound|semapv:CompositeMatching|\n"
        f"L:f|skos:exactMatch||SNOMED:13|{manual}|\n"  # no concept has the code 13
        f"sssom:NoTermFound|skos:exactMatch||OMOP:13|{manual}|\n"
    )
    assert data.anchors.to_dict() == {"01": "11", "b c": "12"}
    assert list(data.unmatched["code"]) == ["d"]
    assert data.prior.to_numpy().tolist() == [["c", "13", 0.0]]
    for said in ("no exact or close match ('L:c')", "2 rows that a program proposed", "f -> SNOMED:13"):
        assert said in " ".join(data.notes)


def test_sssom_with_the_local_codes_as_objects(read):
    data = read(SSSOM + "OMOP:11|skos:exactMatch||L:c||\nsssom:NoTermFound|skos:exactMatch||L:d||\n")
    assert data.anchors.to_dict() == {"c": "11"} and list(data.unmatched["code"]) == ["d"]


@pytest.mark.parametrize("header", [OMOP, SSSOM])
def test_a_header_alone_gives_no_decisions(read, header):
    assert read(header).anchors.empty
