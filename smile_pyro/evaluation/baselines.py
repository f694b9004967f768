"""The multi-view methods that the paper compares with. They use the sources alone: no anchors, no pairs."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from sklearn.preprocessing import normalize

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.evaluation.structure import FOLDS, decompose

__all__ = ["ajive", "impute", "slide", "svd"]


def svd(data: Dataset, rank: int) -> pd.DataFrame:
    """The truncated SVD of the imputed sources side by side, not centred.

    Returns
    -------
    DataFrame, codes x rank
        The rows of ``U S`` at unit length.
    """
    left, values = _leading(np.hstack(_views(data, rank)), rank)
    return _unit_rows(left * values, data)


def ajive(data: Dataset, rank: int) -> pd.DataFrame:
    """AJIVE (Feng et al., 2018) on the imputed sources, with `rank` as the joint and each signal rank.

    Returns
    -------
    DataFrame, codes x rank
        The joint scores at unit length: the leading singular vectors of the centred sources' own leading
        singular vectors, side by side.
    """
    bases = [_leading(view - view.mean(axis=0), rank)[0] for view in _views(data, rank)]
    return _unit_rows(_leading(np.hstack(bases), rank)[0], data)


def slide(data: Dataset, rank: int, *, seed: int = 0) -> pd.DataFrame:
    """SLIDE (Gaynanova and Li, 2019) on the imputed sources, with at most `rank` components.

    A group lasso proposes which sources each component loads on. Bi-cross-validation with 3 x 3 folds, drawn
    by `seed`, chooses among the proposals, and the choice is refitted with no penalty.

    Returns
    -------
    DataFrame, codes x rank
        The scores of the shared, partly shared and individual components, at unit length. A component that
        the chosen structure leaves out is a column of zeros.
    """
    for name, source in data.sources.items():
        if min(len(data), source.shape[1]) < FOLDS:
            raise InputError(
                f"SLIDE's cross-validation needs {FOLDS} codes and {FOLDS} columns, but the source {name!r} "
                f"is {len(data)} x {source.shape[1]}. Use svd or ajive."
            )
    return _unit_rows(decompose(_views(data, rank), rank, seed).scores, data)


def impute(data: Dataset, rank: int) -> dict[str, pd.DataFrame]:
    """Give every source a row for every code, by the paper's Procrustes step.

    The SVD at `rank` of the complete sources is turned onto each other source by the orthogonal map and the
    one scale that best fit the codes it has. If no source is complete, the largest starts, and the others'
    SVDs are turned onto it one by one through their shared codes, the best linked first.

    Returns
    -------
    dict of DataFrame, codes x width
        By source. Given rows are at unit length. Imputed rows are shorter the worse the map fits.
    """
    limit = min(len(data), sum(source.shape[1] for source in data.sources.values()))
    if not (isinstance(rank, Integral) and 1 <= rank <= limit):
        raise InputError(f"rank must be an integer from 1 to {limit} for these sources, not {rank!r}.")
    tables, present = {}, {}
    for name, source in data.sources.items():
        rows = data.codes.get_indexer(source.index)
        tables[name], present[name] = np.zeros((len(data), source.shape[1])), np.zeros(len(data), dtype=bool)
        tables[name][rows], present[name][rows] = normalize(source.to_numpy(float)), True
    if partial := [name for name in tables if not present[name].all()]:
        reference = _reference(tables, present, rank, data.codes)
        for name in partial:
            table, known = tables[name], present[name]
            table[~known] = reference[~known] @ _procrustes(reference[known], table[known])
    return {name: pd.DataFrame(table, data.codes, copy=False) for name, table in tables.items()}


def _reference(
    tables: dict[str, np.ndarray], present: dict[str, np.ndarray], rank: int, codes: pd.Index
) -> np.ndarray:
    """Coordinates (codes x rank) for every code in one frame."""
    if complete := [table for name, table in tables.items() if present[name].all()]:
        return np.multiply(*_leading(np.hstack(complete), rank))
    first = max(tables, key=lambda name: present[name].sum())
    reference, placed = np.multiply(*_leading(tables[first], rank)), present[first].copy()
    while not placed.all():
        links = {name: (known & placed).sum() for name, known in present.items() if (known & ~placed).any()}
        if not any(links.values()):
            raise InputError(
                f"No chain of shared codes joins {codes[~placed][0]!r} to the source {first!r}, so it cannot "
                "be imputed. Add a source that holds every code, such as embed_text of the descriptions."
            )
        name = max(links, key=links.__getitem__)
        own, shared, new = np.multiply(*_leading(tables[name], rank)), present[name] & placed, ~placed
        reference[new] = own[new] @ _procrustes(own[shared], reference[shared])
        placed |= present[name]
    return reference


def _procrustes(start: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The scaled orthogonal map that takes `start` closest to `target`, whose width may differ."""
    left, values, right = np.linalg.svd(start.T @ target, full_matrices=False)
    determined = values > 1e-10 * values[0]
    turn = left[:, determined] @ right[determined]
    return turn * (values.sum() / np.square(start @ turn).sum()) if determined.any() else turn


def _leading(table: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors (rows x rank) and singular values, both zero beyond the table's own rank."""
    tall = len(table) >= table.shape[1]
    gram = table.T @ table if tall else table @ table.T
    squares, axes = eigh(gram, subset_by_index=(max(len(gram) - rank, 0), len(gram) - 1))
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1]
    values, missing = np.sqrt(squares[kept]), rank - len(kept)
    left = table @ (axes[:, kept] / values) if tall else axes[:, kept]
    return np.pad(left, ((0, 0), (0, missing))), np.pad(values, (0, missing))


def _views(data: Dataset, rank: int) -> list[np.ndarray]:
    return [table.to_numpy() for table in impute(data, rank).values()]


def _unit_rows(scores: np.ndarray, data: Dataset) -> pd.DataFrame:
    return pd.DataFrame(normalize(scores), data.codes)
