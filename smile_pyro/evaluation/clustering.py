"""The step that turns a baseline's embeddings into clusters, and the paper's choice of their number."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import silhouette_score
from sklearn.preprocessing import normalize

from smile_pyro.errors import InputError
from smile_pyro.evaluation.metrics import select

__all__ = ["choose_num_clusters", "cluster_centers", "cluster_embeddings"]

_RESTARTS = 10
_GRID = 12
_SILHOUETTE_SAMPLE = 10_000


def cluster_embeddings(
    embeddings: pd.DataFrame,
    num_clusters: int | Mapping[str, int] | pd.Series,
    *,
    categories: pd.Series | None = None,
    method: str = "kmeans",
    seed: int = 0,
) -> pd.Series:
    """Cluster the rows of `embeddings`, within each category if there are any.

    Parameters
    ----------
    num_clusters
        A number, or with `categories` a number for each category.
    categories
        Code to category, such as ``data.features["category"]``.
    method
        ``"kmeans"``, the best of ten starts, or ``"hierarchical"``, with Ward's linkage.

    Returns
    -------
    Series
        Code to cluster.
    """
    if method not in ("kmeans", "hierarchical"):
        raise InputError(f"method must be 'kmeans' or 'hierarchical', not {method!r}.")
    blocks = dict(_blocks(embeddings, categories))
    by_category = isinstance(num_clusters, Mapping | pd.Series)
    if not by_category and len(blocks) > 1:
        raise InputError(
            f"num_clusters needs a number for each of the categories {list(blocks)}: pass a dict."
        )
    clusters = pd.Series("", index=embeddings.index, name="cluster")
    for name, block in blocks.items():
        count = num_clusters.get(name) if isinstance(num_clusters, Mapping | pd.Series) else num_clusters
        if not (isinstance(count, Integral) and 1 <= int(count) <= len(block)):
            place = f" for the category {name!r}" if by_category else ""
            raise InputError(f"num_clusters{place} must be an integer from 1 to {len(block)}, not {count!r}.")
        if count == 1:
            labels = np.zeros(len(block), dtype=int)
        elif method == "kmeans":
            labels = KMeans(count, n_init=_RESTARTS, random_state=seed).fit_predict(block.to_numpy())
        else:
            labels = AgglomerativeClustering(count, linkage="ward").fit_predict(block.to_numpy())
        clusters.loc[block.index] = [f"{name}:{label}" for label in labels]
    return clusters


def cluster_centers(embeddings: pd.DataFrame, clusters: pd.Series) -> pd.DataFrame:
    """The mean of each cluster's embeddings at unit length, indexed by cluster."""
    means = select(embeddings, clusters.index, "embeddings").groupby(clusters.to_numpy()).mean()
    return pd.DataFrame(normalize(means.to_numpy()), means.index.rename("cluster"), embeddings.columns)


def choose_num_clusters(
    embeddings: pd.DataFrame,
    *,
    categories: pd.Series | None = None,
    anchors: pd.Series | None = None,
    counts: Iterable[int] | None = None,
    seed: int = 0,
) -> pd.Series:
    """Find in each category the number of k-means clusters with the highest silhouette.

    Parameters
    ----------
    embeddings
        The paper uses those of the SVD baseline.
    anchors
        Code to cluster, such as ``data.anchors``. No category gets fewer clusters than its anchors name. A
        fit needs that many, and left alone the silhouette often prefers a few broad groups.
    counts
        The numbers to try; a category skips those that it cannot have. By default, 12 numbers on a
        logarithmic scale up to half of the category's codes, then 12 between the best one's neighbours.

    Returns
    -------
    Series
        Category to number, under ``""`` with no categories. The sum is the paper's K. A category with fewer
        than three distinct vectors gets their number.
    """
    given = None if counts is None else list(counts)
    if given is not None and not all(isinstance(count, Integral) and count >= 2 for count in given):
        raise InputError(f"counts must be integers of at least 2, not {given}.")
    known = pd.Series(dtype=str) if anchors is None else select(anchors, None, "anchors")
    chosen = {
        name: _best_count(block.to_numpy(), known.reindex(block.index).nunique(), given, name, seed)
        for name, block in _blocks(embeddings, categories)
    }
    return pd.Series(chosen, name="num_clusters").rename_axis("category")


def _best_count(vectors: np.ndarray, least: int, given: list[int] | None, category: str, seed: int) -> int:
    distinct = len(np.unique(vectors, axis=0))
    if distinct < 3 or distinct <= least:
        return max(distinct, least)
    scores: dict[int, float] = {}
    sample = _SILHOUETTE_SAMPLE if len(vectors) > _SILHOUETTE_SAMPLE else None

    def best(counts: Iterable[int]) -> int:
        for count in sorted(set(counts) - set(scores)):
            labels = KMeans(count, n_init=1, random_state=seed).fit_predict(vectors)
            scores[count] = silhouette_score(vectors, labels, sample_size=sample, random_state=seed)
        return int(max(scores, key=scores.__getitem__))

    if given is not None:
        if not (possible := [count for count in given if least <= count < distinct]):
            raise InputError(
                f"counts needs a number below {distinct}, and of at least {max(least, 2)}, for the category "
                f"{category!r}."
            )
        return best(possible)
    smallest = max(least, 2)
    largest = min(max(len(vectors) // 2, smallest), distinct)
    grid = np.unique(np.geomspace(smallest, largest, _GRID).round().astype(int))
    place = int(np.searchsorted(grid, best(grid)))
    low, high = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
    return best(np.linspace(low, high, _GRID).round().astype(int))


def _blocks(embeddings: pd.DataFrame, categories: pd.Series | None) -> Iterator[tuple[str, pd.DataFrame]]:
    if not len(embeddings):
        raise InputError("embeddings has no rows. Give one vector per code.")
    embeddings = select(embeddings, None, "embeddings")
    if categories is None:
        yield "", embeddings
    else:
        yield from embeddings.groupby(select(categories, embeddings.index, "categories"), observed=True)
