"""Two points that stand for a von Mises-Fisher distribution in an expectation."""

from typing import Any

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import cosine_variance, log_normalizer, mean_resultant
from smile_pyro.distributions.conjugate import row_dots


def sigma_point(natural: Tensor, noise: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """A unit vector at the mean cosine from each von Mises-Fisher's mode, and the sum of their entropies.

    It lies off the mode in the direction of ``sign * noise``. The points for the signs 1 and -1 together have
    the distribution's mean and total variance. Both results can be differentiated once, in `natural`.

    Parameters
    ----------
    natural, noise : Tensor, shape (..., rank)
        The natural parameters, and random unit vectors.
    """
    return _SigmaPoint.apply(natural, noise, sign)


class _SigmaPoint(torch.autograd.Function):
    """``point = resultant * mode + aside * (noise - along * mode)``, where ``along = mode'noise``.

    The part in brackets is tangent to the mode, and has the squared length `tangent`. The weight `aside`
    brings that to `spread`, which is what the point lacks of unit length.

    Autograd would fill eight tables the size of `natural` for the gradient. Written out, it takes one.
    """

    @staticmethod
    def forward(ctx: Any, natural: Tensor, noise: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        rank, length = natural.shape[-1], natural.norm(dim=-1).double().clamp(min=1e-9)
        resultant, along = mean_resultant(length, rank), row_dots(natural, noise) / length
        spread, tangent = (1 - resultant.square()).clamp(min=1e-12), (1 - along.square()).clamp(min=1e-4)
        aside = sign * (spread / tangent).sqrt()
        ctx.save_for_backward(natural, noise, length, resultant, along, spread, tangent, aside)
        point = _combined(((resultant - aside * along) / length, natural), (aside, noise))
        return point, -(log_normalizer(length, rank) + length * resultant).sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_point: Tensor, by_entropy: Tensor) -> tuple[Tensor, None, None]:
        """``by_x`` is the derivative of the objective by x."""
        natural, noise, length, resultant, along, spread, tangent, aside = ctx.saved_tensors
        towards_mode = row_dots(by_point, natural) / length
        by_aside = row_dots(by_point, noise) - along * towards_mode
        by_resultant = towards_mode - by_aside * aside * resultant / spread
        by_length = (by_resultant - by_entropy * length) * cosine_variance(length, natural.shape[-1])
        by_along = aside * (by_aside * along / tangent * (tangent > 1e-4) - towards_mode)
        # The derivative by the mode is weight * by_point + by_along * noise. Only its tangent part counts.
        weight = resultant - aside * along
        radial = by_length - (weight * towards_mode + by_along * along) / length
        terms = (weight / length, by_point), (by_along / length, noise), (radial / length, natural)
        return _combined(*terms), None, None


def _combined(*terms: tuple[Tensor, Tensor]) -> Tensor:
    """The sum of some tables, each with a weight for every row."""
    (weights, rows), *others = terms
    total = weights.to(rows)[..., None] * rows
    for weights, rows in others:
        total.addcmul_(weights.to(rows)[..., None], rows)
    return total
