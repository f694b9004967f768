"""Read embeddings and tables from files, keeping every code exactly as it was written."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.formats.origin import Origin, examples, quote, warn
from smile_pyro.formats.readers import arrays, excel, typed, word2vec
from smile_pyro.formats.readers.delimited import read_delimited
from smile_pyro.formats.readers.headers import column_name
from smile_pyro.formats.readers.splitting import Text
from smile_pyro.formats.readers.streams import read_lines, reading, split_name, unpack
from smile_pyro.formats.readers.text import read_text
from smile_pyro.formats.vectors import clean_vectors

__all__ = ["read_embeddings", "read_table"]

_EXCEL, _PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")
_R = (".rds", ".rda", ".rdata")
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", *_EXCEL, *_PARQUET)
EMBEDDING_SUFFIXES = (*TABLE_SUFFIXES, ".vec", ".w2v", ".glove", ".emb", ".bin", ".npz", ".npy", *_R)


def read_embeddings(
    path: str | os.PathLike[str],
    codes: Sequence[str] | str | os.PathLike[str] | None = None,
    *,
    mmap: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read one vector per code.

    Parameters
    ----------
    path
        CSV, TSV, word2vec (text or binary) or GloVe, compressed or not; or a file named ``.npz``, ``.npy``,
        ``.parquet``, ``.xlsx``, or ``.rds``, ``.rda`` or ``.RData`` (with the ``r`` extra).
    codes
        For ``.npy`` only: the codes in the order of the rows, or a file that lists them. By default
        ``NAME.codes.txt`` beside ``NAME.npy``.
    mmap
        For ``.npy`` only: leave the vectors on disk, read-only. They are loaded all the same if rows must be
        set aside, or if they are neither float32 nor float64.
    encoding
        Of text that is not UTF-8, UTF-16 or Windows-1252, such as ``"cp1251"``.

    Returns
    -------
    DataFrame, codes x width
        Indexed by code. Text gives float64, and binary formats keep float32.

    Raises
    ------
    InputError
        For a partly missing row, an infinity, a ragged line, a code with two different vectors, or a file
        that is damaged or above the limits.

    Warns
    -----
    InputWarning
        About what was set aside: rows of zeros or of NaN, exact duplicates, and extra columns.
    """
    origin = Origin(str(path))
    table = load_embeddings(path, origin, codes=codes, mmap=mmap, encoding=encoding)
    warn(origin.notes)
    return table


def read_table(
    path: str | os.PathLike[str], columns: Sequence[str] = (), *, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table with every cell as text.

    Parameters
    ----------
    path
        CSV or TSV, compressed or not, or a file named ``.xlsx`` or ``.parquet``.
    columns
        The columns that it must have, in lower case. They also pick the header, and a workbook's sheet.
    encoding
        Of text that is not UTF-8, UTF-16 or Windows-1252, such as ``"cp1251"``.

    Returns
    -------
    DataFrame
        Without titles and blank rows. Column names are trimmed and in lower case; an empty cell is "".
    """
    table, origin = load_table(path, columns, Origin(str(path)), encoding=encoding)
    warn(origin.notes)
    return table


def load_embeddings(
    path: str | os.PathLike[str],
    origin: Origin,
    *,
    codes: Any = None,
    mmap: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Do the work of `read_embeddings`, leaving notes with `origin` in place of warnings."""
    with reading(path, origin) as file:
        suffix = file.suffix.lower()
        if suffix == ".npy":
            vectors = arrays.read_npy(file, origin, mmap=mmap)
            codes = _row_codes(file, codes, vectors.shape[:1], origin, encoding)
            return clean_vectors(codes, vectors, origin)
        if codes is not None or mmap:
            raise origin.error("codes and mmap apply to .npy files only. Leave them out.")
        if suffix == ".npz":
            return arrays.read_npz(file, origin)
        if suffix in _PARQUET:
            return typed.read_parquet_embeddings(file, origin)
        if suffix in _EXCEL:
            return excel.read_excel_embeddings(file, origin)
        with unpack(file, origin) as stream:
            if split_name(file)[1] in _R:
                return typed.read_r(stream, origin)
            if word2vec.is_binary(stream.peek(), split_name(file)[1]):
                return word2vec.read_binary(stream, origin)
        return read_text(Text(file, origin, encoding))


def load_table(
    path: str | os.PathLike[str], required: Sequence[str], origin: Origin, *, encoding: str | None = None
) -> tuple[pd.DataFrame, Origin]:
    """Do the work of `read_table`. The origin returned holds the notes, and knows the line of each row."""
    with reading(path, origin) as file:
        if file.suffix.lower() in _PARQUET:
            return typed.read_parquet_table(file, required, origin), origin
        if file.suffix.lower() in _EXCEL:
            return excel.read_excel_table(file, required, origin)
        return read_delimited(Text(file, origin, encoding), required)


def code_lists(path: Path) -> list[Path]:
    """Find the files beside an ``.npy`` file that are named as the list of its codes."""
    names = (f"{path.stem}{joint}codes{suffix}" for joint in "._" for suffix in (".txt", ".csv", ".npy"))
    return [file for name in names if (file := path.with_name(name)).is_file()]


def _row_codes(path: Path, codes: Any, rows: tuple[int, ...], origin: Origin, encoding: str | None) -> Any:
    if codes is None:
        if len(found := code_lists(path)) != 1:
            clash = f"{examples([file.name for file in found])} might each list its codes. Keep one list"
            raise origin.error(
                f"{clash if found else 'an .npy file holds no codes. List them, one per line'}, "
                f"in {path.stem}.codes.txt beside it. Or call read_embeddings(path, codes)."
            )
        codes = found[0]
    if isinstance(codes, np.ndarray):
        return arrays.array_codes(codes, origin)
    if isinstance(codes, Sequence | pd.Index | pd.Series) and not isinstance(codes, str):
        return codes
    if not isinstance(codes, str | os.PathLike):
        raise origin.error(f"codes is {quote(codes)}. Give a list in the order of the rows, or a file.")
    origin = Origin(f"codes ({codes})", origin.notes)
    with reading(codes, origin) as file:
        if file.suffix.lower() == ".npy":
            return arrays.array_codes(arrays.read_npy(file, origin, mmap=False), origin)
        if split_name(file)[1] in TABLE_SUFFIXES and split_name(file)[1] != ".txt":
            return load_table(file, ["code"], origin, encoding=encoding)[0]["code"]
        listed = [line.rstrip("\r\n") for _, line in read_lines(file, origin, encoding) if line.strip()]
    return listed[1:] if rows == (len(listed) - 1,) and column_name(listed[0]) == "code" else listed
