"""Proposals to split and merge clusters, which moves of one code at a time would take very long to do.

The clusters with no anchor are paired at random. A pair with members on both sides is offered a merge, and
one with an empty side a split, so that each proposal is the other's way back.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.posterior import Posterior

_TWO_MEANS_STEPS = 4


class Regrouping(NamedTuple):
    """New labels for some pairs of clusters. A pair goes by the lower of its two numbers.

    Attributes
    ----------
    pair : LongTensor, shape (clusters,)
        The pair that each cluster is in.
    offered : BoolTensor, shape (clusters,)
        By pair, whether it has a proposal.
    labels : LongTensor, shape (codes,)
    log_odds : Tensor, shape (clusters,)
        By pair, the log-probability of its proposal, less that of the way back.
    """

    pair: Tensor
    offered: Tensor
    labels: Tensor
    log_odds: Tensor


def propose_regrouping(state: Posterior, labels: Tensor, said: Tensor) -> Regrouping:
    """Propose a split or a merge for each random pair of unanchored clusters.

    `said`, of shape (codes, rank), has each code's message to its centre, as a natural parameter.
    """
    prior, codes = state.prior, torch.arange(len(labels), device=labels.device)
    partner, numbers = _partners(state), torch.arange(len(prior), device=labels.device)
    pair = partner.minimum(numbers)
    lower, block = labels < partner[labels], pair[labels]

    def total(per_code: Tensor) -> Tensor:
        return said.new_zeros(len(prior), *per_code.shape[1:]).index_add(0, block, per_code.to(said))

    def has_both_sides(side: Tensor) -> Tensor:
        return (total(side) > 0) & (total(~side) > 0)

    # Soft two-means from a random direction. It does not see how the pair is divided now.
    whole = total(said)
    logits = 1e3 * ((unit(said) - unit(whole)[block]) * torch.randn_like(whole)[block]).sum(1)
    for _ in range(_TWO_MEANS_STEPS):
        part = total(logits.sigmoid()[:, None] * said)
        logits = (said * (unit(part) - unit(whole - part))[block]).sum(1)
    drawn = state.data.by_name(torch.rand_like(logits)) < logits.sigmoid()
    is_merge, flipped = has_both_sides(lower), (torch.rand_like(whole[:, 0]) < 0.5)[block]
    side = flipped.where(is_merge[block], drawn ^ flipped)

    signed = logits.where(lower.where(is_merge[block], side), -logits)  # at the state with two clusters
    of_split = torch.logaddexp(total(logsigmoid(signed)), total(logsigmoid(-signed)))
    is_tied = (prior.remainder < 1) | (prior.pattern.find(codes, partner[labels]) < 0)
    offered = (is_merge | has_both_sides(side)) & (partner > numbers) & (total(is_tied) == 0)
    return Regrouping(pair, offered, block.where(side, partner[block]), of_split.where(~is_merge, -of_split))


def _partners(state: Posterior) -> Tensor:
    """Another unanchored cluster of the same category for each that can have one, and else itself."""
    prior, first = state.prior, state.prior.num_anchored
    order = first + torch.randperm(len(prior) - first).to(prior.anchor.device)
    order = order[prior.cluster_category[order].argsort(stable=True)]
    pairs = order[: len(order) // 2 * 2].view(-1, 2)
    pairs = pairs[prior.cluster_category[pairs].diff()[:, 0] == 0]
    return torch.arange(len(prior), device=order.device).index_put((pairs,), pairs.flip(1))
