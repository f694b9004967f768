"""Which words a hospital and a vocabulary habitually do not share, such as "TAB" or "Mass/volume"."""

from copy import copy

import numpy as np
import pandas as pd

from smile_pyro.matching.names.alignment import Aligner
from smile_pyro.matching.names.index import NameIndex

_FILLERS = frozenset("an the of in on at by for to s".split())
_PRIOR_PAIRS = 2.0
_PRIOR_RATE, _FILLER_RATE = 0.1, 0.9


class Usage:
    """How often each word goes unshared in pairs of a local text and a name that mean the same.

    Parameters
    ----------
    index : NameIndex
    aligner : Aligner
    pairs : DataFrame
        ``text`` and ``name``, as numbers.
    """

    def __init__(self, index: NameIndex, aligner: Aligner, pairs: pd.DataFrame) -> None:
        self._spelling = spelling = index.spelling
        self._aligner = aligner
        is_filler = np.array([word in _FILLERS for word in spelling.words])
        self._prior = np.maximum(np.where(is_filler, _FILLER_RATE, _PRIOR_RATE), aligner.twins.optional)
        self._counts = np.zeros((2, 2, len(spelling.words)))  # side; unshared and seen; word
        self._own: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {}
        self._add(pairs)

    def counting(self, pairs: pd.DataFrame) -> "Usage":
        """A copy that counts further pairs too."""
        more = copy(self)
        more._counts, more._own = self._counts.copy(), dict(self._own)
        more._add(pairs)
        return more

    def _add(self, pairs: pd.DataFrame) -> None:
        for text, name in zip(pairs["text"].tolist(), pairs["name"].tolist(), strict=True):
            for side, shared in enumerate(self._aligner.shared(text, name)):
                words = self._spelling.words_of((text, name)[side])
                counts = np.array([1 - shared, np.ones_like(shared)])
                self._counts[side][:, words] += counts
                self._own[text] = [*self._own.get(text, []), (side, words, counts)]

    def surprise(self, text: int, side: int, words: np.ndarray) -> np.ndarray:
        """Minus the log of the rate at which some words go unshared, without the pairs of one text.

        ``side`` is 0 for words of local texts and 1 for words of names.
        """
        counts = self._counts[side][:, words]
        for own_side, own_words, own_counts in self._own.get(text, []):
            if own_side == side:
                counts -= own_counts @ (own_words[:, None] == words)
        return -np.log((counts[0] + _PRIOR_PAIRS * self._prior[words]) / (counts[1] + _PRIOR_PAIRS))
