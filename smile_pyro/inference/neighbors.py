"""What a code's neighbours say about its label.

Real clusters are not round: a code often lies near one member of its cluster and far from the centre. Kernel
ridge regression on the nearest anchors gives each cluster a vote.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions.sparse import blocks, nearest
from smile_pyro.inference.density import unit
from smile_pyro.models.prior import ClusterPrior

_NEIGHBORS, _COMPANY, _BY_CENTER, _BY_NEIGHBOR = 48, 32, 16, 8
_IN_CACHE = 8  # gathered rows are worked on in blocks this much smaller, which stay in the cache
_BANDWIDTH, _RIDGE, _VOTE_FLOOR, _SHARP_BANDWIDTH = 2.0, 0.3, 0.02, 10.0


class Candidates(NamedTuple):
    """The anchored clusters that each of some codes might belong to.

    Attributes
    ----------
    clusters, valid : Tensor, shape (codes, candidates)
    features : Tensor, shape (codes, candidates, features)
        The cosine to the centre, the vote, its log, the log of the number of anchors, and the mean cosine
        between those anchors. `Company.inform` adds more.
    surroundings : Tensor, shape (codes, signs)
        The cosine to the nearest anchor. `Company.inform` adds more.
    """

    clusters: Tensor
    valid: Tensor
    features: Tensor
    surroundings: Tensor

    def choices(self) -> tuple[Tensor, Tensor]:
        """The features and validity of each candidate, and of one choice for any other anchored cluster."""
        features = torch.nn.functional.pad(self.features, (0, 1, 0, 1))
        features[:, -1, -1] = 1
        return features, torch.nn.functional.pad(self.valid, (0, 1), value=True)

    def which(self, weights: tuple[float, ...]) -> Tensor:
        """The probability of each candidate, given that the code belongs to an anchored cluster."""
        features, valid = self.choices()
        return (features @ features.new_tensor(weights)).masked_fill(~valid, -torch.inf).softmax(1)[:, :-1]

    def signs_of_belonging(self, weights: tuple[float, ...]) -> Tensor:
        """What tells whether a code belongs to any anchored cluster; shape (codes, signs)."""
        chance, best = self.which(weights).max(1)
        features = self.features[torch.arange(len(best)), best]
        return torch.column_stack([torch.ones_like(chance), features, self.surroundings, chance])


class Company(NamedTuple):
    """Some codes' nearest codes of any kind: their anchors (-1 for none), cosines and kernel ridge weights.

    A new cluster shows as a clump of codes none of which is anchored.
    """

    labels: Tensor
    closeness: Tensor
    weights: Tensor

    @classmethod
    def of(cls, directions: Tensor, prior: ClusterPrior, rows: Tensor) -> "Company":
        """The company of the codes at `rows`, with their own clusters as anchored as they are."""
        numbers = torch.arange(len(directions), device=rows.device)
        groups = prior.category[rows], prior.category
        closeness, neighbors = nearest(directions[rows], directions, _COMPANY, *groups, (rows, numbers))
        return cls(prior.anchor[neighbors], closeness, _ridge_weights(directions, closeness, neighbors))

    def inform(self, candidates: Candidates) -> Candidates:
        """Add two votes for each candidate, the unanchored codes' vote and nearness, and the crowding."""
        closeness, unanchored = self.closeness.clamp(min=0), self.labels < 0
        weights = torch.stack([self.weights, (_SHARP_BANDWIDTH * closeness).softmax(1)], 2)
        votes = weights.new_empty(*candidates.clusters.shape, 2)
        for block in blocks(len(votes), _COMPANY * votes.shape[1]):
            members = candidates.clusters[block, :, None] == self.labels[block, None]
            votes[block] = members.to(weights) @ weights[block]
        around = (self.weights * unanchored).sum(1), (closeness * unanchored).amax(1)
        return candidates._replace(
            features=torch.cat([candidates.features, votes * candidates.valid[..., None]], 2),
            surroundings=torch.column_stack(
                [candidates.surroundings, *around, closeness.mean(1), closeness[:, :3].mean(1)]
            ),
        )


