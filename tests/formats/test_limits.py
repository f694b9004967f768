import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from smile_pyro import InputError, read_embeddings
from smile_pyro.formats.readers import limits, read_table


def npy(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue() + bytes(64)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


CASES = {
    "codes.vec": (lambda: b"99999999999 3\nA 1 2 3\n", "codes are above the limit"),
    "width.vec": (lambda: b"1 99999999\nA 1 2 3\n", "width.*above the limit"),
    "lie.vec": (lambda: b"20000000 3\nA 1 2 3\n", "ends after 1"),
    "lie.bin": (lambda: b"20000000 65536\nA \0\0\0\0", "only 0 can be read"),
    "codes.npy": (lambda: npy((10**12, 4)), "codes are above the limit"),
    "lie.npy": (lambda: npy((20_000_000, 60_000)), "does not fit the 64 bytes"),
    "lie.npz": (lambda: zipped(codes=npy((20_000_000,)), vectors=npy((4, 4))), "does not fit the 64 bytes"),
    "width.csv": (lambda: b"A" + b",1" * 70_000, "width.*above the limit"),
    "line.csv.gz": (lambda: gzip.compress(b"1" * 2**23), "longer than the limit"),
    "blank.csv.gz": (lambda: gzip.compress(b"\n" * 2**22), "blank lines run past the limit"),
    "two.zip": (lambda: zipped(a="A,1,2", b="B,1,2"), "holds 2 files"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_file_past_a_limit_or_with_a_false_header_is_refused(name, tmp_path):
    build, cause = CASES[name]
    (tmp_path / name).write_bytes(build())
    with pytest.raises(InputError, match=cause):
        read_embeddings(tmp_path / name)


@pytest.mark.parametrize("suffix", ["csv.gz", "zip", "npz", "xlsx"])
def test_a_file_that_unpacks_to_too_much_is_refused(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "RATIO_ALLOWANCE", 1000)
    content = b"code,x\n" + b"A,1\n" * 100_000
    (path := tmp_path / f"a.{suffix}").write_bytes(
        gzip.compress(content) if "gz" in suffix else zipped(a=content)
    )
    for read in (read_embeddings, read_table):
        with pytest.raises(InputError, match="200 times its packed size"):
            read(path)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_limit_on_codes_is_exact(form, tmp_path, monkeypatch):
    table = pd.DataFrame({"code": list("ABC"), "x": 0.5})
    getattr(table, f"to_{form}")(path := tmp_path / f"a.{form}", index=False)
    monkeypatch.setattr(limits, "MAX_CODES", 3)
    assert len(read_embeddings(path)) == 3
    monkeypatch.setattr(limits, "MAX_CODES", 2)
    with pytest.raises(InputError, match="above the limit of 2"):
        read_embeddings(path)


def test_files_of_several_batches(tmp_path, monkeypatch):
    monkeypatch.setattr("smile_pyro.formats.readers.numbers._BATCH_CHARACTERS", 500)
    monkeypatch.setattr("smile_pyro.formats.readers.delimited._BATCH_CELLS", 50)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 4)), index=[f"c{n}" for n in range(300)])
    table.to_csv(path := tmp_path / "a.csv", index_label="code")
    np.testing.assert_array_equal(read_embeddings(path), table)
    assert list(read_table(path)["code"]) == list(table.index)
    path.write_text(path.read_text() + "last,1,2,x,4\n")
    with pytest.raises(InputError, match="line 302: value 3 of the code 'last'"):
        read_embeddings(path)
