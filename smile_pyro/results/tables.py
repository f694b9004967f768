"""Label probabilities as tables of codes and cluster names."""

from numbers import Integral

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.distributions.search import nearest
from smile_pyro.errors import InputError
from smile_pyro.results.estimate import Estimate


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}; it is {value!r}.")


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A copy that the user may change."""
    return tensor.detach().cpu().numpy().copy()


def unit_table(rows: Tensor, index: pd.Index) -> pd.DataFrame:
    """Vectors as a DataFrame."""
    return pd.DataFrame(to_numpy(rows), index, copy=False)


def ranked_entries(estimate: Estimate) -> pd.DataFrame:
    """Every entry of the short lists as ``row, column, probability``, likeliest first within a code."""
    assert estimate.label_logits is not None
    pattern, logits = estimate.prior.pattern, estimate.label_logits.double()
    rows, columns = to_numpy(pattern.rows), to_numpy(pattern.columns)
    order = np.lexsort((-to_numpy(logits), rows))
    probabilities = to_numpy(pattern.softmax(logits)).clip(max=1)
    return pd.DataFrame({"row": rows[order], "column": columns[order], "probability": probabilities[order]})


def clusters(estimate: Estimate) -> pd.Series:
    """Each code's likeliest cluster."""
    assert estimate.label_logits is not None
    best = to_numpy(estimate.prior.pattern.argmax(estimate.label_logits))
    return pd.Series(estimate.prior.names[best], estimate.data.dataset.codes, name="cluster")


def membership(estimate: Estimate, top: int | None) -> pd.DataFrame:
    """The `top` likeliest clusters of each code."""
    entries = ranked_entries(estimate)
    if top is not None:
        check_count("top", top)
        entries = entries[entries.groupby("row").cumcount() < top]
    codes, names = estimate.data.dataset.codes, estimate.prior.names
    table = {"code": codes[entries["row"]], "cluster": names[entries["column"]]}
    return pd.DataFrame(table | {"probability": entries["probability"].to_numpy()})


def mapping(estimate: Estimate, runners_up: int) -> pd.DataFrame:
    """The likeliest anchored clusters of each unanchored code."""
    check_count("runners_up", runners_up, 0)
    prior, entries, codes = estimate.prior, ranked_entries(estimate), estimate.data.dataset.codes
    is_new = entries["column"] >= prior.num_anchored
    new = np.bincount(entries["row"], entries["probability"] * is_new, len(codes)).clip(max=1)
    entries = entries[~is_new]
    place = entries.groupby("row").cumcount().to_numpy()
    entries, place = entries[place <= runners_up], place[place <= runners_up]
    columns, chances = np.full((len(codes), runners_up + 1), -1), np.zeros((len(codes), runners_up + 1))
    columns[entries["row"], place], chances[entries["row"], place] = entries["column"], entries["probability"]

    # A code whose list holds no anchored cluster is still shown the nearest one, at probability 0.
    rows = torch.as_tensor(np.flatnonzero(columns[:, 0] < 0)).to(prior.anchor)
    centers, groups = (
        estimate.values["centers"][: prior.num_anchored],
        prior.cluster_category[: prior.num_anchored],
    )
    cosine, closest = nearest(estimate.values["embeddings"][rows], centers, 1, prior.category[rows], groups)
    columns[to_numpy(rows), 0] = to_numpy(closest.masked_fill(cosine.isinf(), -1)[:, 0])

    names = prior.names.append(pd.Index([""], dtype=str))
    table = {"cluster": names[columns[:, 0]], "probability": chances[:, 0], "probability_new": new}
    for number in range(1, runners_up + 1):
        table[f"cluster_{number + 1}"] = names[columns[:, number]]
        table[f"probability_{number + 1}"] = chances[:, number]
    return pd.DataFrame(table, codes)[to_numpy(prior.anchor < 0)]
