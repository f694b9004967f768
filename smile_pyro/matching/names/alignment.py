"""Word-by-word comparison of a text with names."""

import re

import numpy as np

from smile_pyro.matching.names.index import NameIndex, spans
from smile_pyro.matching.names.meaning import Encode, Meaning

_DIGITS = re.compile(r"\d+")
_NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_ROMAN = {numeral: number for number, numeral in enumerate(_NUMERALS, 1)}
_ABBREVIATED = 0.8
_UNRELATED = 0.3


class Aligner:
    """Finds words' counterparts in another text: the same, a near spelling, an abbreviation or a synonym."""

    def __init__(self, index: NameIndex, encode: Encode | None, typical: np.ndarray) -> None:
        self._spelling = spelling = index.spelling
        self._numbers = [frozenset(_DIGITS.findall(str(_ROMAN.get(word, word)))) for word in spelling.words]
        self._initial = np.array([ord(word[0]) for word in spelling.words])
        self._meaning = None
        if encode is not None:
            self._meaning = Meaning(spelling.words, encode, spelling.bags[typical].indices)

    def prepare(self, texts: np.ndarray) -> None:
        """Encode the words of these texts in one call."""
        if self._meaning is not None:
            self._meaning.prepare(self._spelling.bags[texts].indices)

    def compare(self, text: int, names: np.ndarray) -> dict[str, np.ndarray]:
        """Features ``[names]``.

        ``covered`` is the share of one side's words that the other has, and ``gap`` the weight of the
        rarest word that it lacks. Words count by their rarity.
        """
        spelling = self._spelling
        own = spelling.words_of(text)
        rows, owner = spans(spelling.bags.indptr, names)
        theirs, firsts = spelling.bags.indices[rows], np.flatnonzero(np.diff(owner, prepend=-1))
        distinct, back = np.unique(theirs, return_inverse=True)
        alike = self._spelled_alike(own, distinct)
        if self._meaning is not None:
            alike = np.maximum(
                alike, _above_chance(self._meaning.cosines(own, self._meaning.select(distinct)))
            )
        alike = alike[:, back]
        self._mark_initials(alike, own, theirs, owner)
        weight, their_weight = spelling.rarity[own], spelling.rarity[theirs]
        found, explained = np.maximum.reduceat(alike, firsts, axis=1), alike.max(0)
        worst = np.maximum.reduceat(their_weight * (1 - explained), firsts)
        features = {
            "text_covered": weight @ found / weight.sum(),
            "name_covered": np.bincount(owner, their_weight * explained) / np.bincount(owner, their_weight),
            "text_gap": (weight[:, None] * (1 - found)).max(0) / weight.max(),
            "name_gap": worst / np.maximum.reduceat(their_weight, firsts),
        }
        shared, sizes = np.bincount(owner, np.isin(theirs, own)), np.bincount(owner)
        features["same_words"] = (shared == sizes) & (shared == len(own))
        mine = frozenset().union(*(self._numbers[word] for word in own))
        numbers: list[frozenset[str]] = [frozenset()] * len(names)
        for name, word in zip(owner.tolist(), theirs.tolist(), strict=True):
            if self._numbers[word]:
                numbers[name] |= self._numbers[word]
        features["missing_number"] = np.array([bool(mine - other) for other in numbers])
        features["extra_number"] = np.array([bool(other - mine) for other in numbers])
        return features

    def _spelled_alike(self, own: np.ndarray, others: np.ndarray) -> np.ndarray:
        words = self._spelling.words
        alike = _above_chance(self._spelling.word_cosines(own, others))
        for row, column in np.argwhere(self._initial[own, None] == self._initial[others]).tolist():
            short, long = sorted((words[own[row]], words[others[column]]), key=len)
            if short.isalpha() and len(short) > 1 and _abbreviates(short, long):
                alike[row, column] = max(
                    alike[row, column], _ABBREVIATED if len(short) > 2 else _ABBREVIATED / 2
                )
        return alike

    def _mark_initials(
        self, alike: np.ndarray, own: np.ndarray, theirs: np.ndarray, owner: np.ndarray
    ) -> None:
        """Match a word on either side with a run of words whose initials spell it."""
        words = self._spelling.words
        mine, others = ("".join(map(chr, self._initial[side].tolist())) for side in (own, theirs))
        for row, word in enumerate(own):
            if len(words[word]) > 1:
                for run in re.finditer(re.escape(words[word]), others):
                    if owner[run.start()] == owner[run.end() - 1]:
                        cells = alike[row, run.start() : run.end()]
                        np.maximum(cells, _ABBREVIATED, out=cells)
        for column, word in enumerate(theirs.tolist()):
            if len(words[word]) > 1 and (start := mine.find(words[word])) >= 0:
                cells = alike[start : start + len(words[word]), column]
                np.maximum(cells, _ABBREVIATED, out=cells)


def _above_chance(cosines: np.ndarray) -> np.ndarray:
    return ((cosines - _UNRELATED) / (1 - _UNRELATED)).clip(0, 1)


def _abbreviates(short: str, long: str) -> bool:
    """Whether a word starts another ("lymph"), or is at most four of its letters in order ("hgb")."""
    letters = iter(long)
    return long.startswith(short) or (len(short) <= 4 and all(letter in letters for letter in short))
