"""What a code's anchored neighbours say about its label.

Real clusters are not round: a code often lies near one member of its cluster and far from the centre. Kernel
ridge regression on the nearest anchors gives each cluster a vote. A `Calibration` weighs the vote against the
cosine to the centre, and the outcome becomes the code's prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.sparse import blocks, nearest
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models import Calibration
from smile_pyro.models.prior import ClusterPrior

_NEIGHBORS, _COMPANY, _BY_CENTER, _BY_NEIGHBOR, _NEW = 48, 32, 16, 8, 8
_BANDWIDTH, _RIDGE, _VOTE_FLOOR = 2.0, 0.3, 0.02
_UNLISTED = 0.02  # the chance of a cluster that is no candidate, relative to an even spread
_MAXIMUM_SHARPNESS = 4.0


class Candidates(NamedTuple):
    """The anchored clusters that each of some codes might belong to.

    Attributes
    ----------
    clusters, valid : Tensor, shape (codes, candidates)
    features : Tensor, shape (codes, candidates, 4)
        The cosine to the centre, the vote, its log, and the log of the number of anchors.
    closest : Tensor, shape (codes,)
        The cosine to the nearest anchor.
    """

    clusters: Tensor
    valid: Tensor
    features: Tensor
    closest: Tensor

    def choices(self) -> tuple[Tensor, Tensor]:
        """The features and validity of each candidate, and of one choice for any other anchored cluster."""
        features = torch.nn.functional.pad(self.features, (0, 1, 0, 1))
        features[:, -1, -1] = 1
        return features, torch.nn.functional.pad(self.valid, (0, 1), value=True)

    def which(self, weights: tuple[float, ...]) -> Tensor:
        """The probability of each candidate, given that the code belongs to an anchored cluster."""
        features, valid = self.choices()
        return (features @ features.new_tensor(weights)).masked_fill(~valid, -torch.inf).softmax(1)[:, :-1]

    def best(self, weights: tuple[float, ...]) -> Tensor:
        """Each code's likeliest candidate."""
        return self.clusters.gather(1, self.which(weights).argmax(1, keepdim=True))[:, 0]

    def signs_of_belonging(self, weights: tuple[float, ...]) -> Tensor:
        """What tells whether a code belongs to any anchored cluster; shape (codes, 7)."""
        chance, best = self.which(weights).max(1)
        features = self.features[torch.arange(len(best)), best]
        return torch.column_stack([torch.ones_like(chance), features, self.closest, chance])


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

    def signs_of_belonging(self, best: Tensor) -> Tensor:
        """The votes of the likeliest cluster and of the unanchored codes, and the nearest of those."""
        votes = [(self.weights * side).sum(1) for side in (self.labels == best[:, None], self.labels < 0)]
        closest = self.closeness.masked_fill(self.labels >= 0, -1).amax(1).clamp(min=0)
        return torch.column_stack([*votes, closest])


def _ridge_weights(directions: Tensor, closeness: Tensor, neighbors: Tensor) -> Tensor:
    """The kernel ridge weight of each query's neighbours; shape (queries, neighbours)."""
    weights, count = torch.empty_like(closeness), neighbors.shape[1]
    for block in blocks(len(neighbors), count * max(count, directions.shape[1])):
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
        features = queries.new_empty(*clusters.shape, 4)
        weights = _ridge_weights(self.directions, closeness, neighbors)
        for block in blocks(len(queries), _NEIGHBORS * max(_NEIGHBORS, queries.shape[1])):
            listed, query = clusters[block], queries[block]
            valid[block] &= ~((listed[:, :, None] == listed[:, None]) & valid[block, None]).tril(-1).any(2)
            members = (listed[:, :, None] == self.labels[neighbors[block]][:, None]).to(queries)
            votes = (members @ weights[block, :, None])[..., 0]
            sums, counts = self.sums[listed], self.counts[listed]
            if own is not None:
                home = (listed == self.labels[own[block], None]).to(queries)
                sums, counts = sums - home[..., None] * query[:, None], counts - home
            valid[block] &= counts > 0
            cosine = (sums @ query[..., None])[..., 0] / sums.norm(dim=2).clamp(min=1e-6)
            features[block] = torch.stack(
                [cosine, votes, (votes.relu() + _VOTE_FLOOR).log(), counts.clamp(min=1).log()], 2
            )
        return Candidates(clusters, valid, features * valid[..., None], closeness[:, 0].clamp(min=-1))


class Mapping(NamedTuple):
    """Calibrated probabilities of the candidate anchored clusters of the unanchored codes at `rows`."""

    rows: Tensor
    candidates: Candidates
    probabilities: Tensor
    new_share: Tensor  # by category


