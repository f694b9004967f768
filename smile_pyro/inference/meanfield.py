"""The mean-field fit: coordinate ascent on the ELBO, from a point estimate.

The mixture's terms are integrated in closed form. Every other term reaches a vector, a label or a centre as a
von Mises-Fisher message that is read off the traced log density, so a component of the user's needs no more.
"""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.inference.density import Density, maximize, standard_deviation, transform_of, unit
from smile_pyro.inference.estimate import Estimate, Spread, isolated
from smile_pyro.inference.guides import Guide
from smile_pyro.inference.messages import FEATURE_LEVEL, balanced_message, label_message, vector_evidence
from smile_pyro.inference.mixture_updates import CERTAIN, condition, expected_density, update_parameters
from smile_pyro.inference.point import round_tolerance

_INNER_STEPS = 3


def begin_meanfield(estimate: Estimate) -> Estimate:
    """Turn a point estimate into the start of a posterior."""
    model, values = estimate.model, estimate.values
    if model.composite:  # its own concentration is inflated; the weight holds the one that the fit began with
        values = values | {"concentration": model.data.tensor(model.weighted_concentration)}
    estimate = replace(estimate, model=replace(model, labeled=True), values=values, converged=False)
    spread = Spread(vector_evidence(estimate), torch.full_like(values["centers"][:, 0], CERTAIN), {})
    return replace(estimate, spread=spread)


def meanfield_round(estimate: Estimate, tolerance: float) -> Estimate:
    """Refresh the messages, update every factor, and test how far labels and vectors moved."""
    assert estimate.spread is not None and estimate.label_logits is not None
    last_logits = estimate.label_logits
    before, power = estimate, estimate.model.weight("mixture")
    evidence, limit = (
        estimate.spread.evidence,
        round_tolerance(estimate, tolerance) / estimate.model.unit / 100,
    )
    if estimate.rounds("meanfield"):
        pull = estimate.membership.average(Guide(estimate).pull)
        evidence = balanced_message(estimate, "embeddings", pull, limit)
    from_pairs = label_message(estimate, estimate.membership)
    # Both codes of a similar pair move at once, and could swap labels for ever. So the steps get shorter.
    length = 2 / (2 + estimate.rounds("meanfield")) if isinstance(from_pairs, Tensor) else 1.0
    certainty = estimate.spread.center_concentration
    for step in range(_INNER_STEPS):
        mixture = estimate.mixture()
        conditional = condition(mixture, evidence, certainty, power)
        logits = conditional.logits if estimate.calibrated is None else estimate.calibrated
        logits = logits + from_pairs
        logits = last_logits.lerp(logits, length)
        estimate = replace(estimate, label_logits=logits)
        membership, centers = estimate.membership, mixture.centers
        totals = conditional.cluster_totals(membership, evidence, centers)
        pull = power * mixture.concentration.reshape(-1, 1) * totals
        if not step:
            to_centers = balanced_message(estimate, "centers", pull, limit)
        natural = pull + to_centers
        certainty = natural.norm(dim=1)
        vectors = unit(conditional.mean_vectors(membership, evidence, centers))
        values = estimate.values | {"embeddings": vectors, "centers": unit(natural + 1e-3 * centers)}
        estimate = update_parameters(replace(estimate, values=values), membership, conditional.cosines)

    estimate, scales = _update_scalars(estimate, conditional.cosines, tolerance)
    estimate = replace(estimate, spread=Spread(evidence, certainty, scales))
    with isolated(0):
        losses = Guide(estimate).losses()
    row = {"stage": "meanfield", "objective": sum(losses.values()), **losses}
    relabelled = (membership.probabilities - before.membership.probabilities).abs().sum() / len(vectors)
    moved = (vectors - before.values["embeddings"]).norm(dim=1).mean()
    converged = bool(max(relabelled, moved) < 2 * tolerance)
    return replace(estimate, history=(*estimate.history, row), converged=converged)


def _update_scalars(
    estimate: Estimate, cosines: Tensor, tolerance: float
) -> tuple[Estimate, dict[str, Tensor]]:
    """Give each scalar site a normal distribution on its unconstrained scale, by Laplace's method."""
    membership = estimate.membership
    scales: dict[str, Tensor] = {}
    for component in ("mixture", "similar", *FEATURE_LEVEL):
        sites = {
            name: site
            for name, site in replace(estimate, held=frozenset()).free_sites(component).items()
            if site["type"] == "sample" and not site["value"].dim() and transform_of(site) is not None
        }
        if component == "mixture":
            density = expected_density(estimate, membership, cosines)
        else:
            density = Density(estimate.model, estimate.values, [component], membership=membership)
            limit = round_tolerance(estimate, tolerance) / estimate.model.unit / 10
            free = {name: site for name, site in sites.items() if name not in estimate.held}
            density.values = maximize(density, free, 5, limit)
            estimate = replace(estimate, values=density.values)
        scales |= {name: standard_deviation(density, site) for name, site in sites.items()}
    return estimate, scales
