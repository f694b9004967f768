"""What the data say of each vector, as a Fisher-Bingham kernel: a message that has a precision for each axis.

Sources pin some directions down several times better than others. A von Mises-Fisher message cannot say so,
and a code then seems too sure of its cluster wherever a rival lies along a weak direction.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.factor import CorrelatedRows
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.density import Density, gradient_of
from smile_pyro.inference.directions import factor_sites, gaussian_directions, source_directions
from smile_pyro.inference.optimize import PROBE_ANGLE
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site

_NEWTON_STEPS = 8


class Quadratic(NamedTuple):
    """The log density ``linear_i'V - V' axes diag(precision_i) axes' V / 2`` of each code's vector.

    `linear` and `precision` have shape (codes, rank). The `axes` are those of the codes' mean curvature.
    """

    axes: Tensor
    linear: Tensor
    precision: Tensor

    @classmethod
    def of_sources(cls, posterior: Posterior) -> "Quadratic":
        """Match the sources' likelihood at the codes' directions, which no cluster has moved."""
        sites = posterior.trace(components=["sources"])
        return cls.of_gaussian_sources(posterior, sites) or cls.by_differences(posterior)

    @classmethod
    def of_gaussian_sources(cls, posterior: Posterior, traced: Mapping[str, Site]) -> "Quadratic | None":
        """The same in closed form. None if the sources are not Gaussian rows of a `FactorLikelihood`."""
        sites = factor_sites(traced)
        if sites is None or any(site["fn"].degrees_of_freedom for site in sites):
            return None
        parts = [(site["fn"].codes, *site["fn"].information(site["value"])) for site in sites]
        return cls._of_parts(posterior, parts)

    @classmethod
    def leave_one_out(cls, posterior: Posterior) -> "Quadratic | None":
        """The same with each code's rows read at the loadings that the other codes' vectors give.

        Loadings that were fitted to a code's rows have taken up some of their noise, and then confirm
        whatever vector the code had. None unless the loadings are free, and the noise is white and Gaussian.
        """
        traced, names = posterior.trace(components=["sources"]), posterior.data.sources
        sites, fixed = factor_sites(traced), posterior.held | posterior.specification.priors.keys()
        free = {name for name, site in traced.items() if isinstance(site["fn"], CorrelatedRows)} - fixed
        if not sites or any(f"loadings/{name}" not in free for name in names):
            return None
        if any(site["fn"].degrees_of_freedom or site["fn"].correlated for site in sites):
            return None
        parts = [(site["fn"].codes, *_leave_one_out(site["fn"], site["value"])) for site in sites]
        return cls._of_parts(posterior, parts)

    @classmethod
    def _of_parts(cls, posterior: Posterior, parts: Sequence[tuple[Tensor, Tensor, Tensor]]) -> "Quadratic":
        at = gaussian_directions(parts, posterior.data.num_codes)
        axes = _eigenvectors(shards.total(torch.stack([len(rows) * gram for rows, _, gram in parts]).sum(0)))
        slope, precision = at.new_zeros(2, *at.shape)
        for rows, cross, gram in parts:
            slope.index_add_(0, rows, cross - at[rows] @ gram)
            precision[rows] += (axes * (gram @ axes)).sum(0)
        slope, precision = (posterior.power("sources") * shards.total(each) for each in (slope, precision))
        return cls._through(axes, at, slope, precision)

    @classmethod
    def by_differences(cls, posterior: Posterior) -> "Quadratic":
        """The same for any sources, from two gradients for each axis.

        A heavy tail is convex, and a kernel that followed it would peak on the far side of the sphere. So
        each precision has a floor, which keeps the peak near the code's direction.
        """
        at, gradient = source_directions(posterior), _gradient_of_sources(posterior)
        slope = gradient(at)

        def bend(axis: Tensor) -> Tensor:
            return (slope - gradient(at + PROBE_ANGLE * axis)) / PROBE_ANGLE

        axes = _eigenvectors(torch.stack([bend(axis).sum(0) for axis in torch.eye(at.shape[1]).to(at)]))
        radial = (slope * at).sum(1, keepdim=True)  # on the sphere, this part of the slope is a precision
        precision = torch.stack([bend(axis) @ axis for axis in axes.T], 1) + radial
        tangent = slope - radial * at
        return cls._through(axes, at, tangent, precision.maximum(tangent.norm(dim=1, keepdim=True)))

    @classmethod
    def _through(cls, axes: Tensor, at: Tensor, slope: Tensor, precision: Tensor) -> "Quadratic":
        return cls(axes, slope + (precision * (at @ axes)) @ axes.T, precision)


def _leave_one_out(likelihood: FactorLikelihood, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`FactorLikelihood.information`, with each row's linear term at the loadings that the other rows give.

    The loadings W are a ridge regression of the rows x on the vectors v, which shrinks each axis by the share
    of it that is noise (Efron and Morris, 1972). With A the inverse of the penalised ``V'V``, and the
    leverage ``h = v'Av``, leaving a row out takes ``(x - Wv) v'A / (1 - h)`` off W. The Gram matrix is that
    of the whole W, which differs little if there are many more rows than axes.
    """
    vectors = likelihood.embeddings
    squares, axes = torch.linalg.eigh(shards.total(vectors.T @ vectors).double())
    whitening = (axes * squares.clamp(min=1e-6 * float(squares[-1])).rsqrt()).to(rows)
    whitened = vectors @ whitening
    loadings = shards.total(rows.T @ whitened)  # by least squares
    at_zero = FactorLikelihood(torch.zeros_like(whitened), loadings, likelihood.noise)
    cross, gram = at_zero.information(rows)
    over_noise, principal = torch.linalg.eigh(gram.double() / rows.shape[1])
    shrinkage = ((principal * (1 - 1 / over_noise.clamp(min=1))) @ principal.T).to(rows)
    shrunk, to_vectors = whitened @ shrinkage, shrinkage @ whitening.T
    leverage = (shrunk * whitened).sum(1).clamp(max=0.999)
    row_times_residual = at_zero.squared_distance(rows) - (cross * shrunk).sum(1)
    cross = cross - (row_times_residual / (1 - leverage))[:, None] * whitened
    return cross @ to_vectors, to_vectors.T @ gram @ to_vectors


