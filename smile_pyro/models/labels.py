"""The prior distribution of the labels over all the clusters, with no table of codes by clusters."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Gamma

from smile_pyro.distributions.mixture import ClusterNumbers, SparseCategorical
from smile_pyro.distributions.particles import FixedBatch, entries_at, take

if TYPE_CHECKING:
    from smile_pyro.models.prior import ClusterPrior


class LabelPrior(FixedBatch):
    """Each code's label: by its given probabilities, and for the remainder, by its category's `shares`.

    Clusters that are ruled out for a code are left out, and its other probabilities scaled up.

    Parameters
    ----------
    prior : ClusterPrior
    shares : Tensor, shape (..., clusters)
    """

    def __init__(self, prior: "ClusterPrior", shares: Tensor) -> None:
        self.prior, self.shares = prior, shares
        self.codes = torch.arange(len(prior.anchor), device=shares.device)
        super().__init__(shares.shape[:-1] + self.codes.shape, validate_args=False)

    @property
    def support(self) -> Any:
        """The cluster numbers."""
        return ClusterNumbers(len(self.prior))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-probability of labels of shape (..., codes)."""
        given, open_to = self.prior.look_up(self.codes, value)
        chance = given + open_to * entries_at(self.shares, value)
        return self._per_particle(chance.log() - self.log_total())

    def log_total(self) -> Tensor | float:
        """The log-probability that each code's first draw is not ruled out."""
        if not self._has_exclusions:
            return 0.0
        prior, (codes, clusters) = self.prior, self._excluded()
        lost = self.shares.new_zeros(*self.shares.shape[:-1], len(self.codes))
        if prior.unmatched is not None:
            lost = lost + prior.unmatched * take(prior.sides(self.shares)[..., 0, :], prior.category)
        lost = lost.index_add(-1, codes, take(self.shares, clusters))
        return (1 - prior.remainder * lost).clamp(min=1e-6).log()

    def rejections(self, power: float, order: Tensor) -> Tensor | float:
        """Draw how often `sample` would reject each cluster, over all the codes.

        With these counted as members, the shares have the conditional that they would have if nothing were
        ruled out (Rao, Lin and Dunson, 2016). `power` is that of this distribution in the joint density.
        The codes take their random numbers in this `order`.
        """
        if not self._has_exclusions:
            return 0.0
        prior, (codes, clusters) = self.prior, self._excluded()
        waits = Gamma(torch.full_like(prior.remainder, power), 1.0).sample()[order]
        waits = prior.remainder * waits / torch.as_tensor(self.log_total()).exp()
        exposure = torch.zeros_like(self.shares).index_add(0, clusters, waits[codes])
        if prior.unmatched is not None:
            by_cluster = prior.per_category(prior.unmatched * waits)[prior.cluster_category]
            exposure[: prior.num_anchored] += by_cluster[: prior.num_anchored]
        return torch.poisson(exposure * self.shares)

    @property
    def _has_exclusions(self) -> bool:
        return self.prior.unmatched is not None or self.prior.excluded.numel() > 0

    def _excluded(self) -> Tensor:
        """The entries of ``prior.excluded`` that a code could otherwise have taken."""
        prior, (codes, clusters) = self.prior, self.prior.excluded
        kept = prior.category[codes] == prior.cluster_category[clusters]
        if prior.unmatched is not None:
            kept &= ~(prior.unmatched[codes] & (clusters < prior.num_anchored))
        return prior.excluded[:, kept]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw labels of shape ``sample_shape + batch_shape``. One that is ruled out is drawn again."""
        shape = self._extended_shape(torch.Size(sample_shape))
        labels = self._propose(shape)
        while (ruled_out := self.prior.excludes(self.codes, labels) & (self.prior.anchor < 0)).any():
            labels = torch.where(ruled_out, self._propose(shape), labels)
        return labels

    def _propose(self, shape: torch.Size) -> Tensor:
        prior, (pattern, probabilities) = self.prior, self.prior.given
        given = SparseCategorical(pattern, probabilities.log()).sample(shape[:-1])
        # With the clusters in order of category, each category is one stretch of the cumulative shares.
        category, order = prior.cluster_category.sort(stable=True)
        first, last = (torch.searchsorted(category, prior.category, side=side) for side in ("left", "right"))
        edges = torch.nn.functional.pad(take(self.shares.detach().double(), order).cumsum(-1), (1, 0))
        edges = edges.expand(*shape[:-1], -1).contiguous()
        point = take(edges, first).lerp(take(edges, last), edges.new_empty(shape).uniform_())
        shared_out = order[(torch.searchsorted(edges, point) - 1).clamp(first, last - 1)]
        return torch.where(torch.rand_like(point) < prior.remainder, shared_out, given)
