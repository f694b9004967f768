"""The state of a fit: everything that the next round, a checkpoint or a `Result` needs."""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.models import Calibration, Observations
from smile_pyro.models.bound import BoundModel, Site, Values, component_of, is_deterministic, is_latent
from smile_pyro.models.model import COMPONENTS
from smile_pyro.models.prior import ClusterPrior

_PYRO_STACK = threading.RLock()  # Pyro has one handler stack per process, so threads take turns


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run with a private random stream, with gradients and without Pyro's checks, then restore all three."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with _PYRO_STACK, torch.random.fork_rng(devices), torch.enable_grad(), pyro.validation_enabled(False):
        for generator in (
            torch.default_generator,
            *(torch.cuda.default_generators[each] for each in devices),
        ):
            generator.manual_seed(seed)
        yield


class Spread(NamedTuple):
    """What a mean-field posterior adds to the values at its centre.

    Attributes
    ----------
    evidence : Tensor, shape (codes, rank)
        The natural parameter (h) that the sources and related pairs give each code's vector.
    center_concentration : Tensor, shape (clusters,)
        Of each centre's von Mises-Fisher distribution.
    scales : dict of Tensor
        The standard deviation of each scalar site, on its unconstrained scale.
    """

    evidence: Tensor
    center_concentration: Tensor
    scales: Values


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model with values for its sites.

    Attributes
    ----------
    held : frozenset of str
        Sites that keep their starting values.
    directions, new_share : Tensor, optional
        In a calibrated fit: where each code's sources point, and by category the share of new codes.
    label_logits : Tensor, shape (entries,), optional
        The log-probability of each cluster on each code's short list.
    spread : Spread, optional
        Present once the guide is mean-field.
    history : tuple of dict
        One row per round.
    calibrated : Tensor, shape (entries,), optional
        The calibrated `label_logits`: of the start, then of the point estimate. A posterior adds only the
        similar pairs to them.
    """

    model: BoundModel
    values: Values
    held: frozenset[str] = frozenset()
    directions: Tensor | None = None
    new_share: Tensor | None = None
    label_logits: Tensor | None = None
    spread: Spread | None = None
    history: tuple[dict[str, Any], ...] = field(default=())
    converged: bool = False
    calibrated: Tensor | None = None

    @property
    def prior(self) -> ClusterPrior:
        """The clusters and each code's prior over them."""
        return self.model.data.prior

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in use, if any."""
        calibration = self.model.specification.calibration
        return calibration if isinstance(calibration, Calibration) else None

    @property
    def membership(self) -> Membership:
        """The label probabilities."""
        assert self.label_logits is not None
        pattern = self.prior.pattern
        return Membership(pattern, pattern.softmax(self.label_logits))

    def with_prior(self, prior: ClusterPrior) -> "Estimate":
        """Exchange the prior over clusters."""
        return replace(self, model=replace(self.model, data=replace(self.model.data, prior=prior)))

    def without_clusters(self) -> "Estimate":
        """Stand in for the mixture, so that the other components can run before any cluster exists."""
        specification = replace(self.model.specification, mixture=_no_clusters)
        return replace(self, model=replace(self.model, specification=specification))

    def sites(self, components: Collection[str] = COMPONENTS) -> dict[str, Site]:
        """Trace some components, and the mixture, with the labels summed out."""
        with torch.no_grad():
            return replace(self.model, labeled=False).trace(self.values, components)

    def mixture(self) -> VonMisesFisherMixture:
        """The distribution of the vectors at these values."""
        return self.sites(())["embeddings"]["fn"]

    def free_sites(self, *components: str) -> dict[str, Site]:
        """The sites of some components that are not held, apart from the vectors and the centres."""
        return {
            name: site
            for name, site in self.sites(components).items()
            if is_latent(site)
            and component_of(site) in components
            and name not in {*self.held, "embeddings", "centers"}
        }

    def finished(self) -> "Estimate":
        """Record what the sites imply among the values, so that reading it needs no component."""
        sites, data = self.sites(), self.model.data
        implied = {name: site["value"] for name, site in sites.items() if is_deterministic(site)}
        implied["cluster_concentration"] = sites["embeddings"]["fn"].concentration
        for name in ("similar", "related"):
            if name not in self.model.active:
                implied |= {f"{name}_{part}": data.tensor(0.0) for part in ("intercept", "slope")}
                implied[f"{name}_matrix"] = data.tensor(0.0).repeat(data.rank, data.rank)
        return replace(self, values=self.values | implied)

    def rounds(self, stage: str) -> int:
        """How many rounds of a stage have run."""
        return sum(row["stage"] == stage for row in self.history)


def _no_clusters(data: Observations) -> VonMisesFisherMixture:
    center = data.tensor([[1.0] + [0.0] * (data.rank - 1)])
    prior = Membership.from_labels(torch.zeros_like(data.prior.anchor), center)
    return VonMisesFisherMixture(center, data.tensor(1.0), prior)
