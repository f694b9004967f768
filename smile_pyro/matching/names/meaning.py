"""Texts as a text model's vectors, encoded when first needed."""

from collections.abc import Callable, Sequence

import numpy as np

Encode = Callable[[list[str]], np.ndarray]


class Meaning:
    """Cosines between numbered texts under a centred text model.

    Centring puts models on one scale: unrelated texts have cosine 0.1 under some and 0.8 under others.

    Parameters
    ----------
    texts : sequence of str
    encode : function from texts to unit rows
    typical : integer array
        The texts whose mean is the centre.
    """

    def __init__(self, texts: Sequence[str], encode: Encode, typical: np.ndarray) -> None:
        self._texts, self._encode = texts, encode
        self._row = np.full(len(texts), -1)
        typical = np.unique(typical)
        vectors = self._encoded(typical)
        # Shrunk, or the only two texts of a study would be opposites however alike they are.
        self._center = vectors.sum(0) / (len(vectors) + 1)
        self._vectors = np.empty((0, vectors.shape[1]), np.float32)
        self._keep(typical, vectors)

    def prepare(self, texts: np.ndarray) -> None:
        """Encode, in one call, those of the texts that are not yet encoded."""
        missing = np.unique(texts[self._row[texts] < 0])
        if len(missing):
            self._keep(missing, self._encoded(missing))

    def select(self, texts: np.ndarray) -> np.ndarray:
        """Unit rows ``[texts, width]``, the form that `cosines` searches."""
        self.prepare(texts)
        return self._vectors[self._row[texts]]

    def cosines(self, texts: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Cosines ``[texts, among]``."""
        return (among @ self.select(texts).T).T

    def toward(self, text: int, texts: np.ndarray) -> np.ndarray:
        """Cosines ``[texts]`` of a few texts with one."""
        return self.select(texts) @ self.select(np.array([text]))[0]

    def gram(self, texts: np.ndarray) -> np.ndarray:
        """Cosines ``[texts, texts]`` among a few texts."""
        return self.cosines(texts, self.select(texts))

    def _encoded(self, texts: np.ndarray) -> np.ndarray:
        return np.asarray(self._encode([self._texts[text] for text in texts]), np.float32)

    def _keep(self, texts: np.ndarray, vectors: np.ndarray) -> None:
        vectors = vectors - self._center
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
        self._row[texts] = len(self._vectors) + np.arange(len(texts))
        self._vectors = np.concatenate([self._vectors, vectors])
