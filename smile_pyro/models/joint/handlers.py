"""What lets Pyro's own tools run on the model: whole plates, particles, and the parameter store."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from smile_pyro.distributions.particles import FixedBatch, WithoutDivergence
from smile_pyro.errors import InputError
from smile_pyro.models.observations import Observations

_GIVEN_SUBSAMPLES: WeakKeyDictionary[Observations, dict[str, Tensor]] = WeakKeyDictionary()


@contextmanager
def whole_plates(data: Observations, traced: bool = True) -> Iterator[None]:
    """Make plates ignore ``subsample_size``, since the fit's line searches need the same density each time.

    No handler can do this: Pyro refuses indices of another length. So the plates' own method is exchanged
    while the block runs. Indices given as ``subsample`` are kept, and must be the same for the same `data`.
    Unless `traced`, a plate makes no statement of its own, which saves time.
    """
    draw = SubsampleMessenger._subsample

    def whole(name: str, size: Any = None, _: Any = None, subsample: Any = None, *rest: Any) -> Any:
        if subsample is None and size is not None and not traced:
            return size, size, torch.arange(size, device=data.prior.anchor.device)
        if subsample is not None:
            given = torch.as_tensor(subsample)
            if not torch.equal(_GIVEN_SUBSAMPLES.setdefault(data, {}).setdefault(name, given), given):
                raise InputError(
                    f"The plate {name!r} is given another subsample on each call. Pass subsample_size "
                    "instead, and index with what the plate yields."
                )
        return draw(name, size, None, subsample, *rest)

    SubsampleMessenger._subsample = staticmethod(whole)  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        SubsampleMessenger._subsample = staticmethod(draw)  # type: ignore[method-assign]


def guide_omits(name: str) -> bool:
    """Whether the model is running for an autoguide, or against a guide's draw that lacks a discrete site."""
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, ReplayMessenger) and handler.trace is not None:
            return name not in handler.trace
        if isinstance(handler, BlockMessenger) and handler.hide_fn is AutoGuide._prototype_hide_fn:
            return True
    return False


def guide_spreads(name: str) -> bool:
    """Whether the model is running against a guide's draw in which this site is not a point."""
    replays = (
        each.trace for each in _PYRO_STACK if isinstance(each, ReplayMessenger) and each.trace is not None
    )
    return any(
        name in each and not isinstance(each.nodes[name]["fn"], pyro.distributions.Delta) for each in replays
    )


def guide_states(name: str) -> bool:
    """Whether the model is running against a guide's draw that has this site."""
    replays = (each for each in _PYRO_STACK if isinstance(each, ReplayMessenger) and each.trace is not None)
    return any(name in each.trace for each in replays)  # type: ignore[operator]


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


class Exposed(Messenger):
    """Present the model's statements to a caller's handlers.

    A param enters Pyro's store only when ``SVI`` is there to train it, at its fitted value, and is read from
    the store for as long as it stays there. ``SVI`` does not see a held one. A held sample site is
    deterministic, unless a guide states it.

    Parameters
    ----------
    held : dict of Tensor
    stored : dict of Tensor
        The unconstrained tensors in the store that belong to this model. It is updated.
    """

    def __init__(self, held: Mapping[str, Tensor], stored: dict[str, Tensor]) -> None:
        self.held, self.stored = held, stored

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.held and not guide_states(msg["name"]):
            msg["value"], msg["is_observed"] = self.held[msg["name"]], True
            msg["fn"] = pyro.distributions.Delta(msg["value"], event_dim=msg["fn"].event_dim).mask(False)
            msg["infer"] = {**msg["infer"], "_deterministic": True}
        if msg["is_observed"] or poutine.util.site_is_subsample(msg) or isinstance(msg["fn"], FixedBatch):
            return
        if msg["mask"] is not None or isinstance(msg["scale"], Tensor) or msg["scale"] != 1:
            msg["fn"] = WithoutDivergence(msg["fn"], True)

    def _pyro_param(self, msg: Any) -> None:
        name, store = msg["name"], pyro.get_param_store()
        training = any(isinstance(each, TraceMessenger) and each.param_only for each in _PYRO_STACK)
        if name in self.held:
            msg["stop"] = training
        elif training:
            constraint = msg["kwargs"].get("constraint", pyro.distributions.constraints.real)
            msg["value"] = store.setdefault(name, msg["value"].detach().clone, constraint)
            self.stored[name] = dict(store.named_parameters())[name]
        elif name in self.stored and dict(store.named_parameters()).get(name) is self.stored[name]:
            msg["value"] = store[name]
