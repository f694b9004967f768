"""`SmileModel`: which components make up the model, and with which settings."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch.distributions import Distribution

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import VonMisesFisherMixture
from smile_pyro.errors import InputError
from smile_pyro.models.binding import unfitted
from smile_pyro.models.latent import Likelihood
from smile_pyro.models.mixture import Mixture
from smile_pyro.models.observations import Defaults, Observations
from smile_pyro.models.program import Program
from smile_pyro.models.related import Related
from smile_pyro.models.similar import Similar
from smile_pyro.models.sources import Sources

LOSSES = ("sources", "mixture", "similar", "related")  # the components that the paper has
PAIRS = ("similar", "related")
MATCHER = "neighbors"  # the matcher's name in `weights`, in `explain` and in saved files
# A likelihood's name heads a column of `history` and of `explain`, beside these.
_HISTORY = ("priors", "entropy", "objective", "elbo", "gain", "stage")
_EXPLAIN = ("code", "cluster", "probability", "log_odds", "found", "nearest", "nearest_name", "conflicts")
_RESERVED = (*LOSSES, MATCHER, *_HISTORY, *_EXPLAIN)


@dataclass(frozen=True)
class Calibration:
    """Fixed weights for the matcher, as a fit saved in format 1 holds them.

    Attributes
    ----------
    which : tuple of float
        Among anchored clusters: the weights of the cosine to the centre, the neighbours' votes and the
        cluster's size and tightness, then the log-odds of a cluster off the short list.
    whether : tuple of float
        The logistic coefficients for belonging to any anchored cluster, at even prior odds.
    which_alone, whether_alone : tuple of float
        The same for a code that is assigned later, and so is judged without the unanchored codes around it.
    sharpness : float
        The weight of the cosine when it stands alone, which is used among clusters that have no anchor.
    """

    which: tuple[float, ...]
    whether: tuple[float, ...]
    which_alone: tuple[float, ...]
    whether_alone: tuple[float, ...]
    sharpness: float


@dataclass(frozen=True, repr=False)
class SmileModel:
    """A model to fit. Whatever is left as None is chosen from the training data.

    Parameters
    ----------
    rank : int, optional
        The dimension of the shared space (r).
    num_clusters : int, optional
        Anchored and new clusters together (K).
    new_clusters : dict, optional
        In place of `num_clusters`: by category, how many clusters to add to those that the data name.
    sources, mixture, similar, related : callable
        The paper's four components: `Sources`, `Mixture`, `Similar` and `Related`, or your own.
    likelihoods : dict, optional
        By name, further likelihoods: functions of ``(data, latent)`` that make Pyro statements.
    matcher : callable or False, optional
        The second model, which maps codes to anchored clusters: `Matcher`, your own, or False for none. By
        default it is there if the data have anchors and do not follow the factor model, as real embeddings
        do not. `neighbors` is another name for this argument.
    weights : dict, optional
        By component, the power of its likelihood: 1 unless given. 0 switches a component off. The
        matcher learns a power of its own for each likelihood that is given none.
    priors : dict, optional
        By site name, a Pyro distribution to use in place of the component's own.
    shrinkage : float, optional
        How far the noise covariance is moved from the anchors' scatter towards a variance per source: above 0
        and at most 1.
    learn_loadings : bool, optional
        Learn the loadings with everything else, or hold them at the directions that separate the anchored
        clusters. By default they are learned if the data follow the factor model.
    calibration : bool or Calibration, optional
        True asks for the matcher, and False for none.
    normalize : bool
        Scale each source's rows to unit length.
    center : bool, optional
        Then subtract the source's mean row. By default this is done unless the loadings are learned, as they
        can then account for the mean themselves.
    composite : bool
        Minimise the paper's composite loss under ``guide="map"``: no priors, and `weights` in its units.
    """

    rank: int | None = None
    num_clusters: int | None = None
    _: KW_ONLY
    new_clusters: Mapping[str, int] | None = None
    sources: Likelihood = field(default_factory=Sources)
    mixture: Callable[[Observations], VonMisesFisherMixture] = field(default_factory=Mixture)
    similar: Likelihood = field(default_factory=Similar)
    related: Likelihood = field(default_factory=Related)
    likelihoods: Mapping[str, Likelihood] = field(default_factory=dict)
    matcher: Callable[..., Any] | bool | None = None
    neighbors: Callable[..., Any] | bool | None = None
    weights: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    shrinkage: float | None = None
    learn_loadings: bool | None = None
    calibration: bool | Calibration | None = None
    normalize: bool = True
    center: bool | None = None
    composite: bool = False

    @classmethod
    def paper(cls, rank: int | None = None, num_clusters: int | None = None, **settings: Any) -> "SmileModel":
        """The paper's model, whose point estimate is its composite estimator.

        ``weights={"mixture": ..., "similar": ..., "related": ...}`` are its w_vmf, w_sim and w_rel. By
        default they make the loss proportional to a joint likelihood. Any other setting can be given too.
        """
        paper: dict[str, Any] = {
            "sources": Sources(noise="isotropic"),
            "mixture": Mixture(sizes="even"),
            "similar": Similar(scale=0.0, labels="prior"),
            "related": Related(scale=10.0, direct=False, score="cosine"),
            "shrinkage": 1.0,
            "learn_loadings": True,
            "calibration": False,
            "center": False,
            "composite": True,
        }
        return cls(rank, num_clusters, **paper | settings)

    def __post_init__(self) -> None:
        for name, least in (("rank", 2), ("num_clusters", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _count(name, getattr(self, name), least))
        for name in ("weights", "priors", "new_clusters", "likelihoods"):
            value = getattr(self, name)
            _require(
                isinstance(value, Mapping) or (value is None and name == "new_clusters"),
                name,
                "a dict",
                value,
            )
        if self.new_clusters is not None:
            counts = {
                key: _count(f"new_clusters[{key!r}]", count, 0) for key, count in self.new_clusters.items()
            }
            object.__setattr__(self, "new_clusters", counts)
        self._check_components()
        known = [*LOSSES, MATCHER, *self.likelihoods]
        for name, weight in self.weights.items():
            _require(name in known, "A key of weights", f"one of {', '.join(known)}", name)
            valid = isinstance(weight, Real) and 0 <= weight < math.inf and (weight > 0 or name != "sources")
            _require(
                valid, f"weights[{name!r}]", "finite and not negative, and above 0 for the sources", weight
            )
        object.__setattr__(self, "weights", {name: float(weight) for name, weight in self.weights.items()})
        for name, prior in self.priors.items():
            _require(isinstance(prior, Distribution), f"priors[{name!r}]", "a Pyro distribution", prior)
        if self.shrinkage is not None:
            valid = isinstance(self.shrinkage, Real) and 0 < self.shrinkage <= 1
            _require(valid, "shrinkage", "above 0 and at most 1", self.shrinkage)
        _require(self.learn_loadings in (None, True, False), "learn_loadings", "a bool", self.learn_loadings)
        valid = isinstance(self.calibration, bool | Calibration | None)
        _require(valid, "calibration", "a bool or a Calibration", self.calibration)

    def _check_components(self) -> None:
        matcher = self.neighbors if self.matcher is None else self.matcher
        _require(
            self.neighbors in (None, matcher), "neighbors", "left out if matcher is given", self.neighbors
        )
        for name in ("matcher", "neighbors"):
            object.__setattr__(self, name, matcher)
        object.__setattr__(self, "likelihoods", dict(self.likelihoods))
        for name in (*LOSSES, *["matcher"] * (matcher not in (None, False))):
            wanted = f"a function or an instance such as {name.title()}()"
            _require(_is_component(getattr(self, name)), name, wanted, getattr(self, name))
        for name, likelihood in self.likelihoods.items():
            usable = isinstance(name, str) and name not in _RESERVED
            _require(usable, "A key of likelihoods", f"a name other than {', '.join(_RESERVED)}", name)
            _require(
                _is_component(likelihood),
                f"likelihoods[{name!r}]",
                "a function of (data, latent)",
                likelihood,
            )

    def all_likelihoods(self, data: Observations) -> dict[str, Likelihood]:
        """The likelihoods that have something to observe and a weight above 0, by name."""
        pairs = {name: getattr(self, name) for name in PAIRS if len(getattr(data, name))}
        every = {"sources": self.sources, **pairs, **self.likelihoods}
        return {name: each for name, each in every.items() if self.weights.get(name, 1)}

    def bind(self, data: Dataset, *, dtype: torch.dtype = torch.float32) -> Callable[[], None]:
        """The generative model of a dataset: a Pyro model that takes no arguments, and needs no fit.

        It has no weights, and holds nothing. An open rank is taken as 10. If the number of clusters is open,
        one is added for every ten codes that have no anchor and no prior.
        """
        _require(isinstance(data, Dataset), "data", "a Dataset", type(data))
        return Program(self, unfitted(self, data, torch.zeros(0, dtype=dtype)))

    def replace(self, **settings: Any) -> "SmileModel":
        """Return a model with some settings exchanged."""
        if "num_clusters" in settings or "new_clusters" in settings:
            settings = {"num_clusters": None, "new_clusters": None} | settings
        # `calibration` names a choice of matcher, which may be filled in already.
        reopened = "calibration" in settings and (self.matcher is False or not settings["calibration"])
        if reopened or "matcher" in settings or "neighbors" in settings:
            settings = {"matcher": None, "neighbors": None} | settings
        return replace(self, **settings)

    def filled_in(self, defaults: Defaults) -> "SmileModel":
        """The same model, with the open options of the built-in components as a fit chose them."""
        parts = {name: getattr(self, name) for name in LOSSES}
        return self.replace(
            **{name: each.filled_in(defaults) for name, each in parts.items() if _is_built_in(each)}
        )

    def describe(self) -> dict[str, Any]:
        """Every setting as plain values. A component of your own, or a prior, appears by name."""
        return {each.name: _describe(getattr(self, each.name)) for each in fields(self)}

    def _rows(self) -> list[tuple[str, str]]:
        def show(value: Any) -> str:
            if isinstance(value, Calibration):
                return "fixed weights"
            if value is self.likelihoods:
                return ", ".join(value) or "none"
            return (
                "chosen from the data" if value is None else getattr(value, "__name__", None) or repr(value)
            )

        rows = [(each.name, show(getattr(self, each.name))) for each in fields(self) if each.name != MATCHER]
        usual = "the paper's loss" if self.composite else "1, and learned by a matcher"
        powers = ", ".join(f"{name} {each:.3g}" for name, each in self.weights.items())
        held = {None: "chosen from the data", True: "no loadings", False: "the loadings and the noise"}
        return [
            *rows,
            ("powers", f"{powers}; others: {usual}" if powers else usual),
            ("held", held[self.learn_loadings]),
        ]

    def __repr__(self) -> str:
        return "\n".join(["SmileModel", *(f"  {name:<15} {value}" for name, value in self._rows())])

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(value)}</td></tr>"
            for name, value in self._rows()
        )
        return f"<table><caption>SmileModel</caption>{''.join(rows)}</table>"


def _is_built_in(value: object) -> bool:
    return is_dataclass(value) and type(value).__module__.startswith(
        ("smile_pyro.models", "smile_pyro.matching")
    )


def _describe(value: Any) -> Any:
    if _is_built_in(value):
        return {"kind": type(value).__name__} | {
            each.name: _describe(getattr(value, each.name)) for each in fields(value)
        }
    if isinstance(value, Mapping):
        return {key: _describe(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_describe(each) for each in value]
    if isinstance(value, Distribution):
        return repr(value)
    if callable(value):
        return {"kind": "custom", "name": getattr(value, "__name__", type(value).__name__)}
    return value.item() if hasattr(value, "item") else value


def _is_component(value: object) -> bool:
    return callable(value) and not isinstance(value, type)


def _require(condition: bool, argument: str, wanted: str, value: object) -> None:
    if not condition:
        raise InputError(f"{argument} must be {wanted}; it is {value!r}.")


def _count(argument: str, value: Any, least: int) -> int:
    valid = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    _require(valid, argument, f"a whole number of at least {least}", value)
    return int(value)
