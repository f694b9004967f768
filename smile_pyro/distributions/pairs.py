"""Inner products of centres for pairs of codes: at given labels, or summed over the labels' priors."""

from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.distributions import sparse
from smile_pyro.distributions.mixture import Membership
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError

MAXIMUM_SOFT_SIZE = 8192  # clusters, or distinct soft priors, for which the square tables are formed

_IN_CACHE = 2**17  # elements


class ClusterProducts:
    """``centers[first] @ matrix @ centers[second]``, for many lists of pairs of clusters in turn."""

    def __init__(self, centers: Tensor, matrix: Tensor) -> None:
        self.centers, self.matrix = centers, matrix

    @cached_property
    def _turned(self) -> Tensor:
        return self.centers @ self.matrix

    @cached_property
    def _table(self) -> Tensor:
        return self._turned @ self.centers.T

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        count, rank = self.centers.shape
        if count**2 <= sparse.BLOCK_ELEMENTS:
            return self._table.take(first * count + second)
        parts = zip(*(each.split(max(_IN_CACHE // rank, 1)) for each in (first, second)), strict=True)
        return torch.cat(
            [self._turned.index_select(0, a).mul_(self.centers.index_select(0, b)).sum(1) for a, b in parts]
        )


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
        width = soft.pattern.shape[1]
        self.one_soft, one_entry = ((high - count) * width + low)[kind == 1].unique(return_inverse=True)
        self.two_soft, two_entry = Pattern.merge(
            high[kind == 2] - count, low[kind == 2] - count, (num_soft, num_soft)
        )
        self.entry = torch.empty_like(low)
        self.entry[kind == 0] = certain_entry
        self.entry[kind == 1] = len(self.certain) + one_entry
        self.entry[kind == 2] = len(self.certain) + len(self.one_soft) + two_entry
        self._terms = self._list_terms()

    def _list_terms(self) -> Membership | None:
        """Each pair of soft priors as a weighted sum of entries of the flattened ``Pi P``.

        None if that would list more terms than ``Pi P Pi'`` has entries.
        """
        (pattern, probabilities), pairs = self.soft, self.two_soft
        lengths = pattern.offsets.diff()[pairs.columns]
        if lengths.sum() > pattern.shape[0] ** 2:
            return None
        pair = torch.repeat_interleave(lengths)
        shift = pattern.offsets[pairs.columns] - (lengths.cumsum(0) - lengths)
        entry = torch.arange(len(pair), device=pair.device) + shift[pair]
        positions = pairs.rows[pair] * pattern.shape[1] + pattern.columns[entry]
        shape = len(pairs), pattern.shape[0] * pattern.shape[1]
        return Membership(Pattern(pair, positions, shape), probabilities[entry])

    def logits(self, left: Tensor, right: Tensor, intercept: Tensor) -> Tensor:
        """Each pair's log-odds, where clusters k and l have ``intercept + left[k] @ right[l]``, symmetric.

        With particles, the tables have shape (..., clusters, rank) and the intercept (..., 1).
        """
        parts = [intercept + self.certain.dot(left, right)]
        if len(self.one_soft) or len(self.two_soft):
            if left.dim() == right.dim() == 2 and not intercept.dim():
                chance = torch.addmm(intercept, left, right.T).sigmoid_()
            else:
                chance = (intercept[..., None] + left @ right.mT).sigmoid_()
            if len(self.groups):
                chance = torch.cat([chance, self.groups @ chance], -2)
                chance = torch.cat([chance, chance @ self.groups.T], -1)
            half = self.soft.average(chance)
            if self._terms is None:
                one = take(half.flatten(-2), self.one_soft)
                two = take(self.soft.average(half.mT).flatten(-2), self.two_soft.flat)
            else:  # one look-up serves both, as the gradient of each would be a table the size of `half`
                terms, weights = self._terms
                found = take(half.flatten(-2), torch.cat([self.one_soft, terms.columns]))
                one, each = found.split([len(self.one_soft), len(terms)], -1)
                two = terms.row_sum(weights * each)
            parts.append(torch.cat([one, two], -1).logit(eps=torch.finfo(left.dtype).eps))
        return take(torch.cat(parts, -1), self.entry)
