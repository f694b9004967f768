"""Choose every open setting from the training data, and build the first estimate with them."""

import math
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from smile_pyro import shards
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.priors import spectral_prior
from smile_pyro.data.supervision import random_negatives
from smile_pyro.errors import InputError
from smile_pyro.inference.calibrated import map_codes, neighbor_prior, sharpness_in_model, starting_logits
from smile_pyro.inference.density import unit
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.holdout import LEAST_HELD_OUT, Holdout, candidate_ranks
from smile_pyro.inference.memory import check_memory
from smile_pyro.inference.neighbors import Anchors
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.cluster_counts import check_counts, choose_counts, novelty_by_distance
from smile_pyro.inference.start.pair_scales import choose_scale, fit_pairs, with_scale
from smile_pyro.inference.start.seeding import seed_centers
from smile_pyro.inference.start.settling import settle
from smile_pyro.inference.start.values import balanced, complete, feature_level_step, observed_concentration
from smile_pyro.models import Calibration, Observations, Related, Similar, SmileModel
from smile_pyro.models.bound import BoundModel
from smile_pyro.models.observations import observe
from smile_pyro.models.prior import categories

_PLENTIFUL = 3  # pairs per code and dimension, from which on pairs can fix the latent frame
_OVERCONFIDENT = 6  # how many times too sharp the plain model may be on held-out anchors


def first_estimate(
    dataset: Dataset, model: SmileModel, like: Tensor, seed: int, tolerance: float
) -> Estimate:
    """Run everything that comes before the alternating rounds."""
    supervised = _supervised(dataset, seed)
    centred = model.center is not False
    data = observe(supervised, like, normalize=model.normalize, center=centred)
    check_counts(model, data)
    model, spectrum, calibration = _choose_space(model, data, seed)
    check_memory(dataset, model.rank, like, prepared=True)
    rank, learned, as_calibrated = model.rank or 0, bool(model.learn_loadings), None
    if centred and not model.center:
        as_calibrated = spectral.directions(data, spectrum.loadings(rank), spectrum.split_noise(rank))
        data = observe(supervised, like, normalize=model.normalize, center=False)
        spectrum = spectral.decompose(spectral.total_covariance(data), spectrum.noise)
    data, literal = replace(data, dataset=dataset, rank=rank), _is_literal(model)
    measured = not model.composite and (data.prior.anchor_counts - 1).relu().sum() >= spectral.LEAST_FREEDOM
    values = spectral.spectral_start(data, spectrum, learned=literal, anchored_noise=bool(measured))
    values |= balanced(data, values["embeddings"]) if literal else {}
    held = {name for name in values if name.startswith("noise") or not learned} - {"embeddings"}
    if learned and not model.composite:
        held = {"noise_covariance"}
    # A free R takes up any shear of the space. Held at a multiple of the identity, it straightens the start.
    at_first = {"related_deviation"} if learned else set()
    estimate = Estimate(_bind(model, data, values["noise"]), values, frozenset(held | at_first))
    estimate = feature_level_step(estimate, tolerance)
    estimate = _start_clusters(estimate, calibration, 2 * spectrum.signal(rank), as_calibrated)
    estimate = _start_pairs(estimate, seed)
    estimate = replace(estimate, values=complete(estimate.model, estimate.values))
    if unknown := set(model.priors) - set(estimate.values):
        raise InputError(
            f"priors names {sorted(unknown)}, but the model's sites are {sorted(estimate.values)}."
        )
    if literal:
        estimate = settle(estimate, tolerance)
    if model.composite:
        return replace(estimate, held=estimate.held - at_first)
    # Point vectors would stretch the loadings again, and inflate the coefficients of pairs that are few.
    settled = {name for name in estimate.values if name.startswith("loadings/")}
    settled |= set() if learned else set(estimate.free_sites("similar", "related"))
    return replace(estimate, held=estimate.held - at_first | settled)


