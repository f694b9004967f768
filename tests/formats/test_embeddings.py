import bz2
import gzip
import lzma
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from smile_pyro import InputError, InputWarning, read_embeddings

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")

CODES = ["250.1", "250.10", "042", "0042", "NA", "null", "1E5"]
VECTORS = np.arange(21).reshape(7, 3) / 4 - 1.125
TABLE = pd.DataFrame(VECTORS, index=CODES)


def body(delimiter=",", code="{}", decimal=".", end="\n"):
    return "".join(
        delimiter.join([code.format(name, row=row), *(str(value).replace(".", decimal) for value in vector)])
        + end
        for row, (name, vector) in enumerate(zip(CODES, VECTORS, strict=True), 1)
    )


def binary(end=b"\n"):
    rows = zip(CODES, VECTORS, strict=True)
    return b"7 3\n" + b"".join(code.encode() + b" " + struct.pack("<3f", *row) + end for code, row in rows)


def save(folder, content, name="source.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_right(table):
    assert list(table.index) == CODES
    assert table.index.name == "code"
    np.testing.assert_array_equal(table.to_numpy(), VECTORS)


CLEAN = "code,x,y,z\n" + body()
FORMS = {
    "header": CLEAN,
    "no header": body(),
    "tabs": "code\tx\ty\tz\n" + body("\t"),
    "tabs, no header": body("\t"),
    "pandas": TABLE.to_csv(),
    "pandas, named index": TABLE.rename_axis("icd9_code").to_csv(),
    "pandas, no index label": TABLE.to_csv(index_label=False),
    "pandas, row numbers": TABLE.rename_axis("code").reset_index().to_csv(),
    "pandas, code last": TABLE.assign(code=CODES).to_csv(index=False),
    "write.csv": '"","V1","V2","V3"\n' + body(code='"{}"'),
    "write.csv, row numbers": '"","code","V1","V2","V3"\n' + body(code='"{row}","{}"'),
    "write.csv2": '"";"V1";"V2";"V3"\n' + body(";", '"{}"', ","),
    "write.table": '"V1" "V2" "V3"\n' + body(" ", '"{}"'),
    "write.table, numbered columns": '"1" "2" "3"\n' + body(" ", '"{}"'),
    "write.table, row numbers": '"code" "V1" "V2" "V3"\n' + body(" ", '"{row}" "{}"'),
    "write.table, tabs": '"V1"\t"V2"\t"V3"\n' + body("\t", '"{}"'),
    "write.table, unquoted": "V1 V2 V3\n" + body(" "),
    "write.table, unquoted row numbers": "code V1 V2 V3\n" + body(" ", "{row} {}"),
    "write.table, no header": body(" ", '"{}"'),
    "word2vec": "7 3\n" + body(" "),
    "word2vec, trailing spaces": "7 3\n" + body(" ", end=" \n"),
    "word2vec binary": binary(),
    "word2vec binary, no line ends": binary(b""),
    "GloVe": body(" "),
    "aligned columns": body("   "),
    "BOM": CLEAN.encode("utf-8-sig"),
    "BOM, no header": body().encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": "code;x;y;z\n" + body(";", decimal=","),
    "decimal commas, no header": body(";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(decimal=","),
    "all quoted": TABLE.to_csv(quoting=1),
    "blank rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Embeddings, March 2024\nOffice visits,,,\n\n" + CLEAN,
    "sep line": "sep=;\ncode;x;y;z\n" + body(";"),
    "stray spaces": " CODE , x , y , z \n" + body(),
    "space after commas": CLEAN.replace(",", ", "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters, no header": body(end=",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_text_form_gives_the_same_table(form, tmp_path):
    assert_right(read_embeddings(save(tmp_path, FORMS[form], "source.txt")))


@pytest.mark.parametrize("form", ["write.csv", "word2vec", "word2vec binary", "GloVe", "UTF-16"])
def test_compression_around_any_form(form, tmp_path):
    content = save(tmp_path, FORMS[form]).read_bytes()
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        assert_right(read_embeddings(save(tmp_path, module.compress(content), f"source.txt.{suffix}")))
    with zipfile.ZipFile(tmp_path / "source.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/source.txt", content)
        archive.writestr("__MACOSX/export/._source.txt", b"\0")
    assert_right(read_embeddings(tmp_path / "source.zip"))


@pytest.mark.parametrize(
    "content",
    [
        "code,description,x,y,z\n" + body(code='{},"Type 2, other"'),
        "code,count,d0,d1,d2\n" + body(code="{},{row}"),
        '"","icd","V1","V2","V3"\n' + body(code='"{row}","{}"'),
        "Office visits\n" + body(),
        "icd,0,1,2\n" + body(),
        "code,V1,V3,V2\n" + body(),
    ],
)
def test_extra_columns_and_doubtful_lines_are_reported(content, tmp_path):
    with pytest.warns(InputWarning, match="description|count|icd|Office|out of order"):
        assert_right(read_embeddings(save(tmp_path, content)))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("A,1,2,3\nB,4,5,6\n", {"A": [1, 2, 3], "B": [4, 5, 6]}),
        ("id,0.5,1\nB,4,5\n", {"id": [0.5, 1], "B": [4, 5]}),
        ("7,0.5\n", {"7": [0.5]}),
        ("type 2 diabetes,0.5,1\n", {"type 2 diabetes": [0.5, 1]}),
        ('heart failure 0.5 1\n, 2 3\n" 4 5\n', {"heart failure": [0.5, 1], ",": [2, 3], '"': [4, 5]}),
        ('"V1" "V2"\n"type 2" 0.5 1\n"5\\" nail" 2 3\n', {"type 2": [0.5, 1], '5" nail': [2, 3]}),
        ("A,1e-3,+2\nB,\u22120.5,.5\n", {"A": [0.001, 2], "B": [-0.5, 0.5]}),
    ],
)
def test_rows_that_could_be_mistaken(content, expected, tmp_path):
    table = read_embeddings(save(tmp_path, content))
    assert {code: list(row) for code, row in table.iterrows()} == expected


def test_a_row_of_totals_is_reported(tmp_path):
    with pytest.warns(InputWarning, match="line 9.*'Total'"):
        read_embeddings(save(tmp_path, CLEAN + "Total,1,2,3\n"))


def test_code_pages(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252.*Ménière"):
        assert list(read_embeddings(save(tmp_path, "Ménière,1,0.5\n".encode("cp1252"))).index) == ["Ménière"]
    path = save(tmp_path, "диабет,1,0.5\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 1.*encoding="):
        read_embeddings(path)
    assert list(read_embeddings(path, encoding="cp1251").index) == ["диабет"]


@pytest.mark.parametrize("row", ["0,0,0", "NA,NA,NA", "nan,NaN,", ",,"])
def test_an_empty_row_means_that_the_source_lacks_the_code(row, tmp_path):
    with pytest.warns(InputWarning, match="2 rows.*'first', 'last'"):
        assert_right(read_embeddings(save(tmp_path, f"code,x,y,z\nfirst,{row}\n{body()}last,{row}\n")))


def test_an_exact_duplicate_counts_once(tmp_path):
    with pytest.warns(InputWarning, match="7 exact duplicates"):
        assert_right(read_embeddings(save(tmp_path, CLEAN + body())))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("X,1,,3", "value 2 of the code 'X' is missing"),
        ("X,1,NA,3", "value 2 of the code 'X' is missing"),
        ("X,1,2,-Inf", "value 3 of the code 'X' is infinite"),
        ("X,1,2,1e99", "'X' is beyond float32"),
        ("X,1,2", "'X' has 2 values where 3"),
        ("X,1,2,3,4", "'X' has 4 values where 3"),
        ('X,"1",2,3,4', "'X' has 5 cells where 4"),
        ("X,1,two,3", "value 2 of the code 'X' is 'two'"),
        ("042,1,2,3", "'042' is a duplicate.*line 5"),
        (",1,2,3", "code is missing"),
        ('"X,1,2,3', "quotation mark"),
    ],
)
def test_a_bad_row_is_named_by_file_line_and_code(row, cause, tmp_path):
    with pytest.raises(InputError, match=rf"source\.csv, line 10: .*{cause}"):
        read_embeddings(save(tmp_path, f"\n{CLEAN}{row}\nY,1,2,3\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("code,x,y\n", "no vectors"),
        ("A,0,0\n", "every row is all zero"),
        ("A,0.5,oops,1\nB,1,2,3\n", "line 1.*'oops'"),
        ("A,0.5,1\nB,1,2,3\nC,4,5,6\n", "line 1.*'A'"),
        ("A,0.5,1,7\nB,1,2\nC,4,5\n", "line 1.*'A'"),
        ("A 0.5 1\nB 1 2 3\nC 4 5\n", "line 2.*'B' has more than 2 values"),
        ("A 0.5 1\nB 1\nC 4 5\n", "line 2.*'B' has 1 value"),
        ("A;0,5;1\nB;1.234;2\n", "point in line 2 and a comma in line 1"),
        ("V1,V2,V3\n0.1,0.2,0.3\n", "no column holds codes"),
        (pd.DataFrame(VECTORS).to_csv(index=False), "no column holds codes"),
        ("-1.5e-01 2.5e-01 1.0e+00\n3.5e-01 2.5e-01 1.0e+00\n", "no column holds codes"),
        ("8 3\n" + body(" "), "promises 8 codes"),
        ("6 3\n" + body(" "), "line 8.*promises 6 codes"),
        (b"1 50\nN A " + np.sin(np.arange(50, dtype="<f4")).tobytes(), "row 1.*'N' seems to hold a space"),
        (binary(b"").replace(b"NA ", b"N ABC "), "row 5.*'N' seems to hold a space"),
        (binary().replace(b"NA ", b"N A "), "holds a space"),
        ("code x y\nA 1 2 3\nB 4 5 6\n", "line 2.*'A' has more than 2"),
        (binary()[:-5], "promises 7 codes"),
        (binary().replace(b"7 3", b"6 3"), "more follows"),
        ("é,1,2\n".encode() + "è,1,2\n".encode("cp1252"), "line 1 is UTF-8 but line 2"),
        ("é".encode() + "è,1,2\n".encode("cp1252"), "neither UTF-8 nor Windows-1252"),
        ("肯镐旦猴,1,2\n".encode("gbk"), "neither UTF-8 nor Windows-1252"),
        (b"\x80\x04\x95", "pickle"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
    ],
)
def test_an_unusable_file_names_its_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=rf"source\.csv.*{cause}"):
        read_embeddings(save(tmp_path, content))


def test_bad_arguments(tmp_path):
    for path, cause in ((tmp_path / "absent.csv", "no such file"), (tmp_path, "folder"), (3, "path")):
        with pytest.raises(InputError, match=cause):
            read_embeddings(path)
    with pytest.raises(InputError, match="npy files only"):
        read_embeddings(save(tmp_path, CLEAN), CODES)
    with pytest.raises(InputError, match="encoding='klingon'"):
        read_embeddings(save(tmp_path, CLEAN), encoding="klingon")


def test_npz(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", codes=CODES, vectors=VECTORS.astype("f4"), counts=np.ones(7))
    np.savez(tmp_path / "b.npz", np.asfortranarray(VECTORS.astype(">f8")), np.array(CODES, dtype="S"))
    assert read_embeddings(tmp_path / "a.npz").to_numpy().dtype == np.float32
    assert_right(read_embeddings(tmp_path / "a.npz"))
    assert_right(read_embeddings(tmp_path / "b.npz"))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"codes": np.array(CODES, dtype=object), "vectors": VECTORS}, "pickled"),
        ({"codes": np.arange(7.0), "vectors": VECTORS}, "float"),
        ({"codes": CODES[1:], "vectors": VECTORS}, "6 codes for 7 vectors"),
        ({"codes": CODES, "vectors": VECTORS * 1j}, "real numbers"),
        ({"codes": CODES, "a": VECTORS, "b": VECTORS}, "holds the arrays"),
    ],
)
def test_bad_npz(arrays, cause, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_embeddings(tmp_path / "a.npz")


def test_npy_with_a_list_of_codes(tmp_path):
    np.save(path := tmp_path / "a.npy", VECTORS)
    np.save(tmp_path / "list.npy", CODES)
    with pytest.raises(InputError, match=r"a\.codes\.txt"):
        read_embeddings(path)
    table = save(tmp_path, "Code,n\n" + ",1\n".join(CODES), "list.csv")
    headed = save(tmp_path, "\n".join(["code", *CODES]), "list.txt")
    for codes in (CODES, np.array(CODES), TABLE.index, table, headed, tmp_path / "list.npy"):
        assert_right(read_embeddings(path, codes))
    save(tmp_path, "\r\n".join(CODES).encode("utf-8-sig"), "a.codes.txt")
    assert_right(read_embeddings(path))


def test_a_mapped_npy_stays_on_disk(tmp_path):
    np.save(path := tmp_path / "a.npy", VECTORS)
    table = read_embeddings(path, CODES, mmap=True)
    assert_right(table)
    np.load(path, mmap_mode="r+")[0, 0] = 9
    assert table.iloc[0, 0] == 9


@pytest.mark.parametrize(
    "table",
    [
        TABLE.rename(columns=str),
        TABLE.rename(columns=str).rename_axis("icd"),
        TABLE.rename(columns=str).assign(Code=CODES).set_axis([9, 4, 7, 1, 0, 3, 2]),
        pd.DataFrame({"embedding": list(VECTORS), "term": pd.Categorical(CODES)}),
    ],
)
def test_parquet(table, tmp_path):
    table.to_parquet(tmp_path / "a.parquet")
    assert_right(read_embeddings(tmp_path / "a.parquet"))


def test_integer_codes_in_parquet_are_preferred_to_a_description(tmp_path):
    pd.DataFrame({"text": ["flu"], "concept_id": [42], "x": [0.5]}).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(InputWarning, match="'text'"):
        assert read_embeddings(tmp_path / "a.parquet")[0].to_dict() == {"42": 0.5}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"code": [250.1, 250.2], "x": [1.0, 2.0]}, "float"),
        ({"x": [0.1, 0.2], "y": [1.0, 2.0]}, "no column holds codes"),
        ({"code": ["A", "B"], "x": [[1.0, 2.0], [1.0]]}, "row 2.*'B' has 1 value"),
    ],
)
def test_bad_parquet(columns, cause, tmp_path):
    pd.DataFrame(columns).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match=cause):
        read_embeddings(tmp_path / "a.parquet")


