"""The sources' second moments, and their spectrum against a noise covariance.

A source with fewer rows than columns is written in a basis of its own rows, which is quicker. Outside their
span it has no signal, and noise of one variance, so that loses nothing.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.distributions.factor import Memo
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.spectral import MOST_AXES, Spectrum
from smile_pyro.models.observations import Observations, Source


class Moments:
    """The second moments of `data`. A spectrum has at least `rank` axes, by default `MOST_AXES`."""

    def __init__(self, data: Observations, rank: int | None = None) -> None:
        self.data, self._rank = data, rank or MOST_AXES
        self._axes = max(self._rank, MOST_AXES)

    @cached_property
    def total(self) -> Tensor:
        """The second moments of all the sources' columns."""
        return spectral.total_covariance(self.data)

    @cached_property
    def _basis(self) -> Tensor | None:
        """Orthonormal columns that span each source's rows, or None if they would save nothing."""
        data = self.data
        width = sum(min(len(each.rows), each.width) for each in data.sources.values())
        # The rank may be as high as the number of codes, and the spans must have room for it.
        if data.blockwise or shards.size() > 1 or not max(data.num_codes, 2) <= width < len(self.total):
            return None
        bases = [torch.linalg.qr(each.vectors[: each.width].T)[0] for each in data.sources.values()]
        return torch.block_diag(*bases)

    @cached_property
    def narrow(self) -> Observations:
        """The same codes and the same products between rows, in as few columns as that takes."""
        if (basis := self._basis) is None:
            return self.data
        widths = [min(len(each.rows), each.width) for each in self.data.sources.values()]
        columns = torch.arange(sum(widths), device=basis.device).split(widths)
        spans, sources = dict(zip(self.data.sources, columns, strict=True)), {}
        for name, each in self.data.sources.items():
            own = basis[self.data.spans[name]][:, spans[name]]
            sources[name] = Source(each.rows, each.vectors @ own, each.mean @ own)
        return replace(self.data, sources=sources, spans=spans, memo=Memo(), _stacked=Memo())

    def _narrowed(self, covariance: Tensor) -> Tensor:
        return covariance if self._basis is None else self._basis.T @ covariance @ self._basis

    @cached_property
    def _narrow_total(self) -> Tensor:
        return self._narrowed(self.total)

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor]:
        """The principal components of `narrow`, with each source's entries at unit variance.

        Returns their variances, largest first, and axes such that the moments are
        ``axes @ diag(variances) @ axes.T``.
        """
        spans = self.narrow.spans
        scales = torch.cat([each.scale.expand(len(spans[name])) for name, each in self.data.sources.items()])
        variances, axes = torch.linalg.eigh(self._narrow_total / scales.outer(scales))
        return variances.flip(0), scales[:, None] * axes.flip(1)

    @property
    def variances(self) -> Tensor:
        """The leading eigenvalues, largest first, with each source's entries at unit variance."""
        if not self.data.blockwise:
            return self._components[0]
        return self._at_unit_variance.ratios

    @cached_property
    def _at_unit_variance(self) -> Spectrum:
        return spectral.leading_axes(self.data, self._whole_variances(), MOST_AXES)

    def _whole_variances(self) -> Tensor:
        return self.data.isotropic(each.scale.square() for each in self.data.sources.values())

    def spectrum(self, noise: Tensor) -> Spectrum:
        """The spectrum of `data` against a noise covariance."""
        if self.data.blockwise:
            # With no anchors to measure a noise on, choosing the rank has found this very spectrum.
            if self._rank == MOST_AXES and noise.equal(self._whole_variances()):
                return self._at_unit_variance
            return spectral.leading_axes(self.data, noise, self._rank)
        factor = torch.linalg.cholesky(self._narrowed(noise))
        half = torch.linalg.solve_triangular(factor, self._narrow_total, upper=False)
        ratios, turn = torch.linalg.eigh(torch.linalg.solve_triangular(factor, half.T, upper=False))
        return Spectrum(self.data, noise, ratios.flip(0), self.widened(factor @ self._leading(turn)))

    def quick_spectrum(self, within: Tensor, shrinkage: float) -> Spectrum:
        """The spectrum of `narrow` against its anchors' scatter `within` clusters, once that is shrunk.

        It is for trying many noises in turn, and leaves out the principal components that vary less than the
        noise does in any direction. Those cannot hold a signal, and add less than 1 to any ratio.
        """
        sources, narrow = self.data.sources, self.narrow
        floors = [spectral.shrunk(sources[name], narrow.block(within, [name]), shrinkage) for name in sources]
        noise = narrow.isotropic(floors).add_(within, alpha=1 - shrinkage)
        if narrow.blockwise:
            return spectral.leading_axes(narrow, noise, self._rank)
        variances, axes = self._components
        floor = min(
            each / source.scale.square() for each, source in zip(floors, sources.values(), strict=True)
        )
        count = max(int((variances > floor).sum()), min(self._axes, max(narrow.num_codes, 2)))
        variances, axes = variances[:count], axes[:, :count]
        # The whitened axes are Q R. In the basis Q, the whitened moments are R diag(variances) R'.
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(noise), axes, upper=False)
        triangle = torch.linalg.qr(whitened, mode="r")[1]
        ratios, turn = torch.linalg.eigh(triangle * variances @ triangle.T)
        combinations = torch.linalg.solve_triangular(triangle, self._leading(turn), upper=True)
        return Spectrum(narrow, noise, ratios.flip(0), axes @ combinations)

    def _leading(self, eigenvectors: Tensor) -> Tensor:
        return eigenvectors[:, -self._axes :].flip(1)

    def widened(self, axes: Tensor) -> Tensor:
        """Some axes of `narrow` in the sources' own columns."""
        return axes if self._basis is None else self._basis @ axes
