"""From the spectral start towards a first estimate: starting values, and the feature-level step."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import concentration_from_resultant
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.initial import complete
from smile_pyro.inference.rounds import climb, with_site
from smile_pyro.inference.start.spectral import residual_variances
from smile_pyro.models import Observations
from smile_pyro.models.joint.bound import Values
from smile_pyro.models.model import FEATURE_LEVEL

_FEATURE_STEPS = 60


def balanced(data: Observations, vectors: Tensor) -> Values:
    """Even out the spread of the spectral vectors, and regress the loadings on them.

    The sources cannot tell a long axis of the loadings from a long axis of the vectors, so each gets half.
    """
    variances, axes = torch.linalg.eigh((vectors.T @ vectors).double())
    vectors = unit(vectors @ (axes * variances.clamp(min=1e-4 * float(variances[-1])) ** -0.25).to(vectors))
    loadings = residual_variances(data, vectors)[0]
    return {"embeddings": vectors} | {f"loadings/{name}": each for name, each in loadings.items()}


def feature_level_step(estimate: Estimate, tolerance: float, moving: bool) -> Estimate:
    """Fit the sources and the related pairs alone, which needs no clusters.

    Unless `moving`, the vectors stay at the spectral start, and only the sources' free sites move.
    """
    components = FEATURE_LEVEL if moving else ("sources",)
    first = estimate.without_clusters()
    first = replace(first, values=complete(first.model, first.values, components))
    sites = with_site(first, "embeddings", *components) if moving else first.free_sites(*components)
    first = climb(first, sites, _FEATURE_STEPS, tolerance, components)
    return replace(estimate, values=estimate.values | first.values)


def observed_concentration(vectors: Tensor, centers: Tensor, membership: Membership) -> Tensor:
    """The concentration of the vectors around the nearest centre that each may take."""
    cosine = membership.pattern.row_max(membership.pattern.dot(vectors, centers))
    freedom = max(len(vectors) - len(centers), 1) / len(vectors)
    spread = ((1 - cosine).mean() / freedom).clamp(1e-4, 0.9)
    return concentration_from_resultant(1 - spread, vectors.shape[1])
