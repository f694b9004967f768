"""Choose the rank and the shrinkage, and calibrate label probabilities, on held-out anchors.

Each fold keeps some single anchors and some whole clusters out of the noise estimate. A single anchor is then
mapped against all the other anchors, and a code of a held-out cluster against all the other clusters.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from smile_pyro.distributions.sparse import nearest
from smile_pyro.inference.density import unit
from smile_pyro.inference.neighbors import Anchors, Candidates, Company
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.spectral import (
    Spectrum,
    decompose,
    noise_covariance,
    project,
    within_covariance,
)
from smile_pyro.models import Calibration, Observations

LEAST_HELD_OUT = 20  # anchors that share a cluster, below which rules stand in for held-out scores
_FOLDS, _SHRINKAGE_FOLDS, _FOLD_SIZE, _ENOUGH = 7, 2, 1000, 2000
_SHRINKAGES = (0.1, 0.3, 0.6, 1.0)
_RANKS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 128, 192, 256)
_RIVALS = 32
_PINNED = 1e-6
_TIGHTNESS = 4  # the one feature of `Candidates` that may count against a cluster
# The prior mean and standard deviation of the weight of each feature of `Candidates`.
_WEIGHT_PRIORS = ((10.0, 30.0), (2.0, 5.0), (0.5, 1.0), (0.3, 0.5), (0.0, 5.0), (0.0, 5.0), (0.0, 5.0))


class Holdout:
    """Folds of the anchors, with the spectra that leave each one out."""

    def __init__(self, data: Observations, total: Tensor, seed: int) -> None:
        self.data, self.total, anchor = data, total, data.prior.anchor
        self.codes = (anchor >= 0).nonzero()[:, 0]
        self.shared = data.prior.anchor_counts[anchor[self.codes]] > 1
        generator, count = torch.Generator().manual_seed(seed), max(_FOLDS, len(self.codes) // _FOLD_SIZE)
        single, whole = (
            torch.randperm(size, generator=generator).to(anchor.device) % count
            for size in (len(self.codes), data.prior.num_anchored)
        )
        used = range(min(count, len(self.codes), -(-_ENOUGH * count // max(len(self.codes), 1))))
        self.folds = [(single == fold).nonzero()[:, 0] for fold in used]
        self.hidden = [(whole[anchor[self.codes]] == fold).nonzero()[:, 0] for fold in used]
        self._margins = total.new_zeros(0, 1)
        self._within: dict[int, Tensor] = {}
        self._spectra: dict[tuple[int, float], Spectrum] = {}

    def __len__(self) -> int:
        """The number of anchors that can be mapped when held out."""
        return int(self.shared.sum())

    def _spectrum(self, fold: int, shrinkage: float) -> Spectrum:
        if fold not in self._within:
            held = self.codes[torch.cat([self.folds[fold], self.hidden[fold]])]
            anchor = self.data.prior.anchor.index_fill(0, held, -1)
            self._within[fold] = within_covariance(self.data, anchor)
        if (fold, shrinkage) not in self._spectra:
            noise = noise_covariance(self.data, self._within[fold], shrinkage)
            self._spectra[fold, shrinkage] = decompose(self.total, noise)
        return self._spectra[fold, shrinkage]

    def _losses(self, shrinkage: float, ranks: Sequence[int], folds: int) -> Tensor:
        """The log loss of mapping by the nearest centre; shape (ranks, held-out anchors)."""
        prior, margins = self.data.prior, []
        for fold, held in enumerate(self.folds[:folds]):
            spectrum, held = self._spectrum(fold, shrinkage), held[self.shared[held]]
            evidence = project(self.data, spectrum.axes[:, : max(ranks)], spectrum.noise, prior.anchor >= 0)
            margins.append(
                torch.stack([_margins(Anchors.of(unit(evidence[:, :r]), prior), held) for r in ranks])
            )
        return torch.stack([_best_loss(each)[0] for each in torch.cat(margins, 1)])

    def choose(self, ranks: Sequence[int], shrinkage: float | None) -> tuple[int, float]:
        """The best rank and shrinkage, leaning to the lower rank when the difference is within the noise."""
        folds = math.ceil(_FOLD_SIZE / len(self.folds[0]))
        if shrinkage is None:  # each candidate costs an eigendecomposition per fold
            few = min(folds, _SHRINKAGE_FOLDS) if len(self) >= 10 * LEAST_HELD_OUT else folds
            shrinkage = min(
                _SHRINKAGES, key=lambda each: float(self._losses(each, ranks[::-4], few).mean(1).min())
            )
            self._spectra = {key: kept for key, kept in self._spectra.items() if key[1] == shrinkage}
        if len(ranks) == 1:
            return ranks[0], shrinkage
        losses = self._losses(shrinkage, ranks, folds)
        excess = losses - losses[losses.mean(1).argmin()]
        close = excess.mean(1) <= excess.std(1) / excess.shape[1] ** 0.5
        return ranks[int(close.int().argmax())], shrinkage

    def calibrate(self, rank: int, shrinkage: float) -> Calibration:
        """Fit the weights of a `Calibration`. Weak priors stand in where few anchors can be held out."""
        prior = self.data.prior
        category, folds = prior.category[self.codes], []
        for fold, (held, hidden) in enumerate(zip(self.folds, self.hidden, strict=True)):
            spectrum, held = self._spectrum(fold, shrinkage), held[self.shared[held]]
            directions = spectral.directions(self.data, spectrum.loadings(rank), spectrum.split_noise(rank))
            anchors = Anchors.of(directions, prior)
            for rows, whole in ((held, False), (hidden, True)):
                labels, company = anchors.labels[rows], Company.of(directions, prior, self.codes[rows])
                if whole:
                    company.labels[company.labels == labels[:, None]] = -1
                alone = anchors.candidates(anchors.directions[rows], category[rows], rows, whole)
                folds.append((*alone, *company.inform(alone), labels, torch.full_like(labels, whole)))
        *parts, labels, new = (torch.cat(each) for each in zip(*folds, strict=True))
        alone, informed, new = Candidates(*parts[:4]), Candidates(*parts[4:]), new.bool()
        right = (alone.clusters == labels[:, None]) & alone.valid
        listed = right.any(1)
        cosines = alone.features[listed][..., 0].masked_fill(~alone.valid[listed], -torch.inf)
        self._margins = cosines - cosines[right[listed]][:, None]
        sharpness = _conditional_logit(
            alone.features[listed][..., :1], alone.valid[listed], right[listed], (20.0,), (50.0,)
        )
        return Calibration(
            *_fit_weights(informed, right, new), *_fit_weights(alone, right, new), max(1.0, *sharpness)
        )

    def tolerates(self, sharpness: float, fitted: float) -> bool:
        """After `calibrate`: whether the held-out anchors allow a sharpness as high as this one."""
        higher, best = (float((each * self._margins).logsumexp(1).sum()) for each in (sharpness, fitted))
        return sharpness < fitted or higher < best + 2


def candidate_ranks(limit: int, above_noise: int) -> list[int]:
    """A ladder of ranks up to `limit`, with the count of eigenvalues above the noise among them."""
    return sorted({min(max(rank, 2), limit) for rank in (*_RANKS, min(above_noise, _RANKS[-1]))})


def _margins(anchors: Anchors, held: Tensor) -> Tensor:
    """Each rival centre's cosine less that of the anchor's own cluster without it."""
    queries, labels = anchors.directions[held], anchors.labels[held]
    own = (unit(anchors.sums[labels] - queries) * queries).sum(1, keepdim=True)
    category, numbers = anchors.cluster_category, torch.arange(len(anchors.sums), device=held.device)
    return (
        nearest(queries, unit(anchors.sums), _RIVALS, category[labels], category, (labels, numbers))[0] - own
    )


def _best_loss(margins: Tensor) -> tuple[Tensor, float]:
    """Each anchor's log loss at the sharpness with the lowest mean, and that sharpness."""
    grid = torch.logspace(0, 3, 31, dtype=margins.dtype, device=margins.device)
    losses = torch.nn.functional.softplus((grid[:, None, None] * margins).logsumexp(2)).clamp(max=10)
    best = losses.mean(1).argmin()
    return losses[best], float(grid[best])


