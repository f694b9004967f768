"""Sources in the coordinates of their own rows, which is quicker if there are fewer rows than columns.

Outside the span of its rows a source has no signal, and noise of one variance. So a spectrum that is found
within the spans is the whole spectrum.
"""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.distributions.factor import Memo
from smile_pyro.inference.start import spectral
from smile_pyro.models.observations import Observations, Source


class RowSpace:
    """The spans of the sources' rows.

    Attributes
    ----------
    data : Observations
        The same codes and products between rows, in as few columns as that takes.
    total : Tensor
        Their second moments.
    """

    def __init__(self, whole: Observations, total: Tensor) -> None:
        self._whole, self.data, self.total, self._basis = whole, whole, total, None
        width = sum(min(len(each.rows), each.width) for each in whole.sources.values())
        # The rank may be as high as the number of codes, and the spans must have room for it.
        if whole.blockwise or shards.size() > 1 or not max(whole.num_codes, 2) <= width < len(total):
            return
        bases = {
            name: torch.linalg.qr(each.vectors[: each.width].T)[0] for name, each in whole.sources.items()
        }
        sources = {
            name: Source(each.rows, each.vectors @ bases[name], each.mean @ bases[name])
            for name, each in whole.sources.items()
        }
        widths = [each.width for each in sources.values()]
        spans = dict(zip(sources, torch.arange(sum(widths), device=total.device).split(widths), strict=True))
        self.data = replace(whole, sources=sources, spans=spans, memo=Memo(), _stacked=Memo())
        self._basis = torch.block_diag(*bases.values())
        self.total = self._basis.T @ total @ self._basis

    def spectrum(self, within: Tensor, shrinkage: float, rank: int | None) -> spectral.Spectrum:
        """The spectrum of `data`, against the noise in its anchors' scatter `within` clusters."""
        noise = (1 - shrinkage) * within + self.data.isotropic(self._targets(within, shrinkage))
        return spectral.decompose(self.data, self.total, noise, rank)

    def widened(self, spectrum: spectral.Spectrum, within: Tensor, shrinkage: float) -> spectral.Spectrum:
        """The same spectrum in the sources' own columns."""
        if (basis := self._basis) is None:
            return spectrum
        targets = self._whole.isotropic(self._targets(within, shrinkage))
        noise = targets.addmm_(basis @ within, basis.T, alpha=1 - shrinkage)
        return spectral.Spectrum(self._whole, noise, spectrum.ratios, basis @ spectrum.axes)

    def _targets(self, within: Tensor, shrinkage: float) -> list[Tensor]:
        sources = self._whole.sources.items()
        return [spectral.shrunk(each, self.data.block(within, [name]), shrinkage) for name, each in sources]