def test_workbook(tmp_path):
    TABLE.to_excel(path := tmp_path / "a.xlsx", startrow=2)
    assert_right(read_embeddings(path))
    book = openpyxl.load_workbook(path)
    book.active["A5"] = 250.1
    book.save(path)
    with pytest.raises(InputError, match=r"line 5.*stored as a number"):
        read_embeddings(path)


def r_matrix(names):
    """Spell out R's serialisation (version 2, XDR) of a matrix with row names."""

    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(value):
        return integers(9, -1) if value is None else integers(0x8009, len(value.encode())) + value.encode()

    attributes = integers(0x402, 1) + text("dim") + integers(13, 2, 7, 3)
    if names:
        attributes += integers(0x402, 1) + text("dimnames") + integers(19, 2, 16, len(names))
        attributes += b"".join(map(text, names)) + integers(254)
    values = integers(0x20E, 21) + VECTORS.T.astype(">f8").tobytes()
    return b"X\n" + integers(2, 0x40300, 0x20300) + values + attributes + integers(254)


def test_rds(tmp_path, monkeypatch):
    rdata = pytest.importorskip("rdata")
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress):
        assert_right(read_embeddings(save(tmp_path, pack(r_matrix(CODES)), "a.rds")))
    frame = TABLE.rename(columns="V{}".format).set_axis(pd.Index(CODES, dtype=object))
    for table in (frame, frame.reset_index(names="code").astype({"code": "string[python]"})):
        rdata.write_rds(tmp_path / "a.rds", table)
        assert_right(read_embeddings(tmp_path / "a.rds"))
    for content, cause in (
        (r_matrix(None), "rownames"),
        (r_matrix([None, *CODES[1:]]), "row 1: the code is missing"),
        (b"RDX2\n" + r_matrix(CODES), "saveRDS"),
        (r_matrix(CODES)[:-30], "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            read_embeddings(save(tmp_path, content, "a.rds"))
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match="'r' extra"):
        read_embeddings(tmp_path / "a.rds")


@pytest.mark.parametrize("index", [range(7), [2, 3, 5, 8, 13, 21, 34]])
@pytest.mark.parametrize(
    ("name", "codes"),
    [("concept_id", range(1, 8)), ("item", range(50801, 50808)), ("icd9", CODES), ("lab", list("ABCDEFG"))],
)
def test_row_numbers_are_not_codes(index, name, codes, tmp_path):
    table = pd.DataFrame(VECTORS, index, list("xyz"))
    table.insert(0, name, codes)
    for content in (table.to_csv(), table.to_csv(sep=";", quoting=2), table.reset_index().to_csv(sep="\t")):
        with pytest.warns(InputWarning, match=f"codes were taken from column.*{name}"):
            found = read_embeddings(save(tmp_path, content))
        assert list(found.index) == list(map(str, codes))
        np.testing.assert_array_equal(found, VECTORS)


def test_integer_codes_in_an_index_stay_codes_and_bare_row_numbers_are_reported(tmp_path):
    table = pd.DataFrame(VECTORS, range(901, 908), list("xyz")).assign(name=list("ABCDEFG"), count=3)
    with pytest.warns(InputWarning, match="'name', 'count'"):
        assert list(read_embeddings(save(tmp_path, table.to_csv())).index) == list(map(str, table.index))
    with pytest.warns(InputWarning, match="row numbers were taken as codes"):
        read_embeddings(save(tmp_path, pd.DataFrame(VECTORS).to_csv()))


CELLS = {
    "list": lambda vector: str(vector.tolist()),
    "NumPy": str,
    "NumPy's repr": lambda vector: repr(vector.astype("f4")),
    "NumPy's scalars": lambda vector: str(list(vector)),
    "pgvector": lambda vector: str(vector.tolist()).replace(" ", ""),
    "PostgreSQL": lambda vector: "{" + ",".join(map(str, vector)) + "}",
    "bare": lambda vector: " ".join(map(str, vector)),
}


@pytest.mark.parametrize("cell", CELLS)
def test_a_vector_in_one_cell(cell, tmp_path):
    table = pd.DataFrame({"code": CODES, "embedding": list(map(CELLS[cell], VECTORS))})
    for options in ({}, {"sep": "\t"}, {"sep": ";", "header": False}, {"columns": ["embedding", "code"]}):
        assert_right(read_embeddings(save(tmp_path, table.to_csv(index=False, **options))))
    table.to_parquet(tmp_path / "a.parquet")
    assert_right(read_embeddings(tmp_path / "a.parquet"))


def test_vectors_in_one_cell_that_are_unquoted_wrapped_missing_or_cut(tmp_path):
    lines = [f"{code},{vector.tolist()}\n" for code, vector in zip(CODES, VECTORS, strict=True)]
    assert_right(read_embeddings(save(tmp_path, "".join(lines))))
    wide = np.arange(2700).reshape(3, 900) / 8
    content = pd.Series(map(str, wide), list("ABC")).to_csv()
    with pytest.warns(InputWarning, match="1 row.*'D'"):
        np.testing.assert_array_equal(read_embeddings(save(tmp_path, content + "D,\n")), wide)
    with pytest.raises(InputError, match=r"value 4 of the code 'A' is '\.\.\.'"):
        read_embeddings(save(tmp_path, pd.Series([str(wide.ravel())], ["A"]).to_csv()))


def test_codes_in_single_quotes(tmp_path):
    assert_right(read_embeddings(save(tmp_path, "'code','x','y','z'\n" + body(code="'{:7}'"))))


def test_an_r_workspace(tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = TABLE.rename(columns="V{}".format).set_axis(pd.Index(CODES, dtype=object))
    for name in ("a.rda", "a.RData"):
        rdata.write_rda(tmp_path / name, {"vectors": frame})
        assert_right(read_embeddings(tmp_path / name))
    start, matrix = r_matrix(CODES)[:14], r_matrix(CODES)[14:]
    tag = struct.pack(">4i", 0x402, 1, 0x8009, 1) + b"m"
    assert_right(read_embeddings(save(tmp_path, b"RDX2\n" + start + tag + matrix + b"\0\0\0\xfe", "a.rda")))
    rdata.write_rda(tmp_path / "a.rda", {"vectors": frame, "seed": np.ones(1)})
    with pytest.warns(InputWarning, match="1 other object.*'seed'"):
        assert_right(read_embeddings(tmp_path / "a.rda"))
    rdata.write_rda(tmp_path / "a.rda", {"first": frame, "second": frame})
    with pytest.raises(InputError, match=r"2 tables.*'first', 'second'"):
        read_embeddings(tmp_path / "a.rda")
