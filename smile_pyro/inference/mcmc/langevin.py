"""Underdamped Langevin dynamics in the BAOAB splitting (Leimkuhler and Matthews, 2013).

A step costs one gradient. With a Metropolis test of its energy error, a trajectory is generalised Hamiltonian
Monte Carlo. Pyro's own kernel draws a fresh momentum each time, and so forgets where it was going whenever
the labels move.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FRICTION = 0.1  # per step of full length
_HARDEST_KICK = 2.5  # or a steep wall would throw a coordinate far out; the test stays exact
_PROBE = 0.3  # the length of a finite difference, in units of the scales


class Point(NamedTuple):
    """A position, with the log density there and its gradient."""

    position: Tensor
    log_density: float
    gradient: Tensor


class Langevin:
    """A particle that moves through a log density.

    Attributes
    ----------
    point : Point
    scales : Tensor
        How far each coordinate moves in a step of length 1. Steps are stable up to a length of 2.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor], Tensor],
        position: Tensor,
        scales: Tensor,
        noise: Callable[[], Tensor],
    ) -> None:
        self._log_density, self.scales, self._noise = log_density, scales, noise
        self.point, self._momentum, self._stiffest = self.at(position), noise(), noise()

    def at(self, position: Tensor) -> Point:
        """Evaluate the log density. Where it is not defined, it is minus infinity."""
        leaf = position.detach().requires_grad_()
        value = self._log_density(leaf)
        gradient = torch.autograd.grad(value, leaf)[0]
        defined = math.isfinite(value.item() + gradient.sum().item())
        return Point(position, value.item() if defined else -math.inf, gradient.nan_to_num_(0, 0, 0))

    def tune(self, sizes: list[int], iterations: int, longest: Tensor) -> None:
        """Rescale each block of `sizes` so that its largest curvature is 1, by power iteration."""

        def lengths(vector: Tensor) -> Tensor:
            return torch.cat([part.norm().clamp(min=1e-12).expand(len(part)) for part in vector.split(sizes)])

        for _ in range(iterations):
            probe = _PROBE * self.scales * self._stiffest / lengths(self._stiffest)
            change = self.point.gradient - self.at(self.point.position + probe).gradient
            self._stiffest = change * self.scales / _PROBE
            self.scales = (self.scales * lengths(self._stiffest).rsqrt().clamp(0.1, 3)).minimum(longest)

    def move(self, steps: int, length: float, accept: Callable[[float], bool]) -> None:
        """Follow a trajectory. If `accept` refuses its energy error, stay and turn around."""
        point, momentum, half = self.point, self._momentum, self.scales * (length / 2)
        kept, error = math.exp(-_FRICTION * length), point.log_density

        def kick() -> Tensor:  # only these change the energy; the friction's share is heat
            nonlocal error
            push = (half * point.gradient).clamp_(-_HARDEST_KICK, _HARDEST_KICK)
            error += float((push * momentum.add(push, alpha=0.5)).sum(dtype=torch.float64))
            return momentum + push

        for _ in range(steps):
            before = kick()
            momentum = (kept * before).add_(self._noise(), alpha=math.sqrt(1 - kept**2))
            point = self.at(point.position.addcmul(half, before + momentum))
            if point.log_density == -math.inf:
                break
            momentum = kick()
        if accept(error - point.log_density):
            self.point, self._momentum = point, momentum
        else:
            self._momentum = -self._momentum


class Metropolis:
    """A Metropolis test that tunes the size of its move towards a rate of acceptance.

    Parameters
    ----------
    size : float
        The first size of the move. The largest is 1.
    leniency : float
        Divides the error. At 1 the test is exact. Far above 1 it only stops a move that has diverged.
    """

    def __init__(self, size: float, wanted: float, leniency: float) -> None:
        self.size, self._wanted, self._leniency = min(size, 1.0), wanted, leniency
        self.tuning, self.chance, self._tests = True, 1.0, 0

    def __call__(self, error: float) -> bool:
        """Whether to accept a move that loses `error` nats more than its proposal allowed for."""
        self.chance = 0.0 if math.isnan(error) else math.exp(-max(error, 0.0) / self._leniency)
        if self.tuning:
            self._tests += 1
            self.size = min(
                self.size * math.exp((self.chance - self._wanted) / (self._tests + 3) ** 0.5), 1.0
            )
        return float(torch.rand(())) < self.chance
