"""Which concepts the other local codes seem to mean, and what that is worth in this study.

Where each code has a concept of its own, another code's claim speaks against a candidate. Where many codes
share a concept, it speaks for it. The study shows which holds, with no review.
"""

import numpy as np
from scipy import sparse
from scipy.special import logit, softmax
from scipy.stats import rankdata

_TEMPERATURE = 0.08


class Claims:
    """The claims of local texts on their nearest concepts.

    A text spreads one claim over its choices by a softmax of their fit. The claim counts by the text's rank
    in fit, as a text that fits badly may have no concept.

    Parameters
    ----------
    texts : [codes]
    concepts, fit : [codes, choices]
    shape : tuple
        The numbers of texts and of concepts.

    Attributes
    ----------
    worth : float
        Among the half of codes that fit best, the log-odds that the first choice is claimed by another text,
        less those of the next two choices. It estimates the log odds ratio of a claim.
    """

    def __init__(
        self, texts: np.ndarray, concepts: np.ndarray, fit: np.ndarray, shape: tuple[int, int]
    ) -> None:
        best = fit.max(1)
        weights = rankdata(best) / len(best) / np.bincount(texts)[texts]
        shares = weights[:, None] * softmax(fit / _TEMPERATURE, axis=1)
        self._shares = sparse.csr_array(
            (shares.ravel(), (texts.repeat(fit.shape[1]), concepts.ravel())), shape
        )
        self._totals, self.worth = self._shares.sum(0), 0.0
        if fit.shape[1] > 1:
            ranked = np.take_along_axis(concepts, np.argsort(-fit, axis=1, kind="stable"), 1)
            claimed = self(texts, ranked[:, :3])[best >= np.median(best)]
            counts = np.array([claimed[:, 0].sum(), claimed[:, 1:].mean(1).sum()])
            first, others = logit((counts + 1) / (len(claimed) + 2))
            self.worth = float(first - others)

    def __call__(self, texts: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """How surely another text claims each candidate of each text, from 0 to 1: ``[texts, width]``."""
        own = self._shares[texts.repeat(candidates.shape[1]), candidates.ravel()].reshape(candidates.shape)
        return -np.expm1(-2 * (self._totals[candidates] - own).clip(0))
