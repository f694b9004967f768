"""`Posterior`: a model, its data, and what a method has found out about its sites."""

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture, shards
from smile_pyro.inference.handlers import CompositeLoss, Powers, Sharded, Substitute, SumOutLabels
from smile_pyro.models import Latent, Observations, SmileModel
from smile_pyro.models.model import PAIRS
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.program import generate, observe_all, state_mixture
from smile_pyro.models.sites import (
    PER_CODE,
    Component,
    Site,
    Values,
    check_shape,
    component_of,
    is_latent,
    stated_sites,
)

P = TypeVar("P", bound="Posterior")


@dataclass(frozen=True, eq=False)
class Posterior:
    """The state of a fit. Each step of a method takes one and returns another.

    Attributes
    ----------
    specification : SmileModel
    data : Observations
    method : {"composite", "map", "meanfield", "mcmc", "svi"}
        The first and the last have the labels summed out.
    values : dict of Tensor
        By site, the estimate or the centre of the posterior. The labels are in `label_logits`.
    held : frozenset of str
        The sites that keep their starting values.
    unit : float
        What one nat adds to the paper's loss, if the model is the paper's.
    label_logits : Tensor, shape (entries,)
        The log-odds of each cluster on each code's list.
    terms : dict of Tensor, shape (entries,)
        Each component's part of `label_logits`.
    directions : Tensor, shape (codes, rank)
        Where each code's sources point, before any cluster or pair has a say.
    evidence : Tensor, shape (codes, rank)
        Given its label, a code's vector is von Mises-Fisher with natural parameter ``evidence + kappa mu``.
    scales : dict of Tensor
        For each site that has a spread, the standard deviation of each element on its unconstrained scale.
        For a row on the sphere it is one over the root of its concentration.
    correlations : dict of Tensor, shape (elements, all their elements)
        For the small sites, their rows of a root of the correlation matrix.
    extra_variance : Tensor, shape (codes,)
        The variance along an axis that a vector has from the uncertain loadings and concentration.
    label_draws : IntTensor, shape (chains, sweeps, codes)
        Joint draws of the labels, if a sampler has made some.
    draws, statistics : dict of Tensor, shape (chains, draws, ...)
        After MCMC, the draws of each site, and the sampler's record at those draws.
    step_sizes : dict of Tensor
        The scale on which the next round moves each site.
    history : tuple of dict
        One row per round.
    """

    specification: SmileModel
    data: Observations
    method: str
    values: Values
    held: frozenset[str] = frozenset()
    unit: float = 1.0
    label_logits: Tensor | None = None
    terms: Values | None = None
    directions: Tensor | None = None
    evidence: Tensor | None = None
    scales: Values = field(default_factory=dict)
    correlations: Values = field(default_factory=dict)
    extra_variance: Tensor | None = None
    label_draws: Tensor | None = None
    draws: Values = field(default_factory=dict)
    statistics: Values = field(default_factory=dict)
    step_sizes: Values = field(default_factory=dict)
    history: tuple[dict[str, Any], ...] = ()
    converged: bool = False

    @property
    def prior(self) -> ClusterPrior:
        """The clusters, and each code's prior over them."""
        return self.data.prior

    @property
    def likelihoods(self) -> list[str]:
        """The names of the likelihoods that have something to observe."""
        return list(self.specification.all_likelihoods(self.data))

    @property
    def components(self) -> list[str]:
        """The names of the likelihoods, and the mixture's."""
        return ["sources", "mixture", *self.likelihoods[1:]]

    @cached_property
    def membership(self) -> Membership:
        """The label probabilities."""
        assert self.label_logits is not None
        return Membership(self.prior.pattern, self.prior.pattern.softmax(self.label_logits))

    @cached_property
    def likeliest(self) -> Tensor:
        """Each code's likeliest label; 0 before there are clusters."""
        if self.label_logits is None:
            return torch.zeros_like(self.prior.anchor)
        return self.prior.pattern.argmax(self.label_logits)

    @property
    def center_concentration(self) -> Tensor:
        """The concentration of each centre's posterior."""
        return self.scales["centers"] ** -2

    def with_values(self, values: Mapping[str, Tensor]) -> Self:
        """Exchange the values of some sites."""
        return replace(self, values=self.values | dict(values))

    def with_data(self, **parts: Any) -> Self:
        """Exchange parts of the observations."""
        return replace(self, data=replace(self.data, **parts))

    def with_lists(self, prior: ClusterPrior) -> Self:
        """Exchange the codes' lists of clusters. Labels that are still listed keep their probabilities."""
        logits = None
        if self.label_logits is not None:
            entry = self.prior.pattern.find(prior.pattern.rows, prior.pattern.columns)
            logits = (self.membership.probabilities[entry] * (entry >= 0)).clamp(min=1e-12).log()
        return replace(self.with_data(prior=prior), label_logits=logits, terms=None)

    def relisted(self) -> Self:
        """Cut the short lists again after 1, 2, 4, ... rounds, as the centres move."""
        done = len(self.history)
        if not self.prior.is_truncated or not done or done & (done - 1):
            return self
        return self.with_lists(self.prior.shortlisted(self.values["embeddings"], self.values["centers"]))

    def power(self, component: str) -> float:
        """The power of a component's likelihood in the joint density. The paper's weights imply one each."""
        weight = self.specification.weights.get(component, 1.0)
        if self.specification.composite and weight and component in ("mixture", *PAIRS):
            count = 0 if component == "mixture" else getattr(self.data, component).count
            return weight / (self.unit * count) if count else 1.0
        return weight

    def handlers(self) -> list[Messenger]:
        """What the method wraps around the model, outermost first."""
        wrapped: list[Messenger] = [Powers({name: self.power(name) for name in self.components})]
        if self.method == "composite":
            wrapped = [Powers(self.specification.weights), CompositeLoss(self.data, self.unit)]
        if self.method in ("composite", "svi"):
            wrapped.append(self.summing())
        return [Sharded(), *wrapped] if shards.size() > 1 else wrapped

    def summing(self) -> SumOutLabels:
        """Sum the labels out, with what the user's likelihoods say of them at the present values."""
        terms = [each for name, each in (self.terms or {}).items() if name in self.specification.likelihoods]
        if not terms:
            return SumOutLabels()
        pattern, total = self.prior.pattern, torch.stack(terms).sum(0)
        # Those likelihoods are still run, at the likeliest label. Its term must not count twice.
        counted = pattern.row_sum(total * (pattern.columns == self.likeliest[pattern.rows]))
        return SumOutLabels(total - counted[pattern.rows])

    def trace(
        self,
        values: Mapping[str, Any] | None = None,
        components: Collection[str] | None = None,
        latent: Latent | None = None,
        substitute: Callable[[Mapping[str, Any]], Messenger] = Substitute,
    ) -> dict[str, Site]:
        """Run some components, by default all, and return their sites by name.

        `values` take the place of the posterior's own, and of the likeliest ``labels``. If the mixture is not
        among the components, it is not run, and the likelihoods read `latent`: by default, that of the
        values.
        """
        values = {"labels": self.likeliest} | self.values | dict(values or {})
        if components is None or "mixture" in components:
            program = partial(generate, self.specification, self.data, components)
        else:
            data, latent = self.data, latent or self.latent(values)
            program = lambda: observe_all(self.specification, data.for_one_run(), latent, components)  # type: ignore[assignment] # noqa: E731
        with poutine.block(), poutine.trace() as tracer, substitute(values), ExitStack() as stack:
            for handler in self.handlers():
                stack.enter_context(handler)
            program()
        sites = stated_sites(tracer.trace)
        for site in sites.values():
            check_shape(site)
        return sites

    def latent(self, values: Mapping[str, Tensor]) -> Latent:
        """The latent state at some values. Before there are clusters, a vector stands in for a centre."""
        vectors, labels = values["embeddings"], values.get("labels", self.likeliest)
        centers = values["centers"] if "centers" in values else vectors[:1].detach()
        return Latent(vectors, VonMisesFisherMixture(centers, 1.0, self.prior.given), labels)

    def mixture(self, values: Mapping[str, Tensor] | None = None) -> VonMisesFisherMixture:
        """What the mixture component returns, at the posterior's values or with some exchanged."""
        component = Component("mixture", self.specification.priors)
        with poutine.block(), Substitute(self.values | dict(values or {})), component:
            return state_mixture(self.specification, self.data.for_one_run())

    def free_sites(self, components: Collection[str] | None = None) -> dict[str, Site]:
        """The latent sites of some components that are not held, apart from the labels and the vectors."""
        with torch.no_grad():
            sites = self.trace(components=components)
        return {
            name: site
            for name, site in sites.items()
            if is_latent(site)
            and name not in (*self.held, *PER_CODE)
            and (components is None or component_of(site) in components)
        }

    def rounds(self, stage: str) -> int:
        """How many rounds of a stage have run."""
        return sum(row["stage"] == stage for row in self.history)

    def nats(self, tolerance: float) -> float:
        """Turn a tolerance in nats per code and dimension into the units of the method's objective."""
        return (
            tolerance
            * self.data.num_codes
            * self.data.rank
            * (self.unit if self.method == "composite" else 1)
        )


def as_joint(posterior: P, method: str) -> P:
    """Hand a fit to a method that works on the joint density.

    The paper's loss pulls a vector to its centre by the mixture's weight, which then becomes the
    concentration.
    """
    if posterior.method == "composite" and (weight := posterior.specification.weights.get("mixture")):
        pull = weight / (posterior.unit * posterior.data.num_codes)
        posterior = posterior.with_values({"concentration": posterior.data.tensor(pull)})
    return replace(posterior, method=method)