def _is_literal(model: SmileModel) -> bool:
    """Whether the loadings reproduce the sources, and the concentration is estimated.

    Otherwise the loadings only span the directions that separate concepts, and the concentration goes with
    them.
    """
    return bool(model.learn_loadings or model.composite or not (model.center or model.calibration))


def _supervised(data: Dataset, seed: int) -> Dataset:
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


def _choose_space(
    model: SmileModel, data: Observations, seed: int
) -> tuple[SmileModel, spectral.Spectrum, Calibration | None]:
    """Settle the rank, the shrinkage and the route."""
    limit = min(sum(source.width for source in data.sources.values()), data.num_codes)
    if model.composite:  # the paper's loadings each have full rank
        limit = min(limit, max(source.width for source in data.sources.values()))
    if limit < (model.rank or 2):
        raise InputError(
            f"rank is {model.rank or 'at least 2'}, but {data.num_codes} codes in sources of widths "
            f"{[source.width for source in data.sources.values()]} allow at most {limit}. "
            "Give a lower rank, or more data."
        )
    total = spectral.total_covariance(data)
    holdout = Holdout(data, total, seed)
    rank, shrinkage = model.rank, model.shrinkage
    ranks = [rank] if rank else candidate_ranks(limit, spectral.rank_above_noise(data, total))
    if None in (rank, shrinkage) and len(holdout) >= LEAST_HELD_OUT:
        rank, shrinkage = holdout.choose(ranks, shrinkage)
    rank = rank or min(max(spectral.rank_above_noise(data, total), 2), ranks[-1])
    shrinkage = shrinkage or 1.0
    if model.composite:
        noise = torch.eye(len(total)).to(total) * total.diagonal().mean()
    else:
        noise = spectral.noise_covariance(
            data, spectral.within_covariance(data, data.prior.anchor), shrinkage
        )
    spectrum = spectral.decompose(total, noise)

    calibration = model.calibration if isinstance(model.calibration, Calibration) else None
    decided = None not in (model.calibration, model.learn_loadings, model.center)
    wanted = model.calibration or not (model.composite or (decided and not data.prior.is_open))
    sound = False if calibration else None
    if calibration is None and data.prior.num_anchored and wanted:
        calibration = holdout.calibrate(rank, shrinkage)
        if len(holdout) >= LEAST_HELD_OUT:
            sound = holdout.tolerates(float(spectrum.signal(rank)) / _OVERCONFIDENT, calibration.sharpness)
    model = replace(model, rank=rank, shrinkage=shrinkage)
    return _choose_route(model, data, calibration, sound), spectrum, calibration


def _choose_route(
    model: SmileModel, data: Observations, calibration: Calibration | None, sound: bool | None
) -> SmileModel:
    """Settle whether to calibrate, to learn the loadings and to centre.

    `sound` says whether the plain model is about right on held-out anchors, if there are enough to tell.
    """
    pairs = sum(getattr(data, name).count for name in ("similar", "related") if model.weights.get(name, 1))
    plentiful = pairs >= _PLENTIFUL * data.num_codes * (model.rank or 0)
    calibrated, learned, center = model.calibration, model.learn_loadings, model.center
    if calibrated is None:
        calibrated = sound is False or (data.prior.is_open and not plentiful)
    calibrated = bool(calibrated and data.prior.num_anchored)
    if learned is None:
        learned = plentiful and sound is not False
    if center is None:
        center = calibrated or not (learned or sound)
    return replace(model, learn_loadings=learned, center=center, calibration=calibrated and calibration)


def _bind(model: SmileModel, data: Observations, noise: Tensor) -> BoundModel:
    """Bind the data. A composite's pair weights default to those of a joint likelihood."""
    if not model.composite:
        return BoundModel(model, data)
    nat = 2 * float(noise) ** 2 / sum(source.count * source.width for source in data.sources.values())
    weights = {"sources": 1.0, "similar": nat * data.similar.count, "related": nat * data.related.count}
    return BoundModel(replace(model, weights=weights | dict(model.weights)), data, unit=nat)


