"""How many patients have two codes in one record."""

from itertools import pairwise

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE, _BLOCKS_PER_SWEEP = 50_000, 8


def count_patients(
    patient: np.ndarray, record: np.ndarray, code: np.ndarray, size: int, least: int
) -> tuple[sparse.coo_array, int]:
    """Count, for every two of `size` codes, the patients who have both in at least one record.

    The rows are sorted by patient and then by record. A patient counts once, however many of their records
    hold the pair. Returns the counts of `least` or more, above the diagonal, and how many pairs have any.
    """
    starts = _run_starts(patient, record)
    records = _incidence(code, starts, size)
    records.sum_duplicates()
    by_code, owner = records.tocsc(), patient[starts[:-1]]
    # A use is one patient's use of one code. Its records are a run of that code's column.
    codes = np.repeat(np.arange(size), np.diff(by_code.indptr))
    starts = _run_starts(codes, owner[by_code.indices])
    uses = _incidence(by_code.indices, starts, len(owner))
    first_use = np.searchsorted(starts, by_code.indptr)
    blocks, total = [], 0
    for number, (low, high) in enumerate(pairwise(np.unique([0, *codes[::_ROWS_AT_ONCE], size]))):
        if number % _BLOCKS_PER_SWEEP == 0:  # the pairs with earlier codes are counted already
            records.data &= records.indices >= low
            records.eliminate_zeros()
        company = uses[first_use[low] : first_use[high]] @ records  # the codes of the records of each use
        count = company.shape[0]
        of_code = _incidence(np.arange(count), first_use[low : high + 1] - first_use[low], count)
        block = of_code.astype(np.int32) @ company
        block.data *= block.indices > np.repeat(np.arange(low, high), np.diff(block.indptr))
        total += int(np.count_nonzero(block.data))
        block.data *= block.data >= least
        block.eliminate_zeros()
        blocks.append(block.copy())  # of the kept cells alone
    return sparse.vstack(blocks, format="coo"), total


def _run_starts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where each run of equal pairs of values starts, and where the last one ends."""
    is_start = np.ones(len(first) + 1, bool)
    is_start[1:-1] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    return np.flatnonzero(is_start)


def _incidence(columns: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    """A table that is true at some `columns`, which are listed row by row from these `starts`."""
    parts = np.ones(len(columns), bool), columns.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(starts) - 1, width))
