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

_WIDTH, _FOLDS = 64, 5
_FEWEST_SEEDS, _AMPLE_SEEDS = 5, 100
_NARROW_WIDTHS, _SELF_TRAINING = (8, 16, 32), 8  # tried if the seeds are not ample
_CODES_AT_ONCE = 1_000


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


def best_usage(vectors: np.ndarray, site: np.ndarray, seed: np.ndarray) -> "Usage":
    """Align the sites. With few seeds, also self-train at lower widths, and keep what separates best."""
    plain = Usage(vectors, site, seed)
    if not _FEWEST_SEEDS < plain.num_seeds < _AMPLE_SEEDS:
        return plain
    trained = (Usage(_unit(vectors[:, :width]), site, seed, _SELF_TRAINING) for width in _NARROW_WIDTHS)
    return max(plain, *trained, key=lambda usage: usage.separation)


class Usage:
    """The sites' vectors in one space, once for each fold of the seeds that is left out.

    Parameters
    ----------
    vectors : [codes, width]
        From `site_vectors`.
    site, seed : int arrays [codes]
        Codes with one `seed` are taken to be the same.
    rounds : int
        How often to align again, with the codes that have become each other's nearest as further seeds.

    Attributes
    ----------
    aligned : [folds, codes, width]
        Zeros for a code that has no vector, or whose site has too few seeds.
    separation : float
        How many standard deviations the cosine of a left-out seed lies above that of two random codes.
    """

    def __init__(self, vectors: np.ndarray, site: np.ndarray, seed: np.ndarray, rounds: int = 0) -> None:
        held = np.flatnonzero(vectors.any(axis=1))
        sites_of_seed = np.bincount(np.unique([seed[held], site[held]], axis=1)[0], minlength=seed.max() + 1)
        codes = held[sites_of_seed[seed[held]] > 1]
        codes = codes[np.lexsort([site[codes], seed[codes]])]
        seeds = np.unique(seed[codes], return_inverse=True)[1]
        self.num_seeds = int(seeds.max(initial=-1)) + 1
        self.lacks_seeds = len(np.unique(site[held])) > 1 and self.num_seeds < _AMPLE_SEEDS
        self._fold = np.full(len(site), -1)
        self._fold[codes] = seeds % _FOLDS
        self._site, self._center, self._scale, self.separation = site, 0.0, 1.0, 0.0
        self.aligned = np.empty((_FOLDS, *vectors.shape), np.float32)
        for fold in range(_FOLDS):
            known = np.stack([codes, seeds])[:, seeds % _FOLDS != fold]
            self.aligned[fold] = _align(vectors, site, *known)
            for _ in range(rounds if self.aligned[fold].any() else 0):
                found, numbers = _mutual_neighbors(self.aligned[fold], site)
                self.aligned[fold] = _align(vectors, site, *np.c_[known, [found, numbers + self.num_seeds]])
        linked = (np.diff(seeds) == 0) & (np.diff(site[codes]) != 0)
        self._calibrate(codes[:-1][linked], codes[1:][linked])

    def evidence(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of each pair's cosine, if both kinds of pair have normal ones.

        It is 0 where there is no cosine, and for two codes of one site: synonyms there are used apart.
        """
        cosines = self._cosines(first, second)
        ratio = self.separation * ((cosines - self._center) / self._scale - self.separation / 2)
        return np.where((cosines != 0) & (self._site[first] != self._site[second]), ratio, 0)

    def _cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        fold = np.maximum(self._fold[first], self._fold[second]).clip(min=0) * len(self._site)
        rows = self.aligned.reshape(-1, self.aligned.shape[-1])
        return paired_products(rows, fold + first, fold + second)

    def _calibrate(self, first: np.ndarray, second: np.ndarray) -> None:
        seeds = self._cosines(first, second)
        if (seeds != 0).sum() < _FEWEST_SEEDS:
            return
        shuffled = np.random.default_rng(0).choice(second, (20, len(second)))
        others = self._cosines(np.tile(first, 20), shuffled.ravel())[(shuffled != second).ravel()]
        seeds, others = seeds[seeds != 0], others[others != 0]
        self._center, self._scale = others.mean(), np.sqrt((seeds.var() + others.var()) / 2) + 1e-6
        standard_error = len(seeds) ** -0.5
        self.separation = max((seeds.mean() - self._center) / self._scale - standard_error, 0.0)


def _mutual_neighbors(aligned: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes and their seeds: each code of the largest site, with its mutual nearest at the others."""
    placed = np.flatnonzero(aligned.any(axis=1))
    largest = np.bincount(site[placed]).argmax()
    hub, partner = placed[site[placed] == largest], np.full(len(site), -1)
    for number in np.setdiff1d(site[placed], largest):
        own = placed[site[placed] == number]
        there, back = _nearest(aligned[own], aligned[hub]), _nearest(aligned[hub], aligned[own])
        mutual = back[there] == np.arange(len(own))
        partner[own[mutual]] = partner[hub[there[mutual]]] = there[mutual]
    return np.flatnonzero(partner >= 0), partner[partner >= 0]


def _nearest(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    blocks = np.array_split(rows, len(rows) // _CODES_AT_ONCE + 1)
    return np.concatenate([(block @ others.T).argmax(axis=1) for block in blocks])


def _align(vectors: np.ndarray, site: np.ndarray, codes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Rotate one site after another onto the seeds' positions at the sites before it."""
    aligned = np.zeros_like(vectors)
    target = np.zeros((seeds.max(initial=0) + 1, vectors.shape[1]), np.float32)
    waiting = {number: np.unique(seeds[site[codes] == number]) for number in np.unique(site[codes])}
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
        rotation = orthogonal_procrustes(own, _unit(target))[0] if target.any() else np.eye(own.shape[1])
        aligned[site == number] = vectors[site == number] @ rotation
        target += own @ rotation
    return aligned


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-12)
