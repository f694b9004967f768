"""Embeddings from how often codes occur together."""

import os
import warnings
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.readers import read_table

__all__ = ["embed_cooccurrence"]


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
        With the number of codes left out, for being rare or for having no association to embed.
    """
    if not (isinstance(width, Integral) and width >= 2):
        raise InputError(f"width must be an integer of at least 2, not {width!r}.")
    name = "table" if isinstance(table, pd.DataFrame) else str(table)
    table = table if isinstance(table, pd.DataFrame) else read_table(table)
    if {"code1", "code2", "count"} <= set(table):
        codes, counts, frequency = _count_pairs(table, name)
    elif {"record", "code"} <= set(table):
        codes, counts, frequency = _count_records(table, name)
    else:
        raise InputError(
            f"{name} needs the columns record and code, or code1, code2 and count, but has {list(table)}."
        )
    common = np.flatnonzero(frequency >= min_count)
    information = _positive_information(counts[common][:, common])
    if information.nnz == 0:
        raise InputError(
            f"{name}: no two codes with a count of at least {min_count} occur together. "
            "Lower min_count, or use records that hold more codes, such as patients in place of visits."
        )
    left, values, _ = randomized_svd(information, min(width, len(common)), n_iter=7, random_state=seed)
    vectors = left * np.sqrt(values)
    # A row that the leading vectors miss is rounding error, which normalising would pass off as a direction.
    lengths = np.linalg.norm(vectors, axis=1)
    placed = lengths > 1e-4 * lengths.max()
    for lost, reason in (
        (codes.delete(common), f"with a count below min_count={min_count}"),
        (codes[common[~placed]], "that are not associated with the other codes"),
    ):
        if len(lost):
            message = f"{name}: left out {len(lost):,} of {len(codes):,} codes {reason}, such as {lost[0]!r}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return pd.DataFrame(normalize(vectors[placed]).astype(np.float32), index=codes[common[placed]])


def _column(table: pd.DataFrame, column: str, name: str) -> pd.Series:
    values = table[column]
    blank = np.flatnonzero(values.isna() | values.isin([""]))
    if len(blank):
        raise InputError(f"{name}: {column} is blank in data row {blank[0] + 1}. Fill it in or drop the row.")
    if column == "record":
        return values
    if values.dtype.kind == "f":
        raise InputError(
            f"{name}: {column} holds decimal numbers, which confuse 250.10 and 250.1. Read it with dtype=str."
        )
    return values.astype(str)


def _count_records(table: pd.DataFrame, name: str) -> tuple[pd.Index, sparse.csr_array, np.ndarray]:
    rows, records = pd.factorize(_column(table, "record", name))
    columns, codes = pd.factorize(_column(table, "code", name), sort=True)
    present = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(records), len(codes)))
    present.data[:] = 1
    return codes.rename("code"), (present.T @ present).tocsr(), present.sum(axis=0)


def _count_pairs(table: pd.DataFrame, name: str) -> tuple[pd.Index, sparse.csr_array, np.ndarray]:
    values = pd.to_numeric(table["count"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise InputError(
            f"{name}: count is {str(table['count'].iloc[bad[0]])!r} in data row {bad[0] + 1}. "
            "Give a number that is not negative, or drop the row."
        )
    ends, codes = pd.factorize(
        pd.concat([_column(table, end, name) for end in ("code1", "code2")]), sort=True
    )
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
    information = np.log(values * values.sum() / (margin[rows] * margin[columns]))
    kept = information > 0
    return sparse.csr_array((information[kept], (rows[kept], columns[kept])), shape=counts.shape)
