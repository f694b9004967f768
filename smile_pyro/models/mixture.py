"""The von Mises-Fisher mixture of the codes' vectors: the paper's equation 2."""

import math
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.distributions import VonMisesFisherMixture
from smile_pyro.distributions.mixture import UniformDirections
from smile_pyro.distributions.particles import without_plate
from smile_pyro.models.checks import check_choice
from smile_pyro.models.observations import Observations


def uniform_directions(data: Observations, count: int) -> dist.TorchDistribution:
    """The uniform distribution of `count` unit vectors of the shared space, as one event."""
    return UniformDirections(data.tensor(0.0).expand(count, data.rank))


@dataclass(frozen=True)
class Mixture:
    """The von Mises-Fisher mixture, with a prior over the clusters for each code.

    Parameters
    ----------
    concentration : {"common", "per_cluster"}
        One kappa, as in the paper, or one for each cluster, drawn towards a common value.
    sizes : {"learned", "even"}
        How a code's remaining prior is spread over its category: by learned cluster sizes and a learned
        share of codes outside the anchored clusters, or evenly.
    """

    concentration: str = "common"
    sizes: str = "learned"

    def __post_init__(self) -> None:
        check_choice("Mixture(concentration=)", self.concentration, "common", "per_cluster")
        check_choice("Mixture(sizes=)", self.sizes, "learned", "even")

    def __call__(self, data: Observations) -> VonMisesFisherMixture:
        centers = self.sample_centers(data)
        concentration = pyro.sample(
            "concentration", dist.LogNormal(data.tensor(math.log(10 * data.rank)), 2.0)
        )
        if self.concentration == "per_cluster":
            spread = dist.LogNormal(data.tensor(0.0), 0.3).expand([centers.shape[-2]]).to_event(1)
            concentration = concentration[..., None] * pyro.sample("concentration_ratio", spread)
        learned = self.sizes == "learned" and data.prior.is_open
        return VonMisesFisherMixture(
            centers, concentration, data.prior(self._shares(data) if learned else None)
        )

    def sample_centers(self, data: Observations) -> Tensor:
        """State the site ``centers``. Override this to give the centres a prior."""
        return pyro.sample("centers", uniform_directions(data, len(data.prior)))

    def _shares(self, data: Observations) -> Tensor:
        prior, count = data.prior, int(data.prior.category.max()) + 1
        sizes = pyro.sample("sizes", dist.Gamma(2 + prior.anchor_counts, 1.0).to_event(1))
        new = pyro.sample("new_share", dist.Beta(data.tensor(2.0), 2.0).expand([count]).to_event(1))
        sizes, new = without_plate(sizes, 1), without_plate(new, 1)
        group = prior.cluster_category + count * (
            torch.arange(len(prior), device=sizes.device) >= prior.num_anchored
        )

        def normalized(values: Tensor, within: Tensor) -> Tensor:
            totals = values.new_zeros(*values.shape[:-1], 2 * count).index_add(-1, within, values)
            return values / totals[..., within]

        return normalized(
            normalized(sizes, group) * torch.cat([1 - new, new], -1)[..., group], prior.cluster_category
        )
