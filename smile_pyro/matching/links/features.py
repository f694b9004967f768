"""The features of a pair of codes. Each is a function of the `Evidence`, with a number for every pair."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smile_pyro.matching.links.arrays import pair_blocks, paired_products
from smile_pyro.matching.links.candidates import Pairs
from smile_pyro.matching.links.usage import Usage
from smile_pyro.matching.names.conflicts import KINDS, compare_details

_USAGE_SCALE = 4.0
_TYPICAL_DISTANCE, _MOST_DISTANCE = 0.5, 3.0  # between quantiles, in spreads


@dataclass
class Evidence:
    """The candidate pairs, and what more than one feature works out from them."""

    pairs: Pairs
    usage: Usage

    def __post_init__(self) -> None:
        self.codes, self.ends = self.pairs.codes, (self.pairs.first, self.pairs.second)
        self.named = self.codes.named[self.ends[0]] & self.codes.named[self.ends[1]]

    @cached_property
    def left_over(self) -> np.ndarray:
        """``[2, pairs]``: `Words.left_over` in both directions, the smaller first."""
        both = [self.codes.words.left_over(*ends) for ends in (self.ends, self.ends[::-1])]
        return np.sort(both, axis=0) * self.named

    @cached_property
    def use(self) -> np.ndarray:
        """`Usage.evidence`, damped far out, where a cosine is not normal."""
        return _USAGE_SCALE * np.arcsinh(self.usage.evidence(*self.ends) / _USAGE_SCALE)

    @cached_property
    def unmatched(self) -> np.ndarray:
        """From 0 to 1, how far both names are from every name at the other's site."""
        return (1 - self.pairs.cosines.mean(axis=0) - self.pairs.shortfall[1]).clip(0, 1)

    @cached_property
    def findings(self) -> np.ndarray:
        """``[2, pairs, kinds]``: which kinds of detail agree in the two names, and which conflict."""
        details, found = self.codes.details, np.zeros((2, len(self.named), len(KINDS)), bool)
        for row, (one, other) in enumerate(zip(*self.ends, strict=True)):
            comparison = compare_details(details[one], details[other])
            for side, findings in enumerate((comparison.agreements, comparison.conflicts)):
                for finding in findings:
                    found[side, row, KINDS.index(finding.kind)] = True
        return found


def _agreement(*kinds: str) -> Callable[[Evidence], np.ndarray]:
    return lambda evidence: evidence.findings[0][:, np.isin(KINDS, kinds)].any(axis=1)


def _conflict(*kinds: str) -> Callable[[Evidence], np.ndarray]:
    return lambda evidence: evidence.findings[1][:, np.isin(KINDS, kinds)].any(axis=1)


def _value_distance(evidence: Evidence) -> np.ndarray:
    """The log of the mean gap between the quantiles, over the narrower spread; 0 if either has none."""
    quantiles, (first, second) = evidence.codes.quantiles, evidence.ends
    spread = quantiles[:, -1] - quantiles[:, 0] + 0.02 * np.abs(quantiles[:, 2]) + 1e-9
    gaps = [
        np.abs(quantiles[first[part]] - quantiles[second[part]]).mean(1) for part in pair_blocks(len(first))
    ]
    distance = np.concatenate(gaps) / np.minimum(spread[first], spread[second])
    return np.nan_to_num(np.log((0.05 + distance.clip(max=_MOST_DISTANCE)) / _TYPICAL_DISTANCE))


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
    "space": lambda e: paired_products(e.codes.vectors, *e.ends),
    "neighbors": lambda e: paired_products(e.pairs.smoothed, *e.ends).clip(min=0) ** 2,
    "concept": lambda e: paired_products(e.codes.concepts, *e.ends),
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
    "usage": lambda e: e.use,
    "usage_unmatched": lambda e: e.use * e.unmatched,
    "usage_rival": lambda e: (e.pairs.rivals(e.use).mean(axis=0) - e.use) * (e.use != 0) * e.unmatched,
}


def feature_table(evidence: Evidence) -> np.ndarray:
    """``[pairs, features]``, in half precision: a result keeps it, and three digits are enough."""
    table = np.empty((len(evidence.named), len(FEATURES)), np.float16)
    for column, feature in enumerate(FEATURES.values()):
        table[:, column] = feature(evidence)
    return table
