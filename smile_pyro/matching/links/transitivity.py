"""What an answer of "same" says about the codes that resemble its two ends."""

import numpy as np
import pandas as pd

from smile_pyro.matching.links.arrays import pair_keys

_QUANTILE = 0.75  # the likeliest of up to four pairs; among more, one stray pair does not decide
_NEAR, _MOST_NEAR = 0.2, 100  # the probability from which a neighbour counts, and how many do


def through_answers(own: pd.Series, is_joined: np.ndarray) -> pd.Series:
    """Turn the probabilities of pairs of codes into those of the components that the answers make.

    A code that is the same as one member of a component is the same as all, so the likelier pairs speak for
    it. Two neighbours of one such component are the same at least as often as both belong to it.

    Parameters
    ----------
    own
        Indexed by the `pair_keys` of each pair's two components.
    is_joined : bool array
        By component, whether it has several codes. Its length is the size that the keys were made with.
    """
    size = len(is_joined)
    touches = np.logical_or(*(is_joined[end] for end in np.divmod(own.index.to_numpy(), size)))
    if not touches.any():
        return own
    pooled = own[touches].groupby(level=0).quantile(_QUANTILE, interpolation="higher")
    near = pooled[pooled > _NEAR].sort_values(ascending=False, kind="stable")
    first, second = np.divmod(near.index.to_numpy(), size)
    spokes = pd.DataFrame({"hub": np.c_[first, second].ravel(), "end": np.c_[second, first].ravel()})
    spokes = spokes.assign(p=near.to_numpy().repeat(2))[is_joined[spokes["hub"]]]
    spokes = spokes.groupby("hub").head(_MOST_NEAR)
    paths = spokes.merge(spokes, on="hub")
    paths = paths[paths["end_x"] < paths["end_y"]]
    keys = pair_keys(paths["end_x"].to_numpy(), paths["end_y"].to_numpy(), size)
    implied = pd.Series((paths["p_x"] * paths["p_y"]).to_numpy(), keys)
    return pd.concat([own[~touches], pooled, implied]).groupby(level=0).max()
