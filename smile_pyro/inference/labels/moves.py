"""Split and merge clusters, which updates of one code at a time cannot do.

A move is judged by its Bayes factor, with the centres and the clusters' sizes integrated out.
"""

from collections import defaultdict, deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.search import nearest
from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.directions import source_directions
from smile_pyro.inference.labels.terms import Centers
from smile_pyro.inference.labels.updates import learn_shares
from smile_pyro.inference.messages import Messages
from smile_pyro.models.joint.bound import BoundModel
from smile_pyro.models.joint.labels import shares_of
from smile_pyro.models.prior import ClusterPrior

_WORTHWHILE, _DECISIVE = 1.0, 5.0  # nats; a bare merge hides the doubt about it, so it needs the second
_TWO_MEANS_STEPS = 4


class _Clusters(NamedTuple):
    """Hard labels, what each code says of its centre, and each cluster's natural parameter and size."""

    labels: Tensor
    said: Tensor
    natural: Tensor
    sizes: Tensor


class _Vacating(NamedTuple):
    """What emptying each cluster would gain, the one cluster that takes its codes or -1, and their labels."""

    gains: Tensor
    targets: Tensor
    labels: Tensor


def trusts_moves(model: BoundModel) -> bool:
    """Bayes factors of whole clusters can be trusted only where the factor model holds."""
    stated = model.specification
    return bool(
        stated.learn_loadings and not (stated.neighbors or model.composite) and model.weight("mixture")
    )


def split_and_merge(estimate: Estimate, messages: Messages) -> Estimate:
    """Merge found clusters into their nearest neighbours, and use the empty ones to split others."""
    prior, (pattern, probabilities), mixture = (
        estimate.prior,
        estimate.evidence.posterior.labels,
        estimate.mixture(),
    )
    labels = pattern.argmax(probabilities)
    members = Membership.from_labels(labels, mixture.centers)
    # A message that was matched at a fitted vector leans to that vector's cluster, and would keep it there.
    alone = source_directions(estimate.model, estimate.values) * messages.sources.norm(dim=1, keepdim=True)
    centers = Centers.given(members, alone + messages.related, mixture.concentration, messages.center_prior)
    assert centers.messages is not None
    said = mixture.concentration.expand(len(prior))[labels, None] * centers.messages
    now = _Clusters(labels, said, centers.natural, torch.bincount(labels, minlength=len(prior)))
    learned = shares_of(prior, mixture.prior).counts is not None
    prior = replace(prior, fitted_shares=_side_weights(prior, labels)) if learned else prior
    merge_gains, targets = _merges(prior, now._replace(natural=now.natural + messages.center_pairs))
    # A cluster of strays is better dissolved: each of its codes goes to its own second choice.
    empty = pattern.column_sum((1 - probabilities).clamp(min=1e-30).log()).double()
    dissolved = (empty > merge_gains) & merge_gains.isfinite()
    second = pattern.argmax(probabilities * (pattern.columns != labels[pattern.rows]))
    vacating = _Vacating(
        torch.where(dissolved, empty, merge_gains),
        targets.masked_fill(dissolved, -1),
        torch.where(dissolved[labels], second, targets[labels]),
    )
    moved, prior = _apply(prior, now, vacating, *_splits(prior, now), learned), estimate.prior
    if not (changed := moved != labels).any():
        return estimate

    natural = messages.center_prior.index_add(0, moved, said)
    touched = torch.zeros_like(now.sizes, dtype=torch.bool).index_fill(0, moved[changed], True)
    values = estimate.values | {"centers": torch.where(touched[:, None], unit(natural), mixture.centers)}
    listed = prior.shortlisted(unit(said), values["centers"]) if prior.is_truncated else prior
    estimate = replace(estimate, values=values).with_prior(listed)
    pattern, probabilities = estimate.evidence.posterior.labels
    logits = probabilities.log().where(
        ~changed[pattern.rows], -30.0 * (pattern.columns != moved[pattern.rows])
    )
    posterior = estimate.evidence.with_labels(pattern.softmax(logits)).posterior
    return learn_shares(estimate.with_evidence(posterior=posterior))


def _side_weights(prior: ClusterPrior, labels: Tensor) -> Tensor:
    """What a code's prior is multiplied by on each side, beyond its cluster's size.

    Anchors count towards their clusters' sizes, but not towards the share of codes that are anchored.
    """
    members = torch.zeros_like(prior.anchor_counts).index_add(0, labels, prior.remainder)
    weights = (2 + prior.sides(members)) / prior.sides(2 + prior.anchor_counts + members).clamp(min=1)
    weights = weights.flatten()[prior.side]
    return weights / prior.sides(weights).sum(0)[prior.cluster_category]


def _joined(first: Tensor, second: Tensor, first_size: Tensor, second_size: Tensor) -> Tensor:
    """The log Bayes factor of one cluster against two, from their natural parameters and their sizes."""
    lengths = torch.stack([first, second, first + second, 0 * first]).double().norm(dim=-1)
    sizes = torch.stack([first_size, second_size, first_size + second_size, 0 * first_size]).double()
    evidence = (sizes + 2).lgamma() - log_normalizer(lengths, first.shape[1])
    return evidence[2:].sum(0) - evidence[:2].sum(0)


def _log_prior(prior: ClusterPrior, codes: Tensor, clusters: Tensor) -> Tensor:
    """The log prior of some codes for a cluster each, before the clusters' sizes have their say."""
    pattern, given = prior.given
    entry = pattern.find(codes, clusters)
    allowed = (prior.category[codes] == prior.cluster_category[clusters]) & ~prior.excludes(codes, clusters)
    given = torch.cat([given, given.new_zeros(1)])[entry]
    return (given + allowed * prior.remainder[codes] * prior.even_shares[clusters]).double().log()


