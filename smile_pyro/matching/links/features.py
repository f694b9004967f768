"""The features of a pair of codes. Each is a function of the `Evidence`, with a number for every pair."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smile_pyro.matching.links.arrays import pair_blocks, paired_products
from smile_pyro.matching.links.candidates import Pairs
from smile_pyro.matching.links.conversion import conversions
from smile_pyro.matching.links.findings import compare_in_bulk
from smile_pyro.matching.links.usage import Usage
from smile_pyro.matching.names.conflicts import KINDS

_USAGE_SCALE = 4.0
_NEAR_MISS = 0.3  # how far a cosine may be below the best that its codes have
_ALIKE = 0.3  # the cosine from which two names' details are compared
_TYPICAL_DISTANCE, _MOST_DISTANCE = 0.5, 3.0  # between quantiles, in spreads


@dataclass
class Evidence:
    """The candidate pairs, and what more than one feature works out from them."""

    pairs: Pairs
    usage: Usage

    def __post_init__(self) -> None:
        self.codes, self.ends = self.pairs.codes, (self.pairs.first, self.pairs.second)
        self.named = self.codes.named[self.ends[0]] & self.codes.named[self.ends[1]]
        self.anchored = self.codes.anchored[self.ends[0]] & self.codes.anchored[self.ends[1]]

    def in_posterior(self, vectors: np.ndarray) -> np.ndarray:
        """The pairs' cosines; those of the names for two anchored codes, whose answer the fit has seen."""
        return np.where(self.anchored, self.pairs.cosines.mean(axis=0), paired_products(vectors, *self.ends))

    @cached_property
    def left_over(self) -> np.ndarray:
        """``[2, pairs]``: `Words.left_over` in both directions, the smaller first."""
        both = [self.codes.words.left_over(*ends) for ends in (self.ends, self.ends[::-1])]
        return np.sort(both, axis=0) * self.named

    @cached_property
    def use(self) -> np.ndarray:
        """`Usage.evidence` against two random codes."""
        return _damped(self.usage.evidence(*self.ends))

    @cached_property
    def unmatched(self) -> np.ndarray:
        """From 0 to 1, how far both names are from every name at the other's site."""
        return (1 - self.pairs.cosines.mean(axis=0) - self.pairs.shortfall[1]).clip(0, 1)

    @cached_property
    def findings(self) -> np.ndarray:
        """``[2, pairs, kinds]``: which kinds of detail agree in the two names, and which conflict.

        Unlike names are compared by their units alone: it says nothing that two drugs both come in 10 mg.
        """
        codes, is_alike = self.codes, self.pairs.cosines.mean(axis=0) >= _ALIKE
        texts = [*zip(codes.names, codes.units, strict=True), *(("", unit) for unit in codes.units)]
        return compare_in_bulk(texts, *(np.where(is_alike, end, end + len(codes.names)) for end in self.ends))


def _damped(evidence: np.ndarray) -> np.ndarray:
    """A log-likelihood ratio, damped far out, where a cosine is not normal."""
    return _USAGE_SCALE * np.arcsinh(evidence / _USAGE_SCALE)


def _usage_among_alike(evidence: Evidence) -> np.ndarray:
    """The evidence of use against pairs of like names, which are often used alike though they differ."""
    pairs = evidence.pairs
    near = (pairs.shortfall[0] > 0) & (pairs.shortfall[1] < _NEAR_MISS) & ~pairs.within_site
    return _damped(evidence.usage.evidence(*evidence.ends, against=(pairs.first[near], pairs.second[near])))


def _agreement(*kinds: str) -> Callable[[Evidence], np.ndarray]:
    return lambda evidence: evidence.findings[0][:, np.isin(KINDS, kinds)].any(axis=1)


def _conflict(*kinds: str) -> Callable[[Evidence], np.ndarray]:
    return lambda evidence: evidence.findings[1][:, np.isin(KINDS, kinds)].any(axis=1)


def _value_distance(evidence: Evidence) -> np.ndarray:
    """The log of the distance between the quantiles; 0 if either code has none.

    It is the less of two: as the values stand, since a unit may be written wrongly, and in one unit.
    """
    codes, distances = evidence.codes, []
    for part in pair_blocks(len(evidence.named)):
        first, second = (end[part] for end in evidence.ends)
        own, other = codes.quantiles[first], codes.quantiles[second]
        factor, shift = conversions(codes.units[first], codes.units[second])[..., None]
        distances.append(np.fmin(_distance(own, other), _distance(own * factor + shift, other)))
    return np.nan_to_num(
        np.log((0.05 + np.concatenate(distances).clip(max=_MOST_DISTANCE)) / _TYPICAL_DISTANCE)
    )


def _distance(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The mean gap between two lists of quantiles, over the narrower spread."""
    spreads = [each[:, -1] - each[:, 0] + 0.02 * np.abs(each[:, 2]) + 1e-9 for each in (own, other)]
    return np.abs(own - other).mean(axis=1) / np.minimum(*spreads)


def _values_of_one(evidence: Evidence) -> np.ndarray:
    """Whether only one of the codes has values, though both sites report some."""
    codes, (first, second) = evidence.codes, evidence.ends
    numeric = ~np.isnan(codes.quantiles[:, 0])
    reported = np.isin(codes.site, codes.site[numeric])
    return (numeric[first] != numeric[second]) & reported[first] & reported[second]


FEATURES: dict[str, Callable[[Evidence], np.ndarray]] = {
    "baseline": lambda e: np.ones(len(e.named)),
    "same_site": lambda e: e.pairs.within_site,
    # The posterior of the generative model
    "space": lambda e: e.in_posterior(e.codes.vectors),
    "neighbors": lambda e: e.in_posterior(e.pairs.smoothed).clip(min=0) ** 2,
    "concept": lambda e: paired_products(e.codes.concepts, *e.ends) * ~e.anchored,
    # Names
    "unnamed": lambda e: ~e.named,
    "spelling": lambda e: e.pairs.cosines[0],
    "meaning": lambda e: e.pairs.cosines[1] * (e.codes.text is not None),
    "better_for_both": lambda e: np.sqrt(e.pairs.shortfall[0]) * e.named,
    "better_for_one": lambda e: np.sqrt(e.pairs.shortfall[1]) * e.named,
    "word_replaced": lambda e: e.left_over[0],
    "word_added": lambda e: e.left_over[1],
    "numbers_agree": _agreement("quantity", "number"),
    "quantities_conflict": _conflict("quantity"),
    "numbers_conflict": _conflict("number"),
    "details_conflict": _conflict("sign", "comparator", "side", "negation", "order", "case"),
    # Units, values and use
    "units_conflict": _conflict("unit"),
    "value_distance": _value_distance,
    "values_of_one": _values_of_one,
    "usage": _usage_among_alike,
    "usage_unmatched": lambda e: e.use * e.unmatched,
    "usage_rival": lambda e: (e.pairs.rivals(e.use).mean(axis=0) - e.use) * (e.use != 0) * e.unmatched,
}


def feature_table(evidence: Evidence) -> np.ndarray:
    """``[pairs, features]``, in half precision: a result keeps it, and three digits are enough."""
    table = np.empty((len(evidence.named), len(FEATURES)), np.float16)
    for column, feature in enumerate(FEATURES.values()):
        table[:, column] = feature(evidence)
    return table
