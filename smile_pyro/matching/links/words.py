"""The words of the codes' names, and which words may stand for each other."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

from smile_pyro.matching.links.arrays import pair_blocks
from smile_pyro.matching.names.units import SPELLINGS
from smile_pyro.matching.names.words import normalize_name

_WORD = re.compile(r"[^\W\d_]+|\d+(?:\.\d+)?")
_ALIKE, _SHORTENED, _INITIALS = 0.5, 0.8, 0.7  # how well such a word stands for another; the same word is 1
_MEASURE = 0.3  # the weight of a number or a unit, which the comparison of details judges better
_WORDS_AT_ONCE = 2_000


class Words:
    """The names as sparse rows.

    Attributes
    ----------
    ngrams : sparse [codes, n-grams]
        Unit TF-IDF rows of character 2- to 4-grams.
    weighted : sparse [codes, words]
        Each word of a name, with its rarity at the site that uses it most.
    covered : sparse [codes, words]
        From 0 to 1, how well a name holds a word: as it is, misspelled, shortened, or as the initials of
        several.
    """

    def __init__(self, names: Sequence[str], site: np.ndarray) -> None:
        lists = [_WORD.findall(normalize_name(name).casefold()) for name in names]
        counter = CountVectorizer(analyzer=list, binary=True, dtype=np.float32)
        bags = sparse.csr_array(counter.fit_transform([*lists, ["?"]])[:-1])  # so that there is a word
        words, number = counter.get_feature_names_out().tolist(), counter.vocabulary_
        spelling = TfidfVectorizer(
            analyzer="char_wb", ngram_range=(2, 4), sublinear_tf=True, dtype=np.float32
        )
        self.ngrams = spelling.fit_transform([*map(" ".join, lists), "?"])[:-1]

        shares = [
            (bags[site == each].sum(axis=0) + 1) / ((site == each).sum() + 100) for each in np.unique(site)
        ]
        is_measure = np.array([word[0].isdigit() or word in SPELLINGS for word in words])
        self.weighted = (bags * (-np.log(np.max(shares, axis=0)) * np.where(is_measure, _MEASURE, 1))).tocsr()

        initials = [
            (row, number[each])
            for row, name in enumerate(lists)
            for each in _initials(name)
            if each in number
        ]
        self.covered = (bags @ _substitutes(words, number)).maximum(_table(initials, _INITIALS, bags.shape))
        self.covered.data = self.covered.data.clip(max=_SHORTENED)
        self.covered = self.covered.maximum(bags).tocsr()

    def left_over(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The weightiest word of each first name that the second lacks, as a share of its weightiest word."""
        heaviest = self.weighted.max(axis=1).toarray().ravel().clip(min=1e-9)
        lacking = []
        for part in pair_blocks(len(first)):
            own = self.weighted[first[part]]
            lacking.append((own - own.multiply(self.covered[second[part]])).max(axis=1).toarray().ravel())
        return np.concatenate(lacking) / heaviest[first]


def _initials(words: list[str]) -> Iterator[str]:
    letters = "".join(word[0] for word in words if word.isalpha())
    return (letters[start : start + size] for size in (2, 3, 4) for start in range(len(letters) - size + 1))


def _substitutes(words: list[str], number: dict[str, int]) -> sparse.csr_array:
    """``[words, words]``: how well one word stands for another. A number stands for no other."""
    letters = [word if word.isalpha() else "" for word in words]
    spelling = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), use_idf=False, dtype=np.float32)
    grams = sparse.csr_array(spelling.fit_transform([*letters, "?"])[:-1])
    parts = (
        grams[start : start + _WORDS_AT_ONCE] @ grams.T for start in range(0, len(words), _WORDS_AT_ONCE)
    )
    alike = sparse.vstack([part.multiply(part >= _ALIKE) for part in parts])
    shortened = [
        (row, number[short])
        for row, word in enumerate(letters)
        for short in (
            *(word[:size] for size in range(3, len(word))),
            word[:1] + re.sub("[aeiou]", "", word[1:]),
        )
        if len(short) > 2 and short in number
    ]
    table = _table(shortened, _SHORTENED, alike.shape)
    return alike.maximum(table).maximum(table.T).tocsr()


def _table(cells: list[tuple[int, int]], value: float, shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns = np.array(sorted(set(cells)), int).reshape(-1, 2).T
    return sparse.csr_array((np.full(len(rows), value, np.float32), (rows, columns)), shape=shape)
