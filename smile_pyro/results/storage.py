"""Models and estimates as the plain values and arrays that an archive holds."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import Membership
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.inference.posterior import Posterior
from smile_pyro.matching.cases import Cases
from smile_pyro.matching.design import Design
from smile_pyro.matching.matched import Matching
from smile_pyro.matching.matcher import Matcher, Weight, WeightPriors
from smile_pyro.matching.program import MatcherModel
from smile_pyro.models import Calibration, Mixture, Observations, Pairs, Related, Similar, SmileModel, Sources
from smile_pyro.models.model import LOSSES
from smile_pyro.models.observations import Defaults, observe
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.results.estimate import Estimate

Packed = dict[str, Any]

_BUILT_IN: dict[str, Any] = {
    each.__name__: each for each in (Sources, Mixture, Similar, Related, Matcher, Calibration)
}
_BUILT_IN["Neighbors"] = Matcher
# The attributes of a posterior that an archive holds as they are.
_PLAIN = [
    each.name for each in fields(Posterior) if each.name not in ("specification", "data", "held", "history")
]
_OF_PRIOR = (
    "remainder",
    "anchor",
    "category",
    "cluster_category",
    "excluded",
    "concepts",
    "unmatched",
    "fitted_shares",
)
_PRIORS = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    **dict.fromkeys(("Cauchy", "Laplace", "LogNormal", "Normal"), ("loc", "scale")),
    **dict.fromkeys(("HalfCauchy", "HalfNormal"), ("scale",)),
}


@dataclass(frozen=True)
class Absent:
    """Stands in for a component of the user's, whose code a saved file does not hold."""

    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *_: Any) -> Any:
        raise InputError(
            f"This needs {self.name}, a part of your model that a saved file cannot hold. "
            "Pass the model that was fitted: load(path, model=model)."
        )


def pack_model(model: SmileModel) -> Packed:
    """A model without the code of its components."""

    def prior(each: Any) -> Packed | None:
        depth = len(each.event_shape)
        each = each.base_dist if isinstance(each, torch.distributions.Independent) else each
        if (kind := type(each).__name__) not in _PRIORS:
            return None
        return {
            "kind": kind,
            "arguments": [getattr(each, name) for name in _PRIORS[kind]],
            "event_dim": depth,
        }

    return model.describe() | {"priors": {name: prior(each) for name, each in model.priors.items()}}


def unpack_model(packed: Packed, supplied: SmileModel | None, device: torch.device) -> SmileModel:
    """The inverse of `pack_model`. Components and priors of the user's come from the `supplied` model."""

    def component(name: str, described: Any, given: Any, given_as: Any) -> Any:
        if not isinstance(described, dict):
            return described
        if described["kind"] != "custom":
            parts: Packed = {
                key: tuple(each) if isinstance(each, list) else each for key, each in described.items()
            }
            return _BUILT_IN[parts.pop("kind")](**parts)
        if supplied is None:
            return Absent(described["name"])
        if given_as != described:
            raise InputError(
                f"model.{name} must be {described['name']}, as it was in the fit. Pass that model."
            )
        return given

    settings: Packed = {each.name: packed[each.name] for each in fields(SmileModel)}
    settings["neighbors"] = None
    own = SmileModel() if supplied is None else supplied
    names = own.describe()
    for name in (*LOSSES, "matcher", "calibration"):
        settings[name] = component(name, packed[name], getattr(own, name), names[name])
    settings["likelihoods"] = {
        name: component(
            f"likelihoods[{name!r}]", each, own.likelihoods.get(name), names["likelihoods"].get(name)
        )
        for name, each in packed["likelihoods"].items()
    }
    settings["priors"] = {}
    for name, prior in packed["priors"].items():
        if prior is not None and prior["kind"] in _PRIORS:
            arguments = (torch.as_tensor(each, device=device) for each in prior["arguments"])
            settings["priors"][name] = getattr(dist, prior["kind"])(*arguments).to_event(prior["event_dim"])
        elif supplied is not None and name in supplied.priors:
            settings["priors"][name] = supplied.priors[name]
        else:
            settings["priors"][name] = AbsentPrior(name)
    return SmileModel(**settings)


class AbsentPrior(torch.distributions.Distribution):
    """Stands in for a prior that a saved file does not hold."""

    def __init__(self, name: str) -> None:
        self.absent = Absent(f"priors[{name!r}]")
        super().__init__(validate_args=False)

    def expand(self, *_: Any, **__: Any) -> Any:
        """Refuse, and say how to get the prior back."""
        return self.absent()

    def __repr__(self) -> str:
        return "a prior of your own"


def is_whole(model: SmileModel) -> bool:
    """Whether a loaded model has no stand-ins."""
    parts = [
        *(getattr(model, name) for name in (*LOSSES, "matcher")),
        *model.likelihoods.values(),
        *model.priors.values(),
    ]
    return not any(isinstance(each, Absent | AbsentPrior) for each in parts)


def pack_estimate(posterior: Posterior) -> Packed:
    """A posterior or an estimate, without its dataset."""

    def pairs(each: Pairs) -> list[Any]:
        return [each.first, each.second, each.label, each.relation, list(each.relations)]

    data, prior = posterior.data, posterior.prior
    packed = _pack_state(posterior) | {
        "model": pack_model(posterior.specification),
        "defaults": data.defaults,
        "means": {name: source.mean for name, source in data.sources.items()},
        "spans": data.spans,
        "pairs": {"similar": pairs(data.similar), "related": pairs(data.related)},
        "clusters": {
            "names": list(prior.names),
            "num_anchored": prior.num_anchored,
            "given": _pack_lists(prior.given),
            "shortlist": _pack_lists(prior.shortlist),
            **{name: getattr(prior, name) for name in _OF_PRIOR},
        },
    }
    if isinstance(posterior, Estimate):
        packed["scored_by_cosine"] = sorted(posterior.scored_by_cosine)
        packed["matching"] = posterior.matching and _pack_matching(posterior.matching)
        if (guide := posterior.variational) is not None:
            packed["variational"] = _pack_state(guide) | {
                "shortlist": _pack_lists(guide.prior.shortlist),
                "directions": None,
            }
    return packed


