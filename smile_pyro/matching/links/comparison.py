"""Find the candidate pairs of a study, and work out their features."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.codes import positions
from smile_pyro.matching.links.arrays import pair_keys
from smile_pyro.matching.links.candidates import Pairs, by_neighbors, by_space_and_words, by_usage
from smile_pyro.matching.links.codes import Codes, Space
from smile_pyro.matching.links.features import Evidence, feature_table
from smile_pyro.matching.links.usage import best_usage, site_vectors

_MORE_SEEDS = 0.25  # as a share of those that there were


class Compared(NamedTuple):
    """The candidate pairs, sorted, with ``first < second``, and their ``features`` ``[pairs, features]``.

    If the sites' sources were aligned on few seeds, `scarce_seeds` is their number, and otherwise None.
    `components` is how many the answers left at that time.
    """

    first: np.ndarray
    second: np.ndarray
    features: np.ndarray
    scarce_seeds: int | None
    components: int

    def is_outdated(self, answers: PairAnswers) -> bool:
        """Whether later answers have changed the seeds enough to matter."""
        joined = abs(self.components - len(answers.anchor))
        return self.scarce_seeds is not None and joined > _MORE_SEEDS * self.scarce_seeds


def compare_codes(data: Dataset, space: Space, answers: PairAnswers) -> Compared:
    """Search by the space and the names; align the sites' sources on what that finds; search by those too."""
    codes = Codes(data, space)
    proposed = (positions(data.codes, data.candidates[end]) for end in ("code1", "code2"))
    keys = [*by_space_and_words(codes), pair_keys(next(proposed), next(proposed), len(data))]
    pairs = Pairs.from_keys(codes, keys)
    use = data.features.get("count", pd.Series(1.0, data.codes)).fillna(0).to_numpy(float) + 1
    usage = best_usage(site_vectors(data, codes.site), codes.site, pairs.seeds(answers.component), use)
    pairs = Pairs.from_keys(codes, [*keys, *by_usage(codes, usage), by_neighbors(pairs)])
    first, second = pairs.first.astype(np.int32), pairs.second.astype(np.int32)
    scarce = usage.num_seeds if usage.lacks_seeds else None
    return Compared(first, second, feature_table(Evidence(pairs, usage)), scarce, len(answers.anchor))
