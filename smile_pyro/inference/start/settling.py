"""The initial values of Algorithm 1: the mixture's weight, and clusters that have been seeded a second time.

The first clustering is made before the pairs have straightened the space, and the loss keeps a vector on a
wrong centre once it is there. So the clusters are fitted again to what the data alone say of each code, by EM
with the vectors integrated out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture, shards
from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.particles import take
from smile_pyro.inference.composite import descend, e_step, m_step, own_terms
from smile_pyro.inference.density import total
from smile_pyro.inference.messages import Messages, message
from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.inference.start.seeding import seed_centers
from smile_pyro.models.sites import log_density

_PASSES, _STEPS, _CONCENTRATION_STEPS, _CENTER_STEPS = 3, 25, 5, 15
_ROUGH = 0.01  # the tolerance past which there are fewer passes, and fewer steps of EM
_CERTAIN = 1e6  # the concentration of a centre that is a point


def settle(fit: Posterior, tolerance: float) -> Posterior:
    """Estimate the concentration, seed the clusters again and refine everything, a few times over.

    If the mixture's weight is open, it gets the one that makes the loss a joint likelihood.
    """
    effort = (_ROUGH / max(tolerance, _ROUGH)) ** 0.5
    passes, given = max(2, math.ceil(effort * _PASSES)), fit.specification.weights.get("mixture")
    fit = _weighed(fit) if given is None else fit
    for number in range(passes):
        evidence = Messages(fit).evidence
        fit = _with_concentration(fit, evidence, math.ceil(effort * _CONCENTRATION_STEPS))
        fit = _weighed(fit) if given is None else fit
        if given == 0:
            break
        if number:
            fit = _seeded_again(fit, evidence, math.ceil(effort * _CENTER_STEPS))
        if number < passes - 1:
            fit = descend(e_step(fit), ["embeddings", "centers"], fit.likelihoods, _STEPS, tolerance)
    return e_step(fit)


def _weighed(fit: Posterior) -> Posterior:
    weight = fit.unit * fit.data.num_codes * float(fit.mixture().concentration.mean())
    return replace(
        fit, specification=fit.specification.replace(weights={**fit.specification.weights, "mixture": weight})
    )


class _EStep(NamedTuple):
    """Each code's label, and given each label its vector's mean, ``gain * (evidence + pull * center)``.

    `cosines` is the expected cosine of the vector and the centre. These have shape (entries,).
    """

    logits: Tensor
    pull: Tensor
    gain: Tensor
    cosines: Tensor
    log_likelihood: float

    @classmethod
    def of(cls, mixture: VonMisesFisherMixture, evidence: Tensor, certainty: Tensor) -> "_EStep":
        pattern, rank, kappa = mixture.prior.pattern, evidence.shape[1], mixture.concentration.double()
        resultant = take(mean_resultant(certainty.double(), rank), pattern.columns)
        pull, along = mixture.per_entry(kappa) * resultant, pattern.dot(evidence, mixture.centers).double()
        squares = take(evidence.double().square().sum(1), pattern.rows) + 2 * pull * along + pull.square()
        length = squares.clamp(min=1e-12).sqrt()
        log_prior = mixture.prior.probabilities.log() + mixture.per_entry(log_normalizer(kappa, rank))
        logits, gain = log_prior - log_normalizer(length, rank), mean_resultant(length, rank) / length
        totals = pattern.logsumexp(logits)
        parts = logits - take(totals, pattern.rows), pull, gain, gain * resultant * (along + pull)
        return cls(*(part.to(evidence) for part in parts), float(totals.to(evidence).double().sum()))  # type: ignore[call-arg,arg-type]


def _with_concentration(fit: Posterior, evidence: Tensor, steps: int) -> Posterior:
    """EM for kappa. Fitted vectors lie closer to their centres than true ones, and would inflate it."""
    centers, pattern = fit.values["centers"], fit.prior.pattern
    certainty = torch.full_like(centers[:, 0], _CERTAIN)
    for _ in range(steps):
        mixture = fit.mixture({"centers": centers})
        step = _EStep.of(mixture, evidence, certainty)
        members = Membership(pattern, pattern.softmax(step.logits))
        weights = members.probabilities * step.gain
        totals = (
            pattern.transposed_matmul(weights, evidence)
            + pattern.column_sum(weights * step.pull)[:, None] * centers
        )
        natural = mixture.concentration.reshape(-1, 1) * totals
        centers, certainty = unit(natural + 1e-3 * centers), natural.norm(dim=1)
        fit = m_step(fit, members, step.cosines)
    return fit


def _with_centers(
    fit: Posterior, evidence: Tensor, steps: int, direct: Tensor | float
) -> tuple[Posterior, float]:
    """EM for the centres, with `direct` added to the labels' log-odds. Also returns the log-likelihood."""
    mixture, pattern = fit.mixture(), fit.prior.pattern
    certainty = torch.full_like(mixture.centers[:, 0], _CERTAIN)
    for _ in range(steps):
        step = _EStep.of(mixture, evidence, certainty)
        weights = pattern.softmax(step.logits + direct) * step.gain
        mixture.centers = unit(pattern.transposed_matmul(weights, evidence) + 1e-3 * mixture.centers)
    vectors = pattern.row_sum(weights)[:, None] * evidence + pattern.matmul(
        weights * step.pull, mixture.centers
    )
    fit = fit.with_values({"centers": mixture.centers, "embeddings": unit(vectors)})
    return replace(fit, label_logits=step.logits + direct, terms=None), step.log_likelihood


def _seeded_again(fit: Posterior, evidence: Tensor, steps: int) -> Posterior:
    """Fit the centres from where they are and from a fresh clustering, and keep the likelier."""
    prior, points = fit.prior, unit(evidence)
    pattern, probabilities = fit.mixture().responsibilities(fit.values["embeddings"])
    novelty = prior.remainder * pattern.row_sum(probabilities * (pattern.columns >= prior.num_anchored))
    outcomes = []
    for centers in (fit.values["centers"], seed_centers(points, prior, novelty, fit.data.name_order)):
        trial = fit.with_values({"centers": centers})
        trial = trial.with_lists(prior.shortlisted(points, centers)) if prior.is_truncated else trial
        outcomes.append(_with_centers(trial, evidence, steps, 0.0))
    fit = max(outcomes, key=lambda outcome: outcome[1])[0]
    for _ in range(2):
        fit = _with_centers(fit, evidence, 2, _from_similar_pairs(fit) + sum(own_terms(fit).values()))[0]
    return fit


def _from_similar_pairs(fit: Posterior) -> Tensor | float:
    """What the similar pairs add to the labels' log-odds, to first order. The loss itself never asks them."""
    if "similar" not in fit.likelihoods or not fit.data.similar.names_any(fit.prior.anchor < 0):
        return 0.0
    joint, centers = as_joint(fit, "map"), fit.values["centers"]

    def density(code_centers: Tensor) -> Tensor:
        changed, latent = shards.replicated({"code_centers": code_centers}), joint.latent(joint.values)
        latent.code_centers = changed["code_centers"]
        return total([log_density(site) for site in joint.trace(None, ["similar"], latent).values()], changed)

    return fit.prior.pattern.dot(
        message(density, unit(fit.membership.average(centers)), fit.data.name_order), centers
    )
