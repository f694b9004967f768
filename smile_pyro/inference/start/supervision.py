"""Prepare a dataset for a fit: fill in the supervision that it only implies."""

import math

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.priors import spectral_prior
from smile_pyro.data.supervision import random_negatives
from smile_pyro.distributions import shards


def supervised(data: Dataset, seed: int) -> Dataset:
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
    every = data.codes.sort_values()
    codes = every[pd.Index(pd.concat([pairs["code1"], pairs["code2"]]).unique()).get_indexer(every) >= 0]
    if math.comb(len(codes), 2) < 4 * len(pairs):
        codes = every
    count = max(0, min(len(pairs), math.comb(len(codes), 2) - len(pairs)))
    drawn = random_negatives(codes, pairs, count, seed=seed)
    if "relation" not in pairs:
        return drawn
    return drawn.assign(
        relation=pairs.sort_values(["code1", "code2", "relation"])["relation"].to_numpy()[:count]
    )
