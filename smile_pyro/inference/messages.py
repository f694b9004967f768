"""What the rest of the model says about a vector, a label or a centre, read off the traced log density."""

from dataclasses import replace

from torch import Tensor

from smile_pyro import shards
from smile_pyro.distributions import Membership
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.bound import Site, log_density

FEATURE_LEVEL = ("sources", "related")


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


def center_message(estimate: Estimate) -> Tensor:
    """What every term but the mixture's likelihood says about the centres: similar pairs, and any prior."""

    def term(site: Site) -> Tensor:
        return site["value"].new_zeros(()) if site["name"] == "embeddings" else log_density(site)

    density = Density(estimate.model, estimate.values, term=term, membership=estimate.membership)
    return message(density, "centers", estimate.values["centers"])
