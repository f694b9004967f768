"""Embeddings from how often codes occur together."""

import os
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from smile_pyro.errors import InputError
from smile_pyro.formats.codes import MISSING
from smile_pyro.formats.origin import Origin, count, examples, warn
from smile_pyro.formats.readers import load_table
from smile_pyro.formats.readers.headers import UNNAMED, column_names

__all__ = ["embed_cooccurrence"]

_RECORDS, _PAIRS = ["record", "code"], ["code1", "code2", "count"]


def embed_cooccurrence(
    table: pd.DataFrame | str | os.PathLike[str], *, width: int = 200, min_count: int = 5, seed: int = 0
) -> pd.DataFrame:
    """Embed codes by the SVD of their positive pointwise mutual information (PPMI), held sparse.

    Parameters
    ----------
    table
        A table or file with the columns ``record, code``, where a record is a visit, a patient or any other
        set of codes, or with the columns ``code1, code2, count``. A code counts once in a record. Rows of
        the same pair are added up, except that a table which lists every pair in both orders with equal
        counts is read as a symmetric matrix. A code's count with itself plays no part.
    width
        The number of singular vectors. With fewer codes than that, the result is as wide as it is long.
    min_count
        Leave out codes found in fewer records or, for pair counts, whose counts add up to less.
    seed
        Seeds the randomised SVD.

    Returns
    -------
    DataFrame, codes x width
        The rows of U sqrt(S) at unit length, in float32, indexed by code in sorted order.

    Warns
    -----
    InputWarning
        With the number of codes left out, for being rare or for having no association to embed. Also about
        rows with a blank record or code, columns that are not used, and codes such as ``"A1 "`` or ``"NA"``.
    """
    if not (isinstance(width, Integral) and width >= 2):
        raise InputError(f"width must be an integer of at least 2, not {width!r}.")
    if isinstance(table, pd.DataFrame):
        origin = Origin("table")
        table = table.set_axis(column_names(table.columns, origin), axis=1)
    else:
        table, origin = load_table(table, (), Origin(str(table)))
    columns = next((names for names in (_PAIRS, _RECORDS) if set(names) <= set(table)), None)
    if columns is None:
        raise origin.error(
            f"it needs the columns record and code, or code1, code2 and count, but has {list(table)}."
        )
    if unused := [name for name in table if name not in columns and not UNNAMED.fullmatch(name)]:
        origin.note(f"set aside {count(len(unused), 'column')} as not needed ({examples(unused, 20)}).")
    table = _filled(table[columns].reset_index(drop=True), origin)
    codes, counts, frequency = _count_pairs(table, origin) if columns == _PAIRS else _count_records(table)
    _note_odd_codes(codes, origin)
    common = np.flatnonzero(frequency >= min_count)
    information = _positive_information(counts[common][:, common])
    if information.nnz == 0:
        raise origin.error(
            f"no two codes with a count of at least {min_count} occur together. Lower min_count, or use "
            "records that hold more codes, such as patients in place of visits."
            + "".join(f"\n{note}" for note in origin.notes)
        )
    left, values, _ = randomized_svd(information, min(width, len(common)), n_iter=7, random_state=seed)
    vectors = left * np.sqrt(values)
    # A row that the leading vectors miss is rounding error, which normalising would pass off as a direction.
    # So is an empty row, though the root of a singular value near zero can make it long.
    lengths = np.linalg.norm(vectors, axis=1)
    placed = (lengths > 1e-4 * lengths.max()) & (np.diff(information.indptr) > 0)
    for lost, reason in (
        (codes.delete(common), f"with a count below min_count={min_count}"),
        (codes[common[~placed]], "that are not associated with the other codes"),
    ):
        if len(lost):
            origin.note(f"left out {len(lost):,} of {len(codes):,} codes {reason}, such as {lost[0]!r}.")
    warn(origin.notes)
    return pd.DataFrame(normalize(vectors[placed]), index=codes[common[placed]])


def _filled(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Turn codes into text, and set aside the rows with a blank record or code."""
    for column in table.columns[:2]:
        values = table[column]
        if column != "record":
            if values.dtype.kind == "f":
                raise origin.error(
                    f"{column} holds decimal numbers, which confuse 250.10 and 250.1. Read it with dtype=str."
                )
            table = table.assign(**{column: values.astype(str)})
        which, distinct = pd.factorize(values)
        blank = np.append(distinct.astype(str).str.strip().isin(["", "\\N"]), True)[which]
        if blank.any():
            origin.note(
                f"set aside {count(blank.sum(), 'row')} with no {column}, the first because {column} is "
                f"blank in data row {table.index[blank][0] + 1}."
            )
            table = table[~blank]
    return table


def _note_odd_codes(codes: pd.Index, origin: Origin) -> None:
    """Codes are exact text, so one that is padded or looks like a missing value gets a vector of its own."""
    trimmed = codes.str.strip()
    for odd, kind, fix in (
        (codes[trimmed != codes], "with spaces at an end", "If the spaces are padding, trim them"),
        (
            codes[trimmed.str.lower().isin(MISSING)],
            "spelled like a missing value",
            "If none is meant, leave it blank",
        ),
        (
            codes[codes.str.lower().duplicated(keep=False)],
            "alike but for case",
            "If they are one, spell them alike",
        ),
    ):
        if len(odd):
            origin.note(f"kept {count(len(odd), 'code')} {kind} ({examples(odd, 10)}). {fix}.")


def _count_records(table: pd.DataFrame) -> tuple[pd.Index, sparse.csr_array, np.ndarray]:
    rows, records = pd.factorize(table["record"])
    columns, codes = pd.factorize(table["code"], sort=True)
    present = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(records), len(codes)))
    present.data[:] = 1
    return codes.rename("code"), (present.T @ present).tocsr(), present.sum(axis=0)


def _count_pairs(table: pd.DataFrame, origin: Origin) -> tuple[pd.Index, sparse.csr_array, np.ndarray]:
    values = pd.to_numeric(table["count"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise origin.error(
            f"count is {str(table['count'].iloc[bad[0]])!r} in data row {table.index[bad[0]] + 1}. "
            "Give a number that is not negative, or drop the row."
        )
    ends, codes = pd.factorize(pd.concat([table["code1"], table["code2"]]), sort=True)
    first, second = ends.reshape(2, -1)
    counts = sparse.csr_array((values * (first != second), (first, second)), shape=(len(codes), len(codes)))
    if (counts != counts.T).nnz:
        counts = (counts + counts.T).tocsr()
    return codes.rename("code"), counts, counts.sum(axis=0)


def _positive_information(counts: sparse.csr_array) -> sparse.csr_array:
    entries = counts.tocoo()
    kept = (entries.row != entries.col) & (entries.data > 0)
    rows, columns, values = entries.row[kept], entries.col[kept], entries.data[kept]
    margin = np.bincount(rows, values, minlength=counts.shape[0])
    information = np.log(values * values.sum() / (margin[rows] * margin[columns])).astype(np.float32)
    kept = information > 0
    return sparse.csr_array((information[kept], (rows[kept], columns[kept])), shape=counts.shape)
