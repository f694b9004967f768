"""Split and merge clusters, which updates of one code at a time cannot do.

A move is judged by its Bayes factor, with the centres and the clusters' sizes integrated out.
"""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.inference.collapsed import TINY, Centers, left_out, pull_of
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.posterior import Posterior

_WORTHWHILE, _DECISIVE = 1.0, 5.0  # nats; a merge hides the doubt about it, so it needs the second
_TWO_MEANS_STEPS, _SWEEPS = 4, 4
_SWEEP_STEP = 0.7  # codes move at once, and with full steps two of them could swap labels for ever


def regroup(posterior: Posterior, evidence: Tensor, others: Tensor) -> Posterior | None:
    """Make the splits and merges that pay, and let the codes settle. None if there are none.

    Parameters
    ----------
    evidence : Tensor, shape (codes, rank)
        The messages to the vectors.
    others : Tensor, shape (clusters, rank)
        What all but its members say of each centre.
    """
    labels = _Partition(posterior, evidence, others).improved()
    if not (changed := labels != posterior.likeliest).any():
        return None
    prior, pull = posterior.prior, pull_of(posterior, posterior.mixture())
    touched = torch.cat([labels[changed], posterior.likeliest[changed]]).unique()
    others = others.index_fill(0, touched[touched >= prior.num_anchored], 0)  # it was said of other members

    def with_centers(posterior: Posterior, members: Membership) -> Posterior:
        natural = Centers.given(members, evidence, pull, others).natural[touched]
        return with_centers_at(posterior, touched, natural)

    posterior = with_centers(posterior, Membership.from_labels(labels, others))
    if prior.is_truncated:
        posterior = posterior.with_lists(prior.shortlisted(unit(evidence), posterior.values["centers"]))
    assert posterior.label_logits is not None
    pattern = posterior.prior.pattern
    moved = -30.0 * (pattern.columns != labels[pattern.rows])
    posterior = replace(posterior, label_logits=posterior.label_logits.where(~changed[pattern.rows], moved))
    posterior = settled(posterior, evidence, others)
    return with_centers(posterior, posterior.membership)


def settled(posterior: Posterior, evidence: Tensor, others: Tensor) -> Posterior:
    """Update every code's probabilities given the other codes' a few times."""
    direct = label_log_likelihoods(posterior, posterior.prior.pattern)
    for _ in range(_SWEEPS):
        wanted = left_out(posterior, {"sources": evidence}, others, direct).membership.probabilities
        chances = posterior.membership.probabilities.lerp(wanted, _SWEEP_STEP)
        posterior = replace(posterior, label_logits=chances.clamp(min=TINY).log())
    return posterior


def with_centers_at(posterior: Posterior, clusters: Tensor, natural: Tensor) -> Posterior:
    """Give some centres the von Mises-Fisher posterior that has these natural parameters."""
    centers = posterior.values["centers"]
    scales = posterior.scales.get("centers", torch.ones_like(centers[:, 0]))
    scales = scales.index_copy(0, clusters, natural.norm(dim=1).clamp(min=0.1).rsqrt())
    centers = centers.index_copy(0, clusters, unit(natural + 1e-3 * centers[clusters]))
    return replace(posterior.with_values({"centers": centers}), scales=posterior.scales | {"centers": scales})


