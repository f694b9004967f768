"""Underdamped Langevin dynamics in the BAOAB splitting (Leimkuhler and Matthews, 2013).

A step costs one gradient. There is no accept step, as the positions' distribution is exact for a normal
density at any stable step size. Pyro's HMC needs steps several times shorter in thousands of dimensions.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_KEPT = 0.92  # of the momentum, in a step
_PROBE, _WALL, _STRONGEST = 0.3, 5.0, 8.0  # in units of the steps


class Langevin:
    """A particle that moves through a log density.

    Attributes
    ----------
    position : Tensor
    steps : Tensor
        How far each coordinate moves in a step.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor], Tensor],
        position: Tensor,
        steps: Tensor,
        noise: Callable[[], Tensor],
    ) -> None:
        self.log_density, self.position, self.steps, self._noise = log_density, position, steps, noise
        self._momentum, self._stiffest = noise(), noise()

    def _force(self, point: Tensor) -> Tensor:
        point = point.detach().requires_grad_()
        return (torch.autograd.grad(self.log_density(point), point)[0] * self.steps).nan_to_num_(0, 0, 0)

    def tune(self, sizes: list[int], iterations: int, longest: Tensor) -> None:
        """Rescale each block of `sizes` to a largest curvature of 1, by power iteration. 4 is stable."""

        def lengths(vector: Tensor) -> Tensor:
            return torch.cat([part.norm().clamp(min=1e-12).expand(len(part)) for part in vector.split(sizes)])

        force = self._force(self.position)
        for _ in range(iterations):
            direction = self._stiffest / lengths(self._stiffest)
            self._stiffest = (force - self._force(self.position + _PROBE * self.steps * direction)) / _PROBE
            steps = (self.steps * lengths(self._stiffest).rsqrt().clamp(0.1, 3)).minimum(longest)
            force, self.steps = force * steps / self.steps, steps

    def step(self) -> None:
        """Move on. A coordinate that meets a wall of the density stops, and takes shorter steps from then on.

        The density is flat where the concentration is high and steep where it is low, so no one tuning
        serves.
        """
        force = self._force(self.position)
        shrink = torch.where(force.abs() > _WALL, (_WALL / 2 / force.abs()).clamp(min=0.25), 1.0)
        self.steps = self.steps * shrink
        before = self._momentum * (shrink == 1) + (force * shrink).clamp_(-_STRONGEST, _STRONGEST)
        self._momentum = _KEPT * before + math.sqrt(1 - _KEPT**2) * self._noise()
        self.position = self.position.addcmul(self.steps, before + self._momentum, value=0.5)
