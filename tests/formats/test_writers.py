"""Round trips of awkward codes, and damaged files."""

import csv
import gzip
import struct
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smile_pyro import (
    Dataset,
    InputError,
    InputWarning,
    read_embeddings,
    read_study,
    write_embeddings,
    write_study,
)
from smile_pyro.formats.readers import read_table

AWKWARD = [
    *["250.1", "250.10", "042", "0042", "NA", "null", "nan", "1E5", "TRUE", "code", "id", "0", "1", "-1"],
    *[
        "=1+1",
        "+A",
        "@x",
        "'",
        "'=A",
        "''",
        '"',
        '"A"',
        "a,b",
        "a;b",
        "#1",
        "\\",
        'a\\"',
        "é",
        "糖尿病",
        "\ufeffA",
    ],
]
SPACED = ["a b", " a", "a ", "vit b 12 3 4", "a\tb", "a\nb", "a\r\nb", " =A", "a, b"]
LETTERS = st.characters(exclude_categories=["Cs", "Cc", "Zs", "Zl", "Zp"])
WORDS = st.sampled_from(AWKWARD) | st.text(LETTERS, min_size=1, max_size=5)
TEXTS = WORDS | st.sampled_from(SPACED) | st.text("ab01 .,;|\t\n\"'=-\\", min_size=1).filter(str.strip)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)
TABLE = pd.DataFrame(np.float32([[0.1, -2], [3, 4e-9], [5, 6]]), index=["042", "=A", "'B"])


def embeddings(data, codes, width=32):
    names = data.draw(st.lists(codes, min_size=1, max_size=6, unique=True))
    values = st.floats(-(2.0**100), 2.0**100, width=width) | st.sampled_from([0.0, 1.0, 2.0])
    size = data.draw(st.integers(1, 4))
    rows = [data.draw(st.lists(values, min_size=size, max_size=size).filter(any)) for _ in names]
    return pd.DataFrame(np.array(rows, dtype=f"float{width}"), index=names)


def assert_same(found, table):
    assert list(found.index) == list(table.index)
    np.testing.assert_array_equal(found.to_numpy(), table.to_numpy())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "npz", "vec", "bin"])
@seeded
@given(data=st.data())
def test_embeddings_come_back_exactly(suffix, folder, data):
    width = 32 if suffix == "bin" else data.draw(st.sampled_from([32, 64]))
    table = embeddings(data, WORDS if suffix in ("vec", "bin") else TEXTS, width)
    write_embeddings(table, folder / f"a.{suffix}", overwrite=True)
    assert_same(read_embeddings(folder / f"a.{suffix}"), table)


@pytest.mark.parametrize("options", [{}, {"sep": "\t", "encoding": "utf-16"}, {"sep": ";", "decimal": ","}])
@seeded
@given(data=st.data())
def test_awkward_codes_as_pandas_writes_them(options, folder, data):
    table = embeddings(data, TEXTS, 64)
    table.to_csv(folder / "a.csv", **options)
    assert_same(read_embeddings(folder / "a.csv"), table)
    pairs = pd.DataFrame({"code1": table.index, "code2": table.index[::-1]})
    pairs.to_csv(folder / "a.csv", index=False, **options)
    assert read_table(folder / "a.csv").to_dict("list") == pairs.to_dict("list")


def test_awkward_codes_in_workbooks_and_code_lists(tmp_path):
    codes = [code for code in AWKWARD + SPACED if code[0] != "=" and "\n" not in code]
    table = pd.DataFrame(np.arange(2.0 * len(codes)).reshape(-1, 2), index=codes)
    table.to_excel(tmp_path / "a.xlsx", index_label="code")
    np.save(tmp_path / "a.npy", table.to_numpy())
    (tmp_path / "a.codes.txt").write_text("\n".join(codes), encoding="utf-8")
    assert_same(read_embeddings(tmp_path / "a.xlsx"), table)
    assert_same(read_embeddings(tmp_path / "a.npy"), table)
    assert list(read_table(tmp_path / "a.xlsx")["code"]) == codes


