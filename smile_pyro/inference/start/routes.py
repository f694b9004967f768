"""The three ways to fit. They share the model and differ in how the space is found, and in what is held."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.design import PAIRS
from smile_pyro.inference.labels.directions import source_directions
from smile_pyro.inference.rounds import integrated_round, paper_round
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.clusters.settling import settle
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.pair_scales import choose_scale, fit_pairs, with_scale
from smile_pyro.inference.start.values import balanced, feature_level_step, observed_concentration
from smile_pyro.models import Mixture, Observations, Related, Similar, SmileModel, Sources
from smile_pyro.models.joint.bound import BoundModel, Values
from smile_pyro.models.sources import NOISE_COVARIANCE, OF_SOURCES

_PLENTIFUL = 3  # pairs per code and dimension, from which on pairs can fix the frame of point vectors
_PAIR_STEPS, _ENOUGH_PAIRS = 40, 200


def _space(values: Values) -> set[str]:
    return {name for name in values if name.startswith(OF_SOURCES)}


class Factor:
    """For data that follow the model. The loadings reproduce the sources, and everything is learned."""

    name = "factor model"
    round = staticmethod(integrated_round)

    def noise(self, model: SmileModel, data: Observations, total: Tensor) -> Tensor:
        """The noise covariance against which the sources' variation is measured."""
        within = spectral.within_covariance(data, data.prior.anchor)
        return spectral.noise_covariance(data, within, model.shrinkage or 1.0)

    def embed(
        self, model: SmileModel, data: Observations, spectrum: spectral.Spectrum, tolerance: float
    ) -> Estimate:
        """Step 1: the vectors from the sources and the related pairs, with no clusters yet."""
        values = spectral.spectral_start(data, spectrum, learned=True, anchored_noise=_measured(data))
        values |= balanced(data, values["embeddings"])
        moving = _plentiful(model, data)
        # A free R takes up any shear of the space. Held at slope * I, it straightens the start.
        held = {NOISE_COVARIANCE, "related_deviation"} if moving else _space(values)
        return feature_level_step(
            Estimate(BoundModel(model, data), values, frozenset(held)), tolerance, moving
        )

    def directions(self, estimate: Estimate) -> Tensor:
        """Where each code points before any cluster has a say."""
        return estimate.values["embeddings"]

    def fold_directions(self, estimate: Estimate, folds: Folds, fold: int) -> Tensor | None:
        """The same in a space that was estimated without a fold, if the anchors had a part in the space."""
        return None

    def concentration(self, estimate: Estimate, centers: Tensor, spectrum: spectral.Spectrum) -> Tensor:
        """The first concentration."""
        return observed_concentration(estimate.values["embeddings"], centers, estimate.prior())

    def sharpness(self, spectrum: spectral.Spectrum, rank: int) -> float | None:
        """The sources' log-odds per unit of cosine, if that is known to be far too high."""
        return None

    def scale(self, estimate: Estimate, name: str, seed: int, tolerance: float) -> Estimate:
        """Set the prior scale of a built-in pair likelihood's matrix."""
        return with_scale(estimate, name, float(name == "related"))

    def pairs(
        self, estimate: Estimate, seed: int, tolerance: float, names: Collection[str] = PAIRS
    ) -> Estimate:
        """Settle the pair likelihoods' scales, and fit their sites at the first vectors."""
        for name, kind in (each for each in (("similar", Similar), ("related", Related)) if each[0] in names):
            component, active = getattr(estimate.model.specification, name), name in estimate.model.active
            if type(component) is kind and component.scale is None:
                estimate = (self if active else FACTOR).scale(estimate, name, seed, tolerance)
            if active:
                estimate = fit_pairs(estimate.completed(name), name, _PAIR_STEPS, tolerance)
        return estimate

    def settle(self, estimate: Estimate, tolerance: float) -> Estimate:
        """Bring the estimate to where the rounds begin."""
        return settle(estimate, tolerance)

    def hold(self, estimate: Estimate) -> Estimate:
        """Say what the rounds hold."""
        return replace(estimate, held=frozenset({NOISE_COVARIANCE}))


class Paper(Factor):
    """The paper's composite estimator: point vectors, no priors, and sigma held."""

    name = "the paper's estimator"
    round = staticmethod(paper_round)

    def noise(self, model: SmileModel, data: Observations, total: Tensor) -> Tensor:
        sums = [data.block(total, [name]).trace() for name in data.sources]
        return data.isotropic([torch.stack(sums).sum() / len(total)] * len(sums))

    def embed(
        self, model: SmileModel, data: Observations, spectrum: spectral.Spectrum, tolerance: float
    ) -> Estimate:
        values = spectral.spectral_start(data, spectrum, learned=True, anchored_noise=False)
        values |= balanced(data, values["embeddings"])
        moving = bool(model.learn_loadings)
        held = {name for name in _space(values) if name.startswith("noise") or not moving}
        # The pairs' weights default to those of a joint likelihood.
        nat = 2 * float(values["noise"]) ** 2 / sum(each.count * each.width for each in data.sources.values())
        weights = {"sources": 1.0, "similar": nat * data.similar.count, "related": nat * data.related.count}
        bound = BoundModel(replace(model, weights=weights | dict(model.weights)), data, unit=nat)
        held |= {"related_deviation"} if moving else set()
        return feature_level_step(Estimate(bound, values, frozenset(held)), tolerance, moving)

    def hold(self, estimate: Estimate) -> Estimate:
        return replace(estimate, held=estimate.held - {"related_deviation"})


