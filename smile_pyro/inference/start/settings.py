"""Choose the settings that a model leaves open: rank, shrinkage, and whether the factor model holds."""

from collections.abc import Callable
from itertools import compress
from typing import Any

from smile_pyro.data.joining import has_sites
from smile_pyro.errors import InputError
from smile_pyro.inference.start import spectral
from smile_pyro.inference.start.eigenvalues import ROWS_PER_AXIS, joint_rank, noise_is_flat, rank_above_noise
from smile_pyro.inference.start.folds import Folds, within_noise
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.binding import rank_limit
from smile_pyro.models.model import MATCHER

_RANKS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 128, 192, spectral.MOST_AXES)
_NAMES_RANK = 64
_SITES_RANK = 100  # the names of synonyms differ from their neighbours' in details, which a low rank loses
_NO_WORSE = 0.1  # nats per held-out anchor


def choose_settings(model: SmileModel, folds: Folds, usual_matcher: Callable[..., Any]) -> SmileModel:
    """Fill in every setting that can be chosen before there is a space."""
    data, limit = folds.data, min(rank_limit(model, folds.data), model.rank or spectral.MOST_AXES)
    has_names = data.dataset.vocabulary is not None
    links_names = has_sites(data.dataset) and data.dataset.encoder is not None
    # Whether the data follow the factor model decides if the loadings are learned, and if there is a matcher.
    undecided = model.learn_loadings is None or (model.matcher is None and model.calibration is None)
    above_noise = max(rank_above_noise(folds.moments), 2) if undecided or not model.rank else limit
    above_noise = min(above_noise, spectral.MOST_AXES, _NAMES_RANK if has_names else above_noise)
    rank, shrinkage = model.rank or min(above_noise, limit), model.shrinkage or 1.0
    follows = not model.composite and undecided and noise_is_flat(folds.moments, max(rank, above_noise))
    if folds.enough and (None in (model.rank, model.shrinkage) or follows):
        rank, shrinkage, follows = _by_held_out_anchors(model, folds, rank, limit, follows)
    if links_names and not model.rank:
        rank = min(max(rank, min(limit, data.num_codes // 3)), _SITES_RANK)
    learned = follows if model.learn_loadings is None else model.learn_loadings
    if not (learned or model.rank or folds.enough or has_names or links_names or model.composite):
        # Anchors that are alone in their clusters cannot score a rank, and many of them need a high one.
        rank = max(rank, min(limit, data.num_codes // 3, data.prior.num_anchored))
    center = not learned if model.center is None else model.center
    model = model.replace(rank=rank, shrinkage=shrinkage, learn_loadings=learned, center=center)
    return with_matcher(model, data, False if follows else usual_matcher, usual_matcher)


def _by_held_out_anchors(
    model: SmileModel, folds: Folds, above_noise: int, limit: int, follows: bool
) -> tuple[int, float, bool]:
    """The rank and the shrinkage that map held-out anchors best, and whether the factor model does as well.

    The factor model holds if it does about as well as the best, at a rank that the eigenvalues support. It
    then takes the lowest rank that is as good as the best, but at least `above_noise`. Real embeddings have
    no true rank, and take the best.
    """
    ranks = [model.rank] if model.rank else sorted({above_noise, *(min(each, limit) for each in _RANKS)})
    shrinkage = model.shrinkage or folds.best_shrinkage(ranks, follows)
    if len(ranks) == 1 and not follows:
        return ranks[0], shrinkage, False
    losses = folds.losses(shrinkage, ranks)
    best = losses[losses.mean(1).argmin()]
    lowest = min(compress(ranks, within_noise(losses, best)), default=above_noise)
    fewest_rows = min(each.count for each in folds.data.sources.values())
    if not model.composite and ROWS_PER_AXIS * lowest > fewest_rows:
        lowest = min(lowest, above_noise)
    supported = above_noise
    if follows and lowest > above_noise:  # with few codes, a weak axis may show only in all sources together
        supported = max(above_noise, min(lowest, joint_rank(folds.moments)))
    if follows and within_noise(folds.losses(1.0, [supported])[0], best + _NO_WORSE, 2):
        return max(above_noise, lowest), model.shrinkage or 1.0, True
    is_learned = model.composite or model.learn_loadings
    return lowest if is_learned else ranks[int(losses.mean(1).argmin())], shrinkage, False


def with_matcher(
    model: SmileModel, data: Observations, by_default: Any, usual: Callable[..., Any]
) -> SmileModel:
    """Settle whether there is a matcher. `matcher`, `calibration` and a weight of 0 all name this choice."""
    matcher, calibration = model.matcher, model.calibration
    possible = bool(data.prior.num_anchored) or data.dataset.vocabulary is not None
    if callable(matcher) and calibration is False and not model.composite:
        raise InputError("calibration=False rules out a matcher (neighbors). Leave one of the two out.")
    if matcher is None:
        matcher = by_default if calibration is None else usual if calibration else False
    if model.weights.get(MATCHER) == 0 or not possible:
        matcher = False
    calibration = possible and (calibration or callable(matcher) or calibration is None)
    weights = {name: each for name, each in model.weights.items() if name != MATCHER or matcher}
    return model.replace(matcher=matcher, calibration=calibration, weights=weights)
