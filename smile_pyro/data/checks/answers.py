"""What follows from the answers about pairs of codes, by transitivity."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.formats.origin import quote


class PairAnswers:
    """The closure of a dataset's ``same`` table, anchors, unmatched codes and categories.

    Codes are the same if a chain of answers and shared anchors joins them. Two such components differ if an
    answer says so of any two members, if they have different anchors or categories, or if one is anchored
    and the other is known to have no match.

    Attributes
    ----------
    component : int array [codes]
    anchor, category : int array [components]
        Numbered from 0. A component with no anchor has -1, or `UNMATCHED`.
    apart : int array [pairs, 2]
        The components that an answer keeps apart.

    Raises
    ------
    InputError
        If the answers contradict each other. The message shows the chain.
    """

    UNMATCHED = -2

    def __init__(self, data: Any) -> None:
        self._codes, self._anchors = data.codes, data.anchors
        ends = np.stack([positions(data.codes, data.same[end]) for end in ("code1", "code2")], axis=1)
        is_same = data.same["label"].to_numpy() == 1
        anchored, cluster = positions(data.codes, data.anchors.index), pd.factorize(data.anchors)[0]
        first_member = anchored[np.unique(cluster, return_index=True)[1][cluster]]
        edges = np.concatenate([ends[is_same], np.stack([anchored, first_member], axis=1)])
        self._graph = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(len(data.codes),) * 2)
        self._size, self.component = connected_components(self._graph, directed=False)

        self.apart = self.component[ends[~is_same]]
        for first, second in ends[~is_same][self.apart[:, 0] == self.apart[:, 1]]:
            raise self._contradiction(first, second, "are answered to be different")
        unmatched = positions(data.codes, data.unmatched["code"])
        members = np.concatenate([anchored, unmatched])
        labels = np.concatenate([cluster, np.full(len(unmatched), self.UNMATCHED)])
        self.anchor = self._shared(members, labels, "do not have the same anchor")
        categories = pd.factorize(data.features["category"])[0]
        self.category = self._shared(np.arange(len(data.codes)), categories, "have different categories")

    def verdict(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each pair of positions: 1 if the codes are known to be the same, 0 if different, else NaN."""
        one, other = self.component[first], self.component[second]
        differ = np.isin(self._key(one, other), self._key(*self.apart.T))
        differ |= self.category[one] != self.category[other]
        differ |= self.anchors_differ(self.anchor[one], self.anchor[other])
        return np.where(one == other, 1.0, np.where(differ, 0.0, np.nan))

    @staticmethod
    def anchors_differ(one: Any, other: Any) -> Any:
        """Whether two values of `anchor` keep their components apart."""
        return (one != other) & (one != -1) & (other != -1)

    def _key(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.minimum(one, other).astype(np.int64) * self._size + np.maximum(one, other)

    def _shared(self, members: np.ndarray, labels: np.ndarray, reason: str) -> np.ndarray:
        """Each component's label, or -1. Refuses a component whose members have two."""
        shared, holder = np.full(self._size, -1), np.full(self._size, -1)
        shared[self.component[members]], holder[self.component[members]] = labels, members
        for member in members[shared[self.component[members]] != labels]:
            raise self._contradiction(member, holder[self.component[member]], reason)
        return shared

    def _contradiction(self, first: int, second: int, reason: str) -> InputError:
        before = breadth_first_order(self._graph, second, directed=False)[1]
        chain = [first]
        while chain[-1] != second:
            chain.append(before[chain[-1]])
        anchors = self._anchors.to_dict()
        steps = [
            quote(code) + (f" (anchored to {quote(anchors[code])})" if code in anchors else "")
            for code in self._codes[chain]
        ]
        return InputError(
            f"same: the answers contradict each other. {quote(self._codes[first])} and "
            f"{quote(self._codes[second])} {reason}, but these are the same: {' = '.join(steps)}. "
            "Correct one of those answers."
        )