class Discriminant(Factor):
    """For real embeddings, whose widest variation is not what separates concepts.

    The loadings and the noise are held at empirical-Bayes values, from the anchors' scatter within and
    between clusters. That space has a high rank for the number of pairs, and the vectors fit any matrix.
    So the pair likelihoods' sites are fitted where the sources alone point and, with few pairs, held too.
    """

    name = "discriminant space"

    def embed(
        self, model: SmileModel, data: Observations, spectrum: spectral.Spectrum, tolerance: float
    ) -> Estimate:
        values = spectral.spectral_start(data, spectrum, learned=False, anchored_noise=_measured(data))
        held = frozenset(_space(values) - set(model.priors) | {NOISE_COVARIANCE})
        return feature_level_step(Estimate(BoundModel(model, data), values, held), tolerance, False)

    def directions(self, estimate: Estimate) -> Tensor:
        if _is_spectral(estimate):
            return estimate.values["embeddings"]
        return source_directions(estimate.without_clusters().model, estimate.values)

    def fold_directions(self, estimate: Estimate, folds: Folds, fold: int) -> Tensor | None:
        data, shrinkage = estimate.model.data, estimate.model.specification.shrinkage or 1.0
        if shrinkage == 1 or not _measured(data):
            return None
        spectrum = folds.spectrum(fold, shrinkage)
        if _is_spectral(estimate):
            return spectral.directions(data, spectrum.loadings(data.rank), spectrum.split_noise(data.rank))
        values = spectral.spectral_start(data, spectrum, learned=False, anchored_noise=True)
        return self.directions(replace(estimate, values=estimate.values | values))

    def concentration(self, estimate: Estimate, centers: Tensor, spectrum: spectral.Spectrum) -> Tensor:
        return 2 * spectrum.signal(centers.shape[1])

    def sharpness(self, spectrum: spectral.Spectrum, rank: int) -> float | None:
        return float(spectrum.signal(rank))

    def scale(self, estimate: Estimate, name: str, seed: int, tolerance: float) -> Estimate:
        return choose_scale(estimate, name, seed, tolerance)

    def pairs(
        self, estimate: Estimate, seed: int, tolerance: float, names: Collection[str] = PAIRS
    ) -> Estimate:
        # The first labels of the other codes are too often wrong to teach what sharing a cluster means.
        data, anchored = estimate.model.data, estimate.prior.anchor >= 0
        known = data.similar.subset(anchored[data.similar.first] & anchored[data.similar.second])
        if (
            known.count < _ENOUGH_PAIRS
            or known.count == data.similar.count
            or type(estimate.model.specification.similar) is not Similar
        ):
            return super().pairs(estimate, seed, tolerance, names)
        fitted = super().pairs(
            replace(estimate, model=replace(estimate.model, data=data.with_pairs("similar", known))),
            seed,
            tolerance,
            names,
        )
        return replace(fitted, model=replace(fitted.model, data=data))

    def settle(self, estimate: Estimate, tolerance: float) -> Estimate:
        return estimate

    def hold(self, estimate: Estimate) -> Estimate:
        model = estimate.model.specification
        held = (
            set()
            if _plentiful(model, estimate.model.data)
            else set(estimate.free_sites("similar", "related"))
        )
        if type(model.mixture).__call__ is Mixture.__call__:  # the data fix only its sum with the noise
            held.add("concentration")
        return replace(estimate, held=estimate.held | (held - set(model.priors)))


def _plentiful(model: SmileModel, data: Observations) -> bool:
    pairs = sum(getattr(data, name).count for name in ("similar", "related") if model.weights.get(name, 1))
    return pairs >= _PLENTIFUL * data.num_codes * data.rank


def _measured(data: Observations) -> bool:
    """Whether enough anchors share a cluster for their scatter to be the noise."""
    return bool((data.prior.anchor_counts - 1).relu().sum() >= spectral.LEAST_FREEDOM)


def _is_spectral(estimate: Estimate) -> bool:
    """Whether the sources' likelihood is the very one that the spectral estimate assumes."""
    return estimate.model.specification.sources == Sources(
        "correlated"
    ) and not estimate.without_clusters().free_sites("sources")


FACTOR, PAPER, DISCRIMINANT = Factor(), Paper(), Discriminant()


def route_of(model: SmileModel) -> Factor:
    """The way to fit a model whose settings have been chosen."""
    return PAPER if model.composite else FACTOR if model.learn_loadings else DISCRIMINANT
