"""EM updates of the mixture, at point values of the vectors or with the vectors integrated out.

If the data say ``exp(h'V)`` about a code's vector, then given the label k its posterior is von Mises-Fisher
with natural parameter ``h + kappa E[mu_k]``, and the evidence for k is a ratio of normalisers.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.particles import take
from smile_pyro.inference.density import Density, maximize, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.joint.bound import Site, log_density

CERTAIN = 1e6  # the concentration of a centre that is a point estimate
_HIGHEST_COSINE = 1 - 1e-5  # keeps the concentration finite when every vector sits on its centre


class Conditional(NamedTuple):
    """Each code's vector given each label on its list; the fields have shape (entries,).

    Attributes
    ----------
    logits
        The log-odds of the label, before similar pairs have their say.
    pull
        The natural parameter is ``evidence + pull * center``.
    gain
        The expected vector is `gain` times the natural parameter.
    cosines
        The expected inner product of the vector and the centre.
    log_evidence : shape (codes,)
        The log-likelihood of the code's data, up to a constant.
    """

    logits: Tensor
    pull: Tensor
    gain: Tensor
    cosines: Tensor
    log_evidence: Tensor

    def pulled_totals(self, membership: Membership, evidence: Tensor) -> Tensor:
        """Where each cluster's members pull its centre: `cluster_totals` less the centre's own part."""
        return membership.pattern.transposed_matmul(membership.probabilities * self.gain, evidence)

    def mean_vectors(self, membership: Membership, evidence: Tensor, centers: Tensor) -> Tensor:
        """Each code's expected vector."""
        pattern, weights = membership.pattern, membership.probabilities * self.gain
        return pattern.row_sum(weights)[:, None] * evidence + pattern.matmul(weights * self.pull, centers)

    def cluster_totals(self, membership: Membership, evidence: Tensor, centers: Tensor) -> Tensor:
        """Each cluster's sum of its members' expected vectors."""
        pattern, weights = membership.pattern, membership.probabilities * self.gain
        return (
            pattern.transposed_matmul(weights, evidence)
            + pattern.column_sum(weights * self.pull)[:, None] * centers
        )


def condition(
    mixture: VonMisesFisherMixture, evidence: Tensor, center_concentration: Tensor, power: float
) -> Conditional:
    """Integrate the vectors out, with the mixture raised to `power` and the centres uncertain."""
    pattern, rank = mixture.prior.pattern, evidence.shape[1]
    resultant = take(mean_resultant(center_concentration.double(), rank), pattern.columns)
    kappa = mixture.concentration.double()
    pull, along = (
        power * mixture.per_entry(kappa) * resultant,
        pattern.dot(evidence, mixture.centers).double(),
    )
    length = (
        (take(evidence.double().square().sum(1), pattern.rows) + 2 * pull * along + pull.square())
        .clamp(min=1e-12)
        .sqrt()
    )
    log_prior = mixture.prior.probabilities.log() + mixture.per_entry(log_normalizer(kappa, rank))
    logits = power * log_prior - log_normalizer(length, rank)
    gain = mean_resultant(length, rank) / length
    total = pattern.logsumexp(logits)
    parts = logits - take(total, pattern.rows), pull, gain, gain * resultant * (along + pull), total
    return Conditional(*(part.to(evidence.dtype) for part in parts))


def expected_density(estimate: Estimate, membership: Membership, cosines: Tensor) -> Density:
    """The mixture's log density in expectation over labels and vectors, with its parameters' priors."""
    cosines = cosines.double().clamp(max=_HIGHEST_COSINE)

    def term(site: Site) -> Tensor:
        if site["name"] != "embeddings":
            return log_density(site)
        return site["fn"].expected_log_prob(membership.probabilities, cosines).sum()

    return Density(estimate.model, estimate.values, ["mixture"], term, membership=membership)


def update_parameters(estimate: Estimate, membership: Membership, cosines: Tensor) -> Estimate:
    """The M-step for the concentration, the cluster sizes and whatever else the mixture states."""
    density = expected_density(estimate, membership, cosines)
    if estimate.model.composite:
        return replace(estimate, values=maximize(density, estimate.free_sites("mixture"), 20, 1e-4))
    known = dict(estimate.roots)  # only a start, so a rough one serves
    values = maximize(density, estimate.free_sites("mixture"), 20, 0.1, known)
    return replace(estimate, values=values, roots=known)


def update_at_values(estimate: Estimate) -> Estimate:
    """One EM update of the mixture's parameters, taking the current vectors as known."""
    mixture, vectors = estimate.mixture(), estimate.values["embeddings"]
    membership = mixture.responsibilities(vectors)
    return update_parameters(estimate, membership, membership.pattern.dot(vectors, mixture.centers))


def update_integrated(estimate: Estimate, evidence: Tensor, steps: int) -> Estimate:
    """EM updates of the mixture's parameters with vectors and centres integrated out.

    Fitted vectors lie closer to their centres than true ones do, so a concentration estimated from them feeds
    on itself. This estimate does not. The centres are refitted along the way but not returned.
    """
    centers = estimate.values["centers"]
    certainty = torch.full_like(centers[:, 0], CERTAIN)
    pattern = estimate.prior.pattern
    for _ in range(steps):
        mixture = estimate.mixture()
        mixture.centers = centers
        conditional = condition(mixture, evidence, certainty, 1.0)
        membership = Membership(pattern, pattern.softmax(conditional.logits))
        totals = conditional.cluster_totals(membership, evidence, centers)
        natural = mixture.concentration.reshape(-1, 1) * totals
        centers, certainty = unit(natural + 1e-3 * centers), natural.norm(dim=1)
        estimate = update_parameters(estimate, membership, conditional.cosines)
    return estimate


def refit_centers(
    estimate: Estimate, evidence: Tensor, steps: int, from_pairs: Tensor | float = 0.0
) -> tuple[Estimate, float]:
    """EM for the centres alone, with the vectors integrated out.

    Returns the estimate with those centres, its labels and its vectors' expected directions, and the
    log-likelihood of the evidence up to a constant. `from_pairs` is added to the labels' log-odds.
    """
    mixture, pattern = estimate.mixture(), estimate.prior.pattern
    certainty = torch.full_like(mixture.centers[:, 0], CERTAIN)
    for _ in range(steps):
        conditional = condition(mixture, evidence, certainty, 1.0)
        membership = Membership(pattern, pattern.softmax(conditional.logits + from_pairs))
        mixture.centers = unit(conditional.pulled_totals(membership, evidence) + 1e-3 * mixture.centers)
    vectors = unit(conditional.mean_vectors(membership, evidence, mixture.centers))
    values = estimate.values | {"centers": mixture.centers, "embeddings": vectors}
    estimate = replace(estimate, values=values, label_logits=conditional.logits + from_pairs)
    return estimate, float(conditional.log_evidence.double().sum())
