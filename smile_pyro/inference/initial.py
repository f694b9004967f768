"""First values for sites that have none."""

from collections.abc import Collection

import torch
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.density import support_of, transform_of
from smile_pyro.models.joint.bound import BoundModel, Site, Values, is_latent
from smile_pyro.models.model import COMPONENTS


def complete(
    model: BoundModel,
    given: Values,
    components: Collection[str] = COMPONENTS,
    suggested: Values | None = None,
) -> Values:
    """Give every latent site a value that its prior allows: `given`, `suggested`, or one near the mean."""
    with torch.no_grad():
        sites = {name: site for name, site in model.trace(given, components).items() if is_latent(site)}
        stated = model.specification.priors.keys() & given.keys() & sites.keys()
        if unfit := {name for name in stated if not _fits(sites[name])}:
            return complete(model, {name: given[name] for name in given if name not in unfit}, components)
    values = {name: site["value"] if name in given else _near_mean(site) for name, site in sites.items()}
    for name, value in (suggested or {}).items():
        wanted = name in sites and name not in given and value.shape == values[name].shape
        if wanted and support_of(sites[name]).check(value).all():
            values[name] = value
    # A value that is given stays the very same tensor, so that memos know it.
    values = {name: model.data.tensor(value) for name, value in values.items()}
    return {name: value.detach() if value.requires_grad else value for name, value in values.items()}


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
