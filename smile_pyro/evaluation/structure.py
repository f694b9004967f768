"""SLIDE (Gaynanova and Li, 2019): learn which sources each component loads on, then fit that structure.

The model is X = U V' with orthonormal scores U and loadings V that vanish in some (source, component) blocks.
The best U for a given V is X V (V' X'X V)^(-1/2), so every step needs only the Gram matrix X'X.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

__all__: list[str] = []

FOLDS = 3
_PENALTIES = 30
_SMALLEST_PENALTY = 0.01
_MAXIMUM_STEPS = 200
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Decomposition:
    """Scores (codes x rank), loadings (total width x rank) and which blocks are in use (sources x rank)."""

    scores: np.ndarray
    loadings: np.ndarray
    pattern: np.ndarray


def decompose(views: list[np.ndarray], rank: int, seed: int) -> Decomposition:
    """Choose a pattern of at most `rank` components by bi-cross-validation, and refit it with no penalty."""
    table = np.hstack(views)
    source = np.repeat(np.arange(len(views)), [view.shape[1] for view in views])
    problem = _Problem(table, source, rank)
    patterns = problem.candidates()
    pattern = patterns[np.argmin(_held_out_errors(table, source, patterns, np.random.default_rng(seed)))]
    loadings = problem.solve(pattern)
    return Decomposition(problem.scores(loadings), loadings, pattern)


class _Problem:
    """A table with centred columns and each source at unit Frobenius norm."""

    def __init__(self, table: np.ndarray, source: np.ndarray, rank: int) -> None:
        self.source, self.members = source, np.eye(source.max() + 1)[source].T
        self.mean = table.mean(axis=0)
        centred = table - self.mean
        norms = np.sqrt(self.members @ np.square(centred).sum(axis=0))
        self.scale = np.where(norms > 0, norms, 1)[source]
        self.table = centred / self.scale
        self.gram = self.table.T @ self.table
        width = len(source)
        values, axes = eigh(self.gram, subset_by_index=(max(width - rank, 0), width - 1))
        self.start = np.pad((axes * np.sqrt(values.clip(0)))[:, ::-1], ((0, 0), (0, rank - len(values))))

    def block_norms(self, loadings: np.ndarray) -> np.ndarray:
        return np.sqrt(self.members @ np.square(loadings))

    def solve(self, pattern: np.ndarray, penalty: float = 0.0) -> np.ndarray:
        """Alternate group soft-thresholding of the loadings with the polar step for the scores."""
        free, gain = self.start, -np.inf
        for _ in range(_MAXIMUM_STEPS):
            norms = self.block_norms(free)
            kept = pattern * (norms - penalty).clip(0)
            loadings = free * (kept / np.where(norms > 0, norms, 1))[self.source]
            # At these loadings the objective is a constant less half of this sum.
            previous, gain = gain, np.square(kept).sum()
            if gain - previous < _TOLERANCE:
                break
            product = self.gram @ loadings
            free = product @ _inverse_root(loadings.T @ product)
        return loadings

    def scores(self, loadings: np.ndarray) -> np.ndarray:
        projected = self.table @ loadings
        return projected @ _inverse_root(projected.T @ projected) * loadings.any(axis=0)

    def candidates(self) -> list[np.ndarray]:
        """The full pattern, then the other patterns along the path of penalties."""
        norms = self.block_norms(self.start)
        patterns = [np.ones(norms.shape, dtype=bool)]
        for penalty in norms.max() * np.geomspace(_SMALLEST_PENALTY, 1, _PENALTIES, endpoint=False):
            patterns.append(self.block_norms(self.solve(patterns[0], penalty)) > 0)
        distinct: dict[tuple[bytes, ...], np.ndarray] = {}
        for pattern in patterns:
            distinct.setdefault(tuple(sorted(column.tobytes() for column in pattern.T)), pattern)
        return list(distinct.values())


def _held_out_errors(
    table: np.ndarray, source: np.ndarray, patterns: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Hide a third of the rows by a third of each source's columns, and predict that block from the rest."""
    row_fold = rng.permutation(len(table)) % FOLDS
    column_fold = np.concatenate([rng.permutation(width) % FOLDS for width in np.bincount(source)])
    errors = np.zeros(len(patterns))
    for row, column in np.ndindex(FOLDS, FOLDS):
        seen, unseen, hidden = table[row_fold != row], table[row_fold == row], column_fold == column
        problem = _Problem(seen[:, ~hidden], source[~hidden], patterns[0].shape[1])
        beside = (unseen[:, ~hidden] - problem.mean) / problem.scale
        mean = seen[:, hidden].mean(axis=0)
        above, target = seen[:, hidden] - mean, unseen[:, hidden] - mean
        size = np.bincount(source[hidden], np.square(target).sum(axis=0))
        for number, pattern in enumerate(patterns):
            loadings = problem.solve(pattern)
            predicted = beside @ np.linalg.pinv(loadings).T @ (problem.scores(loadings).T @ above)
            missed = np.bincount(source[hidden], np.square(target - predicted).sum(axis=0))
            errors[number] += (missed[size > 0] / size[size > 0]).sum()
    return errors


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    used = values > 1e-12 * values.max()
    return (axes[:, used] / np.sqrt(values[used])) @ axes[:, used].T
