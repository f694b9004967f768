"""First values for the sites that have none."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.coordinates import support_of, transform_of
from smile_pyro.inference.handlers import Substitute
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, Values, is_latent


def complete(
    posterior: Posterior, components: Collection[str] | None = None, suggested: Values | None = None
) -> Posterior:
    """Give every latent site of some components a value. With all of them, other values are dropped."""
    initialize = partial(Initialize, suggested=suggested or {}, like=posterior.data.tensor(0.0))
    with torch.no_grad():
        sites = posterior.trace(components=components, substitute=initialize)
    values = {name: site["value"] for name, site in sites.items() if is_latent(site) and name != "labels"}
    return replace(posterior, values=values if components is None else posterior.values | values)


class Initialize(Substitute):
    """Give each site a value that its prior allows: its own, the `suggested` one, or one near the mean."""

    def __init__(self, values: Mapping[str, Tensor], suggested: Mapping[str, Tensor], like: Tensor) -> None:
        super().__init__(values)
        self.suggested, self.like = suggested, like

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] == "labels":
            msg["value"] = self.values["labels"]
        elif not msg["is_observed"] and not poutine.util.site_is_subsample(msg):
            known = self._known(msg, msg["fn"].shape())
            msg["value"] = _near_mean(msg).to(self.like) if known is None else known

    def _pyro_param(self, msg: Any) -> None:
        start = msg["args"][1] if len(msg["args"]) > 1 else msg["kwargs"].get("init_tensor")
        if start is None and msg["name"] not in self.values:
            raise InputError(f"pyro.param({msg['name']!r}) needs a starting value as its second argument.")
        start = self.values[msg["name"]] if start is None else start() if callable(start) else start
        start = torch.as_tensor(start).to(self.like).detach()
        known = self._known(msg, start.shape)
        msg["value"] = start if known is None else known

    def _known(self, site: Site, shape: torch.Size) -> Tensor | None:
        for table in (self.values, self.suggested):
            value = table.get(site["name"])
            if value is None or value.shape != shape:
                continue
            if transform_of(site) is None or support_of(site).check(value).all():
                return value
        return None


def _near_mean(site: Site) -> Tensor:
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The site {site['name']!r} is discrete and not observed. If it holds data, pass obs=; if it is "
            "latent, sum it out inside your component."
        )
    drawn = site["fn"]()
    if transform_of(site) is None:
        return drawn
    if isinstance(site["fn"], torch.distributions.Cauchy):
        return site["fn"].loc
    if isinstance(site["fn"], torch.distributions.HalfCauchy):
        return site["fn"].scale
    try:
        mean = site["fn"].mean
    except NotImplementedError:
        return drawn
    # A matrix keeps a little of its draw, as zero is a saddle point for a product of two.
    return torch.where(mean.isfinite(), mean + (drawn - mean) * 1e-3 * (mean.dim() > 1), drawn)
