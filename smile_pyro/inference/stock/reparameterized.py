"""The model with real latent sites only, for Pyro's own autoguides and MCMC kernels."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.fitted_model import FittedModel
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.inference.stock.standardized import sample_sites, standardized
from smile_pyro.models.sites import Aligned, Values


def reparameterize(model: Callable[[], None], held: Collection[str] | None = None) -> Callable[[], None]:
    """Restate a fitted model so that Pyro's ``AutoNormal``, ``NUTS`` and the like run on it.

    Each latent site ``NAME`` becomes a deterministic function of a real site ``NAME_offset``, which is 0 at
    the fit and is measured in conditional standard deviations. Pyro's default starts are therefore near the
    fit. The labels are summed out, and the paper's loss is restated as a joint density.

    Parameters
    ----------
    model : callable
        ``result.model``.
    held : collection of str, optional
        The sample sites that keep their fitted values. By default, those that the fit held.

    Returns
    -------
    callable
        A Pyro model that takes no arguments. ``Predictive`` turns draws of the offsets into draws of the
        original sites.
    """
    if not isinstance(model, FittedModel):
        raise InputError(f"model must be the model of a fit, result.model; it is a {type(model).__name__}.")
    with isolated(0):
        return _Reparameterized(as_joint(model.posterior, "svi"), held)


class _Reparameterized:
    def __init__(self, posterior: Posterior, held: Collection[str] | None) -> None:
        sites = sample_sites(posterior)
        if held is None:
            held = posterior.held
        elif isinstance(held, str) or not set(held) <= {
            *sites,
            *posterior.values,
            "labels",
            "noise_covariance",
        }:
            raise InputError(f"held must be a list of sites among {sorted(sites)}; it is {held!r}.")
        posterior = replace(posterior, held=frozenset())
        self.model, self.fitted = FittedModel(posterior), {name: posterior.values[name] for name in sites}
        self.depths = {name: len(site["fn"].batch_shape) for name, site in sites.items()}
        self.coordinates = standardized(posterior, {name: sites[name] for name in sites if name not in held})

    def __call__(self) -> None:
        values, extra = dict(self.fitted), self.model.data.tensor(0.0)
        for name, origin in self.coordinates.origin.items():
            start = dist.Normal(torch.zeros_like(origin), 1.0).to_event(origin.dim()).mask(False)
            with Aligned():
                offset = pyro.sample(f"{name}_offset", start)
            particles = offset.shape[: offset.dim() - origin.dim()]
            value, terms = self.coordinates.site(name, offset)
            # The site's own plates take the place of the last axes of the particles, which have length 1.
            kept = particles[: max(len(particles) - self.depths[name], 0)]
            values[name] = value.reshape(kept + self.fitted[name].shape)
            extra = extra + terms.reshape(*particles, -1).sum(-1)
            extra = extra + self.coordinates.log_volumes[name]
        pyro.factor("log_jacobian", extra)
        with _Determined(values):
            self.model()


class _Determined(Messenger):
    """Turn latent sites into deterministic ones that still contribute their log density."""

    def __init__(self, values: Values) -> None:
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] not in self.values:
            return
        value, event = self.values[msg["name"]], msg["fn"].event_shape
        batch = torch.broadcast_shapes(value.shape[: value.dim() - len(event)], msg["fn"].batch_shape)
        density: Tensor | float = 0.0
        if poutine.get_mask() is not False:
            density = msg["fn"].log_prob(value).expand(batch)
        msg["value"], msg["is_observed"] = value, True
        msg["fn"] = dist.Delta(value.expand(batch + event), density, len(event))
        msg["infer"] = {**msg["infer"], "_deterministic": True}
