"""What the rest of the model says about a vector, a label or a centre, read off the traced log density."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro import shards
from smile_pyro.distributions import Membership
from smile_pyro.inference.density import Density, maximize, message, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.bound import Site, log_density
from smile_pyro.models.model import COMPONENTS

FEATURE_LEVEL = ("sources", "related")
_BALANCING_STEPS = 8


def vector_evidence(estimate: Estimate) -> Tensor:
    """What the sources and the related pairs say about each vector, as a natural parameter in nats."""
    density = Density(estimate.model, estimate.values, FEATURE_LEVEL)
    nats = estimate.model.unit if estimate.model.composite else 1.0
    return message(density, "embeddings", estimate.values["embeddings"]) / nats


def label_message(estimate: Estimate, membership: Membership) -> Tensor | float:
    """What the similar pairs add to the log-odds of each entry of the short lists."""
    model, pairs = replace(estimate.model, labeled=True), estimate.model.data.similar
    unanchored, centers = estimate.prior.anchor < 0, estimate.values["centers"]
    informative = shards.total((unanchored[pairs.first] | unanchored[pairs.second]).sum())
    if "similar" not in model.active or not informative:
        return 0.0
    density = Density(model, estimate.values, ["similar"], membership=membership)
    return membership.pattern.dot(
        message(density, "code_centers", unit(membership.average(centers))), centers
    )


def balanced_message(estimate: Estimate, name: str, pull: Tensor, tolerance: float) -> Tensor:
    """What every term but the mixture's likelihood says about the ``"embeddings"`` or the ``"centers"``.

    It is read at the point where it balances the mixture's `pull`. Read anywhere else, rows that pairs tie
    together swing from round to round.
    """

    def others(site: Site) -> Tensor:
        return site["value"].new_zeros(()) if site["name"] == "embeddings" else log_density(site)

    def pulled(site: Site) -> Tensor:
        return others(site) + ((pull * site["value"]).sum(dtype=torch.float64) if site["name"] == name else 0)

    model, membership = estimate.model, estimate.membership
    components = ("mixture", *FEATURE_LEVEL) if name == "embeddings" else COMPONENTS
    density = Density(model, estimate.values, components, pulled, membership=membership)
    values = maximize(density, {name: estimate.sites(())[name]}, _BALANCING_STEPS, tolerance)
    return message(Density(model, values, components, others, membership=membership), name, values[name])
