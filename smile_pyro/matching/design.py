"""How a study's known outcomes came about, and the priors of the matcher's weights that go with that."""

from dataclasses import dataclass, replace

import torch

from smile_pyro.matching.cases import HIDDEN, MATCHED, OPEN, UNMATCHED, Cases
from smile_pyro.matching.features import BY_SOURCE, CROWD_FEATURES, CROWD_SURROUNDINGS
from smile_pyro.matching.matcher import Weight, WeightPriors
from smile_pyro.matching.names.prior import name_prior
from smile_pyro.matching.records import PAIR_FEATURES
from smile_pyro.models import Calibration

FOUND = "found"  # among the powers, that of the sources between clusters that have no anchor
PowerPriors = dict[str, tuple[float, float]]

_NEAR_ONE, _VAGUE = 9.0, 2.0  # shapes of a power's gamma prior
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


@dataclass(frozen=True, eq=False)
class Design:
    """The kind of study.

    Attributes
    ----------
    sampled : bool
        The anchors are a sample of the codes that have a cluster, and hidden clusters stand in for new ones.
        Otherwise an outcome is taken as it would be for any code with the same evidence.
    powers : dict
        By likelihood, the mode and the shape of the gamma prior of its power. A shape of 0 fixes it at the
        mode, and any other power is 1.
    weights : WeightPriors
    incomplete : bool
        The outcomes are matches alone, or nearly. Codes that had none may have been left out of the record.
    """

    sampled: bool
    powers: PowerPriors
    weights: WeightPriors
    incomplete: bool = False

    def with_signs(self, terms: list[str], cases: Cases) -> "Design":
        """Let some likelihoods' `terms` speak of whether a code is new, and add any pairs' features."""
        pairs = {name: Weight(0.0, 2.0) for name in PAIR_FEATURES if name in cases.features}
        whether = self.weights.whether | dict.fromkeys(terms, Weight(0.0, 1.0)) | pairs
        return replace(self, weights=self.weights._replace(which=self.weights.which | pairs, whether=whether))

    def without(self, absent: set[str]) -> "Design":
        """The design for codes that lack some features and terms."""
        which, whether = (
            {name: each for name, each in part.items() if name not in absent} for part in self.weights[:2]
        )
        powers = {name: each for name, each in self.powers.items() if name not in absent}
        return replace(self, powers=powers, weights=self.weights._replace(which=which, whether=whether))


def power_priors(names: list[str], sharpness: float | None, named: bool) -> PowerPriors:
    """Powers near 1 or, if the model is known to be too sharp, vague ones that bring it down.

    `sharpness` is what the sources would add to a label's log-odds per unit of cosine, at a power of 1. If
    the clusters are `named` concepts, the features hold most of what the sources have to say.
    """
    if sharpness is None:
        return dict.fromkeys(names, (1.0, _NEAR_ONE))
    modes = {name: min(1.0, each / sharpness) for name, each in _USUAL_SHARPNESS.items()}
    modes |= {"sources": min(1.0, 1 / sharpness)} if named else {}
    return {name: (modes.get(name, 0.3), _VAGUE) for name in names}


def embedding_design(cases: Cases, powers: PowerPriors) -> Design:
    """The design of a study whose anchored clusters are known by their anchors' embeddings.

    Before any outcome, a match is at even odds two standard deviations above the cosine of unlike concepts.
    Many clusters of one anchor each are a vocabulary in all but name. Its concepts can be nearer to each
    other than to their codes, so there a code is measured against the other unanchored codes instead.
    """
    which = {name: Weight(*prior) for name, prior in _WHICH.items()}
    which |= {name: Weight(0.0, 3.0) for name in cases.features if name.startswith(BY_SOURCE)}
    # The priors of `whether` are centred on the features of each case's best candidate.
    best = cases.features["vote"].masked_fill(~cases.valid, -torch.inf).argmax(1, keepdim=True)
    signs = {name: each.gather(1, best)[:, 0] for name, each in cases.features.items()} | cases.surroundings
    matched, hidden, unanchored = (
        cases.valid.any(1) & (cases.kind == each) for each in (MATCHED, HIDDEN, OPEN)
    )
    sampled = not (hidden.sum() >= _LEAST_CASES and 10 * matched.sum() < hidden.sum())
    cosines = torch.cat([signs["cosine"][hidden if sampled else unanchored], best.new_tensor([0.0, 0.3])])
    # A match is at `even` odds at one cosine, which is set by the `usual` cosine of unlike concepts.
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


def vocabulary_design(cases: Cases, powers: PowerPriors, text_model: bool) -> Design:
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
