"""Average linkage on the pairs' probabilities, under the constraints of the answers."""

import heapq
from typing import NamedTuple

import numpy as np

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

    Each pair of components is listed at most once. One that is not listed has the probability 0.
    """
    size, anchor = np.bincount(answers.component).tolist(), answers.anchor.tolist()
    leaves = [[leaf] for leaf in range(len(size))]
    totals: list[dict[int, float]] = [{} for _ in size]  # by neighbouring branch, summed over pairs of codes
    kept = probability >= _LOWEST
    queue = list(zip((-probability[kept]).tolist(), first[kept].tolist(), second[kept].tolist(), strict=True))
    for negated, one, other in queue:
        totals[one][other] = totals[other][one] = -negated * size[one] * size[other]
    for one, other in answers.apart.tolist():
        totals[one][other] = totals[other][one] = -np.inf
    heights = np.zeros(len(size))  # by leaf, between it and the next

    # The mean of two branches is no higher than the better one's, so a queued height is never too low.
    heapq.heapify(queue)
    merged_into = list(range(len(size)))

    def branch(leaf: int) -> int:
        while merged_into[leaf] != leaf:
            merged_into[leaf] = merged_into[merged_into[leaf]]
            leaf = merged_into[leaf]
        return leaf

    while queue:
        negated, one, other = heapq.heappop(queue)
        one, other = branch(one), branch(other)
        if one == other or answers.anchors_differ(anchor[one], anchor[other]):
            continue
        height = totals[one][other] / (size[one] * size[other])
        if height < _LOWEST:
            continue
        if height < -negated - 1e-9:
            heapq.heappush(queue, (-height, one, other))
            continue
        if len(totals[one]) < len(totals[other]):
            one, other = other, one
        del totals[one][other], totals[other][one]
        for third, total in totals[other].items():
            del totals[third][other]
            totals[one][third] = totals[third][one] = totals[one].get(third, 0.0) + total
        heights[leaves[one][-1]] = height
        leaves[one] += leaves[other]
        size[one], merged_into[other], leaves[other], totals[other] = size[one] + size[other], one, [], {}
        anchor[one] = anchor[other] if anchor[one] == -1 else anchor[one]
    order = np.array([leaf for tree in leaves for leaf in tree])
    return Hierarchy(np.argsort(order), heights[order])
