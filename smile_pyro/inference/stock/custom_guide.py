"""Complete a user's Pyro guide: supply what it asks for, state the sites it leaves out, keep its params."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.guide import GuideMessenger
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.fitted_model import FittedModel
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.stock.standardized import sample_sites, standardized
from smile_pyro.models.sites import Site, Values, component_of, log_density
from smile_pyro.models.subsampling import run_whole

_AUTOMATIC = (AutoGuide, GuideMessenger)
_FORMS = (
    "Pass an autoguide class such as AutoNormal, a function from the model to an autoguide, or a guide whose "
    "only arguments are named data or start."
)
_FIRST_SCALE = 0.5  # of a default factor, in standard deviations


def takes_model(guide: Callable[..., Any]) -> bool:
    """Whether `guide` builds an autoguide, as opposed to being a guide. Refuses what is neither."""
    if isinstance(guide, _AUTOMATIC):
        name = type(guide).__name__
        raise InputError(
            f"guide is an {name} of another model. Pass guide={name}, or functools.partial({name}, ...)."
        )
    built = guide.func if isinstance(guide, partial) else guide
    if isinstance(built, type) and issubclass(built, _AUTOMATIC):  # some hide their signature
        return True
    others = [
        name for name, required in _arguments(guide).items() if required and name not in ("data", "start")
    ]
    if others and sum(_arguments(guide).values()) > 1:
        raise InputError(f"guide needs the arguments {others}. {_FORMS}")
    return bool(others)


def _arguments(guide: Any) -> dict[str, bool]:
    """The names of the arguments, and whether each is required."""
    parameters = inspect.signature(guide.forward if isinstance(guide, torch.nn.Module) else guide).parameters
    return {
        name: each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        for name, each in parameters.items()
    }


class CustomGuide:
    """A guide of every site of `model`. It takes no arguments and uses no global parameters.

    A hand-written guide states sites of the model itself. An autoguide is built on the same model in
    `standardized` coordinates, where every site is real and starts at 0. A site that neither states keeps its
    value if the posterior holds it, and otherwise gets independent normal offsets.

    Attributes
    ----------
    model : FittedModel
    parameters : dict of Tensor
        The unconstrained leaves that training moves.
    standardized : set of str
        Those of them that are in standardised coordinates.
    points : set of str
        The sites that have no spread.
    """

    def __init__(self, posterior: Posterior, guide: Callable[..., Any]) -> None:
        self.posterior, self.sites, self._training = posterior, sample_sites(posterior), True
        mixture = {name for name, site in self.sites.items() if component_of(site) == "mixture"}
        self._compose(guide, posterior.held)
        if "embeddings" in self.points:  # a concentration fitted to point vectors grows without limit
            self._compose(guide, posterior.held | (mixture - {"embeddings", "centers"}))

    def _compose(self, guide: Callable[..., Any], held: frozenset[str]) -> None:
        self._store: Any = {"params": {}, "constraints": {}}
        self._written: Callable[[], Any] = dict
        self._automatic: Callable[[], Any] = dict
        self.sites, self.points = sample_sites(self.posterior), set[str]()
        with self._private(), poutine.block():
            if not takes_model(guide):
                self._written = partial(run_whole, self._bind(guide), latent=True)
            stated = _draws(self._written)
            self._check_stated(guide, stated)
            own = set(pyro.get_param_store().keys())
            free = {name: site for name, site in self.sites.items() if name not in {*held, *stated}}
            self._coordinates = standardized(self.posterior, free)
            if takes_model(guide):
                self._automatic = self._build(guide)
            first, second = self._draw(), self._draw()
        self.points = {name for name in self.sites if torch.equal(first[name], second[name])}
        # A held site that a written guide states is held no longer. The components' params do not move.
        params = self.posterior.values.keys() - self.sites.keys()
        self.model = FittedModel(replace(self.posterior, held=frozenset((held - stated.keys()) | params)))
        self.sites = {
            name: site for name, site in self.sites.items() if name not in self.model.posterior.held
        }
        self.points &= self.sites.keys()
        self.parameters: dict[str, Tensor] = self._store["params"]
        self.standardized = set(self.parameters) - own

    def _build(self, factory: Callable[..., Any]) -> Callable[[], Any]:
        try:
            built = factory(self._real_model)
        except (AttributeError, TypeError) as error:
            raise InputError(f"guide(model) failed: {error}. {_FORMS}") from error
        if not isinstance(built, _AUTOMATIC):
            raise InputError(f"guide(model) gave {built!r}, not an autoguide. {_FORMS}")
        return built

    def _bind(self, guide: Callable[..., Any]) -> Callable[[], Any]:
        start = {name: value.clone() for name, value in self.posterior.values.items()}
        offered = {"data": self.posterior.data, "start": start}
        arguments = {name: offered[name] for name in _arguments(guide) if name in offered}
        if not isinstance(guide, torch.nn.Module):
            return partial(guide, **arguments)
        module = copy.deepcopy(guide)
        if isinstance(module, pyro.nn.PyroModule):
            return partial(module, **arguments)
        return lambda: pyro.module("guide", module)(**arguments)

    def _check_stated(self, guide: Callable[..., Any], stated: dict[str, Site]) -> None:
        if not stated and not takes_model(guide):
            raise InputError(f"guide makes no pyro.sample statement. {_FORMS}")
        for name, site in stated.items():
            if site["infer"].get("is_auxiliary"):
                continue
            if name not in self.sites:
                raise InputError(
                    f"guide states {name!r}, but the model's latent sites are {sorted(self.sites)}; labels "
                    'are summed out. Rename it, or mark it with infer={"is_auxiliary": True}.'
                )
            wanted, given = self.sites[name]["fn"], site["fn"]
            if (wanted.batch_shape, wanted.event_shape) != (given.batch_shape, given.event_shape):
                raise InputError(
                    f"guide gives {name!r} batch shape {tuple(given.batch_shape)} and event shape "
                    f"{tuple(given.event_shape)}; the model has {tuple(wanted.batch_shape)} and "
                    f"{tuple(wanted.event_shape)}. Use the model's plates and to_event."
                )
            if not wanted.support.check(site["value"]).all():
                raise InputError(
                    f"guide draws {name!r} outside {wanted.support}. Use a distribution on that."
                )

    @contextmanager
    def _private(self) -> Iterator[None]:
        with (
            pyro.settings.context(module_local_params=False),
            pyro.get_param_store().scope(self._store),
        ):
            yield

    def _real_model(self) -> None:
        """What an autoguide sees. The factor is the whole density; the samples only give starting values."""
        offsets = {
            name: pyro.sample(name, dist.Normal(0 * origin, 1e-3).to_event(origin.dim()).mask(False))
            for name, origin in self._coordinates.origin.items()
        }
        values, extra = self._coordinates.with_jacobian(offsets)
        sites = self.posterior.trace(values)
        pyro.factor("log_density", extra + sum(log_density(site) for site in sites.values()))

    def _offsets(self) -> Values:
        stated = _draws(self._automatic)
        offsets = {}
        for name, origin in self._coordinates.origin.items():
            if name in stated:
                offsets[name] = stated[name]["value"]
            else:
                mean = pyro.param(f"default.mean.{name}", partial(torch.zeros_like, origin))
                start = partial(torch.full_like, origin, _FIRST_SCALE)
                scale = pyro.param(f"default.scale.{name}", start, dist.constraints.positive)
                offsets[name] = pyro.sample(name, dist.Normal(mean, scale).to_event(origin.dim()))
        return offsets

    def _draw(self) -> Values:
        values = {name: site["value"] for name, site in _draws(self._written).items() if name in self.sites}
        with poutine.block(), poutine.trace() as tracer:
            offsets = self._offsets()
        # A point has no Jacobian, so that its optimum is the mode of the value and not of the offset.
        spread = {name: each for name, each in offsets.items() if name not in self.points}
        implied, extra = self._coordinates.values(offsets), self._coordinates.with_jacobian(spread)[1]
        log_offsets = sum(site["fn"].log_prob(site["value"]).sum() for site in _latent(tracer.trace).values())
        pyro.factor("log_guide", log_offsets - extra, has_rsample=True)
        for name, site in self.sites.items():
            if name not in values:
                with ExitStack() as stack:
                    for frame in site["cond_indep_stack"]:
                        if frame.vectorized:  # with no size, so that the user may enter the same plate
                            stack.enter_context(pyro.plate(frame.name, dim=frame.dim))
                    value = implied.get(name, self.posterior.values[name])
                    values[name] = pyro.sample(name, dist.Delta(value, event_dim=site["fn"].event_dim))
        return values

    def finished(self) -> "CustomGuide":
        """End the training, so that draws carry no gradient."""
        self._training = False
        return self

    def __call__(self) -> Values:
        """State every latent site, and return the values."""
        if any(frame.vectorized for frame in poutine.runtime.get_plates()):
            raise InputError(
                "A guide that fit(guide=...) trained draws one particle at a time. Leave parallel and "
                "vectorize_particles off, or train a guide on reparameterize(result.model)."
            )
        with self._private(), poutine.block(hide_types=["param"]), torch.set_grad_enabled(self._training):
            return {name: value.clone() for name, value in self._draw().items()}


def _latent(trace: poutine.Trace) -> dict[str, Site]:
    return {
        name: site for name, site in trace.iter_stochastic_nodes() if not poutine.util.site_is_subsample(site)
    }


def _draws(guide: Callable[[], Any]) -> dict[str, Site]:
    """Run a guide, and return its latent sample sites."""
    return _latent(poutine.trace(guide).get_trace())