def _merges(prior: ClusterPrior, now: _Clusters) -> tuple[Tensor, Tensor]:
    """What each cluster would gain from joining the nearest other one, and that cluster."""
    numbers, groups = torch.arange(len(prior)).to(now.labels), prior.cluster_category
    in_use = groups.masked_fill(now.sizes == 0, -1)
    cosine, targets = (
        each[:, 0]
        for each in nearest(unit(now.natural), unit(now.natural), 1, groups, in_use, (numbers, numbers))
    )
    gains, codes = (
        _joined(now.natural, now.natural[targets], now.sizes, now.sizes[targets]),
        torch.arange(len(now.labels)).to(numbers),
    )
    gains = gains.index_add(
        0, now.labels, _log_prior(prior, codes, targets[now.labels]) - _log_prior(prior, codes, now.labels)
    )
    possible = cosine.isfinite() & (now.sizes > 0) & (numbers >= prior.num_anchored)
    return gains.masked_fill(~possible, -torch.inf), targets


def _splits(prior: ClusterPrior, now: _Clusters) -> tuple[Tensor, Tensor]:
    """What each cluster would gain from a split by two-means, and which codes would leave. Anchors stay."""
    free, points = prior.anchor < 0, unit(now.said)
    distance = (1 - (points * unit(now.natural)[now.labels]).sum(1)) * free
    furthest = distance.new_zeros(len(prior)).scatter_reduce(0, now.labels, distance, "amax")
    first = _two_means(prior, now, free & (distance == furthest[now.labels]))
    second = _two_means(prior, now, free)  # the codes that have no anchor may all be of another concept
    better = (second[0] > first[0]) & (prior.anchor_counts > 0)
    return torch.where(better, second[0], first[0]), torch.where(better[now.labels], second[1], first[1])


def _two_means(prior: ClusterPrior, now: _Clusters, leaving: Tensor) -> tuple[Tensor, Tensor]:
    """The gains include what the codes' prior gains from a move to a found cluster."""
    free, points, shares = prior.anchor < 0, unit(now.said), prior.even_shares.clamp(min=1e-30)
    found = prior.sides(shares)[1] / prior.sides(torch.ones_like(shares))[1].clamp(min=1)
    bonus = (prior.remainder == 1) * (found[prior.category].clamp(min=1e-30) / shares[now.labels]).log()
    strength = now.said.norm(dim=1)
    for step in range(_TWO_MEANS_STEPS + 1):
        part = torch.zeros_like(now.natural).index_add(0, now.labels[leaving], now.said[leaving])
        if step < _TWO_MEANS_STEPS:
            closer = (points * (unit(part) - unit(now.natural - part))[now.labels]).sum(1)
            leaving = free & (strength * closer + bonus > 0)
    count = torch.bincount(now.labels[leaving], minlength=len(prior))
    gains = -_joined(now.natural - part, part, now.sizes - count, count)
    gains = gains.index_add(0, now.labels, (bonus * leaving).double())
    return gains.masked_fill((count < 2) | (count == now.sizes), -torch.inf), leaving


def _apply(
    prior: ClusterPrior,
    now: _Clusters,
    vacating: _Vacating,
    split_gains: Tensor,
    leaving: Tensor,
    learned: bool,
) -> Tensor:
    """The labels after the best moves that share no cluster. Only `learned` sizes may leave one empty."""
    labels, category = now.labels.clone(), prior.cluster_category.tolist()
    busy: set[int] = set()
    empty = (now.sizes == 0) & (torch.arange(len(prior)).to(labels) >= prior.num_anchored)
    costs, into = vacating.gains.masked_fill(empty, 0.0).tolist(), vacating.targets.where(~empty, -1).tolist()
    spare = [
        each for each in sorted(range(len(prior)), key=lambda each: -costs[each]) if costs[each] > -torch.inf
    ]

    members, starts = now.labels.argsort(stable=True), [0, *now.sizes.cumsum(0).tolist()]
    waiting: defaultdict[int, deque[int]] = defaultdict(deque)
    for each in spare:
        waiting[category[each]].append(each)

    def codes_of(cluster: int) -> Tensor:
        return members[starts[cluster] : starts[cluster + 1]]

    def available(cluster: int) -> bool:
        return not busy & {cluster, into[cluster]}

    def vacate(cluster: int) -> None:
        labels[codes_of(cluster)] = vacating.labels[codes_of(cluster)]
        busy.update({cluster, into[cluster]} - {-1})

    worthwhile = split_gains.argsort(descending=True, stable=True)[: int((split_gains > _WORTHWHILE).sum())]
    for source in worthwhile.tolist():
        queue = waiting[category[source]]
        while queue and not available(queue[0]):
            queue.popleft()
        fits = (each for each in queue if source not in (each, into[each]))
        if source in busy or (room := next(filter(available, fits), None)) is None:
            continue
        codes = codes_of(source)[leaving[codes_of(source)]]
        gain = split_gains[source] + costs[room]
        if len(soft := codes[prior.remainder[codes] < 1]):  # the gain holds the others' prior
            ends = (_log_prior(prior, soft, torch.full_like(soft, each)).sum() for each in (room, source))
            gain = gain + next(ends) - next(ends)
        if gain > _WORTHWHILE and not prior.excludes(codes, torch.full_like(codes, room)).any():
            vacate(room)
            labels[codes] = room
            busy.add(source)
    for cluster in spare if learned else []:
        if costs[cluster] > _DECISIVE and available(cluster):
            vacate(cluster)
    return labels
