"""The von Mises-Fisher mixture of the codes' vectors: the paper's equation 2."""

import math
from dataclasses import dataclass, replace
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from smile_pyro.distributions import VonMisesFisher, VonMisesFisherMixture
from smile_pyro.distributions.mixture import UniformDirections
from smile_pyro.distributions.particles import take, without_plate
from smile_pyro.models.checks import check_choice
from smile_pyro.models.observations import Defaults, Observations
from smile_pyro.models.sites import NO_MODE
from smile_pyro.models.sizes import Sizes


def uniform_directions(data: Observations, count: int) -> dist.TorchDistribution:
    """The uniform distribution of `count` unit vectors of the shared space, as one event."""
    return UniformDirections(data.tensor(0.0).expand(count, data.rank))


@dataclass(frozen=True)
class Mixture:
    """The von Mises-Fisher mixture, with a prior over the clusters for each code.

    Parameters
    ----------
    concentration : {"common", "per_cluster"}
        One kappa, as in the paper, or one for each cluster, log-normal around a common value.
    sizes : {"learned", "hierarchical", "sparse", "even"}, optional
        How a code's remaining prior is spread over its category: by learned cluster sizes and a learned share
        of codes outside the anchored clusters, or evenly. Under "learned" the sizes have a fixed gamma prior.
        "hierarchical" also learns how much the clusters with no anchor vary in size. "sparse" does that and
        lets some of them go unused, so that their number has a posterior. The default is "even" for the
        concepts of a vocabulary. A posterior with learned loadings takes "hierarchical" if K is given and
        "sparse" if not. Other fits take "learned".
    """

    concentration: str = "common"
    sizes: str | None = None

    def __post_init__(self) -> None:
        check_choice("Mixture(concentration=)", self.concentration, "common", "per_cluster")
        check_choice("Mixture(sizes=)", self.sizes, "learned", "hierarchical", "sparse", "even", None)

    def __call__(self, data: Observations) -> VonMisesFisherMixture:
        centers = self.sample_centers(data)
        concentration = pyro.sample(
            "concentration", dist.LogNormal(data.tensor(math.log(10 * data.rank)), 2.0)
        )
        if self.concentration == "per_cluster":
            scale = pyro.sample(
                "concentration_scale", dist.HalfNormal(data.tensor(1.0)), infer=NO_MODE.copy()
            )
            ratios = dist.LogNormal(data.tensor(0.0).expand(centers.shape[-2]), scale[..., None]).to_event(1)
            concentration = concentration[..., None] * pyro.sample("concentration_ratio", ratios)
        prior = data.prior
        learned = prior.concepts is None if self.sizes is None else self.sizes != "even"
        pi = prior(*self.sample_shares(data)) if learned and prior.is_open else prior()
        return VonMisesFisherMixture(centers, concentration, pi)

    def sample_centers(self, data: Observations) -> Tensor:
        """State the site ``centers``: uniform, or around a concept's names. Override it to give a prior."""
        if (named := data.prior.concepts) is None:
            return pyro.sample("centers", uniform_directions(data, len(data.prior)))
        around = data.memo.get(("concepts", len(data.prior)), partial(_around, len(data.prior)), named)
        return pyro.sample("centers", around)

    def sample_shares(self, data: Observations) -> tuple[Tensor, Tensor]:
        """State the clusters' shares, and return the two arguments of ``data.prior``. Override it to vary."""
        prior = data.prior
        stated = Sizes(prior, self.sizes or data.defaults.sizes or "learned").sample()
        sizes, new = (without_plate(each, 1) for each in stated)
        within = sizes / take(prior.sides(sizes).flatten(-2), prior.side)
        shares = within * take(torch.cat([1 - new, new], -1), prior.side)
        shares = shares / take(prior.sides(shares).sum(-2), prior.cluster_category)
        return shares, sizes  # the prior keeps the sizes' sum near the anchors', so they serve as counts

    def filled_in(self, defaults: Defaults) -> "Mixture":
        """The same component, with its open options as the fit chose them."""
        return replace(self, sizes=self.sizes or defaults.sizes)


def _around(count: int, natural: Tensor) -> dist.TorchDistribution:
    length = pad(natural.norm(dim=1), (0, count - len(natural)))
    directions = normalize(pad(natural, (0, 0, 0, count - len(natural)), value=1.0), dim=1)
    return VonMisesFisher(directions, length, validate_args=False).to_event(1)
