"""Leading dimensions of particles, as Pyro adds them to every site.

A site in the plate of the codes has shape ``particles + (codes,) + event``. One outside it has shape
``particles + (1,) + event``. The kernels take ``particles + event``.
"""

import copy
from typing import Any, NoReturn

import numpy as np
import torch
from pyro.distributions import Delta, MaskedDistribution, TorchDistribution
from torch import Tensor
from torch.distributions import register_kl


def without_plate(value: Tensor, event_dim: int) -> Tensor:
    """Drop the axis of length 1 that a site outside the plates has between its particles and its event."""
    return value.squeeze(-event_dim - 1) if value.dim() > event_dim else value


def with_plate(value: Tensor) -> Tensor:
    """The reverse, for a value with one event dimension."""
    return value.unsqueeze(-2) if value.dim() > 1 else value


def particle_shape(*shapes: tuple[int, ...]) -> torch.Size:
    """Broadcast shapes. torch's own function takes two seconds to import SymPy when it is first called."""
    return torch.Size(np.broadcast_shapes(*shapes)) if any(shapes) else torch.Size()


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[..., index]``, with a faster gradient."""
    return values.index_select(-1, index)


def entries_at(values: Tensor, index: Tensor) -> Tensor:
    """`take`, where the index may have particles too."""
    if index.dim() == 1:
        return take(values, index)
    particles = particle_shape(values.shape[:-1], index.shape[:-1])
    return values.expand(*particles, -1).gather(-1, index.expand(*particles, -1))


def rows_at(table: Tensor, index: Tensor) -> Tensor:
    """The rows of a (..., rows, width) table at an index of shape (..., count). Particles broadcast."""
    if index.dim() == 1:
        return table.index_select(-2, index)
    particles = particle_shape(table.shape[:-2], index.shape[:-1])
    return table.expand(*particles, -1, -1).take_along_dim(index.expand(*particles, -1)[..., None], -2)


class FixedBatch(TorchDistribution):
    """A distribution whose last batch axis is tied to particular codes. Particles go to the left of it."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FixedBatch":
        """Add dimensions of particles, without copying the parameters."""
        shape = torch.Size(batch_shape)
        if shape == self.batch_shape:
            return self
        if shape[-1:] != self.batch_shape[-1:] or particle_shape(shape, self.batch_shape) != shape:
            raise ValueError(
                f"{type(self).__name__} has batch shape {tuple(self.batch_shape)} and cannot expand to "
                f"{tuple(shape)}. Its plate must be at dim=-1, and whole."
            )
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def _per_particle(self, terms: Tensor) -> Tensor:
        """Repeat terms for the particles that they do not depend on, so that each particle counts them."""
        if len(self.batch_shape) == 1:
            return terms
        return terms.expand(particle_shape(terms.shape, self.batch_shape))


class WithoutDivergence(MaskedDistribution):
    """A distribution to which no analytic divergence is known. Build it with a mask of True.

    ``TraceMeanField_ELBO`` ignores the scale and the mask of a model's site whenever it finds one.
    """


@register_kl(Delta, FixedBatch)
@register_kl(Delta, WithoutDivergence)
def _no_divergence(p: Delta, q: TorchDistribution) -> NoReturn:
    raise NotImplementedError