def _fit_weights(
    cases: Candidates, right: Tensor, new: Tensor
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Learn which candidate is right, and whether any is, from held-out anchors of which some are `new`."""
    mean, scale = zip(*_WEIGHT_PRIORS[: cases.features.shape[2]], strict=True)
    features, valid = cases.choices()
    target = torch.cat([right, ~right.any(1, keepdim=True)], 1)
    rising = [each for each in range(len(mean)) if each != _TIGHTNESS]
    which = _without_leak(rising, features[~new], valid[~new], target[~new], (*mean, -3.0), (*scale, 10.0))

    signs, new = cases.signs_of_belonging(which)[cases.valid.any(1)], new[cases.valid.any(1)]
    count, negatives = signs.shape[1], int(new.sum())
    if min(len(new) - negatives, negatives) < LEAST_HELD_OUT:
        # Too few to learn from: even odds at two standard deviations above unlike concepts' cosine.
        unlike = torch.cat([signs[new, 1], signs.new_tensor([0.0, 0.3])])
        usual, deviation = float(unlike.mean()), max(float(unlike.std()), 0.05)
        intercept = -2 * min(usual + 2 * deviation, (1 + usual) / 2) / deviation
        return which, (intercept, 2 / deviation, *(0.0,) * (count - 2))
    choices, target = torch.stack([signs, torch.zeros_like(signs)], 1), torch.stack([~new, new], 1)
    scales = (50.0, *(5.0,) * (count - 1))
    first, *rest = _without_leak(
        [1 + each for each in rising], choices, torch.ones_like(target), target, (0.0,) * count, scales
    )
    return which, (first - math.log((len(new) - negatives) / negatives), *rest)


def _without_leak(
    rising: Sequence[int],
    features: Tensor,
    valid: Tensor,
    target: Tensor,
    mean: Sequence[float],
    scale: Sequence[float],
) -> tuple[float, ...]:
    """Fit `_conditional_logit` with no negative weight on the `rising` features.

    A held-out anchor leaves its cluster one short, in size and in votes. Where clusters have about as many
    anchors each, a negative weight would pick that cluster out.
    """
    mean, scale = list(mean), list(scale)
    while True:
        weights = _conditional_logit(features, valid, target, mean, scale)
        worst = min(rising, key=lambda each: weights[each] / scale[each] if scale[each] > _PINNED else 0)
        if weights[worst] >= 0 or scale[worst] == _PINNED:
            return weights
        mean[worst], scale[worst] = 0.0, _PINNED


def _conditional_logit(
    features: Tensor, valid: Tensor, target: Tensor, mean: Sequence[float], scale: Sequence[float]
) -> tuple[float, ...]:
    """Newton's method for a softmax over (cases, choices, features), with a normal prior."""
    features = features.double()
    center, precision = features.new_tensor(mean), features.new_tensor(scale) ** -2

    def evaluate(weights: Tensor) -> tuple[Tensor, Tensor]:
        log_chance = (features @ weights).masked_fill(~valid, -torch.inf).log_softmax(1)
        return (precision * (weights - center) ** 2).sum() / 2 - log_chance[target].sum(), log_chance.exp()

    weights = center
    for _ in range(50):
        loss, chance = evaluate(weights)
        centred = features - (chance[..., None] * features).sum(1, keepdim=True)
        hessian = torch.einsum("ncf,ncg->fg", centred * chance[..., None], centred) + precision.diag()
        step = torch.linalg.solve(hessian, centred[target].sum(0) - precision * (weights - center))
        while evaluate(weights + step)[0] > loss + 1e-9:
            step = step / 2
        weights = weights + step
        if step.abs().max() < 1e-5:
            break
    return tuple(weights.tolist())
