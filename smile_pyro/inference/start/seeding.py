"""Starting centres: from the priors where they tell clusters apart, and by clustering where they do not."""

import numpy as np
import torch
from scipy.cluster.hierarchy import linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform
from torch import Tensor

from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.models.prior import ClusterPrior

_BLOCK = 3000  # points that Ward's method sees at once


def _split(points: Tensor, rows: Tensor) -> list[Tensor]:
    """Halve along the leading principal axis, refined by two-means, until each block is small enough."""
    if len(rows) <= _BLOCK:
        return [rows]
    centred = points[rows]
    centred -= centred.mean(0)
    along = centred @ torch.linalg.eigh((centred.T @ centred).double())[1][:, -1].to(points)
    left = along.argsort().argsort() < len(rows) // 2
    for _ in range(10):
        a, b = (side.to(points) @ centred / side.sum() for side in (left, ~left))
        closer = centred @ (a - b) > (a @ a - b @ b) / 2
        if not 0.1 < closer.double().mean() < 0.9:
            break
        left = closer
    return _split(points, rows[left]) + _split(points, rows[~left])


def _distances(points: Tensor) -> Tensor:
    return (2 - 2 * points @ points.T).clamp_(min=0).sqrt_().fill_diagonal_(0)


def _merges(points: Tensor, method: str = "ward") -> np.ndarray:
    """The merges of a linkage of unit rows, cheapest first: a member of either side, and the height."""
    merges = [np.empty((0, 3))]
    for rows in _split(points, torch.arange(len(points), device=points.device)):
        if len(rows) > 1:
            tree = linkage(squareform(_distances(points[rows]).cpu().numpy(), checks=False), method)
            member = rows.tolist()
            for side in tree[:, 0].astype(int):
                member.append(member[side])
            merges.append(np.column_stack([np.array(member)[tree[:, :2].astype(int)], tree[:, 2]]))
    table = np.concatenate(merges)
    return table[np.argsort(table[:, 2], kind="stable")]


def _cut(merges: np.ndarray, size: int, count: int) -> Tensor:
    first, second = merges[: max(size - count, 0), :2].astype(np.int64).T
    labels = connected_components(coo_array((np.ones(len(first)), (first, second)), (size, size)))[1]
    return torch.as_tensor(labels % count, dtype=torch.long)  # only blocks that outnumber the clusters wrap


def cluster_centers(points: Tensor, count: int, uneven: bool = False) -> Tensor:
    """Spherical k-means from Ward's partition. With fewer points than clusters, centres repeat.

    Both make clusters of like sizes. Real ones are `uneven`, and are the means of an average linkage instead.
    """
    if len(points) <= count:
        return points[torch.arange(count) % len(points)]

    def means(labels: Tensor, before: Tensor) -> Tensor:
        return unit(torch.zeros_like(before).index_add_(0, labels, points) + 1e-6 * before)

    labels = _cut(_merges(points, "average" if uneven else "ward"), len(points), count).to(points.device)
    centers, group = means(labels, points[:count]), labels.new_zeros(len(points))
    for _ in range(0 if uneven else 9 if len(points) <= _BLOCK else 1):
        previous, labels = labels, nearest(points, centers, 1, group, group[:count])[1][:, 0]
        if labels.equal(previous):
            break
        centers = means(labels, centers)
    return centers


def typical_size(points: Tensor) -> float:
    """The mean cluster size at the cut of Ward's tree with the best silhouette, judged on one block."""
    points = points[max(_split(points, torch.arange(len(points), device=points.device)), key=len)]
    size = len(points)
    if size < 4:
        return 1.0
    merges, distances = _merges(points), _distances(points)

    def silhouette(count: int) -> float:
        labels = _cut(merges, size, count).to(points.device)
        members = torch.bincount(labels, minlength=count)
        totals = distances.new_zeros(count, size).index_add(0, labels, distances)
        own = totals.gather(0, labels[None])[0] / (members[labels] - 1).clamp(min=1)
        other = (totals / members[:, None]).scatter(0, labels[None], torch.inf).amin(0)
        return float(((other - own) / other.maximum(own).clamp(min=1e-6) * (members[labels] > 1)).mean())

    counts = np.unique(np.geomspace(2, 0.75 * size, 60).round().astype(int))
    return size / max(counts.tolist(), key=silhouette)


def signatures(prior: ClusterPrior) -> Tensor:
    """A number for each unanchored cluster, equal for those that the prior does not tell apart.

    It is negative if the prior table gives the cluster to no code.
    """
    pattern, values = prior.given
    marks = torch.rand(pattern.shape[0], generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    signature = pattern.column_sum(values.double() * marks.to(values.device)[pattern.rows])
    return torch.where(signature > 0, signature, -1.0 - prior.cluster_category)[prior.num_anchored :]


def seed_centers(
    points: Tensor,
    prior: ClusterPrior,
    novelty: Tensor,
    order: Tensor,
    uneven: bool = False,
    only: Tensor | None = None,
) -> Tensor:
    """Give every cluster a centre or, of the unanchored ones, `only` those of a mask.

    A cluster with a prior of its own starts at the weighted mean of its codes and its names. Clusters that
    the priors do not tell apart start as a clustering of their codes, and those that no prior names, as a
    clustering of the codes of their category whose `novelty` is above a half. Codes are taken in the given
    `order`, so that the order of the rows does not number the clusters.
    """
    pattern, values = prior.given
    weights = torch.where(
        (prior.anchor[pattern.rows] >= 0) | (pattern.columns >= prior.num_anchored), values, 0
    )
    centers = pattern.transposed_matmul(weights, points)
    if prior.concepts is not None:
        centers[: prior.num_anchored] += unit(prior.concepts)
    centers = unit(centers)
    signature = signatures(prior)
    kinds, kind, counts = signature.unique(return_inverse=True, return_counts=True)
    for number in ((counts > 1) | (kinds < 0)).nonzero()[:, 0]:
        clusters = prior.num_anchored + ((kind == number) & (True if only is None else only)).nonzero()[:, 0]
        if not len(clusters):
            continue
        if kinds[number] > 0:
            rows = pattern.rows[pattern.columns == clusters[0]]
        else:
            rows = order.argsort()[(prior.category == prior.cluster_category[clusters[0]])[order.argsort()]]
            rows = rows[novelty[rows].argsort(descending=True, stable=True)]
            rows = rows[: max(len(clusters), int((novelty[rows] > 0.5).sum()))]
        centers[clusters] = cluster_centers(points[rows[order[rows].argsort()]], len(clusters), uneven)
    return centers
