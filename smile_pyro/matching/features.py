"""What a code's neighbours say about its label: its candidate clusters, and a table of features of each.

Real clusters are not round: a code often lies near one member of its cluster, and far from the centre. So
kernel ridge regression on the nearest anchors gives each cluster a vote. Another on the nearest codes of any
kind, the crowd, shows a new cluster as a clump in which no code is anchored.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import shards
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import Search
from smile_pyro.distributions.sparse import Pattern, blocks
from smile_pyro.matching.cases import HIDDEN, MATCHED, Cases
from smile_pyro.models import Observations
from smile_pyro.models.prior import ClusterPrior

_ANCHORS, _CROWD = 48, 32  # neighbours that vote
_BY_CENTER, _BY_NEIGHBOR = 16, 8  # candidates: the nearest centres, and the clusters of the nearest anchors
_BANDWIDTH, _RIDGE, _VOTE_FLOOR, _SHARP_BANDWIDTH = 2.0, 0.3, 0.02, 10.0
_IN_CACHE = 8  # gathered rows are worked on in blocks this much smaller, which stay in the cache
BY_SOURCE, _MOST_SOURCES = "cosine/", 8

Table = dict[str, Callable[["Nearby"], Tensor]]
# Of each candidate; shape (cases, candidates).
FEATURES: Table = {
    "cosine": lambda near: near.to_centers[0],
    "vote": lambda near: near.vote,
    "log_vote": lambda near: _log_vote(near.vote),
    "log_anchors": lambda near: near.counts.clamp(min=1).log(),
    "size": lambda near: near.counts.clamp(min=0).log1p(),
    "tightness": lambda near: near.tightness,
    "listed": lambda near: torch.ones_like(near.counts),
}
# Of each code; shape (cases,).
SURROUNDINGS: Table = {"nearest_anchor": lambda near: near.anchors[0][:, 0].clamp(min=-1)}
# These take the unanchored codes to work out. A code that is assigned later is judged without them.
CROWD_FEATURES: Table = {
    "crowd_vote": lambda near: near.crowd.vote,
    "log_crowd_vote": lambda near: _log_vote(near.crowd.vote),
    "close_vote": lambda near: near.crowd.close_vote,
    "log_close_vote": lambda near: _log_vote(near.crowd.close_vote),
}
CROWD_SURROUNDINGS: Table = {
    "unanchored_vote": lambda near: (near.crowd.weights * near.crowd.unanchored).sum(1),
    "nearest_unanchored": lambda near: (near.crowd.closeness * near.crowd.unanchored).amax(1),
    "crowding": lambda near: near.crowd.closeness.mean(1),
    "close_crowding": lambda near: near.crowd.closeness[:, :3].mean(1),
}


class Reference:
    """The fitted codes, against which a code is judged: their directions, and which of them are anchors."""

    def __init__(self, directions: Tensor, prior: ClusterPrior) -> None:
        self.directions, self.prior, self.rows = directions, prior, (prior.anchor >= 0).nonzero()[:, 0]
        self.anchors, self.labels = directions[self.rows], prior.anchor[self.rows]
        self.sums = directions.new_zeros(prior.num_anchored, directions.shape[1]).index_add(
            0, self.labels, self.anchors
        )
        # The mean cosine between two anchors of one cluster, as if one more pair had 0.5.
        pairs = prior.anchor_counts.square().sum() - len(self.rows)
        self.usual_cosine = (self.sums.square().sum() - len(self.rows) + 1) / (pairs + 2)
        # Held-out anchors must be searched for in the same way as the open codes.
        groups, asking = prior.cluster_category[: prior.num_anchored], prior.category[prior.anchor < 0]
        self.of_codes = Search(directions, prior.category, asking)
        self.of_anchors = Search(self.anchors, groups[self.labels], asking)
        self.of_centers = Search(unit(self.sums), groups, asking)

    def cases(self, codes: Tensor, kind: int) -> Cases:
        """Describe fitted codes. An anchor is hidden from itself, and its whole cluster too if `HIDDEN`."""
        near = Nearby(self, self.directions[codes], self.prior.category[codes], codes, kind)
        return near.as_cases(FEATURES | CROWD_FEATURES, SURROUNDINGS | CROWD_SURROUNDINGS)

    def new_cases(self, directions: Tensor, category: Tensor, codes: Tensor, kind: int) -> Cases:
        """Describe codes that were not fitted, by the anchors alone. The crowd's features are 0."""
        cases = Nearby(self, directions, category, codes, kind).as_cases(FEATURES, SURROUNDINGS)
        zeros = torch.zeros_like(cases.features["cosine"])
        features, around = (
            dict.fromkeys(CROWD_FEATURES, zeros),
            dict.fromkeys(CROWD_SURROUNDINGS, zeros[:, 0]),
        )
        return replace(cases, features=cases.features | features, surroundings=cases.surroundings | around)


@dataclass
class _Crowd:
    """The nearest codes of any kind: shapes (cases, neighbours), and (cases, candidates) for the votes."""

    closeness: Tensor
    weights: Tensor
    unanchored: Tensor
    vote: Tensor
    close_vote: Tensor


