"""The details of many pairs of names, compared only where there can be something to find."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smile_pyro.matching.links.arrays import pair_keys
from smile_pyro.matching.names.conflicts import KINDS, compare_details
from smile_pyro.matching.names.details import read_details


def compare_in_bulk(texts: Sequence[tuple[str, str]], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``[2, pairs, kinds]``: the agreements and the conflicts of pairs of positions in `texts`.

    A text is a name and a unit. A finding takes a detail in both texts, or a denial in either.
    """
    numbers, distinct = pd.factorize(pd.Series(texts))
    details = [read_details(*text) for text in distinct]
    words = {word for each in details for word in each.words}
    has_detail = np.array([any(each._replace(name="", words=(), stems={})) for each in details])[numbers]
    may_deny = np.array([bool(each.negations) or not words.isdisjoint(each.stems) for each in details])[
        numbers
    ]
    rows = np.flatnonzero((has_detail[first] & has_detail[second]) | may_deny[first] | may_deny[second])
    which, keys = pd.factorize(pair_keys(numbers[first[rows]], numbers[second[rows]], len(details)))
    found = np.zeros((2, len(keys), len(KINDS)), bool)
    for row, key in enumerate(keys):
        comparison = compare_details(details[key // len(details)], details[key % len(details)])
        for side, findings in enumerate((comparison.agreements, comparison.conflicts)):
            for finding in findings:
                found[side, row, KINDS.index(finding.kind)] = True
    table = np.zeros((2, len(first), len(KINDS)), bool)
    table[:, rows] = found[:, which]
    return table
