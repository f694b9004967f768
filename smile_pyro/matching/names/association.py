"""What known mappings teach about wording: that "blood" here is "serum" there, or "mg/dL" is "mass"."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from sklearn.preprocessing import normalize

from smile_pyro.matching.names.index import NameIndex

MAX_EXAMPLES = 2_000
_RIDGE = 1.0
_BLOCK = 256


class Associations:
    """How far candidates' preferred names have the wording that known mappings predict.

    A ridge regression predicts, from a code's words and unit, the words of its concept's preferred name less
    its own. It learns from one code per text and unit, and leaves out the one with the asked code's text
    and unit, which may be that code itself.

    Parameters
    ----------
    index : NameIndex
    known : DataFrame
        ``text``, ``unit`` and ``concept`` as numbers, with -1 for no unit.
    """

    def __init__(self, index: NameIndex, known: pd.DataFrame) -> None:
        self._spelling, self._preferred = index.spelling, index.names[index.starts[:-1]]
        self._known = known = index.examples(known.drop_duplicates(["text", "unit"]), MAX_EXAMPLES)
        if len(known):
            texts, names = known["text"].to_numpy(), self._preferred[known["concept"].to_numpy()]
            self._traits = self._traits_of(known).T.tocsr()
            self._changes = (self._wording(names) - self._wording(texts)).T.tocsr()
            kernel = (self._traits.T @ self._traits).toarray() + _RIDGE * np.eye(len(known), dtype=np.float32)
            self._inverse = np.ascontiguousarray(linalg.inv(kernel))

    def __call__(self, asked: pd.DataFrame, candidates: np.ndarray) -> np.ndarray:
        """Score the candidates ``[asked, width]`` of codes that are given by ``text`` and ``unit``."""
        scores = np.zeros(candidates.shape, np.float32)
        if self._known.empty or asked.empty:
            return scores
        inverse, width = self._inverse, candidates.shape[1]
        same = pd.MultiIndex.from_frame(self._known[["text", "unit"]]).get_indexer(
            pd.MultiIndex.from_frame(asked[["text", "unit"]])
        )
        concepts, places = np.unique(candidates.ravel(), return_inverse=True)
        wording, places = self._wording(self._preferred[concepts]), places.reshape(candidates.shape)
        shared = np.flatnonzero(np.diff(self._traits.indptr))
        traits, by_trait = self._traits_of(asked)[:, shared], self._traits[shared] @ inverse
        for start in range(0, len(asked), _BLOCK):
            block = slice(start, start + _BLOCK)
            weights = traits[block] @ by_trait
            rows = np.flatnonzero(same[block] >= 0)
            own = same[block][rows]
            weights[rows] -= inverse[own] * (weights[rows, own] / inverse[own, own])[:, None]
            cells = wording[places[block].ravel()].tocoo()
            word, used = pd.factorize(cells.col)
            terms = cells.data * (self._changes[used] @ weights.T)[word, cells.row // width]
            scores[block] = np.bincount(cells.row, terms, cells.shape[0]).reshape(-1, width)
        return scores

    def _wording(self, texts: np.ndarray) -> sparse.csr_matrix:
        return normalize(self._spelling.bags[texts] @ sparse.diags(self._spelling.rarity))

    def _traits_of(self, codes: pd.DataFrame) -> sparse.csr_matrix:
        """Each code's words, its unit and a constant. The kernel is the inner product of these."""
        units = np.setdiff1d(self._known["unit"], -1)
        parts = (
            normalize(self._spelling.bags[codes["text"].to_numpy()]),
            0.3**0.5 * sparse.csr_matrix(codes["unit"].to_numpy()[:, None] == units),
            np.full((len(codes), 1), 0.1**0.5),
        )
        return sparse.hstack(parts, "csr", np.float32)
