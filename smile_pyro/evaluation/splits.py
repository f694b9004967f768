"""The paper's split into training, validation and test parts, by ontology parent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.supervision import read_hierarchy
from smile_pyro.data.withholding import Answers
from smile_pyro.errors import InputError

__all__ = ["Split", "split"]

_PARTS = ("training", "validation", "test")
_VALIDATION_PAIRS = 0.25


class Split(NamedTuple):
    """A dataset to fit, answers to tune on, answers to report on, and the name of each code's part."""

    training: Dataset
    validation: Answers
    test: Answers
    parts: pd.Series


def split(
    data: Dataset, parents: Any = None, *, shares: Sequence[float] = (0.7, 0.1, 0.2), seed: int = 0
) -> Split:
    """Split the codes of each category so that codes with a common parent stay together.

    Every code keeps its embeddings and its candidates, so candidates must have been proposed without the
    answers. Only training codes keep their anchors, and only pairs of two training codes are left to fit. The
    other pairs go at random to validation (25%) and test (75%). Prior rows are removed if they belong to a
    withheld anchor or name a cluster that was withheld whole.

    Parameters
    ----------
    parents
        A table or file ``child, parent``, or a Series from child to parent. By default a code's parent is its
        anchored cluster, so that clusters are withheld whole. Codes with no parent are assigned one by one.
    shares
        Of the codes, for training, validation and test. They are met as closely as whole families allow.
    """
    if len(shares) != 3 or min(shares) < 0 or not np.isclose(sum(shares), 1):
        raise InputError(f"shares must be three shares that sum to 1, such as (0.7, 0.1, 0.2), not {shares}.")
    if data.anchors.empty and data.similar.empty and data.related.empty:
        raise InputError("There is nothing to split. Give the dataset anchors, or similar or related pairs.")
    rng = np.random.default_rng(seed)
    part = _assign(_families(data, parents), data.features["category"].to_numpy(), shares, rng)
    for number, name in enumerate(_PARTS):
        if shares[number] > 0 and not (part == number).any():
            raise InputError(
                f"No code fell in the {name} part: the families are too few or too large. Give parents from "
                "a lower level of the ontology, or other shares."
            )

    anchor_part = part[data.codes.get_indexer(data.anchors.index)]
    anchors, hidden = data.anchors[anchor_part == 0], data.anchors[anchor_part > 0]
    clusters = data.anchors.to_frame("cluster").assign(
        kind=np.where(data.anchors.isin(anchors), "known", "new")
    )
    leaks = data.prior["code"].isin(hidden.index) | data.prior["cluster"].isin(hidden[~hidden.isin(anchors)])
    # With an empty validation or test part, all the held-out pairs go to the other.
    to_validation = _VALIDATION_PAIRS if shares[1] and shares[2] else float(shares[1] > 0)
    similar_part, related_part = _assign_pairs(data, part, to_validation, rng)

    def pairs(number: int) -> dict[str, pd.DataFrame]:
        return {
            "similar": data.similar[similar_part == number].reset_index(drop=True),
            "related": data.related[related_part == number].reset_index(drop=True),
        }

    return Split(
        data.replace(anchors=anchors, prior=data.prior[~leaks], **pairs(0)),
        Answers(clusters[anchor_part == 1], **pairs(1)),
        Answers(clusters[anchor_part == 2], **pairs(2)),
        pd.Series(np.array(_PARTS)[part], data.codes, name="part"),
    )


def _families(data: Dataset, parents: Any) -> np.ndarray:
    """A number per code, the same for codes that a chain of common parents joins."""
    if parents is None:
        child, parent = data.codes.get_indexer(data.anchors.index), pd.factorize(data.anchors)[0]
    else:
        nodes, step = read_hierarchy(parents)
        node, parent = step.nonzero()
        child = data.codes.get_indexer(nodes)[node]
        child, parent = child[child >= 0], parent[child >= 0]
        if not len(child):
            raise InputError(f"No child in parents is a code of data. Write them as {data.codes[0]!r} is.")
    size = len(data) + parent.max(initial=0) + 1
    links = sparse.csr_array((np.ones(len(child)), (child, len(data) + parent)), (size, size))
    return pd.factorize(connected_components(links, directed=False)[1][: len(data)])[0]


def _assign(
    family: np.ndarray, category: np.ndarray, shares: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """Line up each category's families at random, and cut the line at the shares."""
    first, size = np.unique(family, return_index=True, return_counts=True)[1:]
    order = rng.permutation(len(size))
    sizes = pd.Series(size[order], order).groupby(category[first[order]])
    middle = (sizes.cumsum() - size[order] / 2) / sizes.transform("sum")
    return np.searchsorted(np.cumsum(shares[:2]), middle.sort_index().to_numpy())[family]


def _assign_pairs(
    data: Dataset, part: np.ndarray, to_validation: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """The part of each similar and each related row. A pair that is listed more than once has one part."""
    ends = [pair_positions(data.codes, getattr(data, name), name) for name in ("similar", "related")]
    low, high = np.sort(np.hstack(ends), axis=0)
    pair, distinct = pd.factorize(low * len(data) + high)
    held = np.where(rng.random(len(distinct)) < to_validation, 1, 2)[pair]
    return np.split(np.where(part[low] + part[high] > 0, held, 0), [len(data.similar)])
