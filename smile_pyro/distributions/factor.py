"""The factor model's likelihood, computed without forming the codes x width matrix of means."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from pyro.distributions import Chi2, TorchDistribution, constraints
from torch import Tensor

from smile_pyro.distributions.conjugate import row_dots
from smile_pyro.distributions.particles import FixedBatch, particle_shape, without_plate
from smile_pyro.distributions.sparse import blocks

T = TypeVar("T")


class Memo:
    """Remembers results for as long as their inputs are the very same tensors, and need no gradient.

    It keeps the last two results of each key, since a fit goes back and forth between two draws.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, list[tuple[tuple[Tensor, ...], Any]]] = {}

    def get(self, key: Hashable, compute: Callable[..., T], *inputs: Tensor) -> T:
        """Return ``compute(*inputs)``."""
        if any(tensor.requires_grad for tensor in inputs):
            self.forget(key)  # the inputs are being fitted, so the old ones will seldom come back
            return compute(*inputs)
        kept = self._kept.setdefault(key, [])
        for number in range(len(kept)):  # a loop over the results would keep one alive below
            if all(a is b for a, b in zip(kept[number][0], inputs, strict=True)):
                return kept[number][1]
        del kept[:-1]  # first, as a result may be large
        kept.append((inputs, result := compute(*inputs)))
        return result

    def forget(self, key: Hashable) -> None:
        """Drop what is kept under a key."""
        self._kept.pop(key, None)


