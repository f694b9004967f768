"""The probability that two codes are the same, from the matcher, their groups and the answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.data.dataset import Dataset
from smile_pyro.matching.links.arrays import pair_keys
from smile_pyro.matching.links.comparison import Compared
from smile_pyro.matching.links.hierarchy import Hierarchy, average_linkage
from smile_pyro.matching.links.model import LinkModel, Weights, fit_weights, link_model
from smile_pyro.matching.links.transitivity import through_answers

_MOST_LESSONS = 20_000  # answered pairs that the weights learn from; more would barely move them


@dataclass(frozen=True, eq=False)
class PairProbabilities:
    """The matcher, fitted to a study's answers.

    A pair's probability is the mean of two: the matcher's own, and the height at which average linkage joins
    the pair, which brings in the rest of their groups. Answers override both.

    Attributes
    ----------
    data : Dataset
    compared : Compared
        The candidates. The matcher's own probability of any other pair is 0.
    prior : DataFrame
        What `link_prior` gives, indexed by the features in the order of `compared`.
    """

    data: Dataset
    compared: Compared
    prior: pd.DataFrame

    @cached_property
    def answers(self) -> PairAnswers:
        """What the dataset's answers and anchors settle."""
        return PairAnswers(self.data)

    @cached_property
    def model(self) -> LinkModel:
        """The Pyro model, which observes the candidates that the answers settle."""
        first, second, features = self.compared[:3]
        verdict = self.answers.verdict(first, second)
        settled = np.flatnonzero(~np.isnan(verdict))
        rows = settled[:: len(settled) // _MOST_LESSONS + 1]
        # The n (n - 1) / 2 pairs among n codes follow from about n answers, and count as that many.
        one, other = self.answers.component[first[rows]], self.answers.component[second[rows]]
        size = np.bincount(self.answers.component)
        worth = 2 / (size[one] + size[other] * (one != other))
        return link_model(self.prior, features[rows], verdict[rows], worth, self._offsets(verdict)[rows])

    def _offsets(self, verdict: np.ndarray) -> np.ndarray:
        """By candidate, the offset of a case-control study.

        People anchor whole concepts, so an anchored code's synonyms are anchored more often than its rivals.
        Uncorrected, the pairs of anchored codes would make every other pair look too likely.
        """
        first, second, features = self.compared[:3]
        anchored = self.data.codes.isin(self.data.anchors.index)
        both, either = anchored[first] & anchored[second], anchored[first] != anchored[second]
        same = expit(features[either] @ self.prior["mean"].to_numpy()).sum()
        known = 2 * np.bincount(verdict[both].astype(int), minlength=2) + 1
        shares = known / (known + np.array([either.sum() - same, same]))
        return both * max(np.log(shares[1] / shares[0]), 0)

    @cached_property
    def weights(self) -> Weights:
        """The posterior of the model's weights."""
        # The prior of a result that was saved without signs leaves every weight free.
        return Weights(*fit_weights(self.model, np.asarray(self.prior.get("sign", 0))))

    @cached_property
    def _pooled(self) -> pd.Series:
        """The matcher's own probability, by the key of two components that the answers leave open."""
        first, second, features = self.compared[:3]
        is_open, component = np.isnan(self.answers.verdict(first, second)), self.answers.component
        keys = pair_keys(component[first[is_open]], component[second[is_open]], len(component))
        own = pd.Series(self.weights.probabilities(features)[is_open], keys)
        return through_answers(own, np.bincount(component, minlength=len(component)) > 1)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        first, second = np.divmod(self._pooled.index.to_numpy(), len(self.data))
        return average_linkage(first, second, self._pooled.to_numpy(), self.answers)

    @cached_property
    def partition(self) -> np.ndarray:
        """Each code's group, from 0: branches are joined while half of their pairs should be right."""
        return self._hierarchy.cut(0.5)[self.answers.component]

    def probability(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The probability that the codes at these positions are the same."""
        one, other = self.answers.component[first], self.answers.component[second]
        own = self._pooled.reindex(pair_keys(one, other, len(self.data)), fill_value=0.0).to_numpy()
        verdict = self.answers.verdict(first, second)
        return np.where(np.isnan(verdict), (own + self._hierarchy.joined_at(one, other)) / 2, verdict)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """``first, second, probability`` of every candidate, in the order of `compared`."""
        first, second = self.compared[:2]
        return pd.DataFrame(
            {"first": first, "second": second, "probability": self.probability(first, second)}
        )

    def explain(self, rows: np.ndarray) -> pd.DataFrame:
        """For these candidates, the matcher's ``log_odds``, and each feature's part of them."""
        features = self.compared.features[rows].astype(float)
        terms = pd.DataFrame(features * self.weights.mean, columns=self.prior.index.tolist())
        return pd.concat([terms.sum(axis=1).rename("log_odds"), terms], axis=1)
