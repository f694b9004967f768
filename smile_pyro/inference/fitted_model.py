"""The model of a fit, for Pyro's own tools: the program inside the handlers of its method."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.distributions.particles import FixedBatch, WithoutDivergence
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import Observations
from smile_pyro.models.program import generate
from smile_pyro.models.sites import Values, component_of, is_latent


class FittedModel:
    """A Pyro model that takes no arguments. The sites that the fit held are deterministic."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self._params = posterior, _FittedParams(posterior.values)

    @property
    def data(self) -> Observations:
        """What the components read."""
        return self.posterior.data

    @property
    def params(self) -> Values:
        """The fitted value of each site."""
        return self.posterior.values

    def __call__(self) -> None:
        held = {name: each for name, each in self.params.items() if name in self.posterior.held}
        with ExitStack() as stack:
            for handler in (self._params, _KeepScales(), Held(held), *self.posterior.handlers()):
                stack.enter_context(handler)
            generate(self.posterior.specification, self.data)

    def __repr__(self) -> str:
        posterior = self.posterior
        with isolated(0), torch.no_grad():
            sites = {name: site for name, site in posterior.trace().items() if is_latent(site)}
        lines, width = ["Pyro model"], max(map(len, sites))
        for component in dict.fromkeys(map(component_of, sites.values())):
            lines.append(f"  {component}, to the power {posterior.power(component):.3g}")
            for name, site in sites.items():
                if component_of(site) == component:
                    shape = "x".join(map(str, site["value"].shape))
                    prior = _describe(site["fn"]) if site["type"] == "sample" else "a parameter"
                    plain = "".join(each if each.isprintable() else " " for each in name)
                    lines.append(
                        f"    {plain:<{width}} {shape:>10}  {prior}{', held' * (name in posterior.held)}"
                    )
        return "\n".join(lines)


class Held(Messenger):
    """Make some sites deterministic, so that no guide states them and ``uncondition`` does not draw them."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["is_observed"] = self.values[msg["name"]], True
            msg["fn"] = dist.Delta(msg["value"], event_dim=msg["fn"].event_dim).mask(False)
            msg["infer"] = {**msg["infer"], "_deterministic": True}

    def _pyro_param(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["stop"] = self.values[msg["name"]], True


class _KeepScales(Messenger):
    """Hide a site's analytic divergence: ``TraceMeanField_ELBO`` would then ignore its scale and mask."""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or poutine.util.site_is_subsample(msg) or isinstance(msg["fn"], FixedBatch):
            return
        if msg["mask"] is not None or isinstance(msg["scale"], Tensor) or msg["scale"] != 1:
            msg["fn"] = WithoutDivergence(msg["fn"], True)


class _FittedParams(Messenger):
    """Put a component's ``pyro.param`` into Pyro's store at its fitted value, once for this model."""

    def __init__(self, values: Values) -> None:
        self.values, self.stored = values, {}  # type: ignore[var-annotated]

    def _pyro_param(self, msg: Any) -> None:
        name, store = msg["name"], pyro.get_param_store()
        if name not in self.stored or dict(store.named_parameters()).get(name) is not self.stored[name]:
            if name in store:
                del store[name]
            constraint = msg["kwargs"].get("constraint", dist.constraints.real)
            store.setdefault(name, self.values[name].detach().clone(), constraint)
            self.stored[name] = dict(store.named_parameters())[name]


def _describe(distribution: Any) -> str:
    """Its family, with its arguments if all the elements share them."""
    while type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist
    name, arguments = type(distribution).__name__, []
    for each in getattr(distribution, "arg_constraints", {}):
        value = getattr(distribution, each, None)
        if not isinstance(value, Tensor) or not value.numel() or value.min() != value.max():
            return name
        arguments.append(f"{float(value.min()):.3g}")
    return f"{name}({', '.join(arguments)})" if arguments else name
