"""Merge a cluster into its neighbour and split it off another, which single codes would take very long to do.

A cluster with no anchor joins the nearest other cluster. Every cluster, anchored or not, then draws a split,
and one of these is chosen to refill it, or none is. The split that was just undone is among the candidates,
and each is weighted by its probability over that of drawing it. That makes the move reversible (iterated
sampling importance resampling; Andrieu, Doucet and Holenstein, 2010).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.conjugate import unit
from smile_pyro.distributions.search import nearest
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Values
from smile_pyro.models.sizes import Sizes, winners

_RUNS, _TWO_MEANS_STEPS, _CERTAIN = 16, 5, 1e3


def regrouped(
    state: Posterior, sizes: Sizes, counts: Tensor, said: Tensor, others: Tensor, direct: Tensor | None = None
) -> Values:
    """Move one random cluster in each category. Returns the labels and the sizes; nothing if all stay.

    The move samples the labels with the centres and the sizes integrated out, and with the data replaced by
    the messages `said`. Codes with an anchor or a soft prior stay where they are.

    Parameters
    ----------
    state : Posterior
        Its values hold the labels too.
    counts : Tensor, shape (clusters,)
        From `counted_members`.
    said : Tensor, shape (codes, rank)
        Each code's message to its centre, as a natural parameter.
    others : Tensor, shape (clusters, rank)
        The natural parameters of the centres' prior.
    direct : Tensor, shape (entries,), optional
        What likelihoods say of each listed label directly. It can be known only of the present clusters, so
        it counts for keeping them, and the move is then no longer exact.
    """
    prior, labels, power = state.prior, state.values["labels"], state.power("mixture")
    numbers, codes = (torch.arange(len(each), device=said.device) for each in (prior, labels))
    category = prior.cluster_category
    is_mover = winners((numbers >= prior.num_anchored).double(), category)
    mover = torch.full_like(numbers, -1).index_put((category[is_mover],), numbers[is_mover])[category]
    mover = mover.where(mover >= 0, numbers)  # for each cluster, the one that its split would fill

    def total(per_code: Tensor, by: Tensor) -> Tensor:
        return said.new_zeros(len(prior), *per_code.shape[1:]).index_add(0, by, per_code.to(said))

    def nearest_in_use(natural: Tensor, by: Tensor) -> tuple[Tensor, Tensor]:
        in_use = category.masked_fill(torch.bincount(by, minlength=len(prior)) == 0, -1)
        found = nearest(unit(natural), unit(total(said, by)), 1, category, in_use, (numbers, numbers))
        return found[0][:, 0], found[1][:, 0]

    # The merge. If a member of the mover cannot go, nothing moves in that category.
    (cosine, host), was_moved = nearest_in_use(total(said, labels), labels), is_mover[labels]
    entries = prior.pattern.find(codes.expand(3, -1), torch.stack([labels, host[labels], mover[labels]]))
    is_free = (prior.remainder == 1) & (entries[2] >= 0)
    is_stuck = (
        total(was_moved & ~(is_free & (entries[1] >= 0) & cosine[labels].isfinite()), labels)[mover] > 0
    )
    was_moved = was_moved & ~is_stuck[labels]
    merged = host[labels].where(was_moved, labels)
    counts, tilt = sizes.augmented(state.values, counts)
    counts = counts + power * (total(was_moved, merged) - total(was_moved, labels))

    # The splits.
    is_host = total(was_moved, merged) > 0
    draw, log_chance = _two_means(state, merged, said, is_free)
    leaving = was_moved.where(is_host[merged], draw)
    whole, part = total(said, merged), total(leaving[:, None] * said, merged)
    count, staying = total(leaving, merged), total(~leaving, merged)
    is_way_back = (unit(part) * unit(whole - part)).sum(1) >= nearest_in_use(part, merged)[0]
    is_offered = is_way_back & (count > 0) & (staying > 0) & (mover != numbers) & ~is_stuck

    def log_density(clusters: Tensor, natural: Tensor, added: Tensor) -> Tensor:
        of_centers = -log_normalizer((others[clusters] + natural).norm(dim=1).double(), said.shape[1])
        members = (counts[clusters] + power * added).relu()
        return of_centers + sizes.log_marginals(state.values, tilt, members, clusters)

    gains = log_density(numbers, whole - part, -count) - log_density(numbers, whole, 0 * count)
    gains += log_density(mover, part, count) - log_density(mover, 0 * part, 0 * count) - log_chance(leaving)
    if direct is not None:
        gains += total((direct[entries[0]] - direct[entries[1]]).where(was_moved, 0), merged)

    # The choice. The mover's own place stands for leaving it empty.
    gains = gains.where(is_offered | is_host, -torch.inf).masked_fill(is_mover, 0)
    weights = (gains - gains.new_zeros(len(prior)).scatter_reduce(0, mover, gains, "amax")[mover]).exp()
    leaving = leaving & winners(weights, category)[merged]
    new_labels = mover[merged].where(leaving, merged)
    if new_labels.equal(labels):
        return {}
    counts = counts + power * (total(leaving, new_labels) - total(leaving, merged))
    return {"labels": new_labels} | sizes.drawn(state.values, tilt, counts.relu())


def changed_clusters(before: Tensor, after: Tensor) -> Tensor:
    """The clusters that gain or lose a member between two sets of labels."""
    return torch.stack([before, after])[:, before != after].unique()


def _two_means(
    state: Posterior, labels: Tensor, said: Tensor, is_free: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Draw the codes that leave each cluster. Also returns the function for the log-probability of a split.

    The draw is from an equal mixture of several runs of soft two-means. Each starts from a random direction,
    and has a random mixing weight.
    """

    def total(per_code: Tensor) -> Tensor:
        return said.new_zeros(len(state.prior), *per_code.shape[1:]).index_add(0, labels, per_code.to(said))

    said, is_free = said[:, None], is_free[:, None]  # the second dimension is the run
    whole = total(said)
    direction = torch.randn_like(whole.expand(-1, _RUNS, -1))
    bias = torch.rand_like(direction[..., 0]).logit(1e-6)[labels]
    logits = _CERTAIN * ((unit(said) - unit(whole)[labels]) * direction[labels]).sum(2)
    for _ in range(_TWO_MEANS_STEPS):
        part = total((is_free * logits.sigmoid())[..., None] * said)
        logits = (bias + (said * (unit(part) - unit(whole - part))[labels]).sum(2)).where(is_free, -_CERTAIN)
    may_swap = total(~is_free) == 0  # then either half may be the one that leaves
    swapped = logits.where(~may_swap[labels], -logits)
    drawn = state.data.by_name(torch.rand_like(logits[:, 0])) < logits[:, 0].sigmoid()

    def log_chance(leaving: Tensor) -> Tensor:
        both = torch.cat([logits, swapped], 1)
        return total(logsigmoid(both.where(leaving[:, None], -both))).logsumexp(1) - math.log(2 * _RUNS)

    return drawn ^ (may_swap & (torch.rand_like(whole[..., 0]) < 0.5))[labels, 0], log_chance
