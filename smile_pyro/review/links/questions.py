"""Which pairs to ask a reviewer about."""

import numpy as np
import pandas as pd

from smile_pyro.matching.links.arrays import pair_keys
from smile_pyro.matching.links.links import Links

_POOL = 20_000  # the most doubtful pairs, among which the teaching ones are chosen
_DOUBTFUL = 0.1  # two groups are worth a question from this probability; a teaching pair, up to 1 minus it


def teaching_pairs(links: Links, number: int) -> pd.DataFrame:
    """The candidates whose answers should most reduce the doubt about all others, with no code twice.

    They are chosen one by one, by the variance that each removes from the log-odds of the doubtful pairs.
    Most of that variance is about how fine a group is, so the first questions settle that.
    """
    pairs, site = links.candidates, links.data.features["site"].to_numpy()
    is_open = np.isnan(links.answers.verdict(pairs["first"].to_numpy(), pairs["second"].to_numpy()))
    pairs = pairs[is_open & (site[pairs["first"]] != site[pairs["second"]])]
    doubt = (pairs["probability"] * (1 - pairs["probability"])).nlargest(_POOL)
    pairs, features = pairs.loc[doubt.index], links.compared.features[doubt.index].astype(float)
    weight, covariance = doubt.to_numpy(), links.weights.covariance
    at_stake = (features.T * weight) @ features
    ends, free = pairs[["first", "second"]].to_numpy(), weight >= _DOUBTFUL * (1 - _DOUBTFUL)
    chosen: list[int] = []
    while free.any() and len(chosen) < number:
        moves = features @ covariance
        precision = weight / (1 + weight * (moves * features).sum(axis=1))
        best = int(np.argmax(np.where(free, precision * ((moves @ at_stake) * moves).sum(axis=1), -1)))
        covariance = covariance - precision[best] * np.outer(moves[best], moves[best])
        free &= ~np.isin(ends, ends[best]).any(axis=1)
        chosen.append(best)
    return pairs.iloc[chosen]


def pairs_between_groups(links: Links) -> pd.DataFrame:
    """For two groups that may be one, their likeliest pair; at most one for each code. Most use first."""
    pairs, partition = links.candidates, links.partition
    one, other = partition[pairs["first"]], partition[pairs["second"]]
    pairs = pairs.assign(groups=pair_keys(one, other, len(partition)))
    pairs = pairs[(one != other) & (pairs["probability"] >= _DOUBTFUL)]
    pairs = pairs.sort_values("probability", ascending=False, kind="stable").drop_duplicates("groups")
    pairs = pairs.drop_duplicates("first").drop_duplicates("second")
    use = links.data.features.get("count", pd.Series(1.0, links.data.codes)).fillna(1).to_numpy()
    worth = pairs["probability"] * np.minimum(use[pairs["first"]], use[pairs["second"]])
    return pairs.drop(columns="groups").loc[worth.sort_values(ascending=False, kind="stable").index]
