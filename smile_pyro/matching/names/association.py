"""What known mappings teach about wording: that "blood" here is "serum" there, or "mg/dL" is "mass"."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from sklearn.preprocessing import normalize

from smile_pyro.matching.names.index import NameIndex, sample

MAX_EXAMPLES = 2_000
_RIDGE = 1.0
_BLOCK = 256


def associations(
    index: NameIndex, known: pd.DataFrame, asked: pd.DataFrame, candidates: np.ndarray
) -> np.ndarray:
    """How far each candidate's preferred name has the wording that known mappings predict.

    A ridge regression predicts, from a code's words and unit, the words of its concept's preferred name less
    its own. It learns from one code per text and unit, and leaves out the one with the asked code's text
    and unit, which may be that code itself.

    Parameters
    ----------
    known, asked : DataFrame
        ``text`` and ``unit`` as numbers, with -1 for no unit. ``known`` also has ``concept``.
    candidates : [asked, width]

    Returns
    -------
    [asked, width]
    """
    scores = np.zeros(candidates.shape, np.float32)
    if known.empty:
        return scores
    known = known.drop_duplicates(["text", "unit"])
    known = known.iloc[sample(np.arange(len(known)), MAX_EXAMPLES)]
    spelling, preferred = index.spelling, index.names[index.starts[:-1]]

    def wording(texts: np.ndarray) -> sparse.csr_matrix:
        return normalize(spelling.bags[texts] @ sparse.diags(spelling.rarity))

    def kernel(codes: pd.DataFrame) -> np.ndarray:
        words = normalize(spelling.bags[codes["text"].to_numpy()]) @ known_words
        unit = codes["unit"].to_numpy()[:, None]
        return words.toarray().astype(float) + 0.3 * ((unit == known["unit"].to_numpy()) & (unit >= 0)) + 0.1

    known_words = normalize(spelling.bags[known["text"].to_numpy()]).T.tocsr()
    changes = (wording(preferred[known["concept"].to_numpy()]) - wording(known["text"].to_numpy())).T.tocsr()
    inverse = linalg.inv(kernel(known) + _RIDGE * np.eye(len(known)))
    same = pd.MultiIndex.from_frame(known[["text", "unit"]]).get_indexer(
        pd.MultiIndex.from_frame(asked[["text", "unit"]])
    )
    for start in range(0, len(asked), _BLOCK):
        block = slice(start, start + _BLOCK)
        weights = kernel(asked.iloc[block]) @ inverse
        rows = np.flatnonzero(same[block] >= 0)
        own = same[block][rows]
        weights[rows] -= inverse[own] * (weights[rows, own] / inverse[own, own])[:, None]
        names = wording(preferred[candidates[block].ravel()])
        used = np.unique(names.indices)
        predicted = changes[used] @ weights.T
        cells = names[:, used].tocoo()
        terms = cells.data * predicted[cells.col, cells.row // candidates.shape[1]]
        scores[block] = np.bincount(cells.row, terms, names.shape[0]).reshape(-1, candidates.shape[1])
    return scores
