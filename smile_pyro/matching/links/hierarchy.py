"""Average linkage on the pairs' probabilities, under the constraints of the answers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from smile_pyro.data.checks.answers import PairAnswers

_LOWEST = 0.01  # the mean probability below which nothing more is joined


class Hierarchy(NamedTuple):
    """A dendrogram, as its leaves in order and the height at which each joins the next.

    Attributes
    ----------
    place : int array [leaves]
        Each leaf's position in that order.
    heights : [leaves]
        By position. It is the mean probability of the pairs between the two branches, and 0 after a tree's
        last leaf.
    """

    place: np.ndarray
    heights: np.ndarray

    def cut(self, height: float) -> np.ndarray:
        """Number the leaves alike that are joined at `height` or above."""
        return np.concatenate([[0], np.cumsum(self.heights[:-1] < height)])[self.place]

    def joined_at(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The height at which each two leaves join: the lowest between them, and 1 for a leaf and itself."""
        start, end = np.sort([self.place[first], self.place[second]], axis=0)
        joined, lowest, span = np.ones(len(start)), self.heights, 1
        while span < len(self.heights):  # lowest[k] is the lowest of the `span` heights from k on
            rows = np.flatnonzero((span <= end - start) & (end - start < 2 * span))
            joined[rows] = np.minimum(lowest[start[rows]], lowest[end[rows] - span])
            lowest, span = np.minimum(lowest[:-span], lowest[span:]), 2 * span
        return joined


def average_linkage(
    first: np.ndarray, second: np.ndarray, probability: np.ndarray, answers: PairAnswers
) -> Hierarchy:
    """Join the answers' components, likeliest first, unless an answer keeps them apart.

    Each pair of components is listed at most once. One that is not listed has the probability 0. A join never
    raises a mean, so all branches that are each other's best are joined at once, to the same tree.
    """
    size, anchor = np.bincount(answers.component), answers.anchor.copy()
    kept = probability >= _LOWEST
    totals = np.r_[(probability * size[first] * size[second])[kept], np.full(len(answers.apart), -np.inf)]
    first, second = np.r_[np.c_[first, second][kept], answers.apart].astype(np.int32).T
    branch, leaves, joins = np.arange(len(size), dtype=np.int32), np.ones(len(size), int), []
    while len(totals):
        first, second, totals = _summed(branch[first], branch[second], totals, len(size))
        heights = totals / (size[first] * size[second])
        if (anchor != -1).any():
            heights[answers.anchors_differ(anchor[first], anchor[second])] = 0
        best = np.zeros(len(size))
        for end in (first, second):
            np.maximum.at(best, end, heights)
        rows = np.flatnonzero((heights >= _LOWEST) & (heights == best[first]))
        rows = rows[heights[rows] == best[second[rows]]]
        rows = rows[_disjoint(first[rows], second[rows], len(size))]
        one, other = first[rows], second[rows]
        joins.append((one, other, leaves[one], heights[rows]))
        size[one], leaves[one] = size[one] + size[other], leaves[one] + leaves[other]
        branch[other], leaves[other] = one, 0
        anchor[one] = np.where(anchor[one] == -1, anchor[other], anchor[one])
        is_live = best >= _LOWEST
        kept = is_live[first] & is_live[second]
        first, second, totals = first[kept], second[kept], totals[kept]

    place, between = np.cumsum(leaves) - leaves, np.zeros(len(size))
    for one, other, offset, heights in reversed(joins):
        place[other] = place[one] + offset
        between[place[other] - 1] = heights
    return Hierarchy(place, between)


def _summed(first: np.ndarray, second: np.ndarray, totals: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Each pair of two branches once, with the sum of its totals."""
    ends = np.minimum(first, second), np.maximum(first, second)
    table = sparse.coo_array((totals, ends), shape=(size, size)).tocsr().tocoo()
    apart = table.row != table.col
    return table.row[apart], table.col[apart], table.data[apart]


def _disjoint(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """Mark pairs that share no end. Ties are broken in a fixed random order, which leaves many of them."""
    order, earliest = np.random.default_rng(0).permutation(len(first)), np.full(size, len(first))
    for end in (first, second):
        np.minimum.at(earliest, end, order)
    return (earliest[first] == order) & (earliest[second] == order)
