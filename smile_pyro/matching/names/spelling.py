"""Texts as words and character n-grams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

from smile_pyro.matching.names.tokens import split_words

_CHUNK = 50_000


def spans(starts: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of some groups of a sorted table, and for each row its group's place in ``groups``."""
    sizes = starts[groups + 1] - starts[groups]
    owner = np.arange(len(groups)).repeat(sizes)
    return np.arange(len(owner)) + (starts[groups] - sizes.cumsum() + sizes)[owner], owner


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
        self._scale = np.concatenate(squares) ** -0.5
        self._scaled = sparse.diags(self._scale) @ self.bags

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

    def toward(self, text: int, texts: np.ndarray) -> np.ndarray:
        """Cosines ``[texts]`` of a few texts with one."""
        rows, owner = spans(self.bags.indptr, texts)
        words, back = np.unique(self.bags.indices[rows], return_inverse=True)
        per_word = _products(self._grams, self.words_of(text), words).sum(0)
        return np.bincount(owner, per_word[back]) * self._scale[texts] * self._scale[text]

    def gram(self, texts: np.ndarray) -> np.ndarray:
        """Cosines ``[texts, texts]`` among a few texts."""
        rows, owner = spans(self.bags.indptr, texts)
        words, back = np.unique(self.bags.indices[rows], return_inverse=True)
        bags = np.zeros((len(texts), len(words)), np.float32)
        bags[owner, back] = self._scale[texts][owner]
        cells, word = spans(self._grams.indptr, words)
        grams, values = self._grams.indices[cells], self._grams.data[cells]
        # Most n-grams are in one of the words only, and add to the diagonal alone.
        shared = np.bincount(grams)[grams] > 1
        columns, column = np.unique(grams[shared], return_inverse=True)
        table = np.zeros((len(words), len(columns)), np.float32)
        table[word[shared], column] = values[shared]
        products = table @ table.T
        np.fill_diagonal(products, np.bincount(word, values**2))
        return bags @ products @ bags.T

    def word_cosines(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Cosines ``[left, right]`` of words' unweighted n-grams."""
        return _products(self._unit_grams, left, right)


def _products(matrix: sparse.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``matrix[left] @ matrix[right].T`` for a few rows, without the overhead of sparse objects."""
    used = matrix.indices[spans(matrix.indptr, left)[0]]
    place = np.zeros(matrix.shape[1], np.int32)  # Columns that the left rows lack all go to place 0.
    place[used] = np.arange(1, len(used) + 1)
    tables = []
    for rows in (left, right):
        cells, owner = spans(matrix.indptr, rows)
        tables.append(np.zeros((len(rows), len(used) + 1), np.float32))
        tables[-1][owner, place[matrix.indices[cells]]] = matrix.data[cells]
    return tables[0][:, 1:] @ tables[1][:, 1:].T


def _parts(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _CHUNK + 1)


def _rarity(in_names: np.ndarray, in_local: np.ndarray, names: int, local: int) -> np.ndarray:
    # One local use is not counted, so that a fitted text's own words are as rare as a new text's.
    share = (in_names + 1) / (names + 1) + np.maximum(in_local - 1, 0) / (local + 100)
    return (1 - np.log(share / 2)).astype(np.float32)
