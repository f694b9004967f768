"""What the rest of the model says about a vector or a centre, read off the traced log density."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.inference.density import Density, message
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.joint.bound import SHARES, Site, is_likelihood, log_density
from smile_pyro.models.model import FEATURE_LEVEL


class Messages(NamedTuple):
    """Natural parameters of von Mises-Fisher kernels, ``exp(h'x)``.

    Attributes
    ----------
    vectors : Tensor, shape (codes, rank)
        From the sources and the related pairs together.
    sources, related, of_members : Tensor, shape (codes, rank)
        What a code's label is judged by, and what the code tells of its centre.
    center_prior, center_pairs : Tensor, shape (clusters, rank)
        What its prior says of each centre, and what the similar pairs say.
    center_certainty : Tensor, shape (clusters,)
        What that prior and the similar pairs add to a centre's concentration.
    """

    vectors: Tensor
    sources: Tensor
    related: Tensor
    of_members: Tensor
    center_prior: Tensor
    center_pairs: Tensor
    center_certainty: Tensor


def vector_evidence(
    estimate: Estimate, components: tuple[str, ...] = FEATURE_LEVEL, at: Tensor | None = None
) -> Tensor:
    """What some components say about each vector, as a natural parameter in nats."""
    model, vectors = estimate.model, estimate.values["embeddings"] if at is None else at
    if not set(components) & set(model.active):
        return torch.zeros_like(vectors)
    blur = model.evidence.blur if model.evidence and model.integrated and at is None else None
    density = Density(replace(model, integrated=blur is not None), estimate.values, components)
    natural = message(density, "embeddings", vectors) / (model.unit if model.composite else 1.0)
    return natural if blur is None else natural / blur.resultant[:, None]


def center_evidence(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """What its prior says about each centre, and what the similar pairs say."""

    def prior(site: Site) -> Tensor:
        return site["value"].new_zeros(()) if is_likelihood(site) else log_density(site)

    model, values, centers = estimate.model, estimate.values, estimate.values["centers"]
    from_prior = message(Density(model, values, [SHARES], prior), "centers", centers)
    if "similar" not in model.active:
        return from_prior, torch.zeros_like(centers)
    return from_prior, message(Density(model, values, ["similar"]), "centers", centers)


def read_messages(estimate: Estimate) -> Messages:
    """Read them all.

    Where the loadings are held, a code's sources pin some directions down far better than others, and a
    kernel that is matched at its fitted vector would point at its own cluster. Labels are then judged at the
    codes' `directions`, which no cluster has moved.
    """
    at = None if estimate.model.specification.learn_loadings else estimate.directions
    sources, related = (vector_evidence(estimate, (name,), at) for name in FEATURE_LEVEL)
    if at is not None:
        sources = at * sources.norm(dim=1, keepdim=True)
    vectors = sources + related
    members = vectors if at is None else sources
    prior, similar = center_evidence(estimate)
    certainty = prior.norm(dim=1) + (similar * estimate.values["centers"]).sum(1).relu()
    return Messages(
        vectors / (estimate.model.weight("mixture") or 1.0),
        sources,
        related,
        members,
        prior,
        similar,
        certainty,
    )
