"""The pairs of codes that are worth comparing. Their number grows with the codes, not with all pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.preprocessing import normalize

from smile_pyro.distributions.search import nearest
from smile_pyro.matching.links.arrays import pair_keys
from smile_pyro.matching.links.codes import Codes
from smile_pyro.matching.links.usage import Usage

_MOST, _FEWEST = 100, 15  # neighbours that a search gives a code, and that it keeps however unlike they are
_BUDGET = 3_000_000  # neighbours of all codes together, beyond which each gets fewer
_NEAR = 0.3  # the cosine from which the others are kept
_COMMON_WORD = 300  # a word of more names than this finds no candidates
_CODES_AT_ONCE = 5_000
_SEED_COSINE = 0.6
_RESEMBLES, _STEPS = 0.4, 3


@dataclass
class Pairs:
    """Pairs of positions, ``first < second``, sorted, with what several features need of them."""

    codes: Codes
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def from_keys(cls, codes: Codes, keys: list[np.ndarray]) -> "Pairs":
        """The distinct pairs of two codes of one category."""
        ordered = np.sort(np.concatenate(keys))  # np.unique hashes, which takes many times as long
        first, second = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], len(codes.site))
        kept = (first != second) & (codes.category[first] == codes.category[second])
        return cls(codes, first[kept], second[kept])

    @cached_property
    def cosines(self) -> np.ndarray:
        """See `Codes.cosines`."""
        return self.codes.cosines(self.first, self.second)

    @cached_property
    def within_site(self) -> np.ndarray:
        """Whether both codes are of one site."""
        return self.codes.site[self.first] == self.codes.site[self.second]

    def rivals(self, scores: np.ndarray) -> np.ndarray:
        """``[2, pairs]``: the best score that each code has at the other's site; the lower comes first.

        Within a site, it is the best that the code has anywhere.
        """
        site, ends = self.codes.site, np.stack([self.first, self.second])
        best = np.full((len(site), site.max() + 1), -np.inf, scores.dtype)
        for own, other in (ends, ends[::-1]):
            np.maximum.at(best, (own, site[other]), scores)
        return np.sort(
            np.where(self.within_site, best.max(axis=1)[ends], best[ends, site[ends[::-1]]]), axis=0
        )

    @cached_property
    def shortfall(self) -> np.ndarray:
        """``[2, pairs]``: how far the names' cosine is below those of the two `rivals`."""
        cosine = self.cosines.mean(axis=0)
        return self.rivals(cosine) - cosine

    @cached_property
    def smoothed(self) -> np.ndarray:
        """``[codes, width]``: each name's vector, averaged over the names that resemble it, in a few steps.

        "Lasix" and "furosemide 20 mg" come together through a third name, "furosemide (Lasix)".
        """
        size, weights = len(self.codes.site), (self.cosines.mean(axis=0) - _RESEMBLES) / (1 - _RESEMBLES)
        kept = weights > 0
        graph = sparse.csr_array((weights[kept], (self.first[kept], self.second[kept])), shape=(size, size))
        vectors = self.codes.vectors
        for _ in range(_STEPS):
            vectors = normalize(vectors + graph @ vectors + graph.T @ vectors)
        return vectors

    def seeds(self, component: np.ndarray) -> np.ndarray:
        """Number the codes alike that are known to be the same, or whose names are each other's best."""
        sure = (self.shortfall[1] == 0) & (self.cosines.mean(axis=0) >= _SEED_COSINE) & ~self.within_site
        ends = component[self.first[sure]], component[self.second[sure]]
        graph = sparse.csr_array((np.ones(sure.sum()), ends), shape=(len(component),) * 2)
        return connected_components(graph, directed=False)[1][component]


def by_space_and_words(codes: Codes) -> list[np.ndarray]:
    """Keys of the pairs that are near in the fitted space, share a rare word, or may share a concept."""
    words, most = codes.words, _most(codes)
    rare = np.flatnonzero((words.covered > 0).sum(axis=0) <= _COMMON_WORD)
    own, covered = (
        normalize(words.weighted)[:, rare],
        words.covered.multiply(words.weighted.max(axis=0).toarray()),
    )
    likely = codes.concepts.multiply(codes.concepts >= 0.1).tocsr()
    return [
        _unprompted(codes, _nearest(codes.vectors, codes.category, most)),
        _sharing(own, normalize(covered.tocsr())[:, rare], most),
        _unprompted(codes, _sharing(likely, likely, most)),
    ]


def by_neighbors(pairs: Pairs) -> np.ndarray:
    """Keys of the pairs that are near once each code is averaged with those of like names."""
    codes = pairs.codes
    return _unprompted(codes, _nearest(pairs.smoothed, codes.category, _most(codes), near=0.6))


def by_usage(codes: Codes, usage: Usage) -> list[np.ndarray]:
    """Keys of the pairs from two sites that are used most alike.

    An anchored code is searched under a rotation that it did not help to fit, or it would find its own seed.
    """
    if usage.separation == 0:
        return []
    keys, folds = [], usage.fold.clip(min=0) * codes.anchored
    for fold in np.unique(folds):
        placed = np.flatnonzero(usage.aligned[fold].any(axis=1))
        asked = np.flatnonzero(folds[placed] == fold)
        found = _nearest(usage.aligned[fold, placed], codes.category[placed], _FEWEST, asked=asked)
        first, second = (placed[end] for end in np.divmod(found, len(placed)))
        keys.append(pair_keys(first, second, len(codes.site))[usage.evidence(first, second) > 0])
    return keys


def _unprompted(codes: Codes, keys: np.ndarray) -> np.ndarray:
    """Drop the pairs of anchored codes with unlike names, which are found only since the fit saw the anchors.

    As lessons they would teach that the less alike two names are, the likelier their codes are the same.
    """
    first, second = np.divmod(keys, len(codes.site))
    rows = np.flatnonzero(codes.anchored[first] & codes.anchored[second])
    return np.delete(keys, rows[codes.cosines(first[rows], second[rows]).mean(axis=0) < _NEAR])


def _most(codes: Codes) -> int:
    """How many neighbours a search gives a code: always enough for a synonym and a rival at every site."""
    return max(min(_MOST, _BUDGET // len(codes.site)), _FEWEST, 2 * (int(codes.site.max()) + 1))


def _nearest(
    vectors: np.ndarray, category: np.ndarray, most: int, near: float = _NEAR, asked: np.ndarray | None = None
) -> np.ndarray:
    rows, groups = torch.from_numpy(vectors), torch.from_numpy(category)
    asked = np.arange(len(vectors)) if asked is None else asked
    cosines, found = (each.numpy() for each in nearest(rows[asked], rows, most + 1, groups[asked], groups))
    own, rank = np.nonzero(np.isfinite(cosines) & ((cosines >= near) | (np.arange(most + 1) <= _FEWEST)))
    return pair_keys(asked[own], found[own, rank], len(vectors))


def _sharing(queries: sparse.csr_array, references: sparse.csr_array, most: int) -> np.ndarray:
    keys, size, postings = [], queries.shape[0], references.T.tocsr()
    for start in range(0, size, _CODES_AT_ONCE):
        found = (queries[start : start + _CODES_AT_ONCE] @ postings).tocoo()
        rank = pd.Series(found.data).groupby(found.row).rank(method="first", ascending=False).to_numpy() - 1
        kept = (rank <= _FEWEST) | ((rank <= most) & (found.data >= _NEAR))
        keys.append(pair_keys(found.row[kept] + start, found.col[kept], size))
    return np.concatenate(keys)
