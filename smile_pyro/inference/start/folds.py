"""Folds of the anchors, each with a space that was estimated without it.

A fold keeps some single anchors and some whole clusters out of the noise estimate. A single anchor is then
mapped against all the other anchors, and a code of a hidden cluster against all the other clusters.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.inference.start.moments import Moments
from smile_pyro.inference.start.spectral import (
    Spectrum,
    enough_anchors,
    noise_covariance,
    project,
    within_covariance,
)
from smile_pyro.models import Observations

LEAST_HELD_OUT = 20  # anchors that share a cluster, below which rules stand in for held-out scores
_FOLDS, _SHRINKAGE_FOLDS, _FOLD_SIZE, _ENOUGH = 7, 2, 1000, 2000
_RIVALS = 16
_SHRINKAGES = (1.0, 0.6, 0.3, 0.1)


class Folds:
    """The folds. They go by the names of the codes, so neither row order nor the seed changes them.

    Attributes
    ----------
    moments : Moments
        Of all the codes. Only the noise differs between folds.
    single, hidden : list of LongTensor
        By fold, the positions of its anchors that share a cluster, and of the anchors of its hidden clusters.
    """

    def __init__(self, data: Observations, rank: int | None = None) -> None:
        self.data, self.moments = data, Moments(data, rank)
        anchor, by_name = data.prior.anchor, data.name_order.argsort()
        codes = by_name[anchor[by_name] >= 0]
        shared = data.prior.anchor_counts[anchor[codes]] > 1
        generator, count = torch.Generator().manual_seed(0), max(_FOLDS, len(codes) // _FOLD_SIZE)
        single, whole = (
            torch.randperm(size, generator=generator).to(anchor.device) % count
            for size in (data.num_codes, data.prior.num_anchored)
        )
        single = single[data.name_order[codes]]  # dealt among all the codes, so a new anchor moves no other
        used = range(min(count, len(codes), -(-_ENOUGH * count // max(len(codes), 1))))
        self.single = [codes[(single == fold) & shared] for fold in used]
        self.hidden = [codes[whole[anchor[codes]] == fold] for fold in used]
        # Against a vocabulary, candidates are judged by their names, and the space needs no tuning.
        self.enough = int(shared.sum()) >= LEAST_HELD_OUT and data.dataset.vocabulary is None
        self._plenty, self._size = int(shared.sum()) >= 10 * LEAST_HELD_OUT, math.ceil(len(codes) / count)
        self._within: dict[int, Tensor] = {}
        self._spectra: dict[tuple[int, float], Spectrum] = {}

    def spectrum(self, fold: int, shrinkage: float) -> Spectrum:
        """The spectrum without a fold."""
        spectrum = self._narrow_spectrum(fold, shrinkage)
        if self.moments.narrow is self.data:
            return spectrum
        noise = noise_covariance(
            self.data, within_covariance(self.data, self._anchors_without(fold)), shrinkage
        )
        return Spectrum(self.data, noise, spectrum.ratios, self.moments.widened(spectrum.axes))

    def _narrow_spectrum(self, fold: int, shrinkage: float) -> Spectrum:
        """The same in the columns of `Moments.narrow`."""
        fold = 0 if shrinkage == 1 else fold  # the noise is then one variance per source, alike in every fold
        if fold not in self._within:
            self._within[fold] = within_covariance(self.moments.narrow, self._anchors_without(fold))
        if (fold, shrinkage) not in self._spectra:
            self._spectra[fold, shrinkage] = self.moments.quick_spectrum(self._within[fold], shrinkage)
        return self._spectra[fold, shrinkage]

    def _anchors_without(self, fold: int) -> Tensor:
        return self.data.prior.anchor.index_fill(0, torch.cat([self.single[fold], self.hidden[fold]]), -1)

    def losses(self, shrinkage: float, ranks: Sequence[int], folds: int | None = None) -> Tensor:
        """The log loss of mapping by the nearest centre; shape (ranks, held-out anchors)."""
        prior, margins = self.data.prior, []
        for fold, held in enumerate(self.single[: folds or math.ceil(_FOLD_SIZE / self._size)]):
            spectrum = self._narrow_spectrum(fold, shrinkage)
            kept = enough_anchors(prior.anchor) | torch.isin(prior.anchor, prior.anchor[held])
            evidence = project(spectrum.data, spectrum.axes[:, : max(ranks)], spectrum.noise, kept)
            clusters, labels = prior.anchor[kept].unique(return_inverse=True)
            among = labels, prior.cluster_category[clusters], (kept.cumsum(0) - 1)[held]
            margins.append(torch.stack([_margins(unit(evidence[:, :rank]), *among) for rank in ranks]))
        return torch.stack([_best_loss(each) for each in torch.cat(margins, 1)])

    def best_shrinkage(self, ranks: Sequence[int], flat_noise: bool) -> float:
        """Walk to the lowest loss from the likelier end: the most shrinkage if the noise looks flat.

        Each candidate costs an eigendecomposition per fold, so with plenty of anchors few folds are used.
        """
        folds = min(_SHRINKAGE_FOLDS, math.ceil(_FOLD_SIZE / 2 / self._size)) if self._plenty else None
        best, lowest = 1.0, math.inf
        for shrinkage in sorted(_SHRINKAGES, reverse=flat_noise):  # the loss has one minimum
            if (loss := float(self.losses(shrinkage, ranks[::-4], folds).mean(1).min())) >= lowest:
                break
            best, lowest = shrinkage, loss
        self._spectra = {key: kept for key, kept in self._spectra.items() if key[1] in (best, 1)}
        return best


def within_noise(losses: Tensor, best: Tensor, errors: float = 1.0) -> Tensor:
    """Whether each row of `losses` is no worse than `best`, within some standard errors."""
    excess = losses - best
    return excess.mean(-1) <= errors * excess.std(-1) / excess.shape[-1] ** 0.5


def _margins(directions: Tensor, labels: Tensor, category: Tensor, held: Tensor) -> Tensor:
    """The `held` anchors' cosines to the nearest rival centres, less that to their own cluster's others.

    `directions` and `labels` have a row for each anchor, and `category` one for each cluster.
    """
    own, queries = labels[held], directions[held]
    sums = queries.new_zeros(len(category), queries.shape[1]).index_add_(0, labels, directions)
    apart = own, torch.arange(len(sums), device=own.device)
    rivals = nearest(queries, unit(sums), min(_RIVALS, len(sums)), category[own], category, apart)[0]
    return rivals - (queries * unit(sums[own] - queries)).sum(1, keepdim=True)


def _best_loss(margins: Tensor) -> Tensor:
    """Each anchor's log loss at the sharpness with the lowest mean."""
    grid = torch.logspace(0, 3, 31, dtype=margins.dtype, device=margins.device)
    losses = torch.nn.functional.softplus((grid[:, None, None] * margins).logsumexp(2)).clamp(max=10)
    return losses[losses.mean(1).argmin()]
