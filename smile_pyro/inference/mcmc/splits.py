"""A merge and a split in one move. Moves of one code at a time would take very long to do either.

1. Pick a cluster that has no anchor, and empty it into the nearest other cluster.
2. Propose a split of every cluster, anchored or not.
3. Choose one of the splits, or none, by importance weight. The codes that leave take the emptied label.

The split that step 1 undid is among the candidates, which makes the move reversible (iterated sampling
importance resampling; Andrieu, Doucet and Holenstein, 2010). Each category makes a move of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sites import Values
from smile_pyro.models.sizes import Sizes, sample_one_per_group

_RUNS, _STEPS = 16, 5  # of two-means
_LARGE_LOGIT = 1e3


class _Merge(NamedTuple):
    """The state after step 1.

    Attributes
    ----------
    labels : LongTensor, shape (codes,)
    emptied : LongTensor, shape (clusters,)
        The cluster that was emptied in each cluster's category. Where none could be, the cluster itself.
    moved, is_free : BoolTensor, shape (codes,)
        The codes that were in an emptied cluster, and those that may go to one.
    """

    labels: Tensor
    emptied: Tensor
    moved: Tensor
    is_free: Tensor


def regrouped(
    state: Posterior,
    sizes: Sizes,
    counts: Tensor,
    messages: Tensor,
    center_prior: Tensor,
    label_terms: Tensor | None = None,
) -> Values:
    """Make the move, and return the new labels and sizes. If no label changes, return nothing.

    It samples the labels with the centres and the sizes integrated out, and with `messages` in place of the
    data. Codes with an anchor or a soft prior stay where they are.

    Parameters
    ----------
    state : Posterior
        Its values hold the labels too.
    counts : Tensor, shape (clusters,)
        From `counted_members`.
    messages : Tensor, shape (codes, rank)
        What each code's data say of its centre, as a natural parameter.
    center_prior : Tensor, shape (clusters, rank)
        The natural parameters of the centres' prior.
    label_terms : Tensor, shape (entries,), optional
        What likelihoods say of each listed label directly. That is known only of the present clusters, so it
        weighs only for or against keeping them, and the move is then no longer exact.
    """
    prior, labels, power = state.prior, state.values["labels"], state.power("mixture")
    merge, numbers = _merge(prior, labels, messages), torch.arange(len(prior), device=labels.device)
    counts, tilt = sizes.augmented(state.values, counts)

    def total(per_code: Tensor, by: Tensor = merge.labels) -> Tensor:
        return _total(prior, per_code.to(messages), by)

    def counts_at(new_labels: Tensor) -> Tensor:
        return counts + power * (
            total(new_labels != labels, new_labels) - total(new_labels != labels, labels)
        )

    def log_density(clusters: Tensor, natural: Tensor, added: Tensor) -> Tensor:
        """Of some clusters, if their members' messages sum to `natural` and so many codes are `added`."""
        length = (center_prior[clusters] + natural).norm(dim=1).double()
        members = (counts_at(merge.labels)[clusters] + power * added).relu()
        of_sizes = sizes.log_marginals(state.values, tilt, members, clusters)
        return of_sizes - log_normalizer(length, messages.shape[1])

    drawn, log_proposal = _two_means(state, merge, messages)
    is_host = total(merge.moved) > 0
    leaving = merge.moved.where(is_host[merge.labels], drawn)
    whole, part, count = total(messages), total(leaving[:, None] * messages), total(leaving)
    log_weights = (
        log_density(numbers, whole - part, -count)
        + log_density(merge.emptied, part, count)
        - log_density(numbers, whole, 0 * count)
        - log_density(merge.emptied, 0 * part, 0 * count)
        - log_proposal(leaving)
    )
    if label_terms is not None:
        codes = torch.arange(len(labels), device=labels.device).expand(2, -1)
        at_own, at_host = label_terms[prior.pattern.find(codes, torch.stack([labels, merge.labels]))]
        log_weights += total((at_own - at_host).where(merge.moved, 0))

    # A split is allowed only if step 1 would undo it: no other cluster may be nearer to the part that leaves.
    rival = _nearest_other(prior, part, merge.labels, messages)[0]
    is_allowed = ((unit(part) * unit(whole - part)).sum(1) >= rival) & (count > 0) & (total(~leaving) > 0)
    log_weights = log_weights.where(is_allowed | is_host, -torch.inf)
    log_weights = log_weights.where(merge.emptied != numbers, 0)  # the weight of leaving the cluster empty
    is_chosen = sample_one_per_group(log_weights, prior.cluster_category)
    new_labels = merge.emptied[merge.labels].where(leaving & is_chosen[merge.labels], merge.labels)
    if new_labels.equal(labels):
        return {}
    return {"labels": new_labels} | sizes.drawn(state.values, tilt, counts_at(new_labels).relu())