class FactorLikelihood(FixedBatch):
    """Rows ``loadings @ embedding + noise``, with Gaussian or Student-t noise.

    Parameters
    ----------
    embeddings : Tensor, shape (rows, rank)
        V.
    loadings : Tensor, shape (width, rank)
        W.
    noise : Tensor, shape () or (width, width)
        A standard deviation (sigma), or the lower Cholesky factor of a covariance.
    degrees_of_freedom : float, optional
        Makes each row multivariate Student-t, so that a row far from its mean counts for less.
    memo : Memo, optional
        Keeps the products of the data with parameters that are held fixed.
    codes : LongTensor, shape (rows,), optional
        The code of each row. With it, a fit can find where a code's rows point in closed form.

    Notes
    -----
    With particles, `embeddings` has shape (..., rows, rank). `loadings` and `noise` have the leading
    dimensions ``(..., 1)`` that Pyro gives a site outside the plates.
    """

    support = constraints.real_vector

    def __init__(
        self,
        embeddings: Tensor,
        loadings: Tensor,
        noise: Tensor,
        degrees_of_freedom: float | None = None,
        memo: Memo | None = None,
        *,
        codes: Tensor | None = None,
    ) -> None:
        width = loadings.shape[-2]
        self.correlated = noise.shape[-2:] == (width, width) and (width > 1 or noise.dim() == 2)
        self.embeddings, self.loadings = embeddings, without_plate(loadings, 2)
        self.noise = without_plate(noise, 2) if self.correlated else noise
        self.degrees_of_freedom, self._memo = degrees_of_freedom, memo or Memo()
        self.codes = codes
        particles = particle_shape(
            embeddings.shape[:-2], self.loadings.shape[:-2], self.noise.shape[: -2 if self.correlated else -1]
        )
        super().__init__(particles + embeddings.shape[-2:-1], torch.Size([width]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        """The expected rows; shape (..., rows, width)."""
        return (self.embeddings @ self.loadings.mT).expand(self.shape())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw rows of shape ``sample_shape + batch_shape + (width,)``."""
        noise = self.loadings.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        if self.degrees_of_freedom is not None:
            spread = Chi2(noise.new_tensor(self.degrees_of_freedom)).sample(noise.shape[:-1])
            noise = noise * (self.degrees_of_freedom / spread).sqrt().unsqueeze(-1)
        return (
            self.mean + (noise @ self.noise.mT if self.correlated else noise * self.noise[..., None])
        ).detach()

    def information(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """``U inv(covariance) W``, shape (rows, rank), and ``W' inv(covariance) W``, shape (rank, rank)."""
        cross, gram = self._products(value)
        if self.correlated:
            return cross, gram
        variance = self.noise.square()[..., None]
        return cross / variance, gram / variance

    def weights(self, value: Tensor, embeddings: Tensor) -> Tensor:
        """How much each row counts at these vectors: 1, or less for a Student-t row far from its mean."""
        if (freedom := self.degrees_of_freedom) is None:
            return value.new_ones(len(value))
        return (freedom + self.event_shape[0]) / (
            freedom + self.at(embeddings).squared_distance(value).relu()
        )

    def at(self, embeddings: Tensor) -> "FactorLikelihood":
        """The same likelihood at other vectors, of the same shape."""
        moved = copy.copy(self)
        moved.embeddings = embeddings
        return moved

    def _products(self, value: Tensor) -> tuple[Tensor, Tensor]:
        full = [self.noise] if self.correlated else []

        def products(value: Tensor, loadings: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
            weighted = solve_by_factor(self.noise, loadings) if full else loadings
            return value @ weighted, loadings.mT @ weighted

        return self._memo.get("products", products, value, self.loadings, *full)

    def squared_distance(self, value: Tensor) -> Tensor:
        """The squared Mahalanobis distance of each row from its mean."""
        full, (cross, gram) = [self.noise] if self.correlated else [], self._products(value)
        norms, rows = self._memo.get("norms", _squared_norms, value, *full), self.embeddings
        if rows.dim() == cross.dim() == 2:
            distance = norms + _Quadratic.apply(rows, gram, cross)
        else:
            distance = norms + ((rows @ gram - 2 * cross) * rows).sum(-1)
        return self._per_particle(distance if full else distance / self.noise.square())

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each row of a (..., rows, width) table."""
        distance, width, freedom = self.squared_distance(value), self.event_shape[0], self.degrees_of_freedom
        if self.correlated:
            log_scale = self.noise.diagonal(0, -2, -1).log().sum(-1, keepdim=True)
        else:
            log_scale = width * self.noise.log()
        if freedom is None:
            return torch.add(-width / 2 * math.log(2 * math.pi) - log_scale, distance, alpha=-0.5)
        constant = math.lgamma((freedom + width) / 2) - math.lgamma(freedom / 2)
        constant -= width / 2 * math.log(freedom * math.pi)
        return constant - log_scale - (freedom + width) / 2 * (distance.clamp(min=0) / freedom).log1p()


def solve_by_factor(factor: Tensor, columns: Tensor) -> Tensor:
    """``inv(factor @ factor.T) @ columns``. `torch.cholesky_solve` would first copy the factor."""
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def _squared_norms(value: Tensor, factor: Tensor | None = None) -> Tensor:
    def whiten(rows: Tensor) -> Tensor:
        return (
            rows if factor is None else torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
        )

    parts = blocks(max(value.shape[-2], 1), value.shape[-1])
    return torch.cat([whiten(value[..., part, :]).square().sum(-1) for part in parts], -1)


class _Quadratic(torch.autograd.Function):
    """``x'Gx - 2 x'c`` for each row, with G symmetric. The backward pass reuses the forward product."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, gram: Tensor, cross: Tensor) -> Tensor:
        half_slope = torch.addmm(cross, rows, gram, beta=-1)
        ctx.save_for_backward(rows, half_slope)
        return row_dots(half_slope, rows) - row_dots(cross, rows)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (rows, half_slope), needs, column = ctx.saved_tensors, ctx.needs_input_grad, gradient[:, None]
        by_rows = half_slope * (2 * column) if needs[0] else None
        if not (needs[1] or needs[2]):
            return by_rows, None, None
        by_cross = rows * (-2 * column)
        return by_rows, rows.T @ by_cross / -2, by_cross


class CorrelatedRows(TorchDistribution):
    """A matrix whose rows are independent and normal, with mean 0 and covariance ``root @ root.T``.

    Parameters
    ----------
    root : Tensor, shape (..., columns, columns)
        Lower triangular.
    rows : int
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)

    def __init__(self, root: Tensor, rows: int) -> None:
        self.root = root
        super().__init__(root.shape[:-2], torch.Size([rows, root.shape[-1]]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "CorrelatedRows":
        """Return a batch of such matrices."""
        return CorrelatedRows(self.root.expand(*batch_shape, -1, -1), self.event_shape[0])

    @property
    def mean(self) -> Tensor:
        """Zeros."""
        return self.root.new_zeros(self.shape())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw matrices."""
        return self.root.new_empty(self.shape(torch.Size(sample_shape))).normal_() @ self.root.detach().mT

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each matrix."""
        whitened = torch.linalg.solve_triangular(self.root.mT, value, upper=True, left=False)
        log_scale = self.root.diagonal(0, -2, -1).log().sum(-1) + self.root.shape[-1] / 2 * math.log(
            2 * math.pi
        )
        return -0.5 * whitened.square().sum((-2, -1)) - self.event_shape[0] * log_scale
