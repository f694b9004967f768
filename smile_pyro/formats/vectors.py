"""Check one table of embeddings, whatever it was read from."""

from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.formats.codes import CODE_NAME, as_codes
from smile_pyro.formats.origin import Origin, count, examples, quote

__all__ = ["clean_vectors", "split_frame", "vector_columns"]

_BLOCK_VALUES = 2**22
_LARGEST = float(np.finfo(np.float32).max)


def split_frame(table: pd.DataFrame, origin: Origin) -> tuple[Any, np.ndarray]:
    """Take the codes (a column named ``code``, or else the index) and the vectors of a DataFrame."""
    if named := _code_columns(table):
        codes = table.iloc[:, named[0]]
        if str(codes.name).strip().lower() != "code":
            origin.note(
                f"its index was taken as row numbers, and a column as the codes ({quote(codes.name)})."
            )
        table = table.iloc[:, np.delete(np.arange(table.shape[1]), named[0])]
    elif table.index.nlevels > 1:
        raise origin.error("its index has several levels. Index it by code alone.")
    else:
        codes = table.index
        if isinstance(codes, pd.RangeIndex) and codes.name is None:
            origin.note("its row numbers were taken as codes. If that is wrong, index it by code.")
    if all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in table.dtypes):
        return codes, table.to_numpy()
    vectors = np.empty(table.shape)
    for number, (name, column) in enumerate(table.items()):
        try:
            if column.dtype.kind in "cmM":
                raise TypeError(f"it is of type {column.dtype}")
            vectors[:, number] = column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise origin.error(
                f"the column {quote(name)} does not hold numbers ({error}). Drop it or, if it holds the "
                f"codes, use set_index({quote(name)})."
            ) from error
    return codes, vectors


def vector_columns(table: pd.DataFrame) -> pd.Index:
    """The names of the columns that `split_frame` takes as the vectors."""
    return table.columns.delete(_code_columns(table)[:1])


def _code_columns(table: pd.DataFrame) -> list[int]:
    """Find the columns named ``code`` or else, if the index may be row numbers, named like ``concept_id``."""
    names = [str(name).strip().lower() for name in table.columns]
    numbered = "code" not in names and table.index.names == [None] and table.index.dtype.kind in "iu"
    return [at for at, name in enumerate(names) if name == "code" or (numbered and CODE_NAME.fullmatch(name))]


def clean_vectors(codes: Any, vectors: np.ndarray, origin: Origin) -> pd.DataFrame:
    """Build a table of finite, non-zero float rows with distinct codes. Clean floats are not copied."""
    if vectors.ndim != 2 or vectors.dtype.kind not in "fiub":
        raise origin.error(
            f"the vectors have shape {vectors.shape} and type {vectors.dtype}. Give a matrix of real numbers "
            "with one row per code."
        )
    if vectors.size == 0:
        raise origin.error("it holds no vectors. Give one row of numbers per code.")
    if len(codes) != len(vectors):
        raise origin.error(
            f"there are {count(len(codes), 'code')} for {count(len(vectors), 'vector')} of width "
            f"{vectors.shape[1]:,}. Give one code per row."
        )
    codes = as_codes(codes, origin)
    vectors = vectors.astype(
        np.float32 if vectors.itemsize <= 4 and vectors.dtype.kind == "f" else float, copy=False
    )
    kept = _present(codes, vectors, origin)
    if not kept.any():
        raise origin.error("every row is all zero or all missing. Check how the vectors were saved.")
    if not kept.all():
        origin.note(
            f"set aside {count((~kept).sum(), 'row')} with only zeros or only missing values "
            f"({examples(codes[~kept])}). Such a row means that the source lacks the code."
        )
    if codes.has_duplicates:
        kept[_repeats(codes, vectors, np.flatnonzero(kept), origin)] = False
    if not kept.all():
        codes, vectors = codes[kept], vectors[kept]
    return pd.DataFrame(vectors, index=codes, copy=False)


def _present(codes: pd.Index, vectors: np.ndarray, origin: Origin) -> np.ndarray:
    """Mark the rows that hold a vector. Works in blocks, so that a mapped file is never loaded whole."""
    present = np.ones(len(vectors), dtype=bool)
    step = max(1, _BLOCK_VALUES // vectors.shape[1])
    for start in range(0, len(vectors), step):
        block = vectors[start : start + step]
        with np.errstate(all="ignore"):
            squares = np.einsum("ij,ij->i", block, block)
        odd = np.flatnonzero(~((squares > 0) & (squares < _LARGEST)))
        rows = block[odd]
        absent = np.isnan(rows).all(axis=1) | (rows == 0).all(axis=1)
        present[start + odd[absent]] = False
        bad = ~(np.abs(rows) <= _LARGEST) & ~absent[:, None]
        if bad.any():
            which, column = divmod(int(bad.argmax()), bad.shape[1])
            row, value = start + odd[which], rows[which, column]
            cause = (
                "missing (NaN)" if np.isnan(value) else "infinite" if np.isinf(value) else "beyond float32"
            )
            raise origin.error(
                f"value {column + 1} of the code {quote(codes[row])} is {cause}. Correct it, or remove the "
                "row if the source lacks this code.",
                row=row,
            )
    return present


def _repeats(codes: pd.Index, vectors: np.ndarray, rows: np.ndarray, origin: Origin) -> np.ndarray:
    """Find the rows that repeat an earlier one, and refuse a code with two different vectors."""
    first = rows[np.unique(label := pd.factorize(codes[rows])[0], return_index=True)[1][label]]
    repeats, first = rows[first != rows], first[first != rows]
    different = np.flatnonzero((vectors[repeats] != vectors[first]).any(axis=1))
    if len(different):
        row, earlier = repeats[different[0]], first[different[0]]
        raise origin.error(
            f"the code {quote(codes[row])} is a duplicate, with a different vector in "
            f"{origin.place(earlier)}. Keep one of them.",
            row=row,
        )
    if len(repeats):
        origin.note(f"set aside {count(len(repeats), 'exact duplicate')} ({examples(codes[repeats])}).")
    return repeats