def changed_clusters(before: Tensor, after: Tensor) -> Tensor:
    """The clusters that gain or lose a member between two sets of labels."""
    return torch.stack([before, after])[:, before != after].unique()


def _merge(prior: ClusterPrior, labels: Tensor, messages: Tensor) -> _Merge:
    """Empty a random unanchored cluster of each category, unless one of its members cannot leave."""
    numbers, category = torch.arange(len(prior), device=labels.device), prior.cluster_category
    is_picked = sample_one_per_group((numbers >= prior.num_anchored).double().log(), category)
    picked = category.new_full((prior.num_categories,), -1).index_put(
        (category[is_picked],), numbers[is_picked]
    )
    emptied = picked[category].where(picked[category] >= 0, numbers)
    cosine, host = _nearest_other(prior, _total(prior, messages, labels), labels, messages)

    codes = torch.arange(len(labels), device=labels.device).expand(2, -1)
    lists_host, lists_emptied = prior.pattern.find(codes, torch.stack([host[labels], emptied[labels]])) >= 0
    is_free = (prior.remainder == 1) & lists_emptied
    cannot_leave = is_picked[labels] & ~(is_free & lists_host & cosine[labels].isfinite())
    is_stuck = _total(prior, cannot_leave.long(), labels)[emptied] > 0
    moved = (is_picked & ~is_stuck)[labels]
    return _Merge(host[labels].where(moved, labels), emptied.where(~is_stuck, numbers), moved, is_free)


def _two_means(
    state: Posterior, merge: _Merge, messages: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Draw the codes that leave each cluster. Also returns the function for the log-probability of a split.

    The proposal is an equal mixture of several runs of soft two-means. Each starts from a random direction
    and has a random mixing weight, so a draw from the first run is a draw from the mixture.
    """
    labels, messages, is_free = merge.labels, messages[:, None], merge.is_free[:, None]  # by code and run

    def total(per_code: Tensor) -> Tensor:
        return _total(state.prior, per_code.to(messages), labels)

    whole = total(messages)
    direction = torch.randn_like(whole.expand(-1, _RUNS, -1))
    prior_log_odds = torch.rand_like(direction[..., 0]).logit(1e-6)[labels]
    logits = _LARGE_LOGIT * ((unit(messages) - unit(whole)[labels]) * direction[labels]).sum(2)
    for _ in range(_STEPS):
        part = total((is_free * logits.sigmoid())[..., None] * messages)
        logits = prior_log_odds + (messages * (unit(part) - unit(whole - part))[labels]).sum(2)
        logits = logits.where(is_free, -_LARGE_LOGIT)
    may_swap = total(~is_free) == 0  # then either half may be the one that leaves
    either = torch.cat([logits, logits.where(~may_swap[labels], -logits)], 1)
    drawn = state.data.by_name(torch.rand_like(logits[:, 0])) < logits[:, 0].sigmoid()

    def log_proposal(leaving: Tensor) -> Tensor:
        return total(logsigmoid(either.where(leaving[:, None], -either))).logsumexp(1) - math.log(2 * _RUNS)

    return drawn ^ (may_swap & (torch.rand_like(whole[..., 0]) < 0.5))[labels, 0], log_proposal


def _nearest_other(
    prior: ClusterPrior, natural: Tensor, labels: Tensor, messages: Tensor
) -> tuple[Tensor, Tensor]:
    """For each row of `natural`, the cosine and the number of the nearest occupied cluster but its own."""
    numbers, category = torch.arange(len(prior), device=labels.device), prior.cluster_category
    occupied = category.masked_fill(torch.bincount(labels, minlength=len(prior)) == 0, -1)
    centers = unit(_total(prior, messages, labels))
    cosine, found = nearest(unit(natural), centers, 1, category, occupied, (numbers, numbers))
    return cosine[:, 0], found[:, 0]


def _total(prior: ClusterPrior, per_code: Tensor, labels: Tensor) -> Tensor:
    """The sum over each cluster's codes."""
    return per_code.new_zeros(len(prior), *per_code.shape[1:]).index_add(0, labels, per_code)
