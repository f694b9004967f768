"""The Pyro model: a `SmileModel`'s components with the data bound. Nothing else states the objective."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood, Membership, VonMisesFisherMixture, shards
from smile_pyro.distributions.factor import one_graph
from smile_pyro.distributions.integrated import IntegratedMixture, LabelledMixture
from smile_pyro.distributions.particles import with_plate
from smile_pyro.errors import InputError
from smile_pyro.models.joint.evidence import Evidence
from smile_pyro.models.joint.handlers import Aligned, Exposed, guide_omits, guide_spreads, whole_plates
from smile_pyro.models.joint.labels import label_terms, state_shares
from smile_pyro.models.joint.outcomes import Judgement, state_outcomes
from smile_pyro.models.joint.printing import describe_sites
from smile_pyro.models.latent import Latent
from smile_pyro.models.model import COMPONENTS, FEATURE_LEVEL, LOSSES, SmileModel
from smile_pyro.models.neighbors import NeighborsComponent
from smile_pyro.models.observations import Observations
from smile_pyro.models.sources import NOISE_COVARIANCE, pooled_loadings

Site = Mapping[str, Any]
Values = dict[str, Tensor]
SHARES = "shares"  # in place of a component: the mixture's own sites and the labels, but not the vectors


@dataclass(frozen=True, eq=False, repr=False)
class BoundModel:
    """A Pyro model that takes no arguments.

    Attributes
    ----------
    specification : SmileModel
    data : Observations
    params : dict of Tensor
        The values of ``pyro.param`` statements, which reach Pyro's global store only under a user's ``SVI``.
    labeled : bool
        Whether the labels are a site of their own, or are summed out. They are summed out in any case for a
        guide that does not state them.
    evidence : Evidence, optional
        What the last round read off the components. Without it, the model is the paper's plain mixture.
    integrated : bool
        Whether the density allows for the spread of the vectors and the centres, as a Delta guide needs.
    unit : float
        How much of the log density one nat is: 1, or the paper's ``c = 2 sigma^2 / (N r_l)`` in a composite.
    held : frozenset of str
        The sites that the fit held.
    pooled : bool
        Whether the loadings' prior learns their covariance, as a sampler needs. See `pooled_loadings`.
    """

    specification: SmileModel
    data: Observations
    params: Values = field(default_factory=dict)
    labeled: bool = False
    evidence: Evidence | None = None
    integrated: bool = False
    unit: float = 1.0
    held: frozenset[str] = frozenset()
    pooled: bool = False
    _stored: Values = field(default_factory=dict, init=False, repr=False)

    def __call__(self) -> None:
        if self.integrated and guide_spreads("embeddings"):  # the guide's entropy takes the volumes' place
            plain = replace(self, integrated=False)
            object.__setattr__(plain, "_stored", self._stored)
            return plain()
        held = {name: self.params.get(name) for name in (*self.held, NOISE_COVARIANCE)}
        with whole_plates(self.data), Exposed(held, self._stored):  # type: ignore[arg-type]
            terms = self._run(COMPONENTS, summed=guide_omits("labels"), everyone=True)
            if terms:
                probabilities = self.data.prior.pattern.softmax(sum(terms.values()))  # type: ignore[arg-type]
                pyro.deterministic("label_probabilities", with_plate(probabilities), event_dim=1)

    def __repr__(self) -> str:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            sites = replace(self, labeled=False, integrated=False).trace(self.params)
        latent = {name: site for name, site in sites.items() if is_latent(site)}
        return describe_sites(latent, self.held, self.powers(self.params))

    def powers(self, values: Mapping[str, Tensor]) -> dict[str, float]:
        """Each component's power in the labels' log-odds: learned, given, or 1."""
        learned = {name[6:]: float(each) for name, each in values.items() if name.startswith("power/")}
        return dict.fromkeys(self.active, 1.0) | dict(self.specification.weights) | learned

    def _run(
        self,
        components: Collection[str],
        membership: Membership | None = None,
        code_centers: Tensor | None = None,
        summed: bool = False,
        everyone: bool = False,
    ) -> Values:
        """Make the statements of some components. With `everyone`, return the terms of the labels."""
        data, evidence = self.data, self.evidence
        if evidence is not None and "neighbors" in components:
            judged = self._judge(everyone)
            if len(components) == 1 and not everyone:
                return {}
        with _Component(self, "mixture"):
            mixture = self._mixture(components)
            if list(components) == [SHARES]:
                return {}
            with pyro.plate("embedded_codes", data.num_codes):
                embeddings = pyro.sample("embeddings", mixture)
                if self.labeled and membership is None and not summed:
                    labels = pyro.sample("labels", mixture.labels_given(embeddings))
                    membership = Membership.from_labels(labels, mixture.centers)
        if membership is None and isinstance(mixture, LabelledMixture):
            latent = Latent(embeddings, mixture, mixture.posterior.members, labeled=False)
        else:
            latent = Latent(embeddings, mixture, membership, False if summed else None)
        if code_centers is not None:
            latent.code_centers = code_centers
        for name in self.active:
            if name not in ("mixture", "neighbors") and name in components:
                with one_graph():
                    self._likelihood(name, latent)
        return label_terms(data, evidence, mixture.prior, judged) if everyone and evidence else {}

    def _judge(self, everyone: bool) -> Judgement:
        assert self.evidence is not None
        cases = self.evidence.cases if everyone else self.evidence.cases.decided
        with _Component(self, "neighbors"):
            return state_outcomes(self.data, self.evidence, self.neighbors, cases)

    def _mixture(self, components: Collection[str]) -> VonMisesFisherMixture:
        """The distribution of the vectors. If asked, also state what else bears on the mixture's sites."""
        mixture, evidence = self.specification.mixture(self.data), self.evidence
        if not isinstance(mixture, VonMisesFisherMixture):
            raise InputError(f"mixture must return a VonMisesFisherMixture; it returned {mixture!r}.")
        if evidence is None or not (self.integrated or self.neighbors):
            return mixture
        if {"mixture", SHARES} & set(components) and self.data.prior.is_open:
            state_shares(self.data, evidence, mixture.prior, self.neighbors is not None)
        if not self.integrated:
            return LabelledMixture(mixture, evidence.posterior)
        mixture = IntegratedMixture(mixture, evidence.posterior, evidence.blur)
        if "mixture" in components:
            volume = mixture.center_volume().to(mixture.centers)
            pyro.factor("center_volume", volume if volume.dim() > 1 else volume[0])
        return mixture

    def _likelihood(self, name: str, latent: Latent) -> None:
        """State one likelihood. Under a blur its sites are masked, and a factor holds its average instead."""
        blur = self.evidence.blur if self.integrated and self.evidence and name in FEATURE_LEVEL else None
        with poutine.trace() as tracer, _Component(self, name, masked=blur is not None):
            getattr(self.specification, name)(self.data, latent)
        own: dict[str, Any] = {each: site["value"] for each, site in tracer.trace.nodes.items()}
        if self.pooled and name == "sources":
            usual = {each: own[each] for each in own.keys() - self.specification.priors.keys()}
            _state_factor("pooled_loadings", name, pooled_loadings(self.data, usual))
        if blur is None:
            return
        total = latent.embeddings.new_zeros((), dtype=torch.float64)
        for points in blur.points(latent.embeddings):
            moved = copy.copy(latent)
            moved.embeddings = points
            for site in [each for each in self.run_alone(name, own, moved).values() if is_likelihood(each)]:
                terms = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
                depth = max([1, *(-frame.dim for frame in site["cond_indep_stack"] if frame.vectorized)])
                terms = terms.reshape(*terms.shape[: max(terms.dim() - depth, 0)], -1)
                total = total + terms.sum(-1, keepdim=terms.dim() > 1, dtype=torch.float64) / 2
        _state_factor(f"{name}_averaged", name, total)

    def run_alone(self, name: str, values: Mapping[str, Tensor], latent: Latent) -> dict[str, Site]:
        """Run one likelihood at given values of its sites and a latent state, and return its sites."""
        tracer, component = poutine.trace(), _Component(self, name)
        with poutine.block(), tracer, _Substitute(values), whole_plates(self.data, False), component:
            getattr(self.specification, name)(self.data, latent)
        return _stated(tracer.trace)

    def judge(self, values: Mapping[str, Tensor]) -> Judgement:
        """The powers, and what the neighbours make of every case, at given values."""
        with torch.no_grad(), poutine.block(), _Substitute(values), whole_plates(self.data, False):
            return self._judge(True)

    def label_terms(self, values: Mapping[str, Tensor]) -> Values:
        """Each component's term in the log-odds of the labels, at given values; shape (entries,)."""
        with torch.no_grad(), poutine.block(), _Substitute(values), whole_plates(self.data, False):
            return self._run(["neighbors"], summed=True, everyone=True)

    @property
    def neighbors(self) -> NeighborsComponent | None:
        """The fifth component, if the model has it."""
        component = self.specification.neighbors
        return component if callable(component) and self.evidence is not None else None

    @property
    def active(self) -> list[str]:
        """The components that make statements: pair likelihoods need pairs and a weight."""
        pairs = [name for name in LOSSES[2:] if len(getattr(self.data, name)) and self.weight(name)]
        return ["sources", "mixture", *pairs, *["neighbors"] * (self.neighbors is not None)]

    @property
    def composite(self) -> bool:
        """Whether the log density is minus the paper's loss. With labels it is the joint density."""
        return self.specification.composite and not self.labeled

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of codes (n) and of source rows (N)."""
        return self.data.num_codes, sum(each.count for each in self.data.sources.values())

    @property
    def weighted_concentration(self) -> float:
        """The concentration with which a composite's mixture weight pulls a vector to its centre."""
        return self.weight("mixture") / (self.unit * self.data.num_codes)

    def weight(self, component: str) -> float:
        """The weight of a component. With labels, a composite's weights become powers of the likelihoods."""
        weight = self.specification.weights.get(component, 1.0)
        if self.specification.composite and self.labeled and component not in ("sources", "neighbors"):
            count = 0 if component == "mixture" else getattr(self.data, component).count
            return weight / (self.unit * count) if count else 1.0
        return weight

    def normalizer(self, component: str, distribution: Any) -> Tensor | float:
        """What a site's log-likelihood is divided by: 1, or what turns it into the paper's loss."""
        if not self.composite or component == "neighbors":
            return 1.0
        if component == "mixture":
            kappa = distribution.concentration
            return self.sizes[0] * kappa.mean(-1, keepdim=kappa.dim() > 1)
        if component != "sources":
            return getattr(self.data, component).count
        if isinstance(distribution, FactorLikelihood) and not distribution.correlated:
            return self.sizes[1] * distribution.event_shape[0] / (2 * distribution.noise.square())
        return 1 / self.unit

    def trace(
        self, values: Mapping[str, Tensor], components: Collection[str] = COMPONENTS, **latent: Any
    ) -> dict[str, Site]:
        """Run some components at given values, and return their sites by name.

        The keywords ``membership`` and ``code_centers`` replace those parts of the latent state. With
        ``summed``, the labels count as summed out even so.
        """
        with poutine.block(), poutine.trace() as tracer, _Substitute(values), whole_plates(self.data, False):
            self._run(components, **latent)
        return _stated(tracer.trace)

    def log_densities(self, values: Mapping[str, Tensor], held: Collection[str] = ()) -> dict[str, float]:
        """The weighted log density of each component's likelihood, and of the priors of sites not `held`."""
        totals = dict.fromkeys([*(COMPONENTS if self.evidence else LOSSES), "priors"], 0.0)
        with torch.no_grad():
            for site in (site for name, site in self.trace(values).items() if name not in held):
                totals[component_of(site) if is_likelihood(site) else "priors"] += float(log_density(site))
        return {name: sum(shards.gather(total)) / shards.size() for name, total in totals.items()}


