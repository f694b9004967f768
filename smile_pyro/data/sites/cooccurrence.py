"""How many patients have two codes in one record."""

from itertools import pairwise

import numpy as np
from scipy import sparse

_PAIRS_AT_ONCE = 200_000


def count_patients(
    patient: np.ndarray, lengths: np.ndarray, codes: np.ndarray, size: int, least: int
) -> tuple[sparse.coo_array, int]:
    """Count, for every two of `size` codes, the patients who have both in at least one record.

    `patient` and `lengths` are by record, in order of patient, and `codes` lists one record after another.
    A patient counts once, however many of their records hold the pair. Returns the counts of `least` or more,
    above the diagonal, and how many pairs have any.
    """
    records = _incidence(codes, _starts(lengths), size)
    records.sum_duplicates()  # which also sorts each record's codes
    # A cell is a code in a record. Its partners are the codes after it there, so each pair is listed once.
    records.data = np.arange(1, records.nnz + 1, dtype=np.int32)
    cells = records.tocsc()  # in order of code and then of patient, where the partners start in `records`
    partners = records.indptr[1:][cells.indices] - cells.data
    before = _starts(partners)[cells.indptr[:-1]]
    firsts = np.unique(before // max(_PAIRS_AT_ONCE, size), return_index=True)[1]
    blocks, total = [], 0
    for low, high in pairwise([*firsts, size]):
        own = slice(*cells.indptr[[low, high]])
        starts = _starts(partners[own])
        places = np.repeat(cells.data[own] - starts[:-1], partners[own])
        places += np.arange(len(places))
        # A use is one patient's use of one code, which is a run of cells.
        code = np.repeat(np.arange(high - low, dtype=np.int32), np.diff(cells.indptr[low : high + 1]))
        uses = _run_starts(code, patient[cells.indices[own]])
        # Transposing puts each partner's uses in order, so neither sum has to sort.
        met = _incidence(records.indices.take(places), starts[uses], size).tocsc()
        met.sum_duplicates()
        parts = np.ones(met.nnz, np.int32), code[uses[:-1]].take(met.indices), met.indptr
        block = sparse.csc_array(parts, shape=(high - low, size))
        block.sum_duplicates()
        total += block.nnz
        block.data *= block.data >= least
        block.eliminate_zeros()
        blocks.append(block.tocsr())
    return sparse.vstack(blocks, format="coo"), total


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each run of these `lengths` starts, and where the last one ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def _run_starts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where each run of equal pairs of values starts, and where the last one ends."""
    is_start = np.ones(len(first) + 1, bool)
    is_start[1:-1] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    return np.flatnonzero(is_start)


def _incidence(columns: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    """A table that is true at some `columns`, which are listed row by row from these `starts`."""
    parts = np.ones(len(columns), bool), columns.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(starts) - 1, width))