def _start_clusters(
    estimate: Estimate, calibration: Calibration | None, strength: Tensor, as_calibrated: Tensor | None
) -> Estimate:
    """Count and seed the new clusters, and set the priors and the concentration.

    `as_calibrated` holds the codes' directions in the space of the calibration, if the fit has left that
    space.
    """
    model, data, prior = estimate.model.specification, estimate.model.data, estimate.prior
    vectors, calibrated = estimate.values["embeddings"], estimate.calibration is not None
    directions = (
        source_directions(estimate.without_clusters().model, estimate.values) if calibrated else vectors
    )
    mapping = None
    if calibration is not None and prior.num_anchored and (calibrated or prior.is_open):
        judged = directions if as_calibrated is None else as_calibrated
        mapping = map_codes(judged, prior, Anchors.of(judged, prior), calibration)
        novelty = prior.remainder.index_put(
            (mapping.rows,), prior.remainder[mapping.rows] * (1 - mapping.probabilities.sum(1))
        )
    else:
        anchored = unit(Anchors.of(vectors, prior).sums)
        novelty = prior.remainder * novelty_by_distance(vectors, anchored, prior, model.num_clusters)
    counts = choose_counts(model, data, vectors, novelty)
    prior = prior.with_new_clusters(torch.repeat_interleave(counts))
    centers = seed_centers(directions, prior, novelty, 0.5)
    if calibrated and mapping is not None and calibration is not None:
        prior = neighbor_prior(directions, centers, prior, mapping, calibration)
        logits = starting_logits(prior, directions, centers, calibration)
        estimate = replace(estimate, directions=directions, new_share=mapping.new_share, calibrated=logits)
    prior = prior.shortlisted(vectors, centers)

    concentration = observed_concentration(vectors, centers, prior()) if _is_literal(model) else strength
    new_clusters = dict(zip(categories(data.dataset), counts.tolist(), strict=True))
    bound = replace(
        estimate.model,
        specification=replace(model, num_clusters=len(prior), new_clusters=new_clusters),
        data=replace(data, prior=prior),
        temperature=max(1.0, float(concentration) / sharpness_in_model(calibration))
        if calibrated and calibration
        else 1.0,
    )
    values = estimate.values | {"centers": centers, "concentration": concentration}
    if "centers" not in complete(bound, values, ()):
        raise InputError(
            'The mixture must state its centres as a site named "centers". To tie them together, give that '
            "site a prior that depends on your other sites."
        )
    held = estimate.held if _is_literal(model) else estimate.held | {"concentration"}
    estimate = replace(estimate, model=bound, values=values | complete(bound, values, ()), held=held)
    return estimate


def _start_pairs(estimate: Estimate, seed: int) -> Estimate:
    """Settle the pair likelihoods' scales, and fit their coefficients.

    Where the space was chosen to separate clusters, its rank is high for the number of pairs. The vectors
    could then fit any matrix, so the matrices are fitted here, on the sources' directions, and held.
    """
    model = estimate.model.specification
    literal = _is_literal(model)
    if type(model.related) is Related and model.related.direct is None:
        # A process of a distributed fit lacks the source rows of its pairs.
        model = replace(model, related=replace(model.related, direct=not literal and shards.size() == 1))
        estimate = replace(estimate, model=replace(estimate.model, specification=model))
    for name, kind, rule in (("similar", Similar, 0.0), ("related", Related, 1.0)):
        component, active = getattr(model, name), name in estimate.model.active
        if type(component) is kind and component.scale is None:
            by_rule = literal or not active
            estimate = with_scale(estimate, name, rule) if by_rule else choose_scale(estimate, name, seed)
        if active:
            values = estimate.values | complete(estimate.model, estimate.values, (name,))
            estimate = fit_pairs(replace(estimate, values=values), name, 40)
            if not literal:
                estimate = replace(estimate, held=estimate.held | set(estimate.free_sites(name)))
    return estimate
