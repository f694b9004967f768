"""The von Mises-Fisher normaliser and its derivatives, in any dimension.

With ``order = dimension / 2 - 1`` and ``root = sqrt(order^2 + kappa^2)``, Debye's expansion reads

    log(I_order(kappa) / kappa^order) = root - order log(order + root) - log(2 pi root) / 2 + log U(p),

where ``U`` is a polynomial in ``p = order / root``. It holds uniformly in kappa once the order is large
enough. Smaller orders are reached by the downward recurrence, which is stable. One formula therefore serves
every concentration, zero included, and nothing can jump.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from smile_pyro.errors import InputError

__all__ = ["concentration_from_resultant", "log_normalizer", "mean_resultant"]

MAXIMUM_CONCENTRATION = 1e8


class _Expansion(NamedTuple):
    """Debye's expansion for one dimension and precision. Coefficients run from the highest power of p."""

    order: float  # where the expansion is taken
    descent: tuple[float, ...]  # twice each order that the recurrence steps down from
    value: tuple[float, ...]  # log U(p)
    first: tuple[float, ...]  # g(p) = 1/2 + p U'(p) / U(p)
    second: tuple[float, ...]  # 2 g(p) + p g'(p)


@lru_cache(maxsize=256)
def _expansion(dimension: int, dtype: torch.dtype) -> _Expansion:
    if dimension < 2 or dimension != int(dimension):
        raise InputError(f"dimension must be a whole number of at least 2, not {dimension!r}.")
    lowest, terms, tolerance = (20, 12, 1e-15) if dtype == torch.float64 else (7, 7, 1e-7)
    steps = max(0, math.ceil(lowest - (dimension / 2 - 1)))
    order = dimension / 2 - 1 + steps

    p = Polynomial([0.0, 1.0])
    term, excess = Polynomial([1.0]), Polynomial([0.0])  # the excess is U - 1
    for _ in range(terms):
        term = (p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / order
        excess = excess + term
    # The Chebyshev series of log U reaches the same precision with far fewer passes over the data.
    value = Chebyshev.interpolate(lambda x: np.log1p(excess(x)), 30, domain=[0, 1])
    power = value.trim(tolerance).convert(kind=Polynomial)
    first = 0.5 + p * power.deriv()
    second = 2 * first + p * first.deriv()
    descent = tuple(2 * (order - step) for step in range(steps))
    return _Expansion(order, descent, *(tuple(f.coef[::-1].tolist()) for f in (power, first, second)))


def _add_product(constant: float, left: Tensor, right: Tensor) -> Tensor:
    """Return ``constant + left * right`` in one pass."""
    return torch.addcmul(left.new_full((), constant), left, right)


def _horner(coefficients: tuple[float, ...], p: Tensor) -> Tensor:
    total = p.new_full((), coefficients[0])
    for coefficient in coefficients[1:]:
        total = _add_product(coefficient, total, p)
    return total


def _arguments(kappa: Tensor, series: _Expansion) -> tuple[Tensor, Tensor]:
    root = _add_product(series.order**2, kappa, kappa).sqrt()
    return root, series.order / root


def _top_resultant(kappa: Tensor, root: Tensor, p: Tensor, series: _Expansion) -> Tensor:
    """The mean resultant at the order of the expansion, before any recurrence."""
    return kappa / (series.order + root) - kappa * _horner(series.first, p) / root.square()


def _variance(kappa: Tensor, dimension: int) -> Tensor:
    """The derivative of A. The textbook ``1 - A^2 - (r - 1) A / kappa`` cancels to noise at large kappa."""
    series = _expansion(dimension, kappa.dtype)
    root, p = _arguments(kappa, series)
    correction = (1 - p.square()) * _horner(series.second, p) - _horner(series.first, p)
    variance = p / (series.order + root) + correction / root.square()
    resultant = _top_resultant(kappa, root, p, series)
    for twice_order in series.descent:
        denominator = _add_product(twice_order, kappa, resultant)
        variance = (twice_order - kappa.square() * variance) / denominator.square()
        resultant = kappa / denominator
    return variance


class _LogNormalizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kappa: Tensor, dimension: int) -> Tensor:
        ctx.save_for_backward(kappa)
        ctx.dimension = dimension
        series = _expansion(dimension, kappa.dtype)
        root, p = _arguments(kappa, series)
        total = (series.order + root).log_().mul_(series.order).add_(root.log(), alpha=0.5)
        total.sub_(_horner(series.value, p)).sub_((dimension - 1) / 2 * math.log(2 * math.pi))
        if series.descent:
            resultant = _top_resultant(kappa, root, p, series)
            for twice_order in series.descent:
                denominator = _add_product(twice_order, kappa, resultant)
                resultant = kappa / denominator
                total.sub_(denominator.log_())
        return total.sub_(root)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return -gradient * mean_resultant(ctx.saved_tensors[0], ctx.dimension), None


class _MeanResultant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kappa: Tensor, dimension: int) -> Tensor:
        ctx.save_for_backward(kappa)
        ctx.dimension = dimension
        series = _expansion(dimension, kappa.dtype)
        resultant = _top_resultant(kappa, *_arguments(kappa, series), series)
        for twice_order in series.descent:
            resultant = kappa / _add_product(twice_order, kappa, resultant)
        return resultant.clamp_(max=1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * _variance(ctx.saved_tensors[0], ctx.dimension), None


def _floating(value: Tensor | float) -> Tensor:
    tensor = torch.as_tensor(value)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def log_normalizer(concentration: Tensor | float, dimension: int) -> Tensor:
    """Return log C_r(kappa), where the density on the unit sphere is ``C_r(kappa) exp(kappa mu'x)``.

    Parameters
    ----------
    concentration : Tensor, any shape
        Non-negative (kappa).
    dimension : int
        The length of the unit vectors (r), at least 2.

    Returns
    -------
    Tensor
        Of the same shape, dtype and device. Its gradient is exactly ``-mean_resultant``.
    """
    return _LogNormalizer.apply(_floating(concentration), dimension)


def mean_resultant(concentration: Tensor | float, dimension: int) -> Tensor:
    """Return A_r(kappa), the expected cosine between a draw and its mean direction.

    Parameters
    ----------
    concentration : Tensor, any shape
        Non-negative (kappa).
    dimension : int
        The length of the unit vectors (r), at least 2.

    Returns
    -------
    Tensor
        In [0, 1], differentiable, of the same shape, dtype and device.
    """
    return _MeanResultant.apply(_floating(concentration), dimension)


def concentration_from_resultant(resultant: Tensor | float, dimension: int) -> Tensor:
    """Invert `mean_resultant`: the maximum-likelihood concentration for a given mean cosine.

    Parameters
    ----------
    resultant : Tensor, any shape
        Values of 0 or less give 0. Values at or near 1 give the maximum, 1e8.
    dimension : int
        The length of the unit vectors (r), at least 2.

    Returns
    -------
    Tensor
        Of the same shape, dtype and device. It carries no gradient.
    """
    resultant = _floating(resultant).detach()
    target = resultant.double().clamp(0, 1)
    # Banerjee's approximation is within 7%, so four Newton steps reach rounding error.
    kappa = (target * (dimension - target.square()) / (1 - target.square())).clamp(max=MAXIMUM_CONCENTRATION)
    for _ in range(4):
        step = (target - mean_resultant(kappa, dimension)) / _variance(kappa, dimension)
        kappa = (kappa + step).clamp(0, MAXIMUM_CONCENTRATION)
    return kappa.to(resultant.dtype)
