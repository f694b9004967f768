"""Choose the settings that a model leaves open: rank, shrinkage, and whether the factor model holds."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.errors import InputError
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.folds import Folds, within_noise
from smile_pyro.models import Neighbors, Observations, Related, Similar, SmileModel, Sources

_RANKS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 128, 192, spectral.MOST_AXES)
_NAMES_RANK = 64
_NO_WORSE = 0.1  # nats per held-out anchor


def choose_settings(model: SmileModel, data: Observations, folds: Folds) -> SmileModel:
    """Fill in every setting that can be chosen before there is a space."""
    limit, total = _rank_limit(model, data), folds.total
    undecided = model.learn_loadings is None or (model.neighbors is None and model.calibration is None)
    counted = spectral.rank_above_noise(data, total) if undecided or not model.rank else model.rank
    above_noise = min(max(counted, 2), limit, _RANKS[-1])
    above_noise = above_noise if data.dataset.vocabulary is None else min(above_noise, _NAMES_RANK)
    ranks = [model.rank] if model.rank else sorted({above_noise, *(min(each, limit) for each in _RANKS)})
    rank, shrinkage = model.rank or above_noise, model.shrinkage or 1.0
    follows = not model.composite and undecided and _noise_is_flat(data, total, max(rank, above_noise))
    if folds.enough and (None in (model.rank, model.shrinkage) or follows):
        shrinkage = model.shrinkage or folds.best_shrinkage(ranks)
        if len(ranks) > 1 or follows:
            losses = folds.losses(shrinkage, ranks)
            best = losses[losses.mean(1).argmin()]
            chosen = ranks[int(within_noise(losses, best).int().argmax())]  # the lowest that is as good
            follows = follows and bool(within_noise(folds.losses(1.0, [rank])[0], best + _NO_WORSE, 2))
            rank = max(rank, chosen) if follows else chosen
            shrinkage = model.shrinkage or 1.0 if follows else shrinkage
    learned = follows if model.learn_loadings is None else model.learn_loadings
    if not (learned or model.rank or folds.enough or data.dataset.vocabulary is not None or model.composite):
        # Anchors that are alone in their clusters cannot score a rank, and many of them need a high one.
        rank = max(rank, min(limit, _RANKS[-1], data.num_codes // 3, data.prior.num_anchored))
    center = not learned if model.center is None else model.center
    model = replace(model, rank=rank, shrinkage=shrinkage, learn_loadings=learned, center=center)
    return choose_components(model, data, follows)


def choose_components(model: SmileModel, data: Observations, follows: bool) -> SmileModel:
    """Settle the components, for data that do or do not follow the factor model."""
    return _choose_forms(_choose_neighbors(model, data, follows))


def _rank_limit(model: SmileModel, data: Observations) -> int:
    limit = min(sum(source.width for source in data.sources.values()), data.num_codes)
    if model.composite:  # the paper's loadings each have full rank
        limit = min(limit, max(source.width for source in data.sources.values()))
    if limit < (model.rank or 2):
        raise InputError(
            f"rank is {model.rank or 'at least 2'}, but {data.num_codes} codes in sources of widths "
            f"{[source.width for source in data.sources.values()]} allow at most {limit}. "
            "Give a lower rank, or more data."
        )
    return limit


def _noise_is_flat(data: Observations, total: Tensor, rank: int) -> bool:
    """Whether each source varies alike in all the directions beyond `rank`, as the factor model has it.

    The squared coefficient of variation of the eigenvalues of white noise is its width over its rows. Those
    of real embeddings fall off steadily instead, and leave no clear rank.
    """
    if data.dataset.vocabulary is not None or rank > 32 + len(total) // 32:
        return False
    for name, source in data.sources.items():
        rest = torch.linalg.eigvalsh(data.block(total, [name]).double())[:-rank]
        if len(rest) > 1 and source.count > rank + 1:
            expected = (len(rest) + 2) / (source.count - rank - 1)
            if rest.var(correction=0) > (1.3 * expected + 0.05) * rest.mean().square():
                return False
    return True


def _choose_neighbors(model: SmileModel, data: Observations, follows: bool) -> SmileModel:
    """`calibration`, `neighbors` and a weight of 0 all name this one choice."""
    neighbors, calibration = model.neighbors, model.calibration
    possible = bool(data.prior.num_anchored) or data.dataset.vocabulary is not None
    if callable(neighbors) and calibration is False and not model.composite:
        raise InputError("calibration=False rules out neighbors. Leave one of the two out.")
    if neighbors is None:
        neighbors = Neighbors() if (not follows if calibration is None else calibration) else False
    if model.weights.get("neighbors") == 0 or not possible:
        neighbors = False
    calibration = possible and (calibration or callable(neighbors) or calibration is None)
    weights = {name: each for name, each in model.weights.items() if name != "neighbors" or neighbors}
    return replace(model, neighbors=neighbors, calibration=calibration, weights=weights)


def _choose_forms(model: SmileModel) -> SmileModel:
    """Settle the options that the built-in components leave open."""
    sources, similar, related = model.sources, model.similar, model.related
    held = not (model.learn_loadings or model.composite)
    if type(sources) is Sources and sources.noise is None:
        sources = replace(sources, noise="correlated" if held or model.composite else "per_source")
    if type(similar) is Similar and similar.cluster_effects is None:
        similar = replace(similar, cluster_effects=not model.composite and similar.labels == "posterior")
    if type(related) is Related and related.direct is None:
        related = replace(related, direct=held)
    return replace(model, sources=sources, similar=similar, related=related)
