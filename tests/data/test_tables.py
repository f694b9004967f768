import numpy as np
import pandas as pd
import pytest

from smile_pyro import Dataset, InputError, InputWarning, read_study, write_study
from smile_pyro.data.packing import pack_dataset, unpack_dataset
from smile_pyro.data.summary import as_html

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")

SOURCE = pd.DataFrame(np.eye(6) + 1, index=[f"K{number}" for number in range(1, 7)])


def dataset(**tables):
    return Dataset({"site": SOURCE}, **tables)


def test_unit_and_count_appear_only_when_given_and_survive(tmp_path):
    assert list(dataset().features) == ["description", "category"]
    (path := tmp_path / "given.csv").write_text('code,Count,unit\nK1,"1,200",mg/dL\nK2,,-\nK3,0.5,\n')
    data = dataset(features=path)
    assert list(data.features) == ["description", "category", "unit", "count"]
    assert list(data.features["unit"]) == ["mg/dL", "-", "", "", "", ""]
    np.testing.assert_array_equal(data.features["count"], [1200, np.nan, 0.5, *[np.nan] * 3])
    write_study(data, tmp_path / "study")
    for other in (
        data.replace(sources={"site": SOURCE * 2}),
        data.replace(features=data.features.copy()),
        data.subset(data.codes),
        read_study(tmp_path / "study"),
        unpack_dataset(pack_dataset(data)),
    ):
        pd.testing.assert_frame_equal(other.features, data.features)


def test_points_that_mark_thousands():
    with pytest.warns(InputWarning, match="thousands"):
        data = dataset(features=pd.DataFrame({"code": ["K1", "K2"], "count": ["1.200", "35"]}))
    assert list(data.features["count"][:2]) == [1200, 35]


@pytest.mark.parametrize("count", [-1, np.inf, "often", "1,2,3"])
def test_a_bad_count_is_refused(count):
    with pytest.raises(InputError, match="features, row 2: the count is"):
        dataset(features=pd.DataFrame({"code": ["K1", "K2"], "count": [3, count]}))


def anchors(*clusters):
    return pd.DataFrame({"code": SOURCE.index[: len(clusters)], "cluster": list(clusters)})


@pytest.mark.parametrize(
    "none",
    [0, "0", "0.0", "\\N", "NULL", "sssom:NoTermFound", "https://w3id.org/sssom/NoTermFound", "Unmapped"],
)
@pytest.mark.parametrize("concept", [3004410, "HP:0001250"])
def test_no_match_is_no_cluster(none, concept):
    table = anchors(concept, concept, none, none)
    with pytest.warns(InputWarning, match="2 rows with no cluster.*'K3', 'K4'.*no match"):
        assert dataset(anchors=table).anchors.to_dict() == {"K1": str(concept), "K2": str(concept)}
    with pytest.warns(InputWarning, match="prior: set aside 2 rows with no cluster"):
        assert list(dataset(prior=table.assign(probability=0.5)).prior["code"]) == ["K1", "K2"]


def test_numbered_clusters_keep_their_zero_in_every_part_and_copy():
    data = dataset(anchors=anchors(0, 1, 2, 700))
    assert list(data.anchors) == ["0", "1", "2", "700"]
    part = data.replace(anchors=data.anchors[["K1", "K4"]])
    assert list(part.anchors) == list(unpack_dataset(pack_dataset(part)).anchors) == ["0", "700"]


def test_codes_with_several_anchors_are_counted_in_one_error():
    table = pd.DataFrame({"code": ["K1", "K1", "K2", "K3", "K3", "K3"], "cluster": list("abaabc")})
    with pytest.raises(InputError, match=r"2 codes \('K1', 'K3'\).*prior"):
        dataset(anchors=table)


PAIRS = pd.DataFrame({"code1": ["K1", "K2", "K3"], "code2": ["K4", "K5", "K6"]})


@pytest.mark.parametrize("values", [["same", "same", "apart"], [1, 1, -1], [0.9, None, 0.1], [1, None, 0]])
@pytest.mark.parametrize("name", ["similar", "related", "candidates"])
def test_a_column_that_may_hold_labels_is_named(name, values):
    with pytest.warns(InputWarning, match="taken as positive.*'outcome'"):
        dataset(**{name: PAIRS.assign(outcome=values)})


def test_labels_as_signs_and_verdicts():
    for labels in ([1, 1, -1], ["match", "Match", "distinct"]):
        assert list(dataset(similar=PAIRS.assign(label=labels)).similar["label"]) == [1, 1, 0]
    with pytest.raises(InputError, match="row 3: the label is -1"):
        dataset(similar=PAIRS.assign(label=[1, 0, -1]))


def test_unused_columns_are_named_but_row_numbers_are_not(tmp_path):
    anchors("a", "b").to_csv(path := tmp_path / "anchors.csv")
    assert dataset(anchors=path).notes == []
    anchors("a", "b").assign(status="rejected", comment="x").to_csv(path)
    with pytest.warns(InputWarning, match=r"2 columns.*\('status', 'comment'\)"):
        dataset(anchors=path)


@pytest.mark.parametrize("column", ["concept_name", "LONG_COMMON_NAME", "Name", "source_code_description"])
def test_descriptions_under_another_name(column):
    with pytest.warns(InputWarning, match=column.lower()):
        data = dataset(features=pd.DataFrame({"code": ["K1"], column: ["Serum sodium"]}))
    assert data.features["description"]["K1"] == "Serum sodium"


def test_the_summary_counts_unmatched_codes():
    assert "unmatched   none" in dataset().summary()
    assert "unmatched   2 codes" in dataset(unmatched=["K1", "K2"]).summary()


def test_what_is_saved_or_written_has_no_folder_and_no_code_that_was_set_aside(tmp_path):
    write_study(dataset(), study := tmp_path / "o'neil (ward: 7)")
    (study / "anchors.csv").write_text("code,cluster,mrn\nK1,a,1\nSECRET1,a,2\nSECRET2,,3\nk1,a,4\n")
    (study / "similar.csv").write_text("code1,code2\nK1,SECRET's\n")
    (study / "SECRET.csv").write_text("x")
    (study / "sources" / "other.csv").write_text("SECRET3\nK1,0.5,1\nSECRET4,0,0\n")
    with pytest.warns(InputWarning) as caught:
        data = read_study(study)
    assert all("SECRET" in str(each.message) or "mrn" in str(each.message) for each in caught)
    saved = pack_dataset(data)["notes"]
    assert len(saved) == len(caught) == 7
    assert "anchors: set aside 2 of 3 rows for naming 2 unknown codes, which no source holds." in saved
    for text in (" ".join(saved), as_html(data)):
        assert not any(part in text for part in ("SECRET", "k1", "neil", "ward", tmp_path.name))
    assert pack_dataset(unpack_dataset(pack_dataset(data)))["notes"] == saved


def test_a_column_of_identifiers_in_a_source_is_no_coordinate():
    table = SOURCE.reset_index(drop=True).assign(concept_id=range(7001, 7007))[1:]
    with pytest.warns(InputWarning, match="concept_id"):
        source = Dataset({"site": table}).sources["site"]
    assert list(source.index) == ["7002", "7003", "7004", "7005", "7006"] and source.shape == (5, 6)