class Nearby:
    """The neighbours of some codes, and the candidate clusters that they suggest."""

    def __init__(
        self, reference: Reference, queries: Tensor, category: Tensor, codes: Tensor, kind: int
    ) -> None:
        self.reference, self.queries, self.category, self.codes, self.kind = (
            reference,
            queries,
            category,
            codes,
            kind,
        )
        own = self.own = (
            reference.prior.anchor[codes] if kind in (MATCHED, HIDDEN) else torch.full_like(codes, -1)
        )
        apart = {MATCHED: (codes, reference.rows), HIDDEN: (own, reference.labels)}.get(kind)
        closeness, neighbors = reference.of_anchors.nearest(queries, _ANCHORS, category, apart)
        self.anchors: tuple[Tensor, Tensor] = closeness, neighbors
        apart = (own, torch.arange(len(reference.sums), device=own.device)) if kind == HIDDEN else None
        cosine, clusters = reference.of_centers.nearest(queries, _BY_CENTER, category, apart)
        clusters = self.clusters = torch.cat([clusters, reference.labels[neighbors[:, :_BY_NEIGHBOR]]], 1)
        valid = torch.cat([cosine, closeness[:, :_BY_NEIGHBOR]], 1).isfinite()
        for block in blocks(len(clusters), clusters.shape[1] ** 2):  # each cluster once
            same = clusters[block, :, None] == clusters[block, None]
            valid[block] &= ~(same & valid[block, None]).tril(-1).any(2)
        self.counts: Tensor = reference.prior.anchor_counts[clusters] - (clusters == own[:, None]).to(queries)
        self.valid = valid & (self.counts > 0)

    def as_cases(self, features: Table, surroundings: Table) -> Cases:
        """Work out two tables of features."""
        found = {name: feature(self) * self.valid for name, feature in features.items()}
        around = {name: feature(self) for name, feature in surroundings.items()}
        return Cases(
            self.codes, torch.full_like(self.codes, self.kind), self.clusters, self.valid, found, around
        )

    @cached_property
    def to_centers(self) -> tuple[Tensor, Tensor]:
        """The cosine to the sum of each candidate's other anchors, and the length of that sum."""
        return _left_out(self.queries, self.reference.sums, self.clusters, self.clusters == self.own[:, None])

    @property
    def tightness(self) -> Tensor:
        """The mean cosine between a candidate's anchors, drawn towards the usual one."""
        counts, length = self.counts, self.to_centers[1]
        return (length.square() - counts + 2 * self.reference.usual_cosine) / (counts * (counts - 1) + 2)

    @cached_property
    def vote(self) -> Tensor:
        """The kernel ridge weight of the nearest anchors in each candidate."""
        closeness, neighbors = self.anchors
        return self._votes(
            self.reference.labels[neighbors], _ridge_weights(self.reference.anchors, closeness, neighbors)
        )

    @cached_property
    def crowd(self) -> _Crowd:
        """The nearest codes, anchored or not."""
        reference = self.reference
        apart = self.codes, torch.arange(len(reference.directions), device=self.codes.device)
        closeness, crowd = reference.of_codes.nearest(self.queries, _CROWD, self.category, apart)
        labels, weights = (
            reference.prior.anchor[crowd],
            _ridge_weights(reference.directions, closeness, crowd),
        )
        unanchored = (labels < 0) | ((labels == self.own[:, None]) & (self.kind == HIDDEN))
        closeness = closeness.clamp(min=0)
        votes = self._votes(labels, weights), self._votes(labels, (_SHARP_BANDWIDTH * closeness).softmax(1))
        return _Crowd(closeness, weights, unanchored, *votes)

    def _votes(self, labels: Tensor, weights: Tensor) -> Tensor:
        votes = weights.new_empty(self.clusters.shape)
        for block in blocks(len(votes), labels.shape[1] * votes.shape[1]):
            members = self.clusters[block, :, None] == labels[block, None]
            votes[block] = (members.to(weights) @ weights[block, :, None])[..., 0]
        return votes


def with_source_features(cases: Cases, fitted: Observations, asked: Observations) -> Cases:
    """Add each source's own cosine of a code and a candidate's anchors, which the shared space only sums up.

    The cases are codes of `asked`. With many sources, each would have too little to say for its weight.
    """
    features: dict[str, Tensor] = {}
    prior = fitted.prior
    home = (cases.clusters == prior.anchor[cases.codes, None]) if asked is fitted else cases.valid & False
    for name, source in fitted.sources.items() if 1 < len(fitted.sources) <= _MOST_SOURCES else ():
        labels, sums = prior.anchor[source.rows], source.mean.new_zeros(prior.num_anchored + 1, source.width)
        for block in blocks(*source.vectors.shape):
            sums.index_add_(0, labels[block] + 1, normalize(source.vectors[block]))
        sums, cosine = shards.total(sums)[1:], torch.zeros_like(cases.features["cosine"])
        if (own := asked.sources.get(name)) is not None:
            held = torch.isin(cases.codes, own.rows).nonzero()[:, 0]
            for block in blocks(len(held), source.width):
                rows = held[block]
                queries = normalize(own.vectors[torch.searchsorted(own.rows, cases.codes[rows])])
                cosine[rows] = _left_out(queries, sums, cases.clusters[rows], home[rows])[0]
        cosine = shards.total(cosine) * cases.valid
        features |= {f"{BY_SOURCE}{name}": cosine, f"{BY_SOURCE}{name} cubed": cosine.relu() ** 3}
    return replace(cases, features=cases.features | features)


def _left_out(queries: Tensor, sums: Tensor, clusters: Tensor, home: Tensor) -> tuple[Tensor, Tensor]:
    """The cosine of unit queries to some sums, and their lengths. A query is taken out of its `home`."""
    rows = torch.arange(len(queries), device=home.device).repeat_interleave(clusters.shape[1])
    product = Pattern(rows, clusters.flatten(), (len(queries), len(sums))).dot(queries, sums).view_as(home)
    length = (sums.square().sum(1)[clusters] - home * (2 * product - 1)).clamp(min=1e-4).sqrt()
    return ((product - home.to(product)) / length).clamp(-1, 1), length


def _log_vote(vote: Tensor) -> Tensor:
    return (vote.relu() + _VOTE_FLOOR).log()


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
