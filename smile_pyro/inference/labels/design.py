"""The priors of the powers and of the neighbours' weights, by the kind of study."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.inference.labels.neighborhood import BY_SOURCE, CROWD_FEATURES, CROWD_SURROUNDINGS
from smile_pyro.matching.names.prior import name_prior
from smile_pyro.models import Calibration
from smile_pyro.models.joint.evidence import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases, Design
from smile_pyro.models.joint.outcomes import FOUND
from smile_pyro.models.neighbors import Weight, WeightPriors

PAIRS = ("similar", "related")
NEAR_ONE, VAGUE = 9.0, 2.0  # shapes of a power's gamma prior
_USUAL_SHARPNESS = {"sources": 10.0, FOUND: 20.0}  # log-odds per unit of cosine, on real embeddings
_FOCUS = 10.0
_LEAST_CASES = 20
_LEAST_UNMATCHED = 0.05  # of the decided codes, below which the record may be one of matches alone
_WHICH = {
    "listed": (0.0, 10.0),
    "vote": (2.0, 5.0),
    "log_vote": (0.5, 1.0),
    "tightness": (0.0, 5.0),
    **dict(zip(CROWD_FEATURES, [(0.0, 5.0), (0.0, 0.5)] * 2, strict=True)),
}
_WHETHER_SCALES = {
    **{name: scale for name, (_, scale) in _WHICH.items() if name != "listed"},
    "size": 1.0,
    **dict.fromkeys(("nearest_anchor", *CROWD_SURROUNDINGS), 5.0),
}


def power_priors(
    names: list[str], sharpness: float | None, named: bool = False
) -> dict[str, tuple[float, float]]:
    """Powers near 1 or, if the model is known to be too sharp, vague ones that bring it down to the usual.

    `sharpness` is what the sources would add to a label's log-odds per unit of cosine, at a power of 1. If
    the clusters are `named` concepts, the neighbours' features hold most of what the sources have to say.
    """
    if sharpness is None:
        return dict.fromkeys(names, (1.0, NEAR_ONE))
    modes = {name: min(1.0, each / sharpness) for name, each in _USUAL_SHARPNESS.items()}
    modes |= {"sources": min(1.0, 1 / sharpness)} if named else {}
    return {name: (modes.get(name, 0.3), VAGUE) for name in names}


def embedding_design(cases: Cases, powers: dict[str, tuple[float, float]]) -> Design:
    """The design of a study whose anchored clusters are known by their anchors' embeddings.

    Before any outcome, a match is at even odds two standard deviations above the cosine of unlike concepts.
    Many clusters of one anchor each are a vocabulary in all but name. Its concepts can be nearer to each
    other than to their codes, so there a code is measured against the other unanchored codes instead.
    """
    which = {name: Weight(*prior) for name, prior in _WHICH.items()}
    which |= {name: Weight(0.0, 3.0) for name in cases.features if name.startswith(BY_SOURCE)}
    best = cases.features["vote"].masked_fill(~cases.valid, -torch.inf).argmax(1, keepdim=True)
    signs = {name: each.gather(1, best)[:, 0] for name, each in cases.features.items()} | cases.surroundings
    matched, hidden, unanchored = (
        cases.valid.any(1) & (cases.kind == each) for each in (MATCHED, HIDDEN, OPEN)
    )
    sampled = not (hidden.sum() >= _LEAST_CASES and 10 * matched.sum() < hidden.sum())
    cosines = torch.cat([signs["cosine"][hidden if sampled else unanchored], best.new_tensor([0.0, 0.3])])
    usual, deviation = float(cosines.mean()), max(float(cosines.std()), 0.05)
    even = min(usual + 2 * deviation, (1 + usual) / 2) if sampled else usual - deviation
    slope = (2 if sampled else 1) / deviation
    around = matched | hidden if sampled else unanchored
    centers = {name: float(each[around].sum() / around.sum().clamp(min=1)) for name, each in signs.items()}
    whether = {"intercept": Weight(0.0, 1.5), "cosine": Weight(slope, max(slope, 5.0), even)}
    whether |= {name: Weight(0.0, scale, centers[name]) for name, scale in _WHETHER_SCALES.items()}
    whether["confidence"] = Weight(0.0, 5.0, 0.5)
    weights = WeightPriors(which, whether, _FOCUS, sized=sampled)
    return Design(sampled, powers, weights, not sampled and _is_incomplete(cases))


def vocabulary_design(cases: Cases, powers: dict[str, tuple[float, float]], text_model: bool) -> Design:
    """The design of a study whose concepts are known by their names. Its priors come from public studies."""
    which: dict[str, Weight] = {}
    whether: dict[str, Weight] = {}
    for (term, feature), mean, scale in name_prior(text_model).itertuples():
        (which if term == "which" else whether)["confidence" if term == "certainty" else feature] = Weight(
            mean, scale
        )
    return Design(
        False, powers, WeightPriors(which, whether, 1.0, sized=False, closed=True), _is_incomplete(cases)
    )


def _is_incomplete(cases: Cases) -> bool:
    matched, unmatched = (int((cases.kind == each).sum()) for each in (MATCHED, UNMATCHED))
    return unmatched < _LEAST_UNMATCHED * (matched + unmatched)


def unweighted(powers: dict[str, tuple[float, float]]) -> Design:
    """The design of a model without neighbours."""
    return Design(True, powers, WeightPriors({}, {}, 1.0, sized=False))


def no_outcomes(like: Tensor) -> tuple[Cases, Design]:
    """No cases, and nothing to learn from them."""
    slots = like.new_zeros(0, 1)
    codes = slots[:, 0].long()
    return Cases(codes, codes, slots.long(), slots.bool(), {}, {}, slots), unweighted({})


def with_pair_signs(weights: WeightPriors, names: list[str]) -> WeightPriors:
    """Let the terms of these pair likelihoods speak of whether a code is new, too."""
    return weights._replace(whether=weights.whether | dict.fromkeys(names, Weight(0.0, 1.0)))


def for_strangers(design: Design) -> Design:
    """The design for a code that is judged alone: without pairs, and without the unanchored codes."""
    absent, weights = {*CROWD_FEATURES, *CROWD_SURROUNDINGS, *PAIRS}, design.weights
    which, whether = (
        {name: each for name, each in part.items() if name not in absent} for part in weights[:2]
    )
    powers = {name: each for name, each in design.powers.items() if name not in PAIRS}
    return replace(design, powers=powers, weights=weights._replace(which=which, whether=whether))


def fixed_design(calibration: Calibration, sharpness: float, alone: bool) -> Design:
    """The weights of a `Calibration`, as priors with no spread. They hold the sources' term already."""
    features = ["cosine", "vote", "log_vote", "log_anchors", "tightness"]
    features += [] if alone else ["crowd_vote", "close_vote"]
    signs = ["intercept", *features, "nearest_anchor", *([] if alone else CROWD_SURROUNDINGS), "confidence"]
    *which, unlisted = calibration.which_alone if alone else calibration.which
    whether = calibration.whether_alone if alone else calibration.whether
    weights = WeightPriors(
        {
            name: Weight(each, 0.0)
            for name, each in zip([*features, "listed"], [*which, -unlisted], strict=True)
        },
        {name: Weight(each, 0.0) for name, each in zip(signs, whether, strict=True)},
        focus=1e3,  # the best candidate's features
        sized=False,
    )
    return Design(True, {"sources": (0.0, 0.0), FOUND: (calibration.sharpness / sharpness, 0.0)}, weights)
