"""The latent state that the likelihoods share."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.distributions.particles import take, without_plate
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.observations import Observations, Pairs


class Latent:
    """The latent state that the likelihoods share. Leading dimensions, if any, are particles.

    Attributes
    ----------
    embeddings : Tensor, shape (..., codes, rank)
        V.
    centers : Tensor, shape (..., clusters, rank)
        mu.
    labeled : bool
        Whether the labels (z) are variables of the model. Under the Delta guide they are summed out.
    """

    def __init__(
        self,
        embeddings: Tensor,
        mixture: VonMisesFisherMixture,
        membership: Membership | None,
        labeled: bool | None = None,
    ) -> None:
        self.embeddings, self.centers = embeddings, mixture.centers
        self.labeled = membership is not None if labeled is None else labeled
        self._mixture, self._given = mixture, membership

    @cached_property
    def membership(self) -> Membership:
        """The labels' probabilities."""
        return self._given or self._mixture.responsibilities(self.embeddings)

    @cached_property
    def code_centers(self) -> Tensor:
        """Each code's centre, shape (..., codes, rank): the expected one when the labels are summed out."""
        return self.membership.average(self.centers)

    def center_products(self, pairs: Pairs, matrix: Tensor) -> Tensor:
        """``pairs.inner(code_centers, matrix)``. Given labels serve many runs, so sure codes share a row."""
        given = self._given
        if given is None or self.labeled or "code_centers" in vars(self):
            return pairs.inner(self.code_centers, matrix)
        distinct, merged, entry = pairs.memo.get(
            "distinct", lambda *_: _distinct(given, pairs), given.pattern.columns, given.probabilities
        )
        left, right = (each.average(self.centers) for each in distinct)
        return take(merged.dot(left @ without_plate(matrix, 2), right), entry)

    @cached_property
    def likeliest(self) -> tuple[Tensor, Tensor]:
        """Each code's likeliest label, and its probability."""
        pattern, probabilities = self.membership
        return pattern.argmax(probabilities), pattern.row_max(probabilities)

    def same_cluster(self, pairs: Pairs) -> Tensor:
        """The probability that both codes of a pair have the same likeliest label; shape (..., pairs)."""

        def compute(*_: Tensor) -> Tensor:
            label, chance = self.likeliest
            same = take(label, pairs.first) == take(label, pairs.second)
            return same * take(chance, pairs.first) * take(chance, pairs.second)

        return pairs.memo.get("same", compute, self.membership.pattern.columns, self.membership.probabilities)


def _distinct(membership: Membership, pairs: Pairs) -> tuple[list[Membership], Pattern, Tensor]:
    """The distinct memberships at each end of the pairs, their distinct pairs, and which each pair is."""
    (pattern, probabilities), (size, count) = membership, membership.pattern.shape
    codes, lengths = torch.arange(size, device=pattern.rows.device), pattern.offsets.diff()
    keys = torch.where(lengths == 1, pattern.columns[pattern.offsets[:-1]], count + codes)
    example = keys.new_full((count + size,), size).scatter_reduce(0, keys, codes, "amin")[keys]
    distinct, ends = [], []
    for end in (take(example, pairs.first), take(example, pairs.second)):
        used = torch.zeros_like(codes).index_fill(0, end, 1)
        number, kept = used.cumsum(0) - 1, used[pattern.rows].nonzero()[:, 0]
        rows = Pattern(number[pattern.rows[kept]], pattern.columns[kept], (int(used.sum()), count))
        distinct.append(Membership(rows, probabilities[kept]))
        ends.append(take(number, end))
    shape = (distinct[0].pattern.shape[0], distinct[1].pattern.shape[0])
    return distinct, *Pattern.merge(ends[0], ends[1], shape)


Likelihood = Callable[[Observations, Latent], None]
