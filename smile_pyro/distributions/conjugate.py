"""Closed forms for a vector that is von Mises-Fisher around a centre, and whose data say ``exp(h'V)``.

Given the centre, the vector's posterior is von Mises-Fisher with natural parameter ``h + kappa mu``. `h` is
called the message of the data, and its length their strength.
"""

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import log_normalizer, mean_resultant


def unit(rows: Tensor) -> Tensor:
    """Scale rows to unit length. A row of zeros becomes the first axis."""
    length = rows.norm(dim=-1, keepdim=True)
    if (length > 1e-18).all():
        return rows / length
    axis = torch.eye(1, rows.shape[-1], dtype=rows.dtype, device=rows.device)
    return torch.where(length > 1e-18, rows / length, axis)


def row_dots(first: Tensor, second: Tensor) -> Tensor:
    """``(first * second).sum(-1)``, without the table of products."""
    return (first[..., None, :] @ second[..., None])[..., 0, 0]


def best_rotation(rows: Tensor, target: Tensor) -> Tensor:
    """The orthogonal matrix that, from the right, brings `rows` closest to `target` (Procrustes)."""
    left, _, right = torch.linalg.svd((rows.T @ target).double())
    return (left @ right).to(rows)


def carried(rows: Tensor, start: Tensor, end: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
    """Move unit rows from around `start` to around `end`, and give the log Jacobian of each move.

    A row's stereographic distance from its `start` is multiplied by `stretch`, of shape (rows,). Then it
    makes the smallest rotation from there to `end`. The way back undoes both.
    """
    cosine, stretch = (rows * start).sum(-1, keepdim=True), stretch[:, None]
    near, far = 1 + cosine, stretch.square() * (1 - cosine)
    factor, halfway = 2 * stretch / (near + far), unit(start + end)
    aside = factor * (rows - cosine * start)
    aside = aside - 2 * (aside * halfway).sum(-1, keepdim=True) * halfway
    return unit(aside + (near - far) / (near + far) * end), (rows.shape[-1] - 1) * factor[:, 0].log()


def length_of_sum(first: Tensor, second: Tensor, cosine: Tensor) -> Tensor:
    """The length of the sum of two vectors, from their lengths and their cosine."""
    return (first.square() + second.square() + 2 * first * second * cosine).clamp(min=1e-12).sqrt()


def log_marginal(strength: Tensor, concentration: Tensor, cosine: Tensor, rank: int) -> Tensor:
    """``log E exp(h'V)`` for a vector around a centre that has this cosine with h."""
    posterior = length_of_sum(strength, concentration, cosine)
    return log_normalizer(concentration, rank) - log_normalizer(posterior, rank)


def log_overlap(first: Tensor, second: Tensor, cosine: Tensor, rank: int) -> Tensor:
    """The log integral of the product of two von Mises-Fisher kernels that peak at 1, up to a constant.

    The Bessel ratio is replaced by a bound of Amos (1974). That is close, and needs few passes over a table.
    """
    below, above, total = (rank - 1) / 2, (rank + 1) / 2, first + second
    excess = above**2 - 2 * first * second * (1 - cosine)
    root = (total.square() + excess).clamp(min=above**2).sqrt()
    return excess / (root + total) - below * (root + below).log()


def gain(concentration: Tensor, strength: Tensor, rank: int) -> Tensor:
    """With its vector integrated out, a member's data say about ``exp(gain * h'mu)`` of its centre."""
    cosine = mean_resultant(concentration, rank) * mean_resultant(strength, rank)
    length = length_of_sum(concentration, strength, cosine)
    return concentration * mean_resultant(length, rank) / length


def convolved(concentration: Tensor, certainty: Tensor, rank: int) -> Tensor:
    """The concentration of a vector around the mean of a centre whose own concentration is `certainty`.

    The vector is close to von Mises-Fisher, and its mean cosine is the product of the two.
    """
    tight = mean_resultant(concentration, rank)
    loose = approximate_concentration(tight * mean_resultant(certainty, rank), rank)
    return concentration * loose / approximate_concentration(tight, rank)


def approximate_concentration(resultant: Tensor, rank: int) -> Tensor:
    """The concentration that has this mean cosine, by the formula of Banerjee and others (2005)."""
    square = resultant.square()
    return (resultant * (rank - square) / (1 - square).clamp(min=1e-12)).clamp(min=1e-12)
