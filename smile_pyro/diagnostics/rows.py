"""The density of a code's source rows, with its own vector integrated out.

Given its vector, a row's density would mostly show how well that vector was fitted to the row.
"""

import math

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.conjugate import convolved, log_marginal, unit
from smile_pyro.distributions.particles import take
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import as_joint
from smile_pyro.models.sites import Values
from smile_pyro.models.sources import source_sites
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.new_codes import observed
from smile_pyro.results.tables import to_numpy

_IMPORTANCE_DRAWS = 32


def _given_vectors(estimate: Estimate, values: Values) -> Tensor:
    """The log density of each code's rows, given its vector; shape (codes,)."""
    total = torch.zeros_like(values["embeddings"][:, 0])
    for site, _, source in source_sites(estimate.data, estimate.trace(values, ["sources"])):
        total.index_add_(
            0, source.rows, site["fn"].log_prob(site["value"]).reshape(len(source.rows), -1).sum(1)
        )
    return total


def held_out_densities(fitted: Estimate, codes: Dataset) -> pd.Series:
    """The log density of the rows of some anchors that the fit has not seen, each given its cluster.

    The vector is integrated out by importance sampling, which at a high rank gives a lower bound. The
    density is missing if the sources component observes no site named ``source/NAME``.
    """
    with isolated(0):
        new = observed(fitted, codes)
        if not any(source_sites(new.data, new.trace(components=["sources"]))):
            return pd.Series(math.nan, codes.codes)
        evidence = Messages(new, coupled=False, only=["sources"]).evidence / new.power("sources")
        labels = fitted.prior.anchor.new_tensor(fitted.prior.names.get_indexer(codes.anchors[codes.codes]))
        concentration = new.values["cluster_concentration"].expand(len(fitted.prior))
        if "centers" in fitted.scales:
            concentration = convolved(concentration, fitted.center_concentration, new.data.rank)
        prior = VonMisesFisher(fitted.values["centers"][labels], concentration[labels])
        natural = evidence + prior.concentration[:, None] * prior.loc
        proposal = VonMisesFisher(unit(natural), natural.norm(dim=1))
        with torch.no_grad():
            weights = [
                _given_vectors(new, {"embeddings": each}) + prior.log_prob(each) - proposal.log_prob(each)
                for each in proposal.sample((_IMPORTANCE_DRAWS,))
            ]
    return pd.Series(to_numpy(torch.stack(weights).logsumexp(0)) - math.log(_IMPORTANCE_DRAWS), codes.codes)


class Rows:
    """Some fitted codes' rows as observations, for ArviZ.

    A code's rows are summed up in one number: their projections on their sources' first principal axes.
    """

    def __init__(self, estimate: Estimate, codes: Tensor) -> None:
        self.estimate, self.codes = as_joint(estimate, "map"), codes
        with torch.enable_grad():
            self.evidence = Messages(self.estimate, only=["sources"]).evidence / self.estimate.power(
                "sources"
            )
        axes = {
            name: torch.pca_lowrank(each.vectors, 1, niter=6)[2][:, 0]
            for name, each in estimate.data.sources.items()
        }
        self.axes = {name: axis * axis.sum().sign() for name, axis in axes.items()}
        self.are_observed = any(source_sites(estimate.data, self.estimate.trace(components=["sources"])))
        self.observed = self._projected(estimate.values, replica=False)

    def _projected(self, values: Values, replica: bool) -> Tensor:
        total = torch.zeros_like(self.evidence[:, 0])
        for site, names, source in source_sites(self.estimate.data, self.estimate.trace(values, ["sources"])):
            rows = site["fn"].sample() if replica else site["value"]
            total.index_add_(0, source.rows, rows @ torch.cat([self.axes[name] for name in names]))
        return total[self.codes]

    def __call__(self, values: Values) -> tuple[Tensor, Tensor]:
        """At one draw: the log-likelihood, with the code's label summed out too; and a replica."""
        mixture, strength = self.estimate.mixture(values), self.evidence.norm(dim=1).double()
        pattern, prior = mixture.prior
        cosines = pattern.dot(unit(self.evidence), mixture.centers)
        kappa = mixture.per_entry(mixture.concentration).double()
        # The rows' density is their message times a factor that hardly depends on the vector.
        message = log_marginal(take(strength, pattern.rows), kappa, cosines, self.evidence.shape[1])
        factor = _given_vectors(self.estimate, values) - (self.evidence * values["embeddings"]).sum(1)
        terms = factor + pattern.logsumexp(prior.log() + message).to(factor)
        return terms[self.codes], self._projected(values, replica=True)
