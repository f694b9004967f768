"""Run a component whose plates ask for a subsample, so that it covers all the data.

A fit needs the same density on every call. Pyro's plates accept only indices of the length that they asked
for, so the component is run on one block of indices after another, and the blocks are joined into one site.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.errors import InputError


def run_whole(function: Callable[..., Any], *arguments: Any, latent: bool = False) -> None:
    """Call `function`. Only with `latent`, as for a guide, may a subsampled plate hold an unobserved site."""
    blocks = _Blocks(latent)
    with blocks:
        function(*arguments)
    for number in range(1, blocks.count):
        blocks.number = number
        with poutine.block(), blocks:
            function(*arguments)
    for name, parts in blocks.parts.items():
        frame = parts[0]["cond_indep_stack"][0]
        joined = _Joined(parts[: -(-frame.full_size // frame.size)], frame.full_size)
        with pyro.plate(frame.name, dim=-1):
            values = (
                joined.join([each["value"] for each in joined.parts]) if parts[0]["is_observed"] else None
            )
            pyro.sample(name, joined, obs=values)


class _Blocks(Messenger):
    """Give each subsampled plate its block `number`, and keep back the sites inside it."""

    def __init__(self, latent: bool) -> None:
        self.latent, self.number, self.count = latent, 0, 1
        self.parts: dict[str, list[Any]] = defaultdict(list)
        self.values: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if poutine.util.site_is_subsample(msg):
            size, block = msg["fn"].size, msg["fn"].subsample_size
            if msg["value"] is not None and len(msg["value"]) < size:
                raise InputError(
                    f"The plate {msg['name']!r} is given a subsample, but a fit reads all the data. Leave it "
                    "out, or pass subsample_size and index with what the plate yields."
                )
            if msg["value"] is None and block is not None and block < size:
                self.count = max(self.count, -(-size // block))
                msg["value"], msg["stop"] = (torch.arange(block) + self.number * block) % size, True
        elif any(frame.full_size not in (None, frame.size) for frame in msg["cond_indep_stack"]):
            if len(msg["cond_indep_stack"]) > 1 or not (msg["is_observed"] or self.latent):
                raise InputError(
                    f"The site {msg['name']!r} is latent, or in nested plates, and its plate is subsampled. "
                    "Leave out subsample_size."
                )
            msg["stop"] = True
            self.parts[msg["name"]].append(msg)
        elif self.number:
            msg["value"] = self.values[msg["name"]]

    def _pyro_param(self, msg: Any) -> None:
        if self.number:
            msg["value"] = self.values[msg["name"]]

    def _postprocess_message(self, msg: Any) -> None:
        self.values.setdefault(msg["name"], msg["value"])


class _Joined(TorchDistribution):
    """The distributions of the blocks side by side. The last block wraps around, and is cut at `size`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, parts: list[Any], size: int) -> None:
        self.parts, first = parts, parts[0]["fn"]
        self.has_rsample = first.has_rsample
        super().__init__(torch.Size([size]), first.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.parts[0]["fn"].support

    @property
    def mean(self) -> Tensor:
        return self.join([each["fn"].mean for each in self.parts])

    def join(self, blocks: list[Tensor]) -> Tensor:
        axis = -1 - self.event_dim
        return torch.cat(blocks, axis).narrow(axis, 0, self.batch_shape[0])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.join([each["fn"](sample_shape) for each in self.parts])

    def log_prob(self, value: Tensor) -> Tensor:
        size, block, terms = self.batch_shape[0], self.parts[0]["fn"].batch_shape[-1], []
        for number, each in enumerate(self.parts):
            rows = (torch.arange(block, device=value.device) + number * block) % size
            density = each["fn"].log_prob(value.index_select(-1 - self.event_dim, rows))
            terms.append(scale_and_mask(density, each["scale"] * block / size, each["mask"]))
        return torch.cat(terms, -1)[..., :size]
