import pandas as pd
import pytest

from smile_pyro import Dataset, InputError
from smile_pyro.review.settled import reviewed_targets, statuses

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


@pytest.mark.parametrize(
    "text",
    [
        OMOP + "c,L,99,\nc,L,12,\nd,L,11,\nc,L,13,\n",
        "sourceCode,mappingStatus,conceptId\nc,APPROVED,12\nd,APPROVED,11\nc,APPROVED,13\n",
        SSSOM
        + "".join(f"L:{pair[0]}|skos:closeMatch||OMOP:{pair[1:]}||\n" for pair in ["c12", "d11", "c13"]),
    ],
)
def test_the_first_current_target_of_several_is_the_anchor_and_the_rest_are_kept(read, text):
    data = read(text)
    assert data.anchors.to_dict() == {"c": "12", "d": "11"} and "several targets" in " ".join(data.notes)
    assert reviewed_targets(data, "import").to_numpy().tolist() == [["c", "12"], ["c", "13"]]
    assert statuses(data)["c"] == "imported"


def test_several_clusters_in_a_plain_table_are_refused_on_one_line(read):
    with pytest.raises(InputError, match=r"line 4: .*'12' here and '11' in line 3.*for 1 code[^\n]*$"):
        read("code,cluster\nd,11\nc,11\nc,12\nc,13\n")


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


def outcome(data):
    return data.anchors.to_dict(), list(data.unmatched["code"])


def test_a_program_s_row_needs_a_reviewer_and_a_person_s_needs_confidence(read):
    data = read(
        "subject_id|predicate_id|object_id|mapping_justification|confidence|reviewer_id\n"
        "L:01|skos:exactMatch|OMOP:11|semapv:LexicalMatching|0.6|orcid:0000-0000-0000-0001\n"
        "L:b%20c|skos:exactMatch|OMOP:11|semapv:LexicalMatching|1|\n"
        "L:c|skos:exactMatch|OMOP:11|semapv:ManualMappingCuration|0,3|\n"
        "L:d|skos:exactMatch|OMOP:11|semapv:UnspecifiedMatching|95%|\n"
        "L:e|skos:exactMatch|OMOP:11|semapv:ManualMappingCuration|low|\n"
        "L:f|skos:exactMatch|sssom:NoTermFound|semapv:ManualMappingCuration|0.1|\n"
    )
    assert outcome(data) == ({"01": "11"}, [])
    assert data.decisions["reviewer"].tolist() == ["orcid:0000-0000-0000-0001"]
    assert "3 rows whose confidence" in " ".join(data.notes)


def test_sssom_rows_may_run_in_both_directions(read):
    data = read(SSSOM + "L:c|skos:exactMatch||OMOP:11||\nSNOMED:7|skos:exactMatch||L:d||\n")
    assert data.anchors.to_dict() == {"c": "11", "d": "12"}


@pytest.mark.parametrize(
    ("system", "targets", "found"),
    [("SNOMED", ["MESH", "SCTID"], ["d"]), ("", ["MESH", "SCTID"], []), ("", ["SCTID"], ["c"])],
)
def test_a_number_is_a_concept_only_under_its_own_prefix(system, targets, found):
    concepts = pd.DataFrame({"concept": ["70012"], "name": "rash", "vocabulary": system})
    rows = [
        (f"L:{code}", "skos:exactMatch", f"{name}:70012") for code, name in zip("cd", targets, strict=False)
    ]
    known = pd.DataFrame(rows, columns=["subject_id", "predicate_id", "object_id"])
    data = Dataset.from_names(NAMES, concepts, anchors=known, text_model=None)
    assert list(data.anchors.index) == found and data.notes


def test_omop_s_identifiers_go_through_the_column_concept_id():
    concepts = pd.DataFrame({"concept": ["500", "600"], "name": ["x", "y"], "concept_id": ["600", "7"]})
    known = pd.DataFrame({"source_code": ["c", "d"], "target_concept_id": [600, 500]})
    assert Dataset.from_names(NAMES, concepts, anchors=known, text_model=None).anchors.to_dict() == {
        "c": "500"
    }


def test_usagi_s_equivalence_and_ignored_rows(read):
    data = read(
        "sourceCode,sourceName,mappingStatus,equivalence,conceptId\n01,one,APPROVED,EQUIVALENT,11\n"
        "b c,two,APPROVED,WIDER,11\nc,three,APPROVED,UNMATCHED,12\nd,four,APPROVED,UNMATCHED,0\n"
        "e,five,IGNORED,UNREVIEWED,12\n,,IGNORED,UNREVIEWED,0\nf,sixty,APPROVED,EQUAL,13\n"
    )
    assert outcome(data) == ({"01": "11", "f": "13"}, ["d"]) and statuses(data)["e"] == "ignored"
    for said in ("2 rows whose equivalence", "another description for 1 code ('f')"):
        assert said in " ".join(data.notes)


@pytest.mark.parametrize(
    "text",
    [
        "source_code,target_concept_id,Mapping Status\nc,11,approved\nd,12,UNCHECKED\ne,0,FLAGGED\n",
        "code,concept,status\nc,11,done\nd,12,Proposed\n",
        "code,cluster,anchored\nc,11,True\nd,12,False\n",
        "source_code,target_concept_id,valid_start_date\nc,11,1/1/1970\nd,12,11/11/1911\ne,0,4333\nf,0,11-Nov-11\n",
    ],
)
def test_a_row_that_says_that_it_is_undecided_is_set_aside_in_any_format(read, text):
    assert outcome(read(text)) == ({"c": "11"}, [])


@pytest.mark.parametrize("mark", ['\\"', '""'])
def test_a_file_of_usagi_is_a_list_of_codes_with_its_escapes_undone(tmp_path, mark):
    (tmp_path / "usagi.csv").write_text(
        "sourceCode,sourceName,sourceFrequency,mappingStatus,conceptId\n"
        f'LAB\\\\1,"Tube 2{mark}, red",5,APPROVED,11\nLAB\\\\1,"Tube 2{mark}, red",5,APPROVED,12\n'
        "b,Cap\\\\,-1,UNCHECKED,13\n,,3,IGNORED,0\n"
    )
    data = Dataset.from_names(
        tmp_path / "usagi.csv", VOCABULARY, anchors=tmp_path / "usagi.csv", text_model=None
    )
    assert data.features["description"].to_dict() == {"LAB\\1": 'Tube 2", red', "b": "Cap\\"}
    assert data.features["count"].fillna(0).tolist() == [5, 0] and data.anchors.to_dict() == {"LAB\\1": "11"}


@pytest.mark.parametrize("number", ["4,000,011", "4000011.0", "4.000.011"])
def test_an_identifier_that_a_spreadsheet_reformatted_is_named(number):
    concepts = pd.DataFrame({"concept": ["4000011"], "name": "x"})
    for column, anchors in (("concept_id", {"c": "4000011"}), ("cluster", {})):
        known = pd.DataFrame({"code": ["c"], column: number})
        data = Dataset.from_names(NAMES, concepts, anchors=known, text_model=None)
        assert data.anchors.to_dict() == anchors and f"reformatted 1 identifier ('{number}')" in str(
            data.notes
        )
    assert "reformatted" in str(
        Dataset.from_names(NAMES, concepts.assign(concept=number), text_model=None).notes
    )
