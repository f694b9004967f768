"""Texts as words and character n-grams."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

_CHUNK = 50_000
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_ACCENT = re.compile("[\u0300-\u036f]")
_WORD = re.compile(r"[^\W_]+|[%#+<>]")


def split_words(text: str) -> list[str]:
    """The distinct words of a text in order, without case or accents. "BasoCount" is two words."""
    plain = _ACCENT.sub("", unicodedata.normalize("NFKD", text))
    return list(dict.fromkeys(_WORD.findall(_CAMEL.sub(" ", plain).casefold())))


class Spelling:
    """TF-IDF cosines of character 2- to 4-grams between numbered texts.

    N-grams do not cross words, so a text's vector is the sum of its words' vectors. A search scores each
    distinct word once and adds up: it is exact, and costs one addition per word of a name.

    Parameters
    ----------
    texts : sequence of str
    names, local : integer arrays
        The vocabulary's and the hospital's texts. Only these set the weights, and a term that is common
        in either counts for little.

    Attributes
    ----------
    words : list of str
    bags : sparse [texts, words]
        1 where a text has a word. A row's indices are in the order of the text.
    rarity : [words]
        Inverse document frequency.
    """

    def __init__(self, texts: Sequence[str], names: np.ndarray, local: np.ndarray) -> None:
        number: dict[str, int] = {}
        indices, ends = [], [0]
        for text in texts:
            indices += [number.setdefault(word, len(number)) for word in split_words(text) or ["?"]]
            ends.append(len(indices))
        self.words = list(number)
        self.bags = sparse.csr_matrix((np.ones(len(indices), np.float32), indices, ends))
        self.rarity = _rarity(self.bags[names].getnnz(0), self.bags[local].getnnz(0), len(names), len(local))

        counter = CountVectorizer(analyzer="char_wb", ngram_range=(2, 4), lowercase=False, dtype=np.float32)
        grams = counter.fit_transform(self.words)
        counts: list[Any] = [
            sum((self.bags[part] @ grams).getnnz(0) for part in _parts(rows)) for rows in (names, local)
        ]
        self._grams = grams @ sparse.diags(_rarity(counts[0], counts[1], len(names), len(local)))
        self._postings = self._grams.T.tocsr()
        self._unit_grams = normalize(grams)
        squares = [
            (self.bags[part] @ self._grams).power(2).sum(1).A1 for part in _parts(np.arange(len(texts)))
        ]
        self._scaled = sparse.diags(np.concatenate(squares) ** -0.5) @ self.bags

    def words_of(self, text: int) -> np.ndarray:
        """The numbers of a text's words, in order."""
        return self.bags.indices[self.bags.indptr[text] : self.bags.indptr[text + 1]]

    def select(self, texts: np.ndarray) -> sparse.csr_matrix:
        """Texts in the form that `cosines` searches."""
        return self._scaled[texts]

    def cosines(self, texts: np.ndarray, among: sparse.csr_matrix) -> np.ndarray:
        """Cosines ``[texts, among]``."""
        per_word = (self._scaled[texts] @ self._grams @ self._postings).toarray()
        return (among @ per_word.T).T

    def gram(self, texts: np.ndarray) -> np.ndarray:
        """Cosines ``[texts, texts]`` among a few texts."""
        bags = self._scaled[texts]
        words, columns = np.unique(bags.indices, return_inverse=True)
        bags = sparse.csr_matrix((bags.data, columns, bags.indptr))
        grams = self._grams[words]
        return bags @ (bags @ (grams @ grams.T).toarray()).T

    def word_cosines(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Cosines ``[left, right]`` of words' unweighted n-grams."""
        return (self._unit_grams[right] @ self._unit_grams[left].T).toarray().T


def _parts(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _CHUNK + 1)


def _rarity(in_names: np.ndarray, in_local: np.ndarray, names: int, local: int) -> np.ndarray:
    # One local use is not counted, so that a fitted text's own words are as rare as a new text's.
    share = (in_names + 1) / (names + 1) + np.maximum(in_local - 1, 0) / (local + 100)
    return (1 - np.log(share / 2)).astype(np.float32)
