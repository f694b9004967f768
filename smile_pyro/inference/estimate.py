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
from smile_pyro.distributions.integrated import Posterior
from smile_pyro.inference.initial import complete
from smile_pyro.models import Observations, SmileModel, Sources
from smile_pyro.models.joint.bound import BoundModel, Site, Values, component_of, is_deterministic, is_latent
from smile_pyro.models.joint.evidence import Evidence
from smile_pyro.models.model import COMPONENTS
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sources import NOISE_COVARIANCE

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
        The standard deviation of each element of a site, on its unconstrained scale. For rows on the sphere,
        that of each row's angle along one axis.
    correlations : dict of Tensor, shape (elements, all their elements)
        For the small sites, their rows of a root of the correlation matrix.
    looseness : Tensor, shape (codes,), optional
        The variance along an axis that a vector has from the uncertain loadings and concentration.
    """

    evidence: Tensor
    center_concentration: Tensor
    scales: Values
    correlations: Values = {}  # noqa: RUF012
    looseness: Tensor | None = None


class Frozen(NamedTuple):
    """What a code that comes after the fit is judged against, under a `neighbors` component.

    Attributes
    ----------
    centers : Tensor, shape (clusters, rank)
        The natural parameter of each centre's posterior.
    shares : Tensor, shape (clusters,)
        The mixture's prior.
    """

    centers: Tensor
    shares: Tensor


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model with values for its sites.

    Attributes
    ----------
    held : frozenset of str
        Sites that keep their starting values.
    directions : Tensor, shape (codes, rank), optional
        Where each code's sources point, if labels are judged by that.
    label_logits : Tensor, shape (entries,), optional
        The log-probability of each cluster on each code's short list.
    spread : Spread, optional
        Present once the guide is mean-field.
    history : tuple of dict
        One row per round.
    terms : dict of Tensor, optional
        Each component's part of `label_logits`.
    frozen : Frozen, optional
    roots : dict of Tensor
        The scales of `maximize` and the whitenings of `maximize_closely`, kept from round to round.
    suggested : dict of Tensor
        An earlier fit's values. A site with no value starts there, if the shape and its prior allow.
    """

    model: BoundModel
    values: Values
    held: frozenset[str] = frozenset()
    directions: Tensor | None = None
    label_logits: Tensor | None = None
    spread: Spread | None = None
    history: tuple[dict[str, Any], ...] = field(default=())
    converged: bool = False
    terms: Values | None = None
    frozen: Frozen | None = None
    roots: Values = field(default_factory=dict)
    suggested: Values = field(default_factory=dict)

    @property
    def prior(self) -> ClusterPrior:
        """The clusters and each code's prior over them."""
        return self.model.data.prior

    @property
    def evidence(self) -> Evidence:
        """What the last round read off the components."""
        assert self.model.evidence is not None
        return self.model.evidence

    @property
    def membership(self) -> Membership:
        """The label probabilities."""
        assert self.label_logits is not None
        pattern = self.prior.pattern
        return Membership(pattern, pattern.softmax(self.label_logits))

    def with_prior(self, prior: ClusterPrior) -> "Estimate":
        """Exchange the prior over clusters. Labels that are still on the lists keep their probabilities."""
        moved = replace(self, model=replace(self.model, data=replace(self.model.data, prior=prior)))
        if self.model.evidence is None:
            return moved
        old, pattern = self.evidence.posterior, prior.pattern
        entry = old.labels.pattern.find(pattern.rows, pattern.columns)
        kept = old.labels.probabilities[entry] * (entry >= 0)
        labels = Membership(pattern, pattern.softmax(kept.clamp(min=1e-12).log()))
        terms = {name: torch.zeros_like(kept) for name in self.evidence.terms}
        return moved.with_evidence(posterior=Posterior(labels, old.vectors, old.centers), terms=terms)

    def with_evidence(self, **parts: Any) -> "Estimate":
        """Exchange parts of the evidence."""
        return replace(self, model=replace(self.model, evidence=replace(self.evidence, **parts)))

    def with_specification(self, specification: SmileModel) -> "Estimate":
        """Exchange the settings or the components."""
        return replace(self, model=replace(self.model, specification=specification))

    def without_clusters(self) -> "Estimate":
        """Stand in for the mixture, so that the other components can run before any cluster exists."""
        specification = replace(self.model.specification, mixture=_no_clusters)
        return replace(self, model=replace(self.model, specification=specification, evidence=None))

    def completed(self, *components: str) -> "Estimate":
        """Give the sites of some components, by default all, a value. With all, other values are dropped."""
        model = replace(self.model, labeled=False, integrated=False)
        values = complete(model, self.values, components or COMPONENTS, self.suggested)
        return replace(self, values=self.values | values if components else values)

    def sites(self, components: Collection[str] = COMPONENTS) -> dict[str, Site]:
        """Trace some components, and the mixture, with the labels summed out."""
        with torch.no_grad():
            return replace(self.model, labeled=False, integrated=False).trace(self.values, components)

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
        if self.model.specification.sources == Sources("per_source"):
            implied[NOISE_COVARIANCE] = data.isotropic(
                self.values[f"noise/{name}"] ** 2 for name in data.spans
            )
        for name in ("similar", "related"):
            if name not in self.model.active:
                implied |= {f"{name}_{part}": data.tensor(0.0) for part in ("intercept", "slope")}
                implied[f"{name}_matrix"] = data.tensor(0.0).repeat(data.rank, data.rank)
        return replace(self, values=self.values | implied, held=self.held.intersection(sites))

    def rounds(self, stage: str) -> int:
        """How many rounds of a stage have run."""
        return sum(row["stage"] == stage for row in self.history)


def _no_clusters(data: Observations) -> VonMisesFisherMixture:
    center = data.tensor([[1.0] + [0.0] * (data.rank - 1)])
    prior = Membership.from_labels(torch.zeros_like(data.prior.anchor), center)
    return VonMisesFisherMixture(center, data.tensor(1.0), prior)
