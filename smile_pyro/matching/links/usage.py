"""How alike two codes are used, from their sites' own sources.

Each site's source lies in a space of its own. Orthogonal Procrustes on the seeds, which are groups of codes
that are surely the same, rotates them into one. A pair is compared under a rotation that its own seed did not
help to fit, or a seed would confirm itself.
"""

import numpy as np
import pandas as pd
from scipy.linalg import orthogonal_procrustes

from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.codes import positions
from smile_pyro.matching.links.arrays import paired_products

_WIDTH, _FOLDS, _SHUFFLES = 64, 5, 10
_FEWEST_SEEDS, _AMPLE_SEEDS = 5, 100
_NARROW_WIDTHS = (8, 16, 32)
_TRAINED_CODES, _RIDGE = 1_000, 0.5  # of self-training
_SHARPNESS = np.linspace(2, 4, 40).tolist()  # of its soft matches, round by round


def site_vectors(data: Dataset, site: np.ndarray) -> np.ndarray:
    """Each code's unit vector ``[codes, width]`` in the sources that only its site has, or zeros."""
    own: dict[int, list[pd.DataFrame]] = {}
    for table in data.sources.values():
        rows = positions(data.codes, table.index)
        if len(held := np.unique(site[rows])) == 1:
            own.setdefault(held[0], []).append(pd.DataFrame(_unit(table.to_numpy()), rows))
    vectors = np.zeros((len(site), _WIDTH), np.float32)
    for tables in own.values():
        joined = pd.concat(tables, axis=1).fillna(0)
        centered = joined.to_numpy(float) - joined.to_numpy(float).mean(axis=0)
        axes = np.linalg.eigh(centered.T @ centered)[1][:, ::-1][:, :_WIDTH]
        vectors[joined.index, : axes.shape[1]] = _unit(centered @ axes)
    return vectors


def best_usage(vectors: np.ndarray, site: np.ndarray, seed: np.ndarray, use: np.ndarray) -> "Usage":
    """Align the sites at several widths, and keep what separates best.

    With few seeds, the narrow ones are self-trained on the codes that each site has most `use` for.
    """
    best = Usage(vectors, site, seed)
    if best.num_seeds <= _FEWEST_SEEDS:
        return best
    common = pd.Series(use * vectors.any(axis=1)).groupby(site).rank(method="first", ascending=False)
    trained = (common <= _TRAINED_CODES).to_numpy() & vectors.any(axis=1) if best.lacks_seeds else None
    for width in _NARROW_WIDTHS:
        best = max(
            best, Usage(_unit(vectors[:, :width]), site, seed, trained), key=lambda each: each.separation
        )
    return best


