"""The von Mises-Fisher normaliser and its derivatives, in any dimension.

With ``order = dimension / 2 - 1`` and ``root = sqrt(order^2 + kappa^2)``, Debye's expansion reads

    log(I_order(kappa) / kappa^order) = root - order log(order + root) - log(2 pi root) / 2 + log U(p),

where ``U`` is a polynomial in ``p = order / root``. It holds uniformly in kappa once the order is large
enough. Smaller orders are reached by the downward recurrence, which is stable. One formula therefore serves
every concentration, zero included, and nothing can jump.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from smile_pyro.errors import InputError

__all__ = ["concentration_from_resultant", "log_normalizer", "mean_resultant"]

MAXIMUM_CONCENTRATION = 1e8
_SMALL, _IN_CACHE = 20_000, 2**16  # elements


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


def _light(kappa: Tensor) -> Any:
    """A small tensor as NumPy, whose calls cost a fraction of torch's. The formulas take either."""
    plain = type(kappa) is Tensor and kappa.is_cpu and kappa.dtype in (torch.float32, torch.float64)
    small = plain and kappa.numel() <= _SMALL and not (kappa.requires_grad and torch.is_grad_enabled())
    return kappa.detach().numpy()[()] if small else kappa


def _like(value: Any, kappa: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=kappa.dtype)


def _log(value: Any) -> Any:
    return value.log() if isinstance(value, Tensor) else np.log(value)


def _add_product(constant: float, left: Any, right: Any) -> Any:
    """Return ``constant + left * right``, in one pass over a tensor."""
    if isinstance(left, Tensor):
        return torch.addcmul(left.new_full((), constant), left, right)
    return constant + left * right


def _horner(coefficients: tuple[float, ...], p: Any) -> Any:
    total = p.new_full((), coefficients[0]) if isinstance(p, Tensor) else coefficients[0]
    for coefficient in coefficients[1:]:
        total = _add_product(coefficient, total, p)
    return total


def _arguments(kappa: Any, series: _Expansion) -> tuple[Any, Any]:
    root = _add_product(series.order**2, kappa, kappa) ** 0.5
    return root, series.order / root


def _top_resultant(kappa: Any, root: Any, p: Any, series: _Expansion) -> Any:
    """The mean resultant at the order of the expansion, before any recurrence."""
    return kappa / (series.order + root) - kappa * _horner(series.first, p) / root**2


@np.errstate(all="ignore")
def cosine_variance(concentration: Tensor, dimension: int) -> Tensor:
    """The variance of the cosine between a draw and its mean direction, which is the derivative of A.

    The textbook ``1 - A^2 - (r - 1) A / kappa`` cancels to noise at large kappa.
    """
    series, kappa = _expansion(dimension, concentration.dtype), _light(concentration)
    root, p = _arguments(kappa, series)
    correction = (1 - p**2) * _horner(series.second, p) - _horner(series.first, p)
    variance = p / (series.order + root) + correction / root**2
    resultant = _top_resultant(kappa, root, p, series)
    for twice_order in series.descent:
        denominator = _add_product(twice_order, kappa, resultant)
        variance = (twice_order - kappa**2 * variance) / denominator**2
        resultant = kappa / denominator
    return _like(variance, concentration)


@np.errstate(all="ignore")
def _log_normalizer(concentration: Tensor, dimension: int) -> Tensor:
    series, kappa = _expansion(dimension, concentration.dtype), _light(concentration)
    root, p = _arguments(kappa, series)
    top, product = series.order + root, 1.0
    if series.descent:  # one logarithm serves all the steps, each scaled so that the product stays in range
        resultant, scale = _top_resultant(kappa, root, p, series), 1 / top
        for twice_order in series.descent:
            denominator = _add_product(twice_order, kappa, resultant)
            resultant, product = kappa / denominator, denominator * scale * product
    total = (series.order - len(series.descent)) * _log(top) + _log(root**0.5 / product)
    total -= _horner(series.value, p)
    total -= (dimension - 1) / 2 * math.log(2 * math.pi)
    return _like(total - root, concentration)


@np.errstate(all="ignore")
def _mean_resultant(concentration: Tensor, dimension: int) -> Tensor:
    series, kappa = _expansion(dimension, concentration.dtype), _light(concentration)
    resultant = _top_resultant(kappa, *_arguments(kappa, series), series)
    for twice_order in series.descent:
        resultant = kappa / _add_product(twice_order, kappa, resultant)
    return _like(resultant, concentration).clamp_(max=1)


def _in_pieces(formula: Callable[[Tensor, int], Tensor], concentration: Tensor, dimension: int) -> Tensor:
    """A formula makes dozens of passes over its argument, which a CPU should find in its cache."""
    if concentration.numel() <= 2 * _IN_CACHE or not concentration.is_cpu:
        return formula(concentration, dimension)
    pieces = [formula(each, dimension) for each in concentration.flatten().split(_IN_CACHE)]
    return torch.cat(pieces).view(concentration.shape)


class _LogNormalizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, concentration: Tensor, dimension: int) -> Tensor:
        ctx.save_for_backward(concentration)
        ctx.dimension = dimension
        return _in_pieces(_log_normalizer, concentration, dimension)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return -gradient * mean_resultant(ctx.saved_tensors[0], ctx.dimension), None


class _MeanResultant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, concentration: Tensor, dimension: int) -> Tensor:
        ctx.save_for_backward(concentration)
        ctx.dimension = dimension
        return _in_pieces(_mean_resultant, concentration, dimension)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * cosine_variance(ctx.saved_tensors[0], ctx.dimension), None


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
        step = (target - mean_resultant(kappa, dimension)) / cosine_variance(kappa, dimension)
        kappa = (kappa + step).clamp(0, MAXIMUM_CONCENTRATION)
    return kappa.to(resultant.dtype)
