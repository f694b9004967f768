"""Measures of embeddings, clusters, pair scores and probabilities. Labelled inputs are matched by code."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_mutual_info_score, roc_auc_score
from sklearn.preprocessing import normalize

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.errors import InputError

__all__ = [
    "ami",
    "ami_by_category",
    "auc",
    "calibration_error",
    "center_accuracy",
    "cosine",
    "rank_agreement",
    "relative_accuracy",
]

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)

_PAIRS_AT_ONCE = 4096


def select(table: Labelled, codes: pd.Index | None, argument: str) -> Labelled:
    """Take the rows of these codes (None for all), each of which must be there once and complete."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(f"{argument} is a {type(table).__name__}. Pass a pandas object indexed by code.")
    if table.index.has_duplicates:
        raise InputError(
            f"{argument} lists {table.index[table.index.duplicated()][0]!r} twice. Keep one row."
        )
    codes = table.index if codes is None else codes
    rows = table.reindex(codes)
    absent = codes[pd.DataFrame(rows).isna().any(axis=1).to_numpy()]
    if len(absent):
        raise InputError(
            f"{argument} has no value for {len(absent):,} of the {len(codes):,} that are needed, such as "
            f"{absent[0]!r}. Check that both come from the same study."
        )
    return rows


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale rows to unit length in at least single precision: half precision changes clusters and ranks."""
    return normalize(vectors.astype(np.result_type(vectors.dtype, np.float32), copy=False))


def relative_accuracy(estimate: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The paper's RelAcc, ``1 / (1 + |E E' - T T'| / |T T'|)`` in the Frobenius norm.

    It is 1 when the two agree up to a rotation. Their widths may differ, and no codes x codes matrix is made.
    """
    truth = select(truth, None, "truth")
    given, true = select(estimate, truth.index, "estimate").to_numpy(float), truth.to_numpy(float)
    scale = np.square(true.T @ true).sum()
    if not scale > 0:
        raise InputError("truth is empty or zero. Give one vector per code.")
    error = np.square(given.T @ given).sum() - 2 * np.square(given.T @ true).sum() + scale
    return float(1 / (1 + np.sqrt(max(error, 0) / scale)))


def center_accuracy(
    centers: pd.DataFrame, clusters: pd.Series, true_centers: pd.DataFrame, true_clusters: pd.Series
) -> float:
    """RelAcc of the centres, after pairing estimated with true clusters so that they share the most codes.

    Parameters
    ----------
    centers, true_centers : DataFrame, clusters x rank
        Only true clusters that hold a code of `true_clusters` are scored. One that finds no partner, because
        there are too few centres, is compared with a zero vector.
    clusters, true_clusters : Series
        Code to cluster.
    """
    true_clusters = select(true_clusters, None, "true_clusters")
    found = select(clusters, true_clusters.index, "clusters")
    select(centers, pd.Index(found.unique()), "centers")
    shared = pd.crosstab(true_clusters.to_numpy(), found.to_numpy())
    shared = shared.reindex(columns=centers.index, fill_value=0)
    rows, columns = linear_sum_assignment(shared.to_numpy(), maximize=True)
    aligned = centers.iloc[columns].set_axis(shared.index[rows]).reindex(shared.index, fill_value=0.0)
    return relative_accuracy(aligned, select(true_centers, shared.index, "true_centers"))


def ami(clusters: pd.Series, truth: pd.Series) -> float:
    """Adjusted mutual information over the codes of `truth`: 1 for the same partition, about 0 by chance."""
    if not len(truth):
        raise InputError("truth is empty. Give the true cluster of each code to score.")
    true = select(truth, None, "truth")
    found = select(clusters, true.index, "clusters")
    return float(adjusted_mutual_info_score(pd.factorize(true)[0], pd.factorize(found)[0]))


def ami_by_category(clusters: pd.Series, truth: pd.Series, categories: pd.Series) -> pd.Series:
    """`ami` within each category, given as a Series by code. The paper tunes on the mean of these."""
    groups = truth.groupby(select(categories, truth.index, "categories"))
    return pd.Series({name: ami(clusters, part) for name, part in groups}, dtype=float, name="ami")


