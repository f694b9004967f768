"""The posterior of the number of occupied clusters, with K itself unknown.

A fit that had spare clusters under a sparse prior has drawn that number. In any other fit, the list of
clusters caps it. There the codes outside the anchored clusters are partitioned afresh, by collapsed Gibbs
sampling in a mixture of finite mixtures (Miller and Harrison, 2018).
"""

import numpy as np
import pandas as pd
import torch
from scipy.special import gammaln

from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.conjugate import gain
from smile_pyro.errors import InputError
from smile_pyro.inference.mcmc.sampling import partition_summaries
from smile_pyro.matching.design import FOUND
from smile_pyro.results.draws import check_seed
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import check_count, to_numpy

_SHAPE = 2.0  # of the gamma prior of a cluster's size, as in `Mixture`
_MOST_CODES = 20_000


def occupied_clusters(estimate: Estimate, draws: int, seed: int) -> pd.Series:
    """The probability of each number of clusters that hold a code."""
    check_count("draws", draws)
    rng, prior = np.random.default_rng(check_seed(seed)), estimate.prior
    if estimate.label_draws is not None and "sparse" in (
        estimate.data.defaults.sizes,
        getattr(estimate.specification.mixture, "sizes", None),
    ):
        return _shares(
            to_numpy(partition_summaries(estimate.label_draws, len(prior))["occupied_clusters"]).ravel()
        )
    if estimate.evidence is None:
        raise InputError('This result has no posterior of its clusters. Fit again with guide="meanfield".')
    if (prior.anchor < 0).sum() > _MOST_CODES:
        raise InputError(f"At most {_MOST_CODES:,} unanchored codes can be sampled. Fit each category apart.")
    pattern, probabilities = estimate.membership
    partitions = [_Partition(estimate, number) for number in prior.category.unique().tolist()]
    counts = []
    for _ in range(draws + draws // 4):
        waiting = torch.as_tensor(rng.exponential(size=len(pattern))).to(probabilities)
        labels = to_numpy(pattern.argmax(probabilities / waiting))
        found = labels >= prior.num_anchored
        counts.append(len(set(labels[~found])) + sum(each.sweep(found, rng) for each in partitions))
    return _shares(np.array(counts[-draws:]))


def _shares(counts: np.ndarray) -> pd.Series:
    shares = pd.Series(counts).value_counts(normalize=True).sort_index()
    return shares.rename("probability").rename_axis("clusters")


class _Partition:
    """One category's codes that are in no anchored cluster, with the centres and the sizes integrated out."""

    def __init__(self, estimate: Estimate, category: int) -> None:
        prior, values = estimate.prior, estimate.values | estimate.matcher_values
        self.codes = to_numpy(((prior.category == category) & (prior.anchor < 0)).nonzero()[:, 0])
        assert estimate.evidence is not None
        evidence, rank = estimate.evidence[self.codes].double(), estimate.data.rank
        kappa = values["cluster_concentration"].double().mean()
        # A code says about exp(said'mu) of its centre.
        self.said = to_numpy(gain(kappa, evidence.norm(dim=1), rank)[:, None] * evidence)
        self.squares = (self.said**2).sum(1)
        self.power = float(values.get(f"power/{FOUND}", values.get("power/sources", 1.0)))
        self.grid = np.expm1(np.linspace(0, np.log(2 + np.sqrt(self.squares).sum()), 4000))
        self.table = log_normalizer(torch.as_tensor(self.grid), rank).numpy() + self.grid

        fitted = to_numpy(prior.pattern.argmax(estimate.membership.probabilities))[self.codes]
        self.labels = np.full(len(fitted), -1)
        self.labels[fitted >= prior.num_anchored] = pd.factorize(fitted[fitted >= prior.num_anchored])[0]

    def _volume(self, squares: np.ndarray) -> np.ndarray:
        length = np.sqrt(np.maximum(squares, 0))
        return length - np.interp(length, self.grid, self.table)

    def sweep(self, found: np.ndarray, rng: np.random.Generator) -> int:
        """Draw K, then a cluster for each code that is `found`. Returns how many are occupied."""
        labels, found = self.labels, found[self.codes]
        labels[~found] = -1
        if not found.any():
            return 0
        placed = np.flatnonzero(labels >= 0)
        labels[placed] = pd.factorize(labels[placed])[0]
        count = _draw_count(labels.max() + 1, len(placed), rng)
        sizes, natural = np.bincount(labels[placed], minlength=count), np.zeros((count, self.said.shape[1]))
        np.add.at(natural, labels[placed], self.said[placed])
        squares = (natural**2).sum(1)

        def move(code: int, sign: int) -> None:
            label = labels[code]
            natural[label] += sign * self.said[code]
            sizes[label], squares[label] = sizes[label] + sign, natural[label] @ natural[label]

        for code in np.flatnonzero(found).tolist():
            if labels[code] >= 0:
                move(code, -1)
            joined = self._volume(squares + 2 * natural @ self.said[code] + self.squares[code])
            logits = self.power * (joined - self._volume(squares)) + np.log(sizes + _SHAPE)
            labels[code] = (logits + rng.gumbel(size=count)).argmax()
            move(code, 1)
        return int((sizes > 0).sum())


def _draw_count(occupied: int, members: int, rng: np.random.Generator) -> int:
    """K given the partition, under a prior proportional to 1 / K."""
    count = np.arange(max(occupied, 1), 2 * members + 2)
    logits = gammaln(count) - gammaln(count - occupied + 1)
    logits += gammaln(_SHAPE * count) - gammaln(_SHAPE * count + members)
    return int(count[(logits + rng.gumbel(size=len(count))).argmax()])
