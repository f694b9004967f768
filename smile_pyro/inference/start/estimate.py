"""The start of a fit: choose the open settings from the training data, and build the first estimate."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import pandas as pd
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.priors import spectral_prior
from smile_pyro.data.supervision import random_negatives
from smile_pyro.distributions import shards
from smile_pyro.errors import InputError
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels import concepts
from smile_pyro.inference.labels.directions import source_directions
from smile_pyro.inference.labels.neighborhood import Reference
from smile_pyro.inference.labels.updates import update_labels
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.clusters.counts import check_counts, choose_counts, novelty_by_distance
from smile_pyro.inference.start.clusters.seeding import seed_centers
from smile_pyro.inference.start.earlier import inherit, turned_onto
from smile_pyro.inference.start.folds import Folds
from smile_pyro.inference.start.memory import check_memory
from smile_pyro.inference.start.outcomes import gather_cases, with_outcomes
from smile_pyro.inference.start.routes import DISCRIMINANT, Factor, route_of
from smile_pyro.inference.start.settings import choose_settings
from smile_pyro.inference.start.statements import check_statements
from smile_pyro.matching.names.matches import Matches
from smile_pyro.models import Mixture, Neighbors, SmileModel
from smile_pyro.models.joint.evidence import Cases
from smile_pyro.models.observations import Observations, observe
from smile_pyro.models.prior import ClusterPrior, categories


class Watcher(Protocol):
    """Is told how the start goes, and may know the settings from a start that was interrupted."""

    def step(self, name: str) -> None:
        """A step begins."""

    def settings(self, choose: Callable[[], SmileModel]) -> SmileModel:
        """The outcome of `choose`."""


def first_estimate(
    dataset: Dataset,
    model: SmileModel,
    like: Tensor,
    seed: int,
    tolerance: float,
    watcher: Watcher,
    earlier: Estimate | None = None,
) -> Estimate:
    """Run everything that comes before the rounds."""
    asked, model = model, model if earlier is None else inherit(model, earlier)
    watcher.step("reading the sources" if dataset.vocabulary is None else "matching names")
    matches = None if dataset.vocabulary is None else concepts.match(dataset)
    observed = partial(_observe, supervised(dataset, seed), matches, like, model.normalize)
    data = observed(asked.center is not False)
    check_counts(model, data)

    watcher.step("choosing the settings")
    folds = Folds(data, spectral.total_covariance(data), seed, asked.rank)
    model = watcher.settings(partial(choose_settings, model, data, folds))
    check_memory(dataset, model.rank, like, prepared=True)
    route, rank, total = route_of(model), model.rank or 0, folds.total
    noise = route.noise(model, data, total)
    if asked.center is None and not model.center:
        data = observed(False)
        total = spectral.total_covariance(data)

    watcher.step("embedding")
    spectrum = spectral.decompose(data, total, noise, rank)
    estimate = route.embed(model, replace(data, dataset=dataset, rank=rank), spectrum, tolerance)
    estimate = estimate if earlier is None else turned_onto(estimate, earlier)
    estimate = replace(estimate, directions=route.directions(estimate))
    if matches is not None:
        sums = concepts.name_sums(
            data.prior.names[: data.prior.num_anchored], estimate.model.data, estimate.values
        )
        estimate = estimate.with_prior(replace(data.prior, concepts=spectrum.signal(rank) * sums))

    def gather(estimate: Estimate, described: bool) -> Cases:
        if matches is not None:
            return concepts.as_cases(matches, data, estimate.prior)
        return gather_cases(estimate, folds, partial(route.fold_directions, estimate, folds), described)

    # Clusters that are seeded once must be seeded well. Those of the factor model are seeded again.
    by_neighbors = model.neighbors or not (
        model.composite or (model.num_clusters and model.new_clusters is None and route is not DISCRIMINANT)
    )
    if by_neighbors and route is not DISCRIMINANT:
        estimate = replace(
            estimate, directions=source_directions(estimate.without_clusters().model, estimate.values)
        )
    watcher.step("seeding the clusters")
    cases = gather(estimate, described=True) if by_neighbors and data.prior.num_anchored else None
    estimate = _start_clusters(estimate, route, spectrum, cases, tolerance)
    watcher.step("settling")
    estimate = route.hold(route.settle(route.pairs(estimate, seed, tolerance).completed(), tolerance))

    if route is not DISCRIMINANT:
        estimate = replace(estimate, directions=None)
        if model.neighbors:  # the space has moved
            estimate = replace(estimate, directions=source_directions(estimate.model, estimate.values))
            cases = gather(estimate, described=True)
    if not model.neighbors and not model.composite:
        cases = gather(replace(estimate, directions=route.directions(estimate)), described=False)
    if cases is not None and (model.neighbors or not model.composite):
        estimate = with_outcomes(estimate, cases, route.sharpness(spectrum, rank))
    check_statements(asked, estimate)
    return replace(estimate, suggested={})


def _observe(
    dataset: Dataset, matches: Matches | None, like: Tensor, normalize: bool, center: bool
) -> Observations:
    data = observe(dataset, like, normalize=normalize, center=center)
    if matches is None:
        return data
    listed = concepts.listed_concepts(matches, dataset, data.prior.category)
    return replace(data, prior=ClusterPrior.from_dataset(dataset, like, listed))


def supervised(data: Dataset, seed: int) -> Dataset:
    """Turn candidates into a soft prior, and draw negatives for a table of pairs that has none."""
    tables = {}
    if len(data.candidates):
        tables["prior"] = pd.concat([data.prior, spectral_prior(data, seed=seed)], ignore_index=True)
    for name, pairs in (("similar", data.similar), ("related", data.related)):
        if len(pairs) and all(shards.gather(pairs["label"].all())):
            tables[name] = pd.concat([pairs, _negatives(data, pairs, seed)], ignore_index=True)
    return data.replace(**tables) if tables else data


def _negatives(data: Dataset, pairs: pd.DataFrame, seed: int) -> pd.DataFrame:
    """As many unlisted pairs as listed ones, among the codes that the table names if those leave room.

    Drawn from all codes, negatives would teach the model only which codes were looked at.
    """
    codes = data.codes[data.codes.isin(pairs["code1"]) | data.codes.isin(pairs["code2"])]
    if math.comb(len(codes), 2) < 4 * len(pairs):
        codes = data.codes
    count = max(0, min(len(pairs), math.comb(len(codes), 2) - len(pairs)))
    drawn = random_negatives(codes, pairs, count, seed=seed)
    return drawn.assign(relation=pairs["relation"].to_numpy()[:count]) if "relation" in pairs else drawn


def _start_clusters(
    estimate: Estimate, route: Factor, spectrum: spectral.Spectrum, cases: Cases | None, tolerance: float
) -> Estimate:
    """Count and seed the new clusters, and set the concentration."""
    assert estimate.directions is not None
    model, prior, directions = estimate.model.specification, estimate.prior, estimate.directions
    if cases is not None and prior.is_open:
        novelty, estimate = _novelty(estimate, route, spectrum, cases, tolerance)
    else:
        anchored = unit(Reference(directions, prior).sums if prior.concepts is None else prior.concepts)
        novelty = prior.remainder * novelty_by_distance(directions, anchored, prior, model.num_clusters)

    counts = choose_counts(model, estimate.model.data, directions, novelty)
    added = dict(zip(categories(estimate.model.data.dataset), counts.tolist(), strict=True))
    model = replace(model, num_clusters=len(prior) + int(counts.sum()), new_clusters=added)
    return _with_clusters(estimate.with_specification(model), route, spectrum, counts, novelty)


def _with_clusters(
    estimate: Estimate, route: Factor, spectrum: spectral.Spectrum, counts: Tensor, novelty: Tensor
) -> Estimate:
    assert estimate.directions is not None
    prior = estimate.prior.with_new_clusters(torch.repeat_interleave(counts))
    centers = seed_centers(estimate.directions, prior, novelty, route is DISCRIMINANT)
    estimate = estimate.with_prior(prior.shortlisted(estimate.values["embeddings"], centers))
    start = {"centers": centers, "concentration": route.concentration(estimate, centers, spectrum)}
    estimate = replace(estimate, values=estimate.values | start)
    if "centers" not in estimate.sites(()):
        raise InputError(
            'The mixture must state its centres as a site named "centers". To tie them together, give that '
            "site a prior that depends on your other sites."
        )
    return estimate.completed("mixture")


def _novelty(
    estimate: Estimate, route: Factor, spectrum: spectral.Spectrum, cases: Cases, tolerance: float
) -> tuple[Tensor, Estimate]:
    """Each code's chance of being new, under the model without pairs and with one new cluster per category.

    Also returns the estimate with what that model learned, if it is a start for the sites of the whole one.
    """
    model, prior = estimate.model.specification, estimate.prior
    plain = model.replace(
        mixture=Mixture(),
        neighbors=model.neighbors or Neighbors(),
        calibration=model.calibration or True,
        weights={"similar": 0, "related": 0}
        | {name: each for name, each in model.weights.items() if name == "sources" and not model.composite},
        priors={
            name: each
            for name, each in model.priors.items()
            if name not in ("sizes", "whether_weights") and type(model.mixture) is Mixture
        },
        composite=False,
    )
    ones = torch.ones_like(prior.category[:1]).expand(prior.num_categories) * (
        torch.bincount(prior.category, minlength=prior.num_categories) > 0
    )
    trial = _with_clusters(estimate.with_specification(plain), route, spectrum, ones, prior.remainder)
    trial = with_outcomes(trial, cases, route.sharpness(spectrum, estimate.model.data.rank))
    trial = update_labels(trial, Messages(trial), tolerance)
    pattern, probabilities = trial.membership
    novelty = pattern.row_sum(probabilities * (pattern.columns >= len(prior)))
    names = set(trial.free_sites("neighbors")) if model.neighbors else set()
    names |= (
        set(trial.free_sites("mixture")) - {"sizes", "concentration"}
        if type(model.mixture) is Mixture
        else set()
    )
    learned = {name: trial.values[name] for name in sorted(names)}
    earlier = {  # with pairs, a site may be longer than it was here
        name: each for name, each in estimate.suggested.items() if each.shape != learned.get(name, each).shape
    }
    return novelty, replace(estimate, suggested=estimate.suggested | learned | earlier, roots=trial.roots)
