"""Write embeddings and tables so that the readers give them back exactly."""

import csv
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, replacing
from smile_pyro.formats.origin import Origin, quote, warn
from smile_pyro.formats.readers.headers import ESCAPE
from smile_pyro.formats.vectors import clean_vectors, split_frame

__all__ = ["write_embeddings", "write_table"]

_FORMULA = r"\s*[=+\-@]|[\t\r]"
_BLOCK_VALUES = 2**20


def write_embeddings(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write one vector per code, so that `read_embeddings` returns the same codes and values.

    Parameters
    ----------
    table
        Indexed by code. Its column names are not kept.
    path
        The extension picks the format: ``.csv``, ``.tsv``, ``.parquet``, ``.npz``, ``.vec``, ``.w2v`` or
        ``.txt`` (word2vec text), or ``.bin`` (word2vec binary, which rounds to float32). word2vec cannot
        hold a code with a space. If a spreadsheet would run a code of a CSV as a formula, that code and the
        column's name get a leading apostrophe, which `read_embeddings` removes.
    overwrite
        Whether to replace an existing file.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(table, pd.DataFrame):
        raise InputError("write_embeddings takes a DataFrame indexed by code, and then the path of a file.")
    origin = Origin(str(path))
    if (writer := _WRITERS.get(Path(path).suffix.lower())) is None:
        raise origin.error(f"the extension names no format. Use one of {', '.join(_WRITERS)}.")
    given = Origin("table", origin.notes)
    table = clean_vectors(*split_frame(table, given), given)
    _refuse(table.index, r"\x00", "a zero byte", origin)
    with atomic_write(path, overwrite=overwrite) as temporary:
        writer(table, temporary, origin)
    warn(origin.notes)


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table's columns as CSV whose text stays text in a spreadsheet, and is exact in `read_table`."""
    columns = {}
    for name, column in table.items():
        if column.dtype.kind in "fiub":
            columns[name] = column.astype(object).where(column.notna(), "").tolist()
        else:
            header, text = _escape(str(name), pd.Index(column.fillna(""), dtype=str))
            _refuse(text, r"\x00", "a zero byte", Origin(str(path)))
            columns[header] = text.tolist()
    with (
        replacing(Path(path), overwrite, spare_sheets=False) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        # Quoting all text keeps a spreadsheet that splits at semicolons from finding a formula inside a cell.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        file.write(",".join(map(str, columns)) + "\n")
        writer.writerows(zip(*columns.values(), strict=True))


def _escape(name: str, text: pd.Index) -> tuple[str, pd.Index]:
    """Mark a column, and the cells that need it, if any of its cells would be run as a formula."""
    formula = text.str.match(f"(?:{_FORMULA})")
    if not formula.any():
        return name, text
    return ESCAPE + name, text.where(~(formula | text.str.startswith(ESCAPE)), ESCAPE + text)


def _refuse(texts: pd.Index, pattern: str, what: str, origin: Origin) -> None:
    if len(bad := texts[texts.str.contains(pattern)]):
        raise origin.error(f"this format cannot store {quote(bad[0])}, which holds {what}.")


def _numbers(table: pd.DataFrame, delimiter: str) -> Iterator[str]:
    """Yield each vector as the shortest text that gives its exact values in float64."""
    vectors, width = table.to_numpy(), table.shape[1]
    step = max(1, _BLOCK_VALUES // width)
    for start in range(0, len(vectors), step):
        cells = pa.array(vectors[start : start + step].astype(float).ravel()).cast(pa.string())
        rows = pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, width, dtype=np.int32), cells)
        yield from pc.binary_join(rows, delimiter).to_pylist()


def _delimited(table: pd.DataFrame, path: Path, origin: Origin) -> None:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    name, codes = _escape("code", table.index)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(delimiter.join([name, *map(str, range(table.shape[1]))]) + "\n")
        for code, values in zip(codes.str.replace('"', '""'), _numbers(table, delimiter), strict=True):
            file.write(f'"{code}"{delimiter}{values}\n')


def _word2vec_header(table: pd.DataFrame, origin: Origin) -> str:
    _refuse(table.index, r"[\x00-\x20]", "a space or a control character. Use .csv or .parquet", origin)
    return f"{len(table)} {table.shape[1]}\n"


def _word2vec_text(table: pd.DataFrame, path: Path, origin: Origin) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_word2vec_header(table, origin))
        for code, values in zip(table.index, _numbers(table, " "), strict=True):
            file.write(f"{code} {values}\n")


def _word2vec_binary(table: pd.DataFrame, path: Path, origin: Origin) -> None:
    rounded = False
    with path.open("wb") as file:
        file.write(_word2vec_header(table, origin).encode())
        for code, vector in zip(table.index, table.to_numpy(), strict=True):
            single = vector.astype("<f4")
            rounded = rounded or bool((single != vector).any())
            file.write(code.encode() + b" " + single.tobytes() + b"\n")
    if rounded:
        origin.note(
            "binary word2vec holds float32, so the values were rounded. Other formats keep every digit."
        )


def _parquet(table: pd.DataFrame, path: Path, origin: Origin) -> None:
    columns = [pa.array(table.index, pa.large_string()), *map(pa.array, table.to_numpy().T)]
    names = ["code", *map(str, range(table.shape[1]))]
    with path.open("wb") as file:
        pq.write_table(pa.table(columns, names=names), file, use_dictionary=False, write_page_checksum=True)


def _npz(table: pd.DataFrame, path: Path, origin: Origin) -> None:
    with path.open("wb") as file:
        np.savez(file, codes=np.array(table.index.tolist()), vectors=table.to_numpy())


_WRITERS: dict[str, Callable[[pd.DataFrame, Path, Origin], None]] = {
    ".csv": _delimited,
    ".tsv": _delimited,
    ".parquet": _parquet,
    ".npz": _npz,
    ".vec": _word2vec_text,
    ".w2v": _word2vec_text,
    ".txt": _word2vec_text,
    ".bin": _word2vec_binary,
}


def details_path(path: str | os.PathLike[str]) -> Path:
    """The file beside a table of a fixed format, for what that format has no columns for."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a value of type {type(path).__name__}.")
    return Path(path).parent / f"{Path(path).stem}.details.csv"
