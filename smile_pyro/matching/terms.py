"""What the generative model tells the matcher: the mixture's prior, and each likelihood's Bayes factor.

An anchored cluster is judged by its anchors alone. Codes that it drew in would draw in more of their kind,
and no held-out anchor would show that.
"""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.collapsed import TINY, Centers
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.posterior import Posterior
from smile_pyro.matching.cases import Cases
from smile_pyro.models.prior import ClusterPrior, Shares
from smile_pyro.models.sites import Values


def with_directions(posterior: Posterior) -> Posterior:
    """Bring the codes' directions up to date, if the space has moved since the start."""
    moved = posterior.specification.learn_loadings or posterior.directions is None
    return replace(posterior, directions=source_directions(posterior)) if moved else posterior


class ModelTerms:
    """The terms of a posterior, for any codes and clusters.

    Attributes
    ----------
    messages : dict of Tensor, shape (codes, rank)
        What the likelihoods say of each vector, at its direction.
    names : list of str
        The likelihoods that say anything of an unanchored code. The others have no term.
    shares : Shares
    centers : Centers
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, prior, mixture = posterior, posterior.prior, posterior.mixture()
        self.shares, self.concentration = (
            prior.shares_in(mixture.prior),
            common_concentration(mixture.concentration),
        )
        said, unanchored = Messages(posterior, at_directions=True), prior.anchor < 0
        self.messages = {
            name: each
            for name, each in said.to_vectors.items()
            if name == "sources" or each[unanchored].any()
        }
        self._center_prior, self._direct = said.center_prior, self._direct_names(unanchored)
        self.names = [name for name in posterior.likelihoods if name in (*self.messages, *self._direct)]
        self.centers = self._centers(self.messages["sources"], self._center_prior)
        # The fitted centres have seen the held-out anchors' own pairs, so the labels' terms use these.
        self.posterior = posterior.with_values({"centers": unit(self.centers.natural)})

    def _direct_names(self, unanchored: Tensor) -> list[str]:
        pattern = self.posterior.prior.pattern
        first_two = (
            torch.arange(len(pattern)).to(pattern.rows) - pattern.offsets[pattern.rows] < 2
        ) & unanchored[pattern.rows]
        tried = Pattern(pattern.rows[first_two], pattern.columns[first_two], pattern.shape)
        return [name for name, term in label_log_likelihoods(self.posterior, tried).items() if term.any()]

    def _centers(self, evidence: Tensor, center_prior: Tensor) -> Centers:
        """An unanchored cluster is judged with the code in it, or a code that is alone would have to leave.

        All such centres count as equally certain, since real clusters widen with their size.
        """
        prior, labels = self.posterior.prior, self.posterior.likeliest
        members = Membership.from_labels(labels, center_prior)
        counted = ((prior.anchor >= 0) | (labels >= prior.num_anchored)).to(evidence)
        centers = Centers.given(
            members._replace(probabilities=counted), evidence, self.concentration, center_prior
        )
        assert centers.weights is not None
        known, new = centers.natural.split([prior.num_anchored, len(prior) - prior.num_anchored])
        removable = centers.weights._replace(
            probabilities=centers.weights.probabilities * (prior.anchor >= 0)
        )
        return centers._replace(
            natural=torch.cat([known, unit(new) * new.norm(dim=1).mean()]), weights=removable
        )

    def at(self, tried: Pattern, directions: Tensor | None = None) -> Values:
        """Each likelihood's term for some codes and clusters. The sources may use other `directions`."""
        direct = label_log_likelihoods(self.posterior, tried, likelihoods=self._direct)
        terms = self.centers.terms(
            tried, self.messages, {name: against_the_rest(tried, each) for name, each in direct.items()}
        )
        if directions is not None:
            evidence = directions * self.messages["sources"].norm(dim=1, keepdim=True)
            terms["sources"] = self._centers(evidence, 0 * self._center_prior).log_bayes_factors(
                tried, evidence
            )
        return {name: terms.get(name, torch.zeros_like(terms["sources"])) for name in self.names}

    def of_cases(self, cases: Cases, directions: Tensor | None = None) -> Cases:
        """Give cases their terms. No code may be among them twice."""
        prior = self.posterior.prior
        tried, entry = cases.as_pattern(prior.pattern.shape)
        own = (cases.clusters == prior.anchor[cases.codes, None]).to(self.concentration)
        return with_terms(
            cases, entry, self.at(tried, directions), relative_shares(prior, self.shares, cases.clusters, own)
        )


def with_terms(cases: Cases, entry: Tensor, terms: Values, mixture: Tensor) -> Cases:
    """Put the terms of the entries of `Cases.as_pattern`, and the mixture's, among the cases."""
    tables = {
        name: torch.zeros_like(mixture).masked_scatter(cases.valid, each[entry])
        for name, each in terms.items()
    }
    return replace(cases, terms={"mixture": mixture * cases.valid} | tables)


def relative_shares(prior: ClusterPrior, shares: Shares, clusters: Tensor, own: Tensor) -> Tensor:
    """The log of each anchored cluster's share over an even share, without its `own` member."""
    even = (prior.sides(shares.values)[0] / prior.anchored_per_category.clamp(min=1))[prior.cluster_category]
    return (shares.values / even.clamp(min=TINY)).clamp(min=TINY).log()[clusters] + shares.without(
        clusters, own
    )


def against_the_rest(tried: Pattern, log_likelihoods: Tensor) -> Tensor:
    """Each cluster's log-likelihood over the mean likelihood of the clusters that the code tries."""
    return log_likelihoods - (tried.logsumexp(log_likelihoods) - tried.offsets.diff().log())[tried.rows]


def common_concentration(concentration: Tensor) -> Tensor:
    """One concentration for all the clusters. A cluster's own was fitted to the anchors that are left out."""
    return concentration.log().mean().exp()