def _pack_lists(lists: Membership | None) -> list[Tensor] | None:
    return None if lists is None else [lists.pattern.rows, lists.pattern.columns, lists.probabilities]


def _pack_state(posterior: Posterior) -> Packed:
    return {name: getattr(posterior, name) for name in (*_PLAIN, "history")} | {
        "held": sorted(posterior.held)
    }


def _pack_matching(matching: Matching) -> Packed:
    model = matching.model
    packed = {
        "design": vars(model.design),
        "cases": model.cases.parts(),
        "values": model.values,
        "scores": model.scores,
    }
    return packed | {"centers": matching.centers, "shares": matching.shares}


def unpack_estimate(
    packed: Packed, dataset: Dataset, supplied: SmileModel | None, device: torch.device
) -> Estimate:
    """The inverse of `pack_estimate`. Positions are checked, as the sparse kernels trust them."""
    state = _tensors({name: each for name, each in packed.items() if name != "model"}, device)
    specification = unpack_model(packed["model"], supplied, device)
    data, variational = _unpack_data(state, dataset, specification), None
    if (guide := state.get("variational")) is not None:
        prior = replace(data.prior, shortlist=_unpack_lists(guide["shortlist"], data.prior.pattern.shape))
        variational = Posterior(**_unpack_state(guide, specification, replace(data, prior=prior)))
    return Estimate(
        **_unpack_state(state, specification, data),
        matching=state.get("matching") and _unpack_matching(state["matching"], specification, data),
        variational=variational,
        scored_by_cosine=frozenset(state.get("scored_by_cosine", ())),
    )


def _unpack_state(state: Packed, specification: SmileModel, data: Observations) -> Packed:
    values, (codes, clusters), draws = state["values"], data.prior.pattern.shape, state.get("label_draws")
    _require(
        values["embeddings"].shape == (codes, data.rank) and values["centers"].shape == (clusters, data.rank)
    )
    _require(
        state["label_logits"].shape == data.prior.pattern.rows.shape
        and (draws is None or draws.shape[2:] == (codes,))
    )
    parts = {
        "specification": specification,
        "data": data,
        "held": frozenset(state["held"]),
        "history": tuple(state["history"]),
    }
    return parts | {name: state[name] for name in _PLAIN if name in state}


def _unpack_data(state: Packed, dataset: Dataset, specification: SmileModel) -> Observations:
    clusters = state["clusters"]
    shape = len(dataset), len(clusters["names"])
    lists = {name: _unpack_lists(clusters[name], shape) for name in ("given", "shortlist")}
    prior = ClusterPrior(**clusters | lists | {"names": pd.Index(clusters["names"], dtype=str)})
    _require(prior.anchor.shape == prior.category.shape == prior.remainder.shape == shape[:1])
    pairs: dict[str, Any] = {}
    for name, (first, second, label, relation, relations) in state["pairs"].items():
        _unpack_lists([first, second, label], (shape[0], shape[0]))
        pairs[name] = Pairs(first, second, label, relation, pd.Index(relations))
    like = state["values"]["embeddings"][:0]
    data = observe(dataset, like, normalize=specification.normalize, center=True, means=state["means"])
    sources, defaults = {name: data.sources[name] for name in state["means"]}, Defaults(*state["defaults"])
    return replace(
        data,
        rank=specification.rank or 0,
        sources=sources,
        prior=prior,
        spans=state["spans"],
        defaults=defaults,
        **pairs,
    )


def _unpack_lists(packed: list[Tensor] | None, shape: tuple[int, int]) -> Membership | None:
    if packed is None:
        return None
    rows, columns, per_entry = packed
    _require(rows.shape == columns.shape == per_entry.shape and bool((rows.diff() >= 0).all()))
    _require(_are_positions(rows, shape[0]) and _are_positions(columns, shape[1]))
    return Membership(Pattern(rows, columns, shape), per_entry)


def _unpack_matching(packed: Packed, specification: SmileModel, data: Observations) -> Matching:
    design, cases = packed["design"], Cases(**packed["cases"])
    _require(
        _are_positions(cases.codes, data.num_codes)
        and _are_positions(cases.clusters[cases.valid], len(data.prior))
    )
    which, whether = ({name: Weight(*each) for name, each in part.items()} for part in design["weights"][:2])
    weights = WeightPriors(which, whether, *design["weights"][2:])
    design = Design(
        **design
        | {"weights": weights, "powers": {name: tuple(each) for name, each in design["powers"].items()}}
    )
    model = MatcherModel(specification, data, design, cases, packed["values"], packed["scores"])
    return Matching(model, packed["centers"], packed["shares"])


def _are_positions(positions: Tensor, limit: int) -> bool:
    return positions.dtype == torch.long and bool(((positions >= 0) & (positions < limit)).all())


def _tensors(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _tensors(each, device) for key, each in value.items()}
    if isinstance(value, list):
        return [_tensors(each, device) for each in value]
    return torch.as_tensor(value, device=device) if isinstance(value, np.ndarray) else value


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("its arrays do not fit together")
