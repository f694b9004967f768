"""The sites of a trace: which component stated each, what kind it is, and its log density."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.errors import InputError

Site = Mapping[str, Any]
Values = dict[str, Tensor]

PER_CODE = ("labels", "embeddings")  # the two latent sites that the program itself states
# For `infer=` of a hierarchical scale. The joint density grows without limit as such a site goes to 0, so a
# point estimate holds it at its start. A posterior integrates over it.
NO_MODE: Any = {"no_mode": True}


class Aligned(Messenger):
    """Give each value the dimensions of its distribution. ``Predictive`` adds and omits axes of length 1."""

    def _pyro_post_sample(self, msg: Any) -> None:
        if poutine.util.site_is_subsample(msg) or not isinstance(value := msg["value"], Tensor):
            return
        batch = msg["fn"].batch_shape
        shape = batch + msg["fn"].event_shape
        while value.dim() > len(shape) and len(value) == 1:
            value = value[0]
        if value.dim() < len(shape) and value.shape[:1] == batch[:1] and value.numel() == shape.numel():
            value = value.reshape(shape)
        msg["value"] = value


class Component(Aligned):
    """Mark sites with the name of the component that states them, and put in the user's `priors`."""

    def __init__(self, name: str, priors: Mapping[str, Any]) -> None:
        self.name, self.priors = name, priors

    def _pyro_sample(self, msg: Any) -> None:
        if poutine.util.site_is_subsample(msg):
            return
        msg["infer"] = {**msg["infer"], "component": self.name}
        if msg["name"] in self.priors and not is_likelihood(msg):
            msg["fn"] = _broadcast_prior(self.priors[msg["name"]], msg)

    def _pyro_param(self, msg: Any) -> None:
        msg["infer"] = {"component": self.name}


def _broadcast_prior(prior: Any, site: Site) -> Any:
    shape, depth = site["fn"].shape(), len(prior.event_shape)
    try:
        return prior.expand(shape[: len(shape) - depth]).to_event(site["fn"].event_dim - depth)
    except (RuntimeError, ValueError, AttributeError) as error:
        raise InputError(
            f"priors[{site['name']!r}] must be a Pyro distribution that broadcasts to {tuple(shape)}."
        ) from error


def stated_sites(trace: poutine.Trace) -> dict[str, Site]:
    """The sites of a trace that components stated, by name."""
    return {name: site for name, site in trace.nodes.items() if "component" in (site.get("infer") or {})}


def component_of(site: Site) -> str:
    """The name of the component that stated a site."""
    return site["infer"]["component"]


def is_deterministic(site: Site) -> bool:
    """Whether a site only records a function of others."""
    return bool(site["infer"].get("_deterministic"))


def is_likelihood(site: Site) -> bool:
    """Whether a site is observed, or is the mixture's density of the labels or of the vectors."""
    observed = site["type"] == "sample" and site["is_observed"] and not is_deterministic(site)
    return observed or site["name"] in PER_CODE


def is_latent(site: Site) -> bool:
    """Whether a site needs a value: an unobserved sample statement, or a param statement."""
    return site["type"] == "param" or not site["is_observed"]


def has_density(site: Site) -> bool:
    """Whether a site adds to the log density."""
    return site["type"] == "sample" and site["mask"] is not False and not is_deterministic(site)


def log_terms(site: Site) -> Tensor:
    """The log density of each element of a site, scaled and masked."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])


def log_density(site: Site) -> Tensor:
    """A site's scaled and masked log density, summed in float64."""
    if not has_density(site):
        return site["value"].new_zeros((), dtype=torch.float64)
    if site["mask"] is None and (not isinstance(site["scale"], Tensor) or site["scale"].dim() == 0):
        total = site["fn"].log_prob(site["value"]).sum(dtype=torch.float64)
        return (
            total if not isinstance(site["scale"], Tensor) and site["scale"] == 1 else site["scale"] * total
        )
    return log_terms(site).sum(dtype=torch.float64)


def check_shape(site: Site) -> None:
    """Refuse a site whose observations would be broadcast, and so each be counted many times."""
    if site["type"] != "sample" or not site["is_observed"] or is_deterministic(site):
        return
    expected, value = site["fn"].batch_shape, torch.as_tensor(site["value"])
    given = value.shape[: value.dim() - site["fn"].event_dim]
    if given and any(
        ours not in (1, theirs) for ours, theirs in zip_longest(expected[::-1], given[::-1], fillvalue=1)
    ):
        raise InputError(
            f"The site {site['name']!r} observes values of shape {tuple(given)}, but its distribution has "
            f"batch shape {tuple(expected)}. Give it one parameter for each value: drop a stray axis with "
            "squeeze(-1), or declare an axis of the event with to_event."
        )
