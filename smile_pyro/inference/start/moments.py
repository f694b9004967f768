"""The sources' second moments, in a form that is quick to decompose against one noise after another.

Two reductions make it so. A source with fewer rows than columns is written in a basis of its own rows:
outside their span it has no signal, and noise of one variance. And the moments are cut to their leading
principal components, which do not depend on the noise.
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

_COMPONENTS_PER_AXIS = 3


class Moments:
    """The second moments of `data`, for spectra of `rank` axes: by default, of the most that are chosen."""

    def __init__(self, data: Observations, rank: int | None = None) -> None:
        self.data, self._rank = data, rank or MOST_AXES
        self._most_components = min(max(data.num_codes, 2), _COMPONENTS_PER_AXIS * max(self._rank, MOST_AXES))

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
        """The leading principal components of `narrow`, with each source's entries at unit variance.

        Returns their variances, and axes such that ``axes @ diag(variances) @ axes.T`` is about the moments.
        """
        spans = self.narrow.spans
        scales = torch.cat([each.scale.expand(len(spans[name])) for name, each in self.data.sources.items()])
        variances, axes = torch.linalg.eigh(self._narrow_total / scales.outer(scales))
        return variances[-self._most_components :], scales[:, None] * axes[:, -self._most_components :]

    @property
    def variances(self) -> Tensor:
        """The leading eigenvalues, with each source's entries at unit variance."""
        if not self.data.blockwise:
            return self._components[0]
        noise = self.data.isotropic(each.scale.square() for each in self.data.sources.values())
        return spectral.leading_axes(self.data, noise, MOST_AXES).ratios

    def spectrum(self, noise: Tensor) -> Spectrum:
        """The spectrum of `data` against a noise covariance."""
        return self.widened(self.narrow_spectrum(self._narrowed(noise)), noise)

    def narrow_spectrum(self, noise: Tensor) -> Spectrum:
        """The spectrum of `narrow` against a covariance of its own columns."""
        if self.data.blockwise:
            return spectral.leading_axes(self.data, noise, self._rank)
        factor, most_axes = torch.linalg.cholesky(noise), max(self._rank, MOST_AXES)
        # Columns that are orthonormal in the metric of the noise make it an ordinary eigenproblem.
        if len(noise) <= self._most_components:
            half = torch.linalg.solve_triangular(factor, self._narrow_total, upper=False)
            columns, moments = factor, torch.linalg.solve_triangular(factor, half.T, upper=False)
        else:
            variances, axes = self._components
            whitened = torch.linalg.solve_triangular(factor, axes, upper=False)
            root = torch.linalg.cholesky(whitened.T @ whitened)
            columns = torch.linalg.solve_triangular(root.T, axes, upper=True, left=False)
            moments = root.T * variances @ root
        ratios, turn = torch.linalg.eigh(moments)
        return Spectrum(self.narrow, noise, ratios.flip(0), columns @ turn[:, -most_axes:].flip(1))

    def widened(self, spectrum: Spectrum, noise: Tensor) -> Spectrum:
        """A spectrum of `narrow` in the sources' own columns, in which its noise is `noise`."""
        axes = spectrum.axes if self._basis is None else self._basis @ spectrum.axes
        return Spectrum(self.data, noise, spectrum.ratios, axes)