@pytest.mark.filterwarnings("ignore::smile_pyro.errors.InputWarning")
@seeded
@given(data=st.data())
def test_a_study_comes_back_exactly(folder, data):
    source = embeddings(data, TEXTS)
    codes = source.index
    study = Dataset(
        {"site": source},
        features=pd.Series(codes, index=codes),
        anchors=pd.Series(codes[::-1], index=codes),
        related=pd.DataFrame({"code1": codes[1:], "code2": codes[:-1], "relation": codes[1:]}),
    )
    write_study(study, place := folder / f"study{len(list(folder.iterdir()))}")
    found = read_study(place)
    assert_same(found.sources["site"], source)
    for name in ("features", "anchors"):
        assert getattr(found, name).equals(getattr(study, name))
    assert found.related.to_numpy().tolist() == study.related.to_numpy().tolist()


def test_no_code_of_a_csv_is_a_formula(tmp_path):
    write_embeddings(TABLE, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["'code", "042", "'=A", "''B"]
    write_embeddings(TABLE.drop(index="=A"), tmp_path / "b.csv")
    assert list(pd.read_csv(tmp_path / "b.csv", dtype=str)["code"]) == ["042", "'B"]


def test_word2vec_is_laid_out_as_other_programs_expect(tmp_path):
    table = pd.DataFrame([[0.5, -2]], index=["é"])
    write_embeddings(table, tmp_path / "a.vec")
    write_embeddings(table, tmp_path / "a.bin")
    assert (tmp_path / "a.vec").read_bytes() == "1 2\né 0.5 -2\n".encode()
    assert (tmp_path / "a.bin").read_bytes() == "1 2\né ".encode() + struct.pack("<2f", 0.5, -2) + b"\n"
    with pytest.warns(InputWarning, match="rounded"):
        write_embeddings(table / 3, tmp_path / "b.bin")


def test_a_refused_write_changes_nothing(tmp_path):
    (tmp_path / "old.csv").write_text("earlier")
    for table, name, cause in (
        (TABLE, "old.csv", "already exists"),
        (TABLE, "a.json", "extension"),
        (TABLE.rename(index={"042": "a b"}), "a.vec", "'a b'.*space"),
        (TABLE.rename(index={"042": "a b"}), "a.bin", "'a b'.*space"),
        (TABLE * np.inf, "a.csv", "infinite"),
        (TABLE.to_numpy(), "a.csv", "DataFrame"),
    ):
        with pytest.raises(InputError, match=cause):
            write_embeddings(table, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    "suffix", ["csv", "csv.gz", "csv.zip", "vec", "bin", "npz", "npy", "parquet", "xlsx", "rds"]
)
def test_a_mutated_file_loads_or_raises_input_error(suffix, tmp_path):
    path, table = tmp_path / f"a.{suffix}", TABLE.rename(index={"=A": "A"}, columns="V{}".format)
    if suffix == "npy":
        np.save(path, table.to_numpy())
        (tmp_path / "a.codes.txt").write_text("\n".join(table.index))
    elif suffix == "rds":
        pytest.importorskip("rdata").write_rds(path, table.astype(float).set_axis(table.index.astype(object)))
        path.write_bytes(gzip.decompress(path.read_bytes()))
    elif suffix == "xlsx" or "." in suffix:
        (table.to_excel if suffix == "xlsx" else table.to_csv)(path)
    else:
        write_embeddings(table, path)
    original, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(40):
        start, removed, added = rng.integers([len(original), 4, 4])
        noise = (
            rng.bytes(added)
            if rng.random() < 0.5
            else bytes(rng.choice(list(b',;\t "\n-.09'), added).tolist())
        )
        path.write_bytes(original[:start] + noise + original[start + removed :] * (rng.random() < 0.9))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                found = read_embeddings(path)
                assert np.isfinite(found.to_numpy()).all() and found.index.is_unique
            except InputError as error:
                assert path.name in str(error)
                refused += 1
            try:
                Dataset({"site": table}, features=path)
            except InputError as error:
                assert path.name in str(error)
    assert refused