def map_codes(
    directions: Tensor,
    prior: ClusterPrior,
    anchors: Anchors,
    calibration: Calibration,
    new_share: Tensor | None = None,
) -> Mapping:
    """Map the unanchored codes.

    In a fit, the share of them that are new is estimated by EM, and they are judged in each other's company.
    With `new_share` given, each code is judged alone.
    """
    rows = (prior.anchor < 0).nonzero()[:, 0]
    category = prior.category[rows]
    candidates = anchors.candidates(directions[rows], category)
    signs, weights = candidates.signs_of_belonging(calibration.which), calibration.whether_alone
    if new_share is None:
        company = Company.of(directions, prior, rows).signs_of_belonging(candidates.best(calibration.which))
        signs, weights = torch.cat([signs, company], 1), calibration.whether
    evidence = signs @ signs.new_tensor(weights)
    evidence = evidence.masked_fill(~candidates.valid.any(1), -torch.inf)
    if new_share is None:
        new_share = _new_share(evidence, category, int(prior.category.max()) + 1)
    belongs = (evidence - new_share.logit(1e-4)[category]).sigmoid()
    return Mapping(rows, candidates, belongs[:, None] * candidates.which(calibration.which), new_share)


def _new_share(evidence: Tensor, category: Tensor, count: int, pooling: float = 50.0) -> Tensor:
    """The EM estimate for each category, drawn towards the overall share by `pooling` imagined codes."""
    share, counts = evidence.new_full((count,), 0.5), torch.bincount(category, minlength=count)
    informative = evidence.isfinite()
    for _ in range(200):
        new = (share.logit()[category] - evidence).sigmoid()
        overall = (new[informative].sum() + 1) / (informative.sum() + 2)
        share = (share.new_zeros(count).index_add(0, category, new) + pooling * overall) / (counts + pooling)
    return share


def sharpness_in_model(calibration: Calibration) -> float:
    """The weight of the cosine to a fitted centre in a label's log-odds.

    Unanchored codes move the centres, which then draw in more such codes. The cap keeps that from running
    away: the rest of the cosine's weight goes into the prior, where it is measured against the anchors alone.
    """
    return min(max(calibration.which[0], _MAXIMUM_SHARPNESS / 4), _MAXIMUM_SHARPNESS)


def neighbor_prior(
    directions: Tensor, centers: Tensor, prior: ClusterPrior, mapping: Mapping, calibration: Calibration
) -> ClusterPrior:
    """Replace the unanchored codes' priors so that, at the starting centres, their posteriors are `mapping`.

    What the mapping leaves over goes to the nearest unanchored clusters. A user's prior multiplies in as
    independent evidence. The part of the cosine that the mixture itself adds is taken out.
    """
    rows, first_new = mapping.rows, prior.num_anchored
    groups = prior.category[rows], prior.cluster_category[first_new:]
    cosine, found = nearest(directions[rows], centers[first_new:], _NEW, *groups)
    left_over = (1 - mapping.probabilities.sum(1, keepdim=True)).clamp(min=1e-6)
    chances = torch.cat([mapping.probabilities, left_over * (calibration.sharpness * cosine).softmax(1)], 1)
    columns = torch.cat([mapping.candidates.clusters, first_new + found], 1)
    valid = torch.cat([mapping.candidates.valid, cosine.isfinite()], 1)
    code, columns, chances = rows[:, None].expand_as(valid)[valid], columns[valid], chances[valid]

    pattern, given = prior.listing(code, columns).shortlist  # type: ignore[misc]
    entry = torch.searchsorted(pattern.flat, code * len(prior) + columns)
    base_rate = prior.even_shares[pattern.columns]
    chance = (_UNLISTED * base_rate).index_copy(0, entry, chances.clamp(min=1e-12))
    weight = chance * (given / base_rate + prior.remainder[pattern.rows])
    logits = weight.log() - sharpness_in_model(calibration) * pattern.dot(directions, centers)
    kept = weight > 0
    listed = type(pattern)(pattern.rows[kept], pattern.columns[kept], pattern.shape)
    informed = Membership(listed, listed.softmax(logits[kept]))
    return replace(prior, given=informed, remainder=torch.zeros_like(prior.remainder), shortlist=None)


def calibrated_logits(estimate: Estimate) -> Tensor:
    """Each entry's log-odds from its prior and its cosine, less the code's own pull on an anchored centre."""
    assert estimate.directions is not None and estimate.calibration is not None
    directions, mixture, current = estimate.directions, estimate.mixture(), estimate.membership
    pattern = current.pattern
    length = current.total(directions).norm(dim=1)[pattern.columns]
    own = (current.probabilities / length.clamp(min=1)).clamp(max=0.7) * (
        pattern.columns < estimate.prior.num_anchored
    )
    cosine = pattern.dot(directions, mixture.centers)
    cosine = (cosine - own) / (1 - 2 * own * cosine + own.square()).sqrt()
    return mixture.prior.probabilities.log() + sharpness_in_model(estimate.calibration) * cosine
