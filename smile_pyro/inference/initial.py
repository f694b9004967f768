"""First values for sites that have none."""

from collections.abc import Collection

import torch
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.density import transform_of
from smile_pyro.models.bound import BoundModel, Site, Values, is_latent
from smile_pyro.models.model import COMPONENTS


def complete(model: BoundModel, suggested: Values, components: Collection[str] = COMPONENTS) -> Values:
    """Give every latent site a value: the suggested one if its prior allows it, or else one near its mean."""
    with torch.no_grad():
        sites = {name: site for name, site in model.trace(suggested, components).items() if is_latent(site)}
        if unfit := {
            name
            for name in model.specification.priors
            if name in suggested and name in sites and not _fits(sites[name])
        }:
            return complete(
                model, {name: suggested[name] for name in suggested if name not in unfit}, components
            )
    values = {name: site["value"] if name in suggested else _near_mean(site) for name, site in sites.items()}
    return {name: model.data.tensor(value).detach() for name, value in values.items()}


def _fits(site: Site) -> bool:
    return site["type"] == "param" or bool(site["fn"].support.check(site["value"]).all())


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
    if isinstance(site["fn"], torch.distributions.Cauchy):
        return site["fn"].loc
    # A matrix keeps a little of its draw, as zero is a saddle point for a product of two.
    return torch.where(
        mean.isfinite(), mean + (site["value"] - mean) * 1e-3 * (mean.dim() > 1), site["value"]
    )