def _state_factor(name: str, component: str, log_factor: Tensor) -> None:
    unit = dist.Unit(log_factor)
    infer: Any = {"is_auxiliary": True, "component": component}
    pyro.sample(name, unit, obs=unit.sample(), infer=infer)


def _stated(trace: poutine.Trace) -> dict[str, Site]:
    return {name: site for name, site in trace.nodes.items() if "component" in (site.get("infer") or {})}


def component_of(site: Site) -> str:
    """The component that stated a site."""
    return site["infer"]["component"]


def is_likelihood(site: Site) -> bool:
    """Whether a site is one of the four likelihood terms, as opposed to a parameter."""
    observed = site["type"] == "sample" and site["is_observed"] and not is_deterministic(site)
    return observed or site["name"] in ("embeddings", "labels")


def is_deterministic(site: Site) -> bool:
    """Whether a site only records a function of others."""
    return bool(site["infer"].get("_deterministic"))


def is_latent(site: Site) -> bool:
    """Whether a site needs a value: an unobserved sample statement, or a param statement."""
    return site["type"] == "param" or not site["is_observed"]


def log_density(site: Site) -> Tensor:
    """A site's weighted log density, summed in float64."""
    if site["type"] != "sample" or site["mask"] is False or is_deterministic(site):
        return site["value"].new_zeros((), dtype=torch.float64)
    terms, scale = site["fn"].log_prob(site["value"]), site["scale"]
    if site["mask"] is None and (not isinstance(scale, Tensor) or scale.dim() == 0):
        return scale * terms.sum(dtype=torch.float64)
    return scale_and_mask(terms, scale, site["mask"]).sum(dtype=torch.float64)


