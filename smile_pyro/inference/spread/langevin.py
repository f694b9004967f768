"""Underdamped Langevin dynamics in the BAOAB splitting, on real coordinates and on spheres.

A step costs one gradient. There is no accept step, as the positions' distribution is exact for a normal
density at any stable step size. Pyro's HMC needs steps several times shorter in thousands of dimensions.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smile_pyro.inference.spread.layout import Layout

_KEPT = 0.92  # of the momentum, in a step
_PROBE, _WALL, _STRONGEST = 0.3, 5.0, 8.0  # in units of the scales


class Langevin:
    """A particle that moves through a log density.

    Attributes
    ----------
    position : Tensor
    scales : Tensor
        How far each coordinate moves in a step. They are the same along a row on the sphere.
    """

    def __init__(self, layout: Layout, log_density: Callable[[Tensor], Tensor], scales: Tensor) -> None:
        self.layout, self.log_density, self.scales = layout, log_density, scales
        self.position = layout.start.clone()
        self._momentum, self._stiffest = self._noise(), self._noise()

    def _rows(self, *vectors: Tensor) -> list[list[Tensor]]:
        views = [self.layout.views(each) for each in (self.position, *vectors)]
        return [[each[name] for each in views] for name in self.layout.spheres]

    def _noise(self) -> Tensor:
        noise = torch.randn_like(self.position)
        for rows, part in self._rows(noise):
            part -= (part * rows).sum(-1, keepdim=True) * rows
        return noise

    def _force(self, point: Tensor) -> Tensor:
        point = point.detach().requires_grad_()
        return (torch.autograd.grad(self.log_density(point), point)[0] * self.scales).nan_to_num_(0, 0, 0)

    def tune(self, iterations: int, widest: Tensor) -> None:
        """Rescale each site so that the largest curvature is 1, by power iteration. Up to 4 is stable."""
        sizes = self.position.new_tensor(self.layout.sizes, dtype=torch.long)

        def lengths(vector: Tensor) -> Tensor:
            norms = torch.stack([part.norm() for part in vector.split(self.layout.sizes)])
            return norms.clamp(min=1e-12).repeat_interleave(sizes)

        force = self._force(self.position)
        for _ in range(iterations):
            direction = self._stiffest / lengths(self._stiffest)
            self._stiffest = (force - self._force(self.position + _PROBE * self.scales * direction)) / _PROBE
            scales = (self.scales * lengths(self._stiffest).rsqrt().clamp(0.1, 3)).minimum(widest)
            force, self.scales = force * scales / self.scales, scales

    def _drift(self) -> None:
        """Half a step: along straight lines, and along great circles."""
        before = self.position
        self.position = before.addcmul(self.scales, self._momentum, value=0.5)
        for moved, rows, momentum, scales in self._rows(before, self._momentum, self.scales):
            speed = momentum.norm(dim=-1, keepdim=True).clamp(min=1e-12)
            angle = speed * scales / 2
            moved[:] = torch.nn.functional.normalize(
                rows * angle.cos() + momentum / speed * angle.sin(), dim=-1
            )
            momentum[:] = momentum * angle.cos() - speed * rows * angle.sin()

    def step(self) -> None:
        """Move on. A real coordinate that meets a wall of the density stops, and takes shorter steps.

        The concentration is flat where it is high and steep where it is low, so no one tuning serves.
        """
        force = self._force(self.position)
        shrink = torch.where(force.abs() > _WALL, (_WALL / 2 / force.abs()).clamp(min=0.25), 1.0)
        for _, rows in self._rows(shrink):
            rows.fill_(1.0)
        self.scales.mul_(shrink)
        self._momentum = self._momentum * (shrink == 1) + (force * shrink).clamp_(-_STRONGEST, _STRONGEST)
        self._drift()
        self._momentum = _KEPT * self._momentum + math.sqrt(1 - _KEPT**2) * self._noise()
        self._drift()