def _eigenvectors(matrix: Tensor) -> Tensor:
    return torch.linalg.eigh((matrix + matrix.T).double())[1].to(matrix)


def _gradient_of_sources(posterior: Posterior) -> Callable[[Tensor], Tensor]:
    density = Density(posterior, ["sources"])

    def gradient(rows: Tensor) -> Tensor:
        leaf = rows.detach().requires_grad_()
        return gradient_of(density({"embeddings": leaf}), leaf)

    return gradient


class Evidence:
    """The kernel of the sources times the other likelihoods' messages, written around its mode on the sphere.

    Attributes
    ----------
    natural : Tensor, shape (codes, rank)
        The nearest von Mises-Fisher message: the mode times the `strength`, which is a mean precision.
    """

    def __init__(self, sources: Quadratic, messages: Tensor) -> None:
        self._axes, rank = sources.axes, len(sources.axes)
        linear = ((sources.linear + messages) @ self._axes).double()
        # On the sphere, a constant added to the precisions changes nothing. With the right one, the mode is
        # linear / precision. It is found as in a trust-region step (Moré and Sorensen, 1983).
        precision = sources.precision.double()
        precision = precision + (linear.abs().clamp(min=1e-9) - precision).amax(1, keepdim=True)
        for _ in range(_NEWTON_STEPS):
            squares = (linear / precision).square()
            total = squares.sum(1, keepdim=True)
            slope = (squares / precision).sum(1, keepdim=True).clamp(min=1e-30)
            precision = precision + (total.sqrt() - 1).relu() * total / slope
        self._mode, self._precision = unit(linear / precision).to(messages), precision.to(messages)
        across = (1 - self._mode.square()) / (rank - 1)  # each axis's share of the tangent space
        self.strength = (rank * (across * (self._precision / rank).log1p()).sum(1).expm1()).clamp(min=1e-9)
        self.natural = self.strength[:, None] * (self._mode @ self._axes.T)

    def cosines(self, tried: Pattern, centers: Tensor, pull: Tensor) -> Tensor:
        """For each code and cluster, the cosine at which the message `natural` would give the same odds.

        Each axis of the distance counts by its precision, once the clusters' typical `pull` is allowed for.
        """
        weights = (1 + pull / self.strength[:, None]) / (1 + pull / self._precision)
        turned, weighted = centers @ self._axes, weights * self._mode
        varying = tried.dot(torch.cat([weighted, -weights / 2], 1), torch.cat([turned, turned.square()], 1))
        constant = 1 - (weighted * self._mode).sum(1) / 2
        return (varying + constant.index_select(0, tried.rows)).clamp(-1, 1)

    def given(self, centers: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """Each vector's mode and width, given its own centre, of shape (codes, rank), and that one's pull."""
        weights = pull[:, None] / (self._precision + pull[:, None])
        mean = self._mode.lerp(centers @ self._axes, weights)
        return unit(mean @ self._axes.T), (self.strength + pull + len(self._axes)).rsqrt()