class Usage:
    """The sites' vectors in one space, once for each fold of the seeds that is left out.

    Parameters
    ----------
    vectors : [codes, width]
        From `site_vectors`.
    site, seed : int arrays [codes]
        Codes with one `seed` are taken to be the same.
    trained : bool array [codes], optional
        The codes whose likely partners refine the rotations.

    Attributes
    ----------
    aligned : [folds, codes, width]
        Zeros for a code that has no vector, or whose site has too few seeds.
    fold : int array [codes]
        The fold that leaves a code's seed out, or -1.
    separation : float
        How many standard deviations the cosine of a left-out seed lies above that of two random codes.
    """

    def __init__(
        self, vectors: np.ndarray, site: np.ndarray, seed: np.ndarray, trained: np.ndarray | None = None
    ) -> None:
        held = np.flatnonzero(vectors.any(axis=1))
        sites_of_seed = np.bincount(np.unique([seed[held], site[held]], axis=1)[0], minlength=seed.max() + 1)
        codes = held[sites_of_seed[seed[held]] > 1]
        codes = codes[np.lexsort([site[codes], seed[codes]])]
        seeds = np.unique(seed[codes], return_inverse=True)[1]
        self.num_seeds = int(seeds.max(initial=-1)) + 1
        self.lacks_seeds = len(np.unique(site[held])) > 1 and self.num_seeds < _AMPLE_SEEDS
        self.fold = np.full(len(site), -1)
        self.fold[codes] = seeds % _FOLDS
        self._site = site
        self.aligned = np.empty((_FOLDS, *vectors.shape), np.float32)
        for fold in range(_FOLDS):
            known = seeds % _FOLDS != fold
            self.aligned[fold] = _align(vectors, site, codes[known], seeds[known], trained)
        linked = (np.diff(seeds) == 0) & (np.diff(site[codes]) != 0)
        first, second = codes[:-1][linked], codes[1:][linked]
        self._of_seeds = self._cosines(first, second)
        first, second = np.tile(first, _SHUFFLES), np.tile(second, _SHUFFLES)
        shuffled = np.random.default_rng(0).permutation(second)
        self._random = first[shuffled != second], shuffled[shuffled != second]
        self.separation = self._calibration(*self._random)[2]

    def evidence(
        self, first: np.ndarray, second: np.ndarray, against: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """The log-likelihood ratio of each pair's cosine: seeds to random pairs, or to those `against`.

        Both are taken to be normal. It is 0 where there is no cosine, and for two codes of one site: synonyms
        there are used apart.
        """
        center, scale, separation = self._calibration(*(against or self._random))
        cosines = self._cosines(first, second)
        ratio = separation * ((cosines - center) / scale - separation / 2)
        return np.where((cosines != 0) & (self._site[first] != self._site[second]), ratio, 0)

    def _cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        fold = np.maximum(self.fold[first], self.fold[second]).clip(min=0) * len(self._site)
        rows = self.aligned.reshape(-1, self.aligned.shape[-1])
        return paired_products(rows, fold + first, fold + second)

    def _calibration(self, first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
        """These pairs' mean cosine, the spread, and the seeds' separation less its standard error."""
        seeds, others = (each[each != 0] for each in (self._of_seeds, self._cosines(first, second)))
        if min(len(seeds), len(others)) < _FEWEST_SEEDS:
            return 0.0, 1.0, 0.0
        scale, error = (
            np.sqrt((seeds.var() + others.var()) / 2) + 1e-6,
            np.sqrt(1 / len(seeds) + 1 / len(others)),
        )
        return others.mean(), scale, max((seeds.mean() - others.mean()) / scale - error, 0.0)


def _align(
    vectors: np.ndarray, site: np.ndarray, codes: np.ndarray, seeds: np.ndarray, trained: np.ndarray | None
) -> np.ndarray:
    """Rotate one site after another onto the seeds' positions at the sites before it."""
    aligned = np.zeros_like(vectors)
    target = np.zeros((seeds.max(initial=0) + 1, vectors.shape[1]), np.float32)
    waiting = {number: np.unique(seeds[site[codes] == number]) for number in np.unique(site[codes])}
    first = None
    while waiting:
        placed = np.asarray(target.any(axis=1) | ~target.any())
        shared = {number: placed[held].sum() for number, held in waiting.items()}
        number = max(shared, key=shared.__getitem__)
        if shared[number] < _FEWEST_SEEDS:
            break
        del waiting[number]
        own, here = np.zeros_like(target), site[codes] == number
        np.add.at(own, seeds[here], vectors[codes[here]])
        own = _unit(own)
        if first is None:
            first, rotation = site == number, np.eye(own.shape[1], dtype=np.float32)
        elif trained is None:
            rotation = orthogonal_procrustes(own, _unit(target))[0]
        else:
            rotation = _self_trained(
                own, _unit(target), vectors[trained & (site == number)], aligned[trained & first]
            )
        aligned[site == number] = vectors[site == number] @ rotation
        target += own @ rotation
    return aligned


def _self_trained(seeds: np.ndarray, targets: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Alternate between soft matches of `rows` to `others`, and Procrustes on those and the seeds.

    It starts from a ridge regression, which leaves out the directions that few seeds do not settle.
    """
    width, held = rows.shape[1], targets[seeds.any(axis=1)]
    known = seeds.T @ targets
    rotation = known @ np.linalg.inv(held.T @ held + _RIDGE * np.eye(width, dtype=np.float32))
    for sharpness in _SHARPNESS:
        # Random cosines have the standard deviation 1 / sqrt(width).
        affinity = np.exp(sharpness * width**0.5 * (_unit(rows @ rotation) @ others.T - 1))
        by_row, by_column = (affinity.sum(axis=axis)[:, None] ** -0.5 for axis in (1, 0))
        left, _, right = np.linalg.svd(known + (rows * by_row).T @ (affinity @ (others * by_column)))
        rotation = left @ right
    return rotation


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-12)
