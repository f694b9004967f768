"""Settle the frame, the concentration and the found clusters.

The first clustering is made in a frame that the pairs have not yet straightened, and a vector that is pulled
onto a wrong centre stays there. So the clusters are seeded again from what the data alone say about each
code.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.inference.density import Density, maximize, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.pairs import linear_message
from smile_pyro.inference.labels.updates import Informative
from smile_pyro.inference.messages import vector_evidence
from smile_pyro.inference.mixture_updates import refit_centers, update_integrated
from smile_pyro.inference.rounds import refine, round_tolerance, with_site
from smile_pyro.inference.start.clusters.seeding import seed_centers
from smile_pyro.models.joint.bound import Site, component_of
from smile_pyro.models.model import COMPONENTS, FEATURE_LEVEL

_PASSES, _STEPS, _CONCENTRATION_STEPS, _EM_STEPS = 3, 25, 5, 15
_ROUGH = 0.01  # the tolerance past which there are fewer passes, and fewer steps of EM


def settle(estimate: Estimate, tolerance: float) -> Estimate:
    """Alternate the integrated estimate of the concentration with the refinement.

    A composite whose mixture weight is open gets the one that makes its loss a joint likelihood.
    """
    effort = (_ROUGH / max(tolerance, _ROUGH)) ** 0.5
    passes = max(2, math.ceil(effort * _PASSES))
    given = estimate.model.specification.weights.get("mixture")
    if estimate.model.composite and given is None:
        estimate = _weigh_mixture(estimate)
    for number in range(passes):
        evidence = vector_evidence(estimate)
        estimate = update_integrated(estimate, evidence, math.ceil(effort * _CONCENTRATION_STEPS))
        if estimate.model.composite and given is None:
            estimate = _weigh_mixture(estimate)
        if given == 0:
            break
        if number:
            estimate = _seed_again(estimate, evidence, math.ceil(effort * _EM_STEPS))
        if number < passes - 1:
            estimate = _refine(estimate, evidence, tolerance)
    return estimate


class _Blurred(Density):
    """The log density, with the feature-level terms averaged over two opposite draws around each vector."""

    def __init__(self, estimate: Estimate, noise: Tensor, components: Collection[str] = COMPONENTS) -> None:
        model, values = estimate.model, estimate.values
        super().__init__(model, values, [name for name in components if name not in FEATURE_LEVEL])
        self.feature_level = Density(model, values, [name for name in components if name in FEATURE_LEVEL])
        self.estimate, self.noise = estimate, noise

    def around(self, site: Site) -> Density:
        component = component_of(site)
        return _Blurred(self.estimate, self.noise, COMPONENTS if component == "mixture" else [component])

    def __call__(self, changed: Mapping[str, Tensor]) -> Tensor:
        total, vectors = super().__call__(changed), changed.get("embeddings", self.values["embeddings"])
        for noise in (self.noise, -self.noise):
            total = total + self.feature_level({**changed, "embeddings": unit(vectors + noise)}) / 2
        return total


def _refine(estimate: Estimate, evidence: Tensor, tolerance: float) -> Estimate:
    """Climb over everything, with each vector as uncertain as it is.

    Point vectors gain from squeezing a direction of the space while the loadings stretch to match. Uncertain
    ones pay for the stretch, as they do in the marginal likelihood.
    """
    if estimate.model.composite:
        return refine(estimate, _STEPS, tolerance, with_centers=True)
    precision = evidence.norm(dim=1, keepdim=True) + estimate.mixture().concentration.mean()
    density = _Blurred(estimate, torch.randn_like(evidence) * precision.rsqrt())
    sites = with_site(estimate, "embeddings", *FEATURE_LEVEL, "similar") | with_site(estimate, "centers")
    return replace(
        estimate, values=maximize(density, sites, _STEPS, round_tolerance(estimate, tolerance) / 10)
    )


def _weigh_mixture(estimate: Estimate) -> Estimate:
    model = estimate.model
    weight = model.unit * model.data.num_codes * float(estimate.mixture().concentration.mean())
    specification = replace(model.specification, weights={**model.specification.weights, "mixture": weight})
    return replace(estimate, model=replace(model, specification=specification))


def _seed_again(estimate: Estimate, evidence: Tensor, steps: int) -> Estimate:
    """Refit the centres to the evidence, from where they are and from a fresh clustering; keep the better."""
    prior, centers, points = estimate.prior, estimate.values["centers"], unit(evidence)
    pattern, probabilities = estimate.mixture().responsibilities(estimate.values["embeddings"])
    novelty = pattern.row_sum(probabilities * (pattern.columns >= prior.num_anchored))
    outcomes = []
    for start in (centers, seed_centers(points, prior, novelty * prior.remainder)):
        trial = replace(estimate, values=estimate.values | {"centers": start})
        trial = trial.with_prior(prior.shortlisted(points, start)) if prior.is_truncated else trial
        outcomes.append(refit_centers(trial, evidence, steps))
    estimate = max(outcomes, key=lambda outcome: outcome[1])[0]
    for _ in range(2):
        estimate = refit_centers(estimate, evidence, 2, _from_pairs(estimate))[0]
    return replace(estimate, label_logits=None)


def _from_pairs(estimate: Estimate) -> Tensor | float:
    """What the similar pairs add to the log-odds of each entry of the short lists, to first order."""
    if not Informative.of(estimate).similar:
        return 0.0
    membership = estimate.membership
    return membership.pattern.dot(linear_message(estimate, membership), estimate.values["centers"])