def cosine(embeddings: pd.DataFrame, pairs: Any, *, related_matrix: ArrayLike | None = None) -> np.ndarray:
    """The paper's score for each row of a ``code1, code2`` table or file.

    Parameters
    ----------
    related_matrix : rank x rank, optional
        With R, the score is the cosine of ``R^(1/2) V_i`` and ``R^(1/2) V_j``. An indefinite R has no real
        root, so its negative eigenvalues count as 0, which gives the nearest matrix that has one.
    """
    vectors = select(embeddings, None, "embeddings").to_numpy()
    first, second = pair_positions(embeddings.index, pairs, "pairs")
    if related_matrix is not None:
        matrix, rank = np.asarray(related_matrix, dtype=float), vectors.shape[1]
        if matrix.shape != (rank, rank) or not np.isfinite(matrix).all():
            raise InputError(
                f"related_matrix must be {rank} x {rank} and finite; its shape is {matrix.shape}."
            )
        values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        vectors = vectors @ (axes * np.sqrt(values.clip(0)))
    vectors, scores = unit_rows(vectors), np.empty(len(first))
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        scores[part] = np.einsum("ij,ij->i", vectors[first[part]], vectors[second[part]])
    return scores


def auc(scores: ArrayLike, labels: ArrayLike) -> float:
    """The chance that a pair labelled 1 scores above a pair labelled 0. Rows are matched by position."""
    values, truth = _paired(scores, labels, "scores", "labels")
    if set(np.unique(truth)) != {0, 1}:
        raise InputError(
            "labels must hold both 0 and 1 and nothing else. random_negatives() draws negatives."
        )
    return float(roc_auc_score(truth, values))


def calibration_error(probability: ArrayLike, right: ArrayLike) -> float:
    """The gap between mean probability and accuracy in ten equal bins, weighted by the bins' sizes."""
    claimed, outcome = _paired(probability, right, "probability", "right")
    if claimed.min() < 0 or claimed.max() > 1 + 1e-5:  # A sum in float32 may pass 1 by rounding.
        raise InputError(f"probability runs from {claimed.min()} to {claimed.max()}. Give values in [0, 1].")
    gaps = np.bincount((10 * claimed).astype(int).clip(max=9), claimed - outcome)
    return float(np.abs(gaps).sum() / len(claimed))


def rank_agreement(embeddings: pd.DataFrame, relevance: pd.DataFrame) -> pd.Series:
    """Spearman's correlation, for each disease, between its features' relevance and their cosine with it.

    Parameters
    ----------
    relevance : DataFrame
        ``code1`` is the disease, ``code2`` a feature, and ``relevance`` is higher for a more relevant one.

    Returns
    -------
    Series
        By disease; NaN where the relevance or the cosine does not vary. The paper reports the mean.
    """
    if not isinstance(relevance, pd.DataFrame) or not {"code1", "code2", "relevance"} <= set(relevance):
        raise InputError("relevance must be a DataFrame with the columns code1, code2 and relevance.")
    given = pd.to_numeric(relevance["relevance"], errors="coerce")
    both = _paired(cosine(embeddings, relevance[["code1", "code2"]]), given, "embeddings", "relevance")
    groups = pd.DataFrame(np.column_stack(both)).groupby(relevance["code1"].to_numpy())
    values = {code: spearmanr(part)[0] if part.nunique().min() > 1 else np.nan for code, part in groups}
    return pd.Series(values, name="spearman").rename_axis("code")


def _paired(first: ArrayLike, second: ArrayLike, *names: str) -> tuple[np.ndarray, np.ndarray]:
    arrays = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    if arrays[0].ndim != 1 or arrays[0].shape != arrays[1].shape or not arrays[0].size:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"{' and '.join(names)} need one value per row, and some rows; shapes: {shapes}.")
    for name, array in zip(names, arrays, strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(array))):
            raise InputError(f"{name} has no finite number in row {bad[0] + 1}. Give one in every row.")
    return arrays
