"""Move the seeds of new clusters to where the anchored clusters fit the codes worst, by facility location.

Code by code, a new concept near an anchored cluster does not look new, so it gets no seed. The space would
then be fitted as if the two were one, and the mappings of its codes would be sure and wrong.
"""

import heapq

import numpy as np
import torch
from scipy.sparse import csc_array
from torch import Tensor

from smile_pyro.distributions.search import nearest
from smile_pyro.inference.start.seeding import cluster_centers, signatures
from smile_pyro.models.prior import ClusterPrior

_NEAR = 8  # the candidates that each code may gain from


def relocated(
    centers: Tensor, points: Tensor, prior: ClusterPrior, order: Tensor, only: Tensor | None = None
) -> Tensor:
    """Choose again the centres of the clusters that no prior names or, of those, `only` the ones of a mask.

    The candidates are the present centres, and those of a clustering of all the codes that may take a new
    cluster. A category with no anchored cluster is left as it is. Codes are taken in the given `order`.
    """
    centers, by_name = centers.clone(), order.argsort()
    is_unnamed = torch.cat([prior.anchor.new_zeros(prior.num_anchored).bool(), signatures(prior) < 0])
    is_moved = is_unnamed.clone()
    is_moved[prior.num_anchored :] &= True if only is None else only
    for category in prior.anchored_per_category.nonzero()[:, 0]:
        within = prior.cluster_category == category
        rows = by_name[((prior.category == category) & (prior.remainder > 0))[by_name]]
        if not len(rows) or not (moved := within & is_moved).any():
            continue
        codes = points[rows]
        candidates = torch.cat([centers[moved], cluster_centers(codes, min(int(within.sum()), len(rows)))])
        served = _nearest(codes, centers[within & ~is_unnamed], 1)[0][:, 0]
        served = served if prior.unmatched is None else served.masked_fill(prior.unmatched[rows], -1)
        centers[moved] = candidates[greedy_choice(codes, candidates, served, int(moved.sum()))]
    return centers


def greedy_choice(points: Tensor, candidates: Tensor, served: Tensor, count: int) -> list[int]:
    """Choose `count` candidates in turn, each adding most to the points' cosines to their nearest centre.

    `served` has those cosines before any is chosen. A gain can only fall, so an old one is an upper bound,
    and just the top of the queue needs computing again (Minoux's lazy greedy algorithm).
    """
    cosines, columns = (each.cpu().numpy() for each in _nearest(points, candidates, _NEAR))
    rows, best = np.arange(len(points)).repeat(columns.shape[1]), served.cpu().numpy().copy()
    table = csc_array((cosines.ravel(), (rows, columns.ravel())), (len(points), len(candidates)))
    queue, chosen = [(-np.inf, number) for number in range(len(candidates))], list[int]()
    while len(chosen) < count:
        number = heapq.heappop(queue)[1]
        entries = slice(*table.indptr[number : number + 2])
        near, offered = table.indices[entries], table.data[entries]
        place = -float((offered - best[near]).clip(min=0).sum()), number
        if queue and place > queue[0]:
            heapq.heappush(queue, place)
        else:
            chosen.append(number)
            best[near] = np.maximum(best[near], offered)
    return chosen


def _nearest(points: Tensor, centers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    asking, offered = (each.new_zeros(len(each), dtype=torch.long) for each in (points, centers))
    return nearest(points, centers, min(count, len(centers)), asking, offered)
