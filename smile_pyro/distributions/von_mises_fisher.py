"""The von Mises-Fisher distribution in any dimension.

A draw is an angle from the mean direction and a uniform tangent. The angle has a density proportional to
``exp(kappa cos t) sin(t)^(r - 2)``. Everything that depends on the concentration alone is computed in
float64, because terms of size kappa cancel in it.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.distributions import Gamma, register_kl
from torch.nn.functional import normalize, pad

from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.errors import InputError

__all__ = ["VonMisesFisher"]

_RADIUS_KNOTS = 1024


class VonMisesFisher(TorchDistribution):
    """The distribution on the unit sphere with density proportional to ``exp(concentration * loc'x)``.

    Parameters
    ----------
    loc : Tensor, shape (..., dimension)
        The mean direction (mu), of unit length. The dimension is at least 2.
    concentration : Tensor or float, shape (...)
        Non-negative (kappa). Zero gives the uniform distribution.
    validate_args : bool, optional
        Whether to check arguments and values, as in every torch distribution.

    Notes
    -----
    `rsample` has unbiased first derivatives in both parameters.
    """

    arg_constraints = {"loc": constraints.sphere, "concentration": constraints.nonnegative}  # noqa: RUF012
    support = constraints.sphere
    has_rsample = True

    def __init__(self, loc: Tensor, concentration: Tensor | float, validate_args: bool | None = None) -> None:
        if loc.dim() < 1 or loc.shape[-1] < 2 or not loc.is_floating_point():
            raise InputError(
                "loc must hold floating-point unit vectors of length 2 or more along its last axis; "
                f"it has shape {tuple(loc.shape)} and dtype {loc.dtype}."
            )
        # Kept unexpanded too, so that a shared concentration costs one Bessel function, not one per row.
        self._concentration = torch.as_tensor(concentration, dtype=loc.dtype, device=loc.device)
        batch_shape = torch.Size(np.broadcast_shapes(loc.shape[:-1], self._concentration.shape))
        self.loc = loc.expand(*batch_shape, -1)
        self.concentration = self._concentration.expand(batch_shape)
        super().__init__(batch_shape, loc.shape[-1:], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "VonMisesFisher":
        """Return the same distribution with a larger batch shape, without copying its parameters."""
        new = self._get_checked_instance(VonMisesFisher, _instance)
        VonMisesFisher.__init__(new, self.loc.expand(*batch_shape, -1), self._concentration, False)
        new._validate_args = self._validate_args
        return new

    @property
    def mean(self) -> Tensor:
        """The expected vector, which lies inside the sphere; shape (..., dimension)."""
        return self.loc * mean_resultant(self._concentration, self.event_shape[0]).unsqueeze(-1)

    @property
    def mode(self) -> Tensor:
        """The mean direction; shape (..., dimension)."""
        return self.loc

    def _log_peak(self) -> Tensor:
        """The log density at the mode, in float64."""
        kappa = self._concentration.double()
        return log_normalizer(kappa, self.event_shape[0]) + kappa

    def _resultant(self) -> Tensor:
        return mean_resultant(self._concentration.double(), self.event_shape[0])

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of unit vectors (..., dimension), with respect to surface area."""
        if self._validate_args:
            self._validate_sample(value)
        # Rounding can put a cosine above 1, and a fit would then raise the concentration without end.
        cosine = (self.loc * value).sum(-1).clamp(max=1)
        return self._log_peak().to(self.loc.dtype) + self.concentration * (cosine - 1)

    def entropy(self) -> Tensor:
        """Return the differential entropy, in the batch shape."""
        entropy = self._concentration * (1 - self._resultant()) - self._log_peak()
        return entropy.to(self.loc.dtype).expand(self.batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw unit vectors of shape ``sample_shape + batch_shape + (dimension,)``."""
        shape = self._extended_shape(torch.Size(sample_shape))
        angle = _Angle.apply(self.concentration.double().expand(shape[:-1]), shape[-1])
        angle = angle.to(self.loc.dtype).unsqueeze(-1)

        # A uniform tangent at the nearer end of the first axis is carried to a uniform tangent at loc.
        fixed = self.loc.detach()
        pole = pad(torch.ones_like(fixed[..., :1]).copysign(fixed[..., :1]), (0, shape[-1] - 1))
        tangent = pad(normalize(fixed.new_empty(*shape[:-1], shape[-1] - 1).normal_(), dim=-1), (1, 0))
        tangent = _transport(tangent, pole, fixed)
        # This changes no value. It makes the tangent follow loc without twisting, so gradients are bounded.
        tangent = _transport(tangent, fixed, self.loc)
        return normalize(angle.cos() * self.loc + angle.sin() * tangent, dim=-1)

    def angular_radius(self, mass: float) -> Tensor:
        """Return the angle around `loc`, in radians, of the cap that holds a given probability.

        Parameters
        ----------
        mass : float
            Strictly between 0 and 1.

        Returns
        -------
        Tensor
            In the batch shape, without gradient. Large batches are interpolated between exact values.
        """
        if not 0 < mass < 1:
            raise InputError(f"mass must lie strictly between 0 and 1, such as 0.95; it is {mass!r}.")
        kappa = self._concentration.detach().cpu().double()
        if kappa.numel() <= _RADIUS_KNOTS:
            radius = _angle_quantile(kappa, self.event_shape[0], mass)
        else:
            position = kappa.log1p()
            knots = torch.linspace(position.min(), position.max() + 1, _RADIUS_KNOTS, dtype=torch.float64)
            exact = _angle_quantile(knots.expm1(), self.event_shape[0], mass)
            radius = torch.from_numpy(CubicSpline(knots.numpy(), exact.log().numpy())(position.numpy())).exp()
        return radius.to(self.loc).expand(self.batch_shape)


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl_divergence(p: VonMisesFisher, q: VonMisesFisher) -> Tensor:
    if p.event_shape != q.event_shape:
        raise InputError(f"A divergence needs one dimension, not {p.event_shape[0]} and {q.event_shape[0]}.")
    resultant = p._resultant()
    spread = (q._concentration.double() - p._concentration.double()) * (1 - resultant)
    shift = q._concentration * resultant * (p.loc - q.loc).square().sum(-1) / 2
    return (p._log_peak() - q._log_peak() + spread + shift).to(p.loc.dtype)


def _transport(tangent: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Carry a tangent at `start` along the great circle to `end`."""
    turn = (tangent * end).sum(-1, keepdim=True) / (1 + (start * end).sum(-1, keepdim=True))
    return tangent - turn * (start + end)


def _angle_log_density(angle: Tensor, kappa: Tensor, dimension: int) -> Tensor:
    """The log density of the angle from the mean direction, up to a constant."""
    return torch.xlogy(dimension - 2, angle.sin()) - 2 * kappa * (angle / 2).sin().square()


def _angle_reach(kappa: Tensor, dimension: int) -> Tensor:
    """Twelve standard deviations of the angle, from the curvature at its mode: no mass lies further off."""
    return (12 * ((dimension - 2) ** 2 + 4 * kappa.square()) ** -0.25).clamp(max=math.pi)


@cache
def _legendre_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def _quadrature(start: Tensor, end: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and signed weights, shape (..., size), between bounds of shape (..., 1)."""
    nodes, weights = (start.new_tensor(part) for part in _legendre_rule(size))
    return start + (end - start) * nodes, (end - start) * weights


def _angle_quantile(kappa: Tensor, dimension: int, mass: float) -> Tensor:
    """Bisect the angle's distribution function."""
    kappa = kappa.unsqueeze(-1)
    power = dimension - 2
    cosine = 2 * kappa / (power + (power**2 + 4 * kappa.square()).sqrt()) if power else torch.ones_like(kappa)
    mode, reach = cosine.clamp(max=1).acos(), _angle_reach(kappa, dimension)
    start, end = (mode - reach).clamp(min=0), (mode + reach).clamp(max=math.pi)

    def log_mass(bound: Tensor) -> Tensor:
        nodes, weights = _quadrature(start, bound, 48)
        return (_angle_log_density(nodes, kappa, dimension) + weights.log()).logsumexp(-1, keepdim=True)

    target = log_mass(end) + math.log(mass)
    low, high = start, end
    for _ in range(40):
        middle = (low + high) / 2
        short = log_mass(middle) < target
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return ((low + high) / 2).squeeze(-1)


class _Angle(torch.autograd.Function):
    """Draw the angle by Wood's rejection sampler, and differentiate it implicitly at a fixed quantile."""

    @staticmethod
    def forward(ctx: Any, kappa: Tensor, dimension: int) -> Tensor:
        flat, freedom = kappa.reshape(-1), dimension - 1
        gamma = Gamma(flat.new_tensor(freedom / 2), flat.new_tensor(1.0))
        angle = flat.new_empty(flat.shape)
        pending = torch.arange(len(flat), device=flat.device)
        while len(pending):
            current = flat[pending]
            # The proposal is tan(angle / 2)^2 = scale * near / far, a form that stays exact at tiny angles.
            scale = freedom / (2 * current + (4 * current.square() + freedom**2).sqrt())
            near, far = gamma.sample((2, len(pending)))
            total = far + scale * near
            log_ratio = 2 * current * scale * (1 / (1 + scale) - near / total)
            log_ratio += freedom * ((1 + scale) * (near + far) / (2 * total)).log()
            angle[pending] = 2 * (scale * near / far).sqrt().atan()
            pending = pending[torch.rand_like(current).log() > log_ratio]
        angle = angle.reshape(kappa.shape)
        ctx.save_for_backward(angle, kappa)
        ctx.dimension = dimension
        return angle

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # d angle / d kappa is the integral of (cos t - A) f(t) / f(angle) from the angle to either pole.
        # Towards one of them the integrand keeps its sign, so nothing cancels.
        angle, kappa = (saved.unsqueeze(-1) for saved in ctx.saved_tensors)
        resultant, reach = mean_resultant(kappa, ctx.dimension), _angle_reach(kappa, ctx.dimension)
        end = torch.where(angle.cos() > resultant, angle - reach, angle + reach).clamp(0, math.pi)
        nodes, weights = _quadrature(angle, end, 24)
        log_density = _angle_log_density(nodes, kappa, ctx.dimension)
        ratio = (log_density - _angle_log_density(angle, kappa, ctx.dimension)).exp()
        return gradient * (weights * (nodes.cos() - resultant) * ratio).sum(-1), None
