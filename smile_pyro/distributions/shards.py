"""Sums over the processes of a data-parallel fit. Anywhere else, each function returns what it was given.

Every process must make the same calls in the same order. `smile_pyro.distributed` is the public side.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
_SIZE = ContextVar("number of processes", default=1)


@contextmanager
def together() -> Iterator[None]:
    """Take the source rows and the pairs to be spread over the default process group."""
    token = _SIZE.set(dist.get_world_size())
    try:
        yield
    finally:
        _SIZE.reset(token)


def size() -> int:
    """The number of processes that share the data."""
    return _SIZE.get()


def turn() -> slice:
    """This process's part of a sequence that is dealt out in turn."""
    return slice(None) if size() == 1 else slice(dist.get_rank(), None, size())


def total(tensor: Tensor) -> Tensor:
    """The sum over the processes, without gradient."""
    return tensor if size() == 1 else _reduce(tensor)


def maximum(tensor: Tensor) -> Tensor:
    """The largest value of each entry over the processes."""
    return tensor if size() == 1 else _reduce(tensor, "MAX")


def count(number: int) -> int:
    """The sum of a whole number over the processes."""
    return number if size() == 1 else int(_reduce(torch.tensor(number)))


def gather(value: T) -> list[T]:
    """Each process's value, in order."""
    values = [value] * size()
    if size() > 1:
        with _contact():
            dist.all_gather_object(values, value)
    return values


def joined(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, slice]:
    """Every process's keys and values one after another, and where this process's own are."""
    parts = gather((keys, values))
    start = sum(len(part[0]) for part in parts[: dist.get_rank()]) if size() > 1 else 0
    return torch.cat([a for a, _ in parts]), torch.cat([b for _, b in parts]), slice(start, start + len(keys))


def mean(tensor: Tensor) -> Tensor:
    """The mean over the processes. Its gradient is complete once it reaches inputs that are `replicated`."""
    return tensor if size() == 1 else _Mean.apply(tensor, size())


def replicated(values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Mark tensors that every process holds alike, so that their gradients are summed over the processes."""
    return values if size() == 1 else dict(zip(values, _Replicated.apply(*values.values()), strict=True))


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"Process {dist.get_rank()} lost contact with another process of the fit, which has died, failed "
            "or not answered in time. Look in the others' output for the cause, then start all of them "
            "again: with checkpoint= they resume."
        ) from error


def _reduce(tensor: Tensor, operation: str = "SUM") -> Tensor:
    tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
    with _contact():
        dist.all_reduce(tensor, getattr(dist.ReduceOp, operation))
    return tensor


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, processes: int) -> Tensor:
        ctx.processes = processes
        return _reduce(tensor) / processes

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient / ctx.processes, None


class _Replicated(torch.autograd.Function):
    """One node for all the tensors, so that every process makes one sum, whatever its own graph is."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        flat = _reduce(torch.cat([gradient.flatten() for gradient in gradients]))
        parts = flat.split([gradient.numel() for gradient in gradients])
        return tuple(part.view(gradient.shape) for part, gradient in zip(parts, gradients, strict=True))
