"""Texts as a hashed projection of their character n-grams."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

WIDTH = 512


@dataclass(frozen=True)
class Ngrams:
    """TF-IDF weights of the 2- to 4-grams of words. They are fixed, so every text lands in one space.

    Attributes
    ----------
    num_texts
        The size of the corpus from which the weights come.
    frequencies
        By n-gram, the number of its texts that hold it.
    width
        Of the vectors.
    """

    num_texts: int
    frequencies: dict[str, int] = field(repr=False)
    width: int = WIDTH

    @classmethod
    def from_corpus(cls, texts: Sequence[str], width: int = WIDTH) -> "Ngrams":
        """Take the weights from these texts."""
        counts, ngrams = _count(texts)
        return cls(len(texts), dict(zip(ngrams, counts.getnnz(axis=0).tolist(), strict=True)), width)

    def project(self, texts: Sequence[str]) -> np.ndarray:
        """Give unit rows in float32, texts x width. A blank text gets zeros."""
        weights, ngrams = _count(texts)
        if not ngrams:
            return np.zeros((len(texts), self.width), np.float32)
        seen = np.array([self.frequencies.get(ngram, 0) for ngram in ngrams])
        rarity = 1 + np.log((1 + self.num_texts) / (1 + seen))
        weights.data = ((1 + np.log(weights.data)) * rarity[weights.indices]).astype(np.float32)

        # An n-gram's direction is the bits of its hash, so it is the same in every call and every version.
        size = -(-self.width // 8)
        digests = b"".join(hashlib.shake_128(ngram.encode(errors="replace")).digest(size) for ngram in ngrams)
        bits = np.unpackbits(np.frombuffer(digests, np.uint8).reshape(-1, size), axis=1, count=self.width)
        parts = [weights @ (2 * part.astype(np.float32) - 1) for part in np.array_split(bits, 8, axis=1)]
        return normalize(np.hstack(parts), copy=False)


def _count(texts: Sequence[str]) -> tuple[sparse.csr_matrix, list[str]]:
    """Count the n-grams of each text, ignoring case and accents. Each distinct word is cut up only once."""
    words = CountVectorizer(token_pattern=r"\S+", strip_accents="unicode", dtype=np.float32)
    if not any(map(words.build_analyzer(), texts)):
        return sparse.csr_matrix((len(texts), 0), dtype=np.float32), []
    pieces = CountVectorizer(analyzer="char_wb", ngram_range=(2, 4), lowercase=False, dtype=np.float32)
    counts = words.fit_transform(texts) @ pieces.fit_transform(words.get_feature_names_out())
    counts.sort_indices()  # so that sums do not depend on the other texts
    return counts, pieces.get_feature_names_out().tolist()
