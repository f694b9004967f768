"""Turn proposed same-cluster pairs into a sparse soft prior."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError, InputWarning

__all__ = ["spectral_prior"]

_WIDTH = 10  # clusters kept per code
_DIFFUSION_STEPS = 12
_MERGE_SHARE = 0.2  # a group joins the neighbour that takes this share of its candidates
_ASSUMED_RIGHT, _ASSUMED_CHECKED = 7, 10  # belief about candidates before any is checked
_MAXIMUM_PRECISION = 0.95


def spectral_prior(data: Dataset, *, precision: float | None = None, seed: int = 0) -> pd.DataFrame:
    """Build soft memberships (pi) from the anchors and the candidates of a dataset.

    Candidates form a graph within each category. Diffusion with its normalised adjacency matrix gathers the
    unanchored codes into groups. A group that is well linked to an anchored cluster joins it, and any other
    gets a fresh name. Each code then shares out its probability among its own and its neighbours' groups.

    Parameters
    ----------
    data : Dataset
        Candidates that join two categories are set aside with a warning.
    precision : float, optional
        The share of candidates that are right, strictly between 0 and 1. By default it is estimated from
        the candidates between two anchored codes, starting from 7 right out of 10, and is at most 0.95.
    seed : int
        Breaks ties.

    Returns
    -------
    DataFrame
        ``code, cluster, probability``: at most ten rows for each code that has a candidate, no anchor and
        no row in ``data.prior``. A code's probabilities sum to `precision`, and the model spreads the rest
        over the other clusters. Fresh names start with ``new:``.
    """
    if precision is not None and not 0 < precision < 1:
        raise InputError(f"precision must lie strictly between 0 and 1, such as 0.7; it is {precision!r}.")
    graph = _candidate_graph(data)
    if precision is None:
        precision = _estimate_precision(graph, pd.factorize(data.anchors.reindex(data.codes))[0])

    # A code that the user's prior places more likely than not guides its neighbours as an anchor does.
    likely = data.prior[data.prior["probability"] > 0.5].set_index("code")["cluster"]
    placed = {**likely.to_dict(), **data.anchors.to_dict()}
    labels, given = pd.factorize(pd.Series(placed, dtype=object).reindex(data.codes))
    linked = np.diff(graph.indptr) > 0
    free = np.flatnonzero(labels < 0)
    wanted = linked & ~data.codes.isin(data.anchors.index) & ~data.codes.isin(data.prior["code"])
    if not wanted.any():
        return data.prior.iloc[:0].copy()

    rng = np.random.default_rng(seed)
    if len(free):
        labels[free] = len(given) + _diffuse(graph, free, rng)
    labels = _merge_groups(graph, labels, len(given), rng)
    votes = (graph + sparse.eye_array(len(data))).tocsr()[wanted] @ _one_hot(labels)
    shares = _sharpen(votes, _WIDTH, rng).tocoo()

    used, position = np.unique(shares.col, return_inverse=True)
    taken = {*data.anchors, *data.prior["cluster"]}
    fresh = (name for number in itertools.count(1) if (name := f"new:{number}") not in taken)
    names = pd.Index([given[label] if label < len(given) else next(fresh) for label in used])
    order = np.lexsort((-shares.data, shares.row))
    return pd.DataFrame(
        {
            "code": data.codes[wanted][shares.row[order]],
            "cluster": names[position[order]],
            "probability": precision * shares.data[order],
        }
    )


def _candidate_graph(data: Dataset) -> sparse.csr_array:
    """The symmetric adjacency matrix of the candidates that stay within a category."""
    first, second = (data.codes.get_indexer(data.candidates[end]) for end in ("code1", "code2"))
    category = pd.factorize(data.features["category"])[0]
    within = category[first] == category[second]
    if not within.all():
        example = data.candidates[~within].iloc[0]
        warnings.warn(
            f"candidates: {(~within).sum():,} pairs join two categories, such as {example['code1']!r} and "
            f"{example['code2']!r}. No cluster spans categories, so they were set aside.",
            InputWarning,
            stacklevel=3,
        )
    graph = sparse.csr_array((np.ones(within.sum()), (first[within], second[within])), (len(data), len(data)))
    return (graph + graph.T).tocsr()


def _estimate_precision(graph: sparse.csr_array, anchors: np.ndarray) -> float:
    first, second = (anchors[end] for end in sparse.triu(graph).nonzero())
    right = (first == second)[(first >= 0) & (second >= 0)]
    return min((right.sum() + _ASSUMED_RIGHT) / (len(right) + _ASSUMED_CHECKED), _MAXIMUM_PRECISION)


def _one_hot(labels: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))


def _sharpen(weights: sparse.csr_array, width: int, rng: np.random.Generator) -> sparse.csr_array:
    """Keep the largest entries of each row, square them and scale them to sum to 1."""
    count = weights.shape[0]
    rows = np.repeat(np.arange(count), np.diff(weights.indptr))
    # Ties go the same way in every row, so that codes with the same evidence agree.
    values = weights.data * (1 + 1e-9 * rng.random(weights.shape[1]))[weights.indices]
    order = np.lexsort((-values, rows))
    kept = order[np.arange(len(rows)) - weights.indptr[rows] < width]
    rows, values = rows[kept], values[kept] ** 2
    values /= np.bincount(rows, values)[rows]
    return sparse.csr_array((values, (rows, weights.indices[kept])), weights.shape)


def _diffuse(graph: sparse.csr_array, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Group the free codes: each spreads a label of its own, and sharpening lets the dense groups' win."""
    scale = sparse.diags_array((1 + graph.sum(axis=1)[free]) ** -0.5)
    flow = sparse.eye_array(len(free), format="csr")
    step = (scale @ (graph[free][:, free] + flow) @ scale).tocsr()
    for _ in range(_DIFFUSION_STEPS):
        flow = _sharpen(step @ flow, _WIDTH, rng)
    return _sharpen(flow, 1, rng).indices


def _merge_groups(
    graph: sparse.csr_array, labels: np.ndarray, num_given: int, rng: np.random.Generator
) -> np.ndarray:
    """Join groups to their best-linked neighbours until none is linked well enough. Given clusters stay."""
    while True:
        members = _one_hot(labels)
        links = (members.T @ graph @ members).tocsr()
        total = links.sum(axis=1) - links.diagonal() / 2
        between = links - sparse.diags_array(links.diagonal())
        group, neighbor = _sharpen(between.tocsr(), 1, rng).nonzero()
        strongest = between.max(axis=1).toarray().ravel()
        moves = (group >= num_given) & (strongest >= _MERGE_SHARE * total)[group]
        if not moves.any():
            return labels
        joined = sparse.csr_array((np.ones(moves.sum()), (group[moves], neighbor[moves])), links.shape)
        # Given clusters point nowhere, so no component holds two, and each keeps the lowest label in its own.
        component = connected_components(joined, directed=False)[1]
        labels = np.unique(component, return_index=True)[1][component][labels]
