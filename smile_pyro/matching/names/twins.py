"""What a vocabulary shows about words, by its names that differ in one word.

If two such names belong to different concepts, the word matters. If they belong to one, it does not.
"""

import numpy as np
from scipy import sparse

from smile_pyro.matching.names.index import NameIndex
from smile_pyro.matching.names.spelling import spans

_LARGEST_GROUP = 50


class Twins:
    """Counts, for pairs of words, the names that differ only by having one in place of the other.

    Parameters
    ----------
    index : NameIndex
    asked : integer array
        The words that `compare` will be given first.

    Attributes
    ----------
    nothing : int
        Stands for no word, so that it pairs with a word that one name adds to another.
    known : bool [words]
        Whether some name has the word.
    optional, decisive : [words]
        How far adding the word to a name keeps its concept, and how far the word tells concepts apart.
    """

    def __init__(self, index: NameIndex, asked: np.ndarray) -> None:
        bags = index.spelling.bags
        self.nothing = size = bags.shape[1]
        cells, name = spans(bags.indptr, index.names)
        words = bags.indices[cells]
        uses = np.bincount(words, minlength=size)
        self.known = uses > 0
        # A name's hash is the sum of its words', so that of the name less a word is one subtraction.
        hashes = np.random.default_rng(0).integers(2**63, size=size, dtype=np.uint64)
        whole = np.add.reduceat(hashes[words], np.flatnonzero(np.diff(name, prepend=-1)))
        contexts = np.concatenate([whole[name] - hashes[words], whole])
        words = np.concatenate([words, np.full(len(whole), size)])
        concepts = index.concepts.repeat(np.diff(index.starts))
        concepts = np.concatenate([concepts[name], concepts])

        order = contexts.argsort()
        group = np.cumsum(np.diff(contexts[order], prepend=contexts[order[0]]) != 0)
        members = np.bincount(group)[group]
        kept = (members > 1) & (contexts[order] != 0)
        group, members, words, concepts = (
            group[kept],
            members[kept],
            words[order[kept]],
            concepts[order[kept]],
        )
        _, subgroup, alike = np.unique(
            group * len(index.concepts) + concepts, return_inverse=True, return_counts=True
        )
        self.decisive = np.bincount(words, members > alike[subgroup], size + 1)[:size] / (uses + 1)

        small, rows = members <= _LARGEST_GROUP, np.append(np.unique(asked), size)
        self._every, self._same = (
            _PairCounts(each[small], words[small], rows, size + 1) for each in (group, subgroup)
        )
        self.optional = self.compare(np.array([size]), np.arange(size))[0][0]

    def compare(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far one word in place of another keeps the concept, and changes it: two ``[left, right]``."""
        every = self._every.between(left, right)
        same = np.minimum(self._same.between(left, right), every)
        return same / (every + 0.5), (every - same) / (every + 0.5)


class _PairCounts:
    """How many groups hold both of two words."""

    def __init__(self, groups: np.ndarray, words: np.ndarray, rows: np.ndarray, size: int) -> None:
        shape = (groups.max(initial=0) + 1, size)
        holds = sparse.csc_matrix((np.ones(len(words), bool), (groups, words)), shape).astype(np.float32)
        counts = (holds[:, rows].T @ holds).tocsr().sorted_indices().tocoo()
        self._size = size
        self._keys = np.append(rows[counts.row].astype(np.int64) * size + counts.col, size**2)
        self._counts = np.append(counts.data, 0)

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        keys = left[:, None].astype(np.int64) * self._size + right
        places = self._keys.searchsorted(keys)
        return self._counts[places] * (self._keys[places] == keys)
