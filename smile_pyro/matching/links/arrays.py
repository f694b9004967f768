"""Operations on lists of pairs, in blocks that bound the memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

_PAIRS_AT_ONCE = 20_000


def pair_blocks(size: int) -> Iterator[slice]:
    """Cut a list of pairs into blocks; an empty list is one block."""
    return (slice(start, start + _PAIRS_AT_ONCE) for start in range(0, max(size, 1), _PAIRS_AT_ONCE))


def paired_products(rows: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of ``rows[first[k]]`` and ``rows[second[k]]``, for dense or sparse rows."""

    def products(one: Any, other: Any) -> np.ndarray:
        if sparse.issparse(rows):
            return np.asarray(one.multiply(other).sum(axis=1)).ravel()
        return np.einsum("ij,ij->i", one, other)

    return np.concatenate(
        [products(rows[first[part]], rows[second[part]]) for part in pair_blocks(len(first))]
    )


def pair_keys(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """One number for each unordered pair of `size` things. ``divmod(keys, size)`` gives the pairs back."""
    return np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