class _Substitute(Messenger):
    """Give sites their values without marking them as observed."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]

    def _pyro_param(self, msg: Any) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


class _Component(Aligned):
    """Tag a component's sites, weigh its likelihood, apply the user's priors, keep its params local."""

    def __init__(self, model: BoundModel, name: str, masked: bool = False) -> None:
        self.model, self.name, self.masked = model, name, masked

    def _pyro_sample(self, msg: Any) -> None:
        if poutine.util.site_is_subsample(msg):
            return
        msg["infer"] = {**msg["infer"], "component": self.name}
        specification = self.model.specification
        if shards.size() > 1 and self.name not in ("mixture", "neighbors"):
            _scale_share(msg, self.name)
        if is_likelihood(msg):
            if self.model.weight(self.name) and not self.masked:
                msg["scale"] = (
                    msg["scale"] * self.model.weight(self.name) / self.model.normalizer(self.name, msg["fn"])
                )
            else:
                msg["mask"] = False
        elif msg["name"] in specification.priors:
            msg["fn"] = _fit_prior(specification.priors[msg["name"]], msg)
        elif self.model.composite and self.name != "neighbors":
            msg["mask"] = False

    def _pyro_param(self, msg: Any) -> None:
        name, params = msg["name"], self.model.params
        msg["infer"] = {"component": self.name}
        if name not in params:
            start = msg["args"][1] if len(msg["args"]) > 1 else msg["kwargs"].get("init_tensor")
            if start is None:
                raise InputError(f"pyro.param({name!r}) needs a starting value as its second argument.")
            params[name] = self.model.data.tensor(start() if callable(start) else start).detach()
        msg["value"] = params[name]


def _scale_share(msg: Any, component: str) -> None:
    """Scale a process's rows or pairs up as Pyro does a subsample: the processes' mean is then the whole."""
    plates = [frame.name for frame in msg["cond_indep_stack"]]
    shared_out = any(name.startswith("rows/") or name == f"{component}_pairs" for name in plates)
    if shared_out != is_likelihood(msg) and not is_deterministic(msg):
        raise InputError(
            f"The site {msg['name']!r} cannot be shared out among processes. State the {component} "
            "likelihood, and no latent site, in a plate named rows/NAME, similar_pairs or related_pairs."
        )
    if shared_out:
        msg["scale"] = msg["scale"] * shards.size()


def _fit_prior(prior: Any, msg: Site) -> Any:
    """Broadcast a user's prior to the shape of the site."""
    shape, depth = msg["fn"].shape(), len(prior.event_shape)
    try:
        prior = prior.expand(shape[: len(shape) - depth]).to_event(msg["fn"].event_dim - depth)
    except (RuntimeError, ValueError, AttributeError) as error:
        raise InputError(
            f"priors[{msg['name']!r}] must be a Pyro distribution that broadcasts to {tuple(shape)}."
        ) from error
    return prior
