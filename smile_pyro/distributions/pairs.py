"""The probability that a pair is similar, with both codes' labels summed out under their priors."""

import torch
from torch import Tensor

from smile_pyro.distributions.mixture import Membership
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError

MAXIMUM_SOFT_SIZE = 8192  # clusters, or distinct soft priors, for which the square tables are formed


class ClusterPairs:
    """Pairs of codes reduced to distinct pairs of priors.

    A pair of two certain codes needs one inner product of centres. Any other pair needs an entry of
    ``Pi P Pi'``, in which codes with the same prior share a row.

    Parameters
    ----------
    first, second : LongTensor, shape (pairs,)
        Each end's prior: a cluster's number if it is certain, else the number of clusters plus a row of
        `soft`.
    soft : Membership, shape (soft priors, clusters + groups)
        The columns after the clusters stand for the rows of `groups`.
    groups : Tensor, shape (groups, clusters)
        Wide distributions over clusters that many priors share.
    """

    def __init__(self, first: Tensor, second: Tensor, soft: Membership, groups: Tensor) -> None:
        count, num_soft = groups.shape[1], soft.pattern.shape[0]
        low, high = torch.minimum(first, second), torch.maximum(first, second)
        kind = (low >= count).long() + (high >= count).long()
        if kind.any() and max(count, num_soft) > MAXIMUM_SOFT_SIZE:
            raise InputError(
                f"similar: {int((kind > 0).sum()):,} pairs name a code that has no anchor. The paper's loss "
                f"sums over all pairs of clusters for those, which is limited to {MAXIMUM_SOFT_SIZE:,} "
                "clusters and as many distinct priors. Keep only pairs of anchored codes, or use the default "
                "model."
            )
        self.soft, self.groups = soft, groups
        self.certain, certain_entry = Pattern.merge(low[kind == 0], high[kind == 0], (count, count))
        self.one_soft = (high[kind == 1] - count) * soft.pattern.shape[1] + low[kind == 1]
        self.two_soft = (high[kind == 2] - count) * num_soft + low[kind == 2] - count
        self.entry = torch.empty_like(low)
        self.entry[kind == 0] = certain_entry
        self.entry[kind == 1] = len(self.certain) + torch.arange(len(self.one_soft), device=low.device)
        self.entry[kind == 2] = torch.arange(len(self.two_soft), device=low.device) + (
            len(self.certain) + len(self.one_soft)
        )

    def logits(self, left: Tensor, right: Tensor, intercept: Tensor) -> Tensor:
        """Each pair's log-odds, where clusters k and l have ``intercept + left[k] @ right[l]``, symmetric."""
        parts = [intercept + self.certain.dot(left, right)]
        if len(self.one_soft) or len(self.two_soft):
            chance = torch.addmm(intercept, left, right.T).sigmoid_()
            if len(self.groups):
                chance = torch.cat([chance, self.groups @ chance])
                chance = torch.cat([chance, chance @ self.groups.T], 1)
            half = self.soft.average(chance)
            chances = [half.flatten().index_select(0, self.one_soft)]
            if len(self.two_soft):
                chances.append(self.soft.average(half.T).flatten().index_select(0, self.two_soft))
            parts.append(torch.cat(chances).logit(eps=torch.finfo(left.dtype).eps))
        return torch.cat(parts).index_select(0, self.entry)