def _ridge_weights(directions: Tensor, closeness: Tensor, neighbors: Tensor) -> Tensor:
    """The kernel ridge weight of each query's neighbours; shape (queries, neighbours)."""
    weights, count = torch.empty_like(closeness), neighbors.shape[1]
    for block in blocks(len(neighbors), _IN_CACHE * count * max(count, directions.shape[1])):
        vectors = torch.nn.functional.embedding(neighbors[block], directions)
        present = closeness[block].isfinite()[..., None]
        kernel = (_BANDWIDTH * (vectors @ vectors.mT - 1)).exp() * (present & present.mT)
        kernel.diagonal(dim1=1, dim2=2).add_(_RIDGE)
        target = (_BANDWIDTH * (closeness[block, :, None] - 1)).exp()
        weights[block] = torch.cholesky_solve(target, torch.linalg.cholesky(kernel))[..., 0]
    return weights


@dataclass(frozen=True, eq=False)
class Anchors:
    """The anchors as a reference: each one's direction and cluster, and each anchored cluster's category."""

    directions: Tensor
    labels: Tensor
    cluster_category: Tensor

    @classmethod
    def of(cls, directions: Tensor, prior: ClusterPrior) -> "Anchors":
        """Take the anchors' rows from the directions of all the codes."""
        kept = prior.anchor >= 0
        return cls(directions[kept], prior.anchor[kept], prior.cluster_category[: prior.num_anchored])

    @cached_property
    def sums(self) -> Tensor:
        """The sum of each cluster's directions."""
        shape = len(self.cluster_category), self.directions.shape[1]
        return self.directions.new_zeros(shape).index_add(0, self.labels, self.directions)

    @cached_property
    def counts(self) -> Tensor:
        """The number of anchors in each cluster."""
        return torch.bincount(self.labels, minlength=len(self.cluster_category)).to(self.directions)

    @cached_property
    def usual_cosine(self) -> Tensor:
        """The mean cosine between two anchors of one cluster, as if one more pair had 0.5."""
        return (self.sums.square().sum() - len(self.labels) + 1) / (
            self.counts.square().sum() - len(self.labels) + 2
        )

    def candidates(
        self, queries: Tensor, category: Tensor, own: Tensor | None = None, whole: bool = False
    ) -> Candidates:
        """List and describe the likely clusters of some codes.

        Parameters
        ----------
        own : LongTensor, optional
            When the queries are anchors, their positions: each is then hidden from itself.
        whole : bool
            Hide each query's whole cluster too, as if it were new.
        """
        centers, numbers = unit(self.sums), torch.arange(len(self.labels), device=queries.device)
        hidden = None if own is None else (self.labels[own], self.labels) if whole else (own, numbers)
        groups = category, self.cluster_category[self.labels]
        closeness, neighbors = nearest(queries, self.directions, _NEIGHBORS, *groups, hidden)
        hidden = (self.labels[own], numbers[: len(centers)]) if whole else None
        cosine, clusters = nearest(queries, centers, _BY_CENTER, category, self.cluster_category, hidden)
        clusters = torch.cat([clusters, self.labels[neighbors[:, :_BY_NEIGHBOR]]], 1)
        valid = torch.cat([cosine, closeness[:, :_BY_NEIGHBOR]], 1).isfinite()
        features = queries.new_empty(*clusters.shape, 5)
        weights = _ridge_weights(self.directions, closeness, neighbors)
        for block in blocks(len(queries), _IN_CACHE * _NEIGHBORS * max(_NEIGHBORS, queries.shape[1])):
            listed, query = clusters[block], queries[block]
            valid[block] &= ~((listed[:, :, None] == listed[:, None]) & valid[block, None]).tril(-1).any(2)
            members = (listed[:, :, None] == self.labels[neighbors[block]][:, None]).to(queries)
            votes = (members @ weights[block, :, None])[..., 0]
            sums, counts = self.sums[listed], self.counts[listed]
            if own is not None:
                home = (listed == self.labels[own[block], None]).to(queries)
                sums, counts = sums - home[..., None] * query[:, None], counts - home
            valid[block] &= counts > 0
            length = sums.norm(dim=2)
            cosine = (sums @ query[..., None])[..., 0] / length.clamp(min=1e-6)
            tightness = (length.square() - counts + 2 * self.usual_cosine) / (counts * (counts - 1) + 2)
            logs = (votes.relu() + _VOTE_FLOOR).log(), counts.clamp(min=1).log()
            features[block] = torch.stack([cosine, votes, *logs, tightness], 2)
        return Candidates(clusters, valid, features * valid[..., None], closeness[:, :1].clamp(min=-1))