class _Partition:
    """The codes at their likeliest labels, with what each says of its centre."""

    def __init__(self, posterior: Posterior, evidence: Tensor, others: Tensor) -> None:
        prior, mixture = posterior.prior, posterior.mixture()
        self.prior, self.labels, self.others = prior, posterior.likeliest, others
        members = Membership.from_labels(self.labels, others)
        centers = Centers.given(members, evidence, pull_of(posterior, mixture), torch.zeros_like(others))
        assert centers.weights is not None
        self.said, self.natural = centers.weights.probabilities[:, None] * evidence, centers.natural
        self.sizes = torch.bincount(self.labels, minlength=len(prior))
        self.numbers = torch.arange(len(prior), device=others.device)
        self.learned = prior.shares_in(mixture.prior).counts is not None  # or else none may be left empty
        self.shares = self._side_weights() if self.learned else prior.even_shares

    def _side_weights(self) -> Tensor:
        """What a code's prior for each cluster is, beyond the cluster's size.

        Anchors count towards their clusters' sizes, but not towards the share of codes that are anchored.
        """
        prior = self.prior
        members = torch.zeros_like(prior.anchor_counts).index_add(0, self.labels, prior.remainder)
        weights = (2 + prior.sides(members)) / prior.sides(2 + prior.anchor_counts + members).clamp(min=1)
        weights = weights.flatten()[prior.side]
        return weights / prior.sides(weights).sum(0)[prior.cluster_category]

    def _log_prior(self, codes: Tensor, clusters: Tensor) -> Tensor:
        given, open_to = self.prior.look_up(codes, clusters)
        return (given + open_to * self.shares[clusters]).double().log()

    def _merges(self) -> tuple[Tensor, Tensor]:
        """What each unanchored cluster would gain by joining the nearest other one, and that cluster."""
        natural, groups, sizes = self.natural + self.others, self.prior.cluster_category, self.sizes
        centers, in_use = unit(natural), groups.masked_fill(sizes == 0, -1)
        free = self.numbers[self.prior.num_anchored :]
        cosine, found = nearest(centers[free], centers, 1, groups[free], in_use, (free, self.numbers))
        targets = self.numbers.index_copy(0, free, found[:, 0])
        codes = torch.arange(len(self.labels), device=natural.device)
        by_prior = self._log_prior(codes, targets[self.labels]) - self._log_prior(codes, self.labels)
        gains = _log_joined(natural, natural[targets], sizes, sizes[targets]).index_add(
            0, self.labels, by_prior
        )
        gains = gains[free].masked_fill(~cosine[:, 0].isfinite(), -torch.inf).masked_fill(sizes[free] == 0, 0)
        return pad(gains, (self.prior.num_anchored, 0), value=-torch.inf), targets

    def _splits(self) -> tuple[Tensor, Tensor]:
        """What each cluster would gain by a split, and which codes would leave. Anchors stay."""
        free = self.prior.anchor < 0
        distance = (1 - (unit(self.said) * unit(self.natural)[self.labels]).sum(1)) * free
        furthest = distance.new_zeros(len(self.prior)).scatter_reduce(0, self.labels, distance, "amax")
        first = self._two_means(free & (distance == furthest[self.labels]))
        second = self._two_means(free)  # the codes that have no anchor may all be of another concept
        better = (second[0] > first[0]) & (self.prior.anchor_counts > 0)
        return torch.where(better, second[0], first[0]), torch.where(better[self.labels], second[1], first[1])

    def _two_means(self, leaving: Tensor) -> tuple[Tensor, Tensor]:
        prior, labels, shares = self.prior, self.labels, self.shares.clamp(min=TINY)
        found = (prior.sides(shares)[1] / prior.sides(torch.ones_like(shares))[1].clamp(min=1)).clamp(
            min=TINY
        )
        by_prior = (prior.remainder == 1) * (found[prior.category] / shares[labels]).log()
        for step in range(_TWO_MEANS_STEPS + 1):
            part = torch.zeros_like(self.natural).index_add(0, labels[leaving], self.said[leaving])
            if step < _TWO_MEANS_STEPS:
                closer = (self.said * (unit(part) - unit(self.natural - part))[labels]).sum(1)
                leaving = (prior.anchor < 0) & (closer + by_prior > 0)
        count = torch.bincount(labels[leaving], minlength=len(prior))
        gains = -_log_joined(self.natural - part, part, self.sizes - count, count)
        gains = gains.index_add(0, labels, (by_prior * leaving).double())
        return gains.masked_fill((count < 2) | (count == self.sizes), -torch.inf), leaving

    def improved(self) -> Tensor:
        """The labels after the best moves that share no cluster. A split needs a cluster to be vacated."""
        (merge_gains, targets), (split_gains, leaving) = self._merges(), self._splits()
        gains, into = merge_gains.tolist(), targets.where(self.sizes > 0, self.numbers).tolist()
        category, labels = self.prior.cluster_category.tolist(), self.labels.clone()
        members = self.labels.argsort(stable=True).split(self.sizes.tolist())
        spare: dict[int, list[int]] = defaultdict(list)  # by category, the cheapest to vacate first
        for cluster in merge_gains.argsort(descending=True, stable=True)[
            : int(merge_gains.isfinite().sum())
        ].tolist():
            spare[category[cluster]].append(cluster)
        busy: set[int] = set()

        def vacate(cluster: int) -> None:
            labels[members[cluster]] = into[cluster]
            busy.update((cluster, into[cluster]))

        for source in split_gains.argsort(descending=True, stable=True)[
            : int((split_gains > _WORTHWHILE).sum())
        ].tolist():
            rooms = (
                each
                for each in spare[category[source]]
                if source not in (each, into[each]) and busy.isdisjoint((each, into[each]))
            )
            if source in busy or (room := next(rooms, None)) is None:
                continue
            codes = members[source][leaving[members[source]]]
            by_prior = self._log_prior(codes, torch.full_like(codes, room)) - self._log_prior(
                codes, self.labels[codes]
            )
            by_prior = by_prior.where(
                (self.prior.remainder[codes] < 1) | by_prior.isinf(), 0
            )  # the rest is counted
            if split_gains[source] + gains[room] + by_prior.sum() > _WORTHWHILE:
                vacate(room)
                labels[codes] = room
                busy.add(source)
        for cluster in (each for rooms in spare.values() for each in rooms if self.learned):
            if gains[cluster] > _DECISIVE and not {cluster, into[cluster]} & busy:
                vacate(cluster)
        return labels


def _log_joined(first: Tensor, second: Tensor, first_size: Tensor, second_size: Tensor) -> Tensor:
    """The log Bayes factor of one cluster against two, from their natural parameters and their sizes."""
    lengths = torch.stack([first, second, first + second, 0 * first]).double().norm(dim=-1)
    sizes = torch.stack([first_size, second_size, first_size + second_size, 0 * first_size]).double()
    evidence = (sizes + 2).lgamma() - log_normalizer(lengths, first.shape[1])
    return evidence[2:].sum(0) - evidence[:2].sum(0)
