"""How many patients have two codes in one record."""

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 100_000


def count_patients(patient: np.ndarray, record: np.ndarray, code: np.ndarray, size: int) -> sparse.csr_array:
    """Count, for every two of `size` codes, the patients who have both in at least one record.

    The rows are sorted by patient, and records are numbered within or across patients. A patient counts once,
    however many of their records hold the pair.
    """
    counts = sparse.csr_array((size, size), dtype=np.int32)
    starts = np.unique(np.searchsorted(patient, patient[::_ROWS_AT_ONCE]))
    for start, end in zip(starts, [*starts[1:], len(patient)], strict=True):
        person = np.unique(patient[start:end], return_inverse=True)[1]
        visit = np.unique(record[start:end], return_inverse=True)[1]
        visit = np.unique(person * len(person) + visit, return_inverse=True)[1]
        visits = visit.max() + 1
        uses, use = np.unique(person * size + code[start:end], return_inverse=True)
        # A use is one patient's use of one code. Its company is the codes of the records that hold it.
        company = _incidence(use, visit, (len(uses), visits)) @ _incidence(
            visit, code[start:end], (visits, size)
        )
        of_code = _incidence(uses % size, np.arange(len(uses)), (size, len(uses)))
        counts += of_code.astype(np.int32) @ company.astype(np.int32)
    return counts


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
