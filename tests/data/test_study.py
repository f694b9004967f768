import numpy as np
import pandas as pd
import pytest

from smile_pyro import InputError, InputWarning, read_study, write_study

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "study"
    (folder / "sources").mkdir(parents=True)
    (folder / "answers").mkdir()
    pd.DataFrame([[1.0, 2], [3, 4]], index=["042", "NA"]).to_csv(folder / "sources" / "office.2024.csv.gz")
    np.save(folder / "sources" / "text.npy", np.eye(3, dtype="f4"))
    (folder / "sources" / "text.codes.txt").write_text("042\nNA\n1E5\n")
    pd.DataFrame({"code": ["042"], "cluster": ["01"]}).to_excel(folder / "Anchors.XLSX", engine="openpyxl")
    pd.DataFrame({"code1": ["NA"], "code2": ["1E5"], "label": [True]}).to_parquet(folder / "similar.parquet")
    (folder / "prior.tsv").write_text("code\tcluster\tprobability\nNA\t01\t0.30000000000000004\n")
    (folder / "candidates.csv").write_text("code1,code2\n042,1E5\n")
    for name in (
        "README.txt",
        "~$Anchors.xlsx",
        "sources/.DS_Store",
        "sources/README.md",
        "answers/similar.csv",
    ):
        (folder / name).write_bytes(b"\0")
    return folder


def assert_right(data):
    assert {name: table.shape for name, table in data.sources.items()} == {
        "office.2024": (2, 2),
        "text": (3, 3),
    }
    assert data.anchors.to_dict() == {"042": "01"}
    assert data.similar.to_numpy().tolist() == [["NA", "1E5", 1]]
    assert data.prior.to_numpy().tolist() == [["NA", "01", 0.1 + 0.2]]
    assert data.candidates.to_numpy().tolist() == [["042", "1E5"]]


def test_a_study_of_mixed_formats(study):
    assert_right(read_study(study))


def test_mapped_sources_stay_on_disk(study):
    data = read_study(study, mmap=True)
    np.load(study / "sources" / "text.npy", mmap_mode="r+")[0, 0] = 9
    assert data.sources["text"].iloc[0, 0] == 9


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("anchors.csv", "both 'Anchors.XLSX' and 'anchors.csv'"),
        ("sources/text.vec", "both 'text.npy' and 'text.vec'"),
        ("sources/text_codes.txt", "might each list its codes"),
        ("sources/model.pkl", "'model.pkl' is in no format"),
        ("related.json", "'related.json' is in no format"),
    ],
)
def test_ambiguous_and_unknown_files(study, name, cause):
    (study / name).write_text("x")
    with pytest.raises(InputError, match=cause):
        read_study(study)


def test_a_misnamed_table_is_reported(study):
    (study / "feature.csv").write_text("code\n042\n")
    with pytest.warns(InputWarning, match=r"'feature.csv' was not read.*features\.csv"):
        assert len(read_study(study).notes) == 1


def test_a_folder_that_is_no_study(study):
    for folder, cause in (
        (study / "absent", "no such folder"),
        (study / "answers", "sources/"),
        (None, "path"),
    ):
        with pytest.raises(InputError, match=cause):
            read_study(folder)


def test_writing_never_leaves_a_mixture_of_two_studies(study, tmp_path):
    data, copy = read_study(study), tmp_path / "new" / "copy"
    write_study(data, copy)
    with pytest.raises(InputError, match="already exists"):
        write_study(data, copy)
    with pytest.raises(InputError, match=r"'similar\.csv' would be read"):
        write_study(data.replace(similar=None, anchors=pd.Series({"042": "x"})), copy, overwrite=True)
    assert_right(read_study(copy))
    write_study(data.replace(anchors=pd.Series({"042": "x"})), copy, overwrite=True)
    assert list(read_study(copy).anchors) == ["x"]


@pytest.mark.parametrize("name", ["../up", ".hidden", "readme", "TEXT"])
def test_a_source_name_must_make_a_file_name(study, tmp_path, name):
    data = read_study(study)
    with pytest.raises(InputError, match="Rename it"):
        write_study(data.replace(sources={**data.sources, name: data.sources["text"]}), tmp_path / "copy")
    assert not (tmp_path / "copy").exists()
