"""Word-by-word comparison of a text with names."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smile_pyro.matching.names.index import NameIndex
from smile_pyro.matching.names.meaning import Encode, Meaning
from smile_pyro.matching.names.spelling import spans
from smile_pyro.matching.names.twins import Twins
from smile_pyro.matching.names.variants import LIKELY, POSSIBLE, likeness

_UNRELATED = 0.3


@dataclass(frozen=True)
class Alignment:
    """A text's words against those of several names, which are laid end to end.

    Attributes
    ----------
    own : [own]
    theirs, owner : [theirs]
        Each word of the names, and its name's place.
    firsts : [names]
    same : [own, theirs]
        How surely two words are forms of one word, or synonyms in the vocabulary.
    related : [own, theirs]
        The same, or else how near they are in spelling or meaning.
    contrast : [own, theirs]
        How surely the vocabulary tells concepts apart by the two.
    """

    own: np.ndarray
    theirs: np.ndarray
    owner: np.ndarray
    firsts: np.ndarray
    same: np.ndarray
    related: np.ndarray
    contrast: np.ndarray

    def most(self, values: np.ndarray) -> np.ndarray:
        """Each name's largest value, from ``[..., theirs]``."""
        return np.maximum.reduceat(values, self.firsts, axis=-1)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each name's sum, from ``[theirs]``."""
        return np.add.reduceat(values, self.firsts)

    def keep(self, names: np.ndarray) -> "Alignment":
        """The alignment with some of the names."""
        cells, owner = spans(np.append(self.firsts, len(self.theirs)), names)
        tables = (table[:, cells] for table in (self.same, self.related, self.contrast))
        return Alignment(
            self.own, self.theirs[cells], owner, owner.searchsorted(np.arange(len(names))), *tables
        )


class Aligner:
    """Finds words' counterparts in another text: the same, a near spelling, an abbreviation or a synonym."""

    def __init__(self, index: NameIndex, encode: Encode | None) -> None:
        self._spelling = spelling = index.spelling
        self.twins = Twins(index, spelling.bags[np.concatenate([index.local, index.new])].indices)
        self._initial = np.array([ord(word[0]) for word in spelling.words])
        self._meaning = None
        if encode is not None:
            self._meaning = Meaning(spelling.words, encode, spelling.bags[index.rivals].indices)

    def prepare(self, texts: np.ndarray) -> None:
        """Encode the words of these texts in one call."""
        if self._meaning is not None:
            self._meaning.prepare(self._spelling.bags[texts].indices)

    def align(self, text: int, names: np.ndarray) -> Alignment:
        """Align a local text with some names."""
        spelling = self._spelling
        own = spelling.words_of(text)
        rows, owner = spans(spelling.bags.indptr, names)
        theirs = spelling.bags.indices[rows]
        distinct, back = np.unique(theirs, return_inverse=True)
        cosines = spelling.word_cosines(own, distinct)
        if self._meaning is not None:
            cosines = np.maximum(cosines, self._meaning.cosines(own, self._meaning.select(distinct)))
        synonyms, contrast = self.twins.compare(own, distinct)
        contrast *= own[:, None] != distinct
        same = np.maximum(self._variants(own, distinct), synonyms)[:, back]
        self._mark_runs(same, own, theirs, owner)
        near = ((cosines - _UNRELATED) / (1 - _UNRELATED)).clip(0, 1) * (1 - contrast)
        firsts = owner.searchsorted(np.arange(len(names)))
        return Alignment(own, theirs, owner, firsts, same, np.maximum(same, near[:, back]), contrast[:, back])

    def shared(self, text: int, name: int) -> tuple[np.ndarray, np.ndarray]:
        """How surely each word of a text has a form in one name, and each word of the name in the text."""
        own, theirs = self._spelling.words_of(text), self._spelling.words_of(name)
        same = self._variants(own, theirs)
        self._mark_runs(same, own, theirs, 0 * theirs)
        return same.max(1), same.max(0)

    def _variants(self, own: np.ndarray, others: np.ndarray) -> np.ndarray:
        words, known = self._spelling.words, self.twins.known
        same = (own[:, None] == others).astype(np.float32)
        rows, columns = np.nonzero((self._initial[own, None] == self._initial[others]) > same)
        pairs = zip(own[rows].tolist(), others[columns].tolist(), known[own[rows]].tolist(), strict=True)
        same[rows, columns] = [likeness(words[one], words[two], is_known) for one, two, is_known in pairs]
        return same

    def _mark_runs(self, same: np.ndarray, own: np.ndarray, theirs: np.ndarray, owner: np.ndarray) -> None:
        """Match a word on either side with a run of words that spell it, whole or by their initials."""
        mine, others = ([self._spelling.words[word] for word in side.tolist()] for side in (own, theirs))
        for row, start, end, value in _runs(mine, others):
            if owner[start] == owner[end - 1]:
                np.maximum(same[row, start:end], value, out=same[row, start:end])
        for column, start, end, value in _runs(others, mine):
            np.maximum(same[start:end, column], value, out=same[start:end, column])


def _runs(words: list[str], others: list[str]) -> list[tuple[int, int, int, float]]:
    """A word's place, the start and end of a run of the others that spells it, and how surely."""
    initials, joined = "".join([word[0] for word in others]), [one + two for one, two in pairwise(others)]
    compounds, runs = set(joined), []
    for place, word in enumerate(words):
        start = initials.find(word) if len(word) > 1 else -1
        while start >= 0:
            runs.append((place, start, start + len(word), LIKELY if len(word) > 2 else POSSIBLE))
            start = initials.find(word, start + 1)
        if word in compounds and not word.isdigit():
            runs += [(place, start, start + 2, 1.0) for start, each in enumerate(joined) if each == word]
    return runs
