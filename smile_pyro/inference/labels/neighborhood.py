"""What a code's neighbours say about its label: candidate clusters, and the features of each.

Kernel ridge regression on the nearest anchors gives each cluster a vote. Another on the nearest codes of any
kind shows a new cluster, as a clump none of which is anchored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import shards
from smile_pyro.distributions.search import Search, nearest
from smile_pyro.distributions.sparse import Pattern, blocks
from smile_pyro.inference.density import unit
from smile_pyro.models import Observations
from smile_pyro.models.joint.evidence import HIDDEN, MATCHED, Cases
from smile_pyro.models.prior import ClusterPrior

_ANCHORS, _CODES, _BY_CENTER, _BY_NEIGHBOR = 48, 32, 16, 8
BY_SOURCE, _MOST_SOURCES = "cosine/", 8
_IN_CACHE = 8  # gathered rows are worked on in blocks this much smaller, which stay in the cache
_BANDWIDTH, _RIDGE, _VOTE_FLOOR, _SHARP_BANDWIDTH = 2.0, 0.3, 0.02, 10.0
# What takes the unanchored codes to work out. A code that is assigned later is judged without it.
CROWD_FEATURES = ("crowd_vote", "log_crowd_vote", "close_vote", "log_close_vote")
CROWD_SURROUNDINGS = ("unanchored_vote", "nearest_unanchored", "crowding", "close_crowding")


@dataclass(frozen=True, eq=False)
class Reference:
    """The fitted codes, against which a code is judged: their directions and their prior."""

    directions: Tensor
    prior: ClusterPrior

    @cached_property
    def rows(self) -> Tensor:
        """The anchors' positions."""
        return (self.prior.anchor >= 0).nonzero()[:, 0]

    @cached_property
    def _anchors(self) -> tuple[Tensor, Tensor]:
        return self.directions[self.rows], self.prior.anchor[self.rows]

    @cached_property
    def sums(self) -> Tensor:
        """The sum of the directions of each anchored cluster's anchors."""
        directions, labels = self._anchors
        return directions.new_zeros(self.prior.num_anchored, directions.shape[1]).index_add(
            0, labels, directions
        )

    @cached_property
    def _searches(self) -> tuple[Search, Search, Search]:
        """Of the codes, the anchors and the centres. Held-out anchors must meet what open codes meet."""
        prior, (directions, labels) = self.prior, self._anchors
        groups, asking = prior.cluster_category[: prior.num_anchored], prior.category[prior.anchor < 0]
        return (
            Search(self.directions, prior.category, asking),
            Search(directions, groups[labels], asking),
            Search(unit(self.sums), groups, asking),
        )

    @cached_property
    def usual_cosine(self) -> Tensor:
        """The mean cosine between two anchors of one cluster, as if one more pair had 0.5."""
        pairs = self.prior.anchor_counts.square().sum() - len(self.rows)
        return (self.sums.square().sum() - len(self.rows) + 1) / (pairs + 2)

    def by_center(self, codes: Tensor) -> Cases:
        """Anchors, each left out, with the nearest centres as candidates and no features."""
        own, category = self.prior.anchor[codes], self.prior.cluster_category[: self.prior.num_anchored]
        apart = own, torch.arange(len(category), device=own.device)
        top = min(_BY_CENTER, len(category))
        cosine, rivals = nearest(self.directions[codes], unit(self.sums), top, category[own], category, apart)
        clusters, valid = (
            torch.cat([own[:, None], rivals], 1),
            torch.cat([own[:, None] >= 0, cosine.isfinite()], 1),
        )
        return Cases(codes, torch.full_like(codes, MATCHED), clusters, valid, {}, {}, valid.to(cosine) * 0)

    def cosines(self, queries: Tensor, clusters: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        """The cosine to each candidate's sum, and that sum's length. A query is taken out of its `own`."""
        return _left_out(queries, self.sums, clusters, clusters == own[:, None])

    def cases(self, codes: Tensor, kind: int) -> Cases:
        """Describe fitted codes. An anchor is hidden from itself, and its whole cluster too if `HIDDEN`."""
        prior, queries = self.prior, self.directions[codes]
        alone = self.strangers(queries, prior.category[codes], codes, kind)
        everyone = torch.arange(len(self.directions), device=codes.device)
        closeness, crowd = self._searches[0].nearest(
            queries, _CODES, prior.category[codes], (codes, everyone)
        )
        labels, ridge = prior.anchor[crowd], _ridge_weights(self.directions, closeness, crowd)
        unanchored = (labels < 0) | ((labels == prior.anchor[codes, None]) & (kind == HIDDEN))
        closeness = closeness.clamp(min=0)
        votes = [_votes(alone, labels, each) for each in (ridge, (_SHARP_BANDWIDTH * closeness).softmax(1))]
        features = [part for each in votes for part in (each, _log_vote(each) * alone.valid)]
        around = (ridge * unanchored).sum(1), (closeness * unanchored).amax(1)
        around += closeness.mean(1), closeness[:, :3].mean(1)  # type: ignore[assignment]
        return replace(
            alone,
            features=alone.features | dict(zip(CROWD_FEATURES, features, strict=True)),
            surroundings=alone.surroundings | dict(zip(CROWD_SURROUNDINGS, around, strict=True)),
        )

    def strangers(self, queries: Tensor, category: Tensor, codes: Tensor, kind: int) -> Cases:
        """Describe codes by the anchors alone. Unless they are held-out anchors, they need not be fitted."""
        (directions, labels), held_out = self._anchors, kind in (MATCHED, HIDDEN)
        own = self.prior.anchor[codes] if held_out else torch.full_like(codes, -1)
        _, of_anchors, of_centers = self._searches
        apart = {MATCHED: (codes, self.rows), HIDDEN: (own, labels)}.get(kind)
        closeness, neighbors = of_anchors.nearest(queries, _ANCHORS, category, apart)
        apart = (own, torch.arange(len(self.sums), device=own.device)) if kind == HIDDEN else None
        cosine, clusters = of_centers.nearest(queries, _BY_CENTER, category, apart)
        clusters = torch.cat([clusters, labels[neighbors[:, :_BY_NEIGHBOR]]], 1)
        valid = torch.cat([cosine, closeness[:, :_BY_NEIGHBOR]], 1).isfinite()
        counts = self.prior.anchor_counts[clusters] - (clusters == own[:, None]).to(queries)
        for block in blocks(len(clusters), clusters.shape[1] ** 2):
            same = clusters[block, :, None] == clusters[block, None]
            valid[block] &= ~(same & valid[block, None]).tril(-1).any(2)
        valid &= counts > 0

        cosine, length = self.cosines(queries, clusters, own)
        listed = Cases(codes, torch.full_like(codes, kind), clusters, valid, {}, {}, torch.zeros_like(cosine))
        vote = _votes(listed, labels[neighbors], _ridge_weights(directions, closeness, neighbors))
        features = {
            "cosine": cosine,
            "vote": vote,
            "log_vote": _log_vote(vote),
            "log_anchors": counts.clamp(min=1).log(),
            "size": counts.clamp(min=0).log1p(),
            "tightness": (length.square() - counts + 2 * self.usual_cosine) / (counts * (counts - 1) + 2),
            "listed": torch.ones_like(vote),
        }
        features = {name: each * valid for name, each in features.items()}
        features |= dict.fromkeys(CROWD_FEATURES, listed.optimism)
        around = {"nearest_anchor": closeness[:, 0].clamp(min=-1)}
        around |= dict.fromkeys(CROWD_SURROUNDINGS, listed.optimism[:, 0])
        return replace(listed, features=features, surroundings=around)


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
        sums, cosine = shards.total(sums)[1:], torch.zeros_like(cases.optimism)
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


def _votes(cases: Cases, labels: Tensor, weights: Tensor) -> Tensor:
    """The sum of the weights of the neighbours in each candidate cluster."""
    votes = weights.new_empty(cases.clusters.shape)
    for block in blocks(len(votes), labels.shape[1] * votes.shape[1]):
        members = cases.clusters[block, :, None] == labels[block, None]
        votes[block] = (members.to(weights) @ weights[block, :, None])[..., 0]
    return votes * cases.valid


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
