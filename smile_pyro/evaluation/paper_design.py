"""The sources and the pairs of the simulations in the paper's section 4, which depart from its model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import vonmises_fisher

from smile_pyro.errors import InputError

if TYPE_CHECKING:
    from smile_pyro.evaluation.simulation import Truth

_BLOCK = 2**15


def as_in_the_paper(
    truth: "Truth",
    sources: dict[str, tuple[np.ndarray, int]],
    loading_mean: float,
    concentration: float,
    rng: np.random.Generator,
    pairs: dict[str, tuple[int, np.random.Generator]],
) -> tuple[dict[str, Any], "Truth"]:
    """The paper's section 4. Unlike in its model, rows are directions and negative pairs are hard."""
    codes, vectors = truth.clusters.index, truth.embeddings.to_numpy()
    centers, tables, loadings = truth.centers.loc[truth.clusters].to_numpy(), {}, {}
    for name, (rows, width) in sources.items():
        loadings[name] = rng.normal(loading_mean, size=(width, vectors.shape[1]))
        drawn = draw_around(unit_rows(vectors[rows] @ loadings[name].T), concentration, rng)
        tables[name] = pd.DataFrame(drawn.astype(np.float32), index=codes[rows], copy=False)
    logits = {
        "similar": lambda a, b: (
            truth.similar_intercept + truth.similar_slope * (centers[a] * centers[b]).sum(1)
        ),
        "related": lambda a, b: (
            truth.related_intercept + (vectors[a] @ truth.related_matrix * vectors[b]).sum(1)
        ),
    }
    ranked_by = tables["source1"].to_numpy()
    labelled = {
        name: _select_pairs(codes, count, logits[name], ranked_by, each)
        for name, (count, each) in pairs.items()
    }
    return {"sources": tables, **labelled}, replace(truth, loadings=loadings)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale rows to unit length."""
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def draw_around(means: np.ndarray, concentration: float, rng: np.random.Generator) -> np.ndarray:
    """One von Mises-Fisher draw per row: drawn around a pole, then reflected so the pole meets the mean."""
    pole = np.eye(1, means.shape[1])[0]
    around_pole = vonmises_fisher(pole, concentration)
    draws = np.empty_like(means)
    for block in _blocks(len(means)):
        normal = unit_rows(means[block] - pole)
        drawn = around_pole.rvs(len(normal), random_state=rng)
        draws[block] = drawn - 2 * (drawn * normal).sum(1, keepdims=True) * normal
    return draws


def pair_ends(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pair (first, second), with first < second, stands at second * (second - 1) / 2 + first."""
    second = ((1 + np.sqrt(1 + 8 * position)) / 2).astype(np.int64)
    return position - second * (second - 1) // 2, second


def _select_pairs(
    codes: pd.Index,
    count: int,
    logit: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ranked_by: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame | None:
    """Label all the pairs. Keep some positive ones at random, and the negative ones of highest cosine."""
    if count == 0:
        return None
    total = len(codes) * (len(codes) - 1) // 2
    first, second = pair_ends(np.arange(total))
    label = rng.random(total) < expit(
        np.concatenate([logit(first[block], second[block]) for block in _blocks(total)])
    )
    num_positive = round(max(count / 2 - 0.005 * total, 0.375 * count))
    positive, negative = np.flatnonzero(label), np.flatnonzero(~label)
    if not (num_positive <= len(positive) and count - num_positive <= len(negative)):
        raise InputError(
            f"{num_positive:,} positive and {count - num_positive:,} negative pairs are asked for, but the "
            f"draw has {len(positive):,} and {len(negative):,}. Lower pair_share, or pass from_model=True.",
        )
    cosine = (ranked_by @ ranked_by.T)[first[negative], second[negative]]
    hardest = negative[np.argsort(-cosine, kind="stable")[: count - num_positive]]
    kept = np.sort(np.concatenate([rng.choice(positive, num_positive, replace=False), hardest]))
    return pd.DataFrame(
        {"code1": codes[first[kept]], "code2": codes[second[kept]], "label": label[kept].astype(np.int64)}
    )
