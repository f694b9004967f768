"""From the spectral start towards a first estimate: starting values, and the feature-level step."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import concentration_from_resultant
from smile_pyro.errors import InputError
from smile_pyro.inference.density import transform_of, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.messages import FEATURE_LEVEL
from smile_pyro.inference.point import climb, with_site
from smile_pyro.inference.start.spectral import residual_variances
from smile_pyro.models import Observations
from smile_pyro.models.bound import BoundModel, Site, Values, is_latent
from smile_pyro.models.model import COMPONENTS

_FEATURE_STEPS = 60


def complete(model: BoundModel, suggested: Values, components: tuple[str, ...] = COMPONENTS) -> Values:
    """Give every latent site a value: the suggested one if it has one, and else one near its prior mean."""
    with torch.no_grad():
        sites = {name: site for name, site in model.trace(suggested, components).items() if is_latent(site)}
    values = {name: site["value"] if name in suggested else _near_mean(site) for name, site in sites.items()}
    return {name: model.data.tensor(value).detach() for name, value in values.items()}


def _near_mean(site: Site) -> Tensor:
    if site["type"] == "param":
        return site["value"]
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The site {site['name']!r} is discrete and not observed. If it holds data, pass obs=; if it is "
            "latent, sum it out inside your component."
        )
    if transform_of(site) is None:
        return site["value"]
    try:
        mean = site["fn"].mean
    except NotImplementedError:
        return site["value"]
    # A matrix keeps a little of its draw, as zero is a saddle point for a product of two.
    return torch.where(
        mean.isfinite(), mean + (site["value"] - mean) * 1e-3 * (mean.dim() > 1), site["value"]
    )


def balanced(data: Observations, vectors: Tensor) -> Values:
    """Even out the spread of the spectral vectors, and regress the loadings on them.

    The sources cannot tell a long axis of the loadings from a long axis of the vectors, so each gets half.
    """
    variances, axes = torch.linalg.eigh((vectors.T @ vectors).double())
    vectors = unit(vectors @ (axes * variances.clamp(min=1e-4 * float(variances[-1])) ** -0.25).to(vectors))
    loadings = residual_variances(data, vectors)[0]
    return {"embeddings": vectors} | {f"loadings/{name}": each for name, each in loadings.items()}


def feature_level_step(estimate: Estimate, tolerance: float) -> Estimate:
    """Fit the sources and the related pairs alone, which needs no clusters.

    Where the loadings are held, the vectors stay at the spectral start, and only the sources' other sites
    move.
    """
    learned = estimate.model.specification.learn_loadings
    components = FEATURE_LEVEL if learned else ("sources",)
    first = estimate.without_clusters()
    first = replace(first, values=complete(first.model, first.values, components))
    sites = with_site(first, "embeddings", *components) if learned else first.free_sites(*components)
    first = climb(first, sites, _FEATURE_STEPS, tolerance, components)
    return replace(estimate, values=estimate.values | first.values)


def observed_concentration(vectors: Tensor, centers: Tensor, membership: Membership) -> Tensor:
    """The concentration of the vectors around the nearest centre that each may take."""
    cosine = membership.pattern.row_max(membership.pattern.dot(vectors, centers))
    freedom = max(len(vectors) - len(centers), 1) / len(vectors)
    spread = ((1 - cosine).mean() / freedom).clamp(1e-4, 0.9)
    return concentration_from_resultant(1 - spread, vectors.shape[1])
