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
from smile_pyro.distributions.integrated import Blur, Posterior
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.inference.estimate import Estimate, Frozen, Spread
from smile_pyro.models import Pairs, SmileModel
from smile_pyro.models.joint.bound import BoundModel
from smile_pyro.models.joint.evidence import FIELDS, Cases, Design, Evidence
from smile_pyro.models.model import BUILT_IN, COMPONENTS
from smile_pyro.models.neighbors import Weight, WeightPriors
from smile_pyro.models.observations import observe
from smile_pyro.models.prior import ClusterPrior

Packed = dict[str, Any]
_PLAIN = ("directions", "label_logits", "converged", "terms", "roots")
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
    settings = {each.name: packed[each.name] for each in fields(SmileModel)}
    for name in (*COMPONENTS, "calibration"):
        if not isinstance(described := settings[name], dict):
            continue
        if described["kind"] != "custom":
            parts = {key: tuple(each) if isinstance(each, list) else each for key, each in described.items()}
            settings[name] = BUILT_IN[parts.pop("kind")](**parts)
        elif supplied is None:
            settings[name] = Absent(described["name"])
        elif supplied.describe()[name] == described:
            settings[name] = getattr(supplied, name)
        else:
            raise InputError(
                f"model.{name} must be {described['name']}, as it was in the fit. Pass that model."
            )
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
    parts = [*(getattr(model, name) for name in COMPONENTS), *model.priors.values()]
    return not any(isinstance(each, Absent | AbsentPrior) for each in parts)


def pack_estimate(estimate: Estimate) -> Packed:
    """An estimate without its dataset."""

    def membership(each: Membership | None) -> list[Tensor] | None:
        return None if each is None else [each.pattern.rows, each.pattern.columns, each.probabilities]

    def pairs(each: Pairs) -> list[Any]:
        return [each.first, each.second, each.label, each.relation, list(each.relations)]

    model, data, prior = estimate.model, estimate.model.data, estimate.prior
    return {
        "model": pack_model(model.specification),
        "binding": {"labeled": model.labeled, "integrated": model.integrated, "unit": model.unit},
        "evidence": None if model.evidence is None else _pack_evidence(model.evidence),
        "frozen": estimate.frozen,
        "means": {name: source.mean for name, source in data.sources.items()},
        "spans": data.spans,
        "pairs": {"similar": pairs(data.similar), "related": pairs(data.related)},
        "clusters": {
            "names": list(prior.names),
            "num_anchored": prior.num_anchored,
            "given": membership(prior.given),
            "shortlist": membership(prior.shortlist),
            **{name: getattr(prior, name) for name in _OF_PRIOR},
        },
        "held": sorted(estimate.held),
        "spread": estimate.spread,
        **{name: getattr(estimate, name) for name in (*_PLAIN, "values", "history")},
    }


def unpack_estimate(
    packed: Packed, dataset: Dataset, supplied: SmileModel | None, device: torch.device
) -> Estimate:
    """The inverse of `pack_estimate`. Positions are checked, as the sparse kernels trust them."""
    state = _tensors({name: each for name, each in packed.items() if name != "model"}, device)
    specification, values, clusters = (
        unpack_model(packed["model"], supplied, device),
        state["values"],
        state["clusters"],
    )
    shape, rank = (len(dataset), len(clusters["names"])), specification.rank
    _require(values["embeddings"].shape == (shape[0], rank) and values["centers"].shape == (shape[1], rank))

    def pattern(rows: Tensor, columns: Tensor, size: tuple[int, int], per_entry: Tensor) -> Pattern:
        _require(rows.shape == columns.shape == per_entry.shape and bool((rows.diff() >= 0).all()))
        for positions, limit in zip((rows, columns), size, strict=True):
            _require(positions.dtype == torch.long and bool(((positions >= 0) & (positions < limit)).all()))
        return Pattern(rows, columns, size)

    for name in ("given", "shortlist"):
        if clusters[name] is not None:
            rows, columns, probabilities = clusters[name]
            clusters[name] = Membership(pattern(rows, columns, shape, probabilities), probabilities)
    prior = ClusterPrior(**clusters | {"names": pd.Index(clusters["names"], dtype=str)})
    _require(prior.anchor.shape == prior.category.shape == prior.remainder.shape == shape[:1])
    _require(state["label_logits"] is None or state["label_logits"].shape == prior.pattern.rows.shape)
    pairs: dict[str, Any] = {}
    for name, (first, second, label, relation, relations) in state["pairs"].items():
        pattern(first, second, (shape[0], shape[0]), label)
        pairs[name] = Pairs(first, second, label, relation, pd.Index(relations))

    like = values["embeddings"][:0]
    data = observe(dataset, like, normalize=specification.normalize, center=True, means=state["means"])
    sources = {name: data.sources[name] for name in state["means"]}
    data = replace(data, rank=rank or 0, sources=sources, prior=prior, spans=state["spans"], **pairs)
    evidence = None if state["evidence"] is None else _unpack_evidence(state["evidence"], prior)
    return Estimate(
        BoundModel(specification, data, dict(values), evidence=evidence, **state["binding"]),
        values,
        held=frozenset(state["held"]),
        spread=None if state["spread"] is None else Spread(*state["spread"]),
        frozen=None if state["frozen"] is None else Frozen(*state["frozen"]),
        history=tuple(state["history"]),
        **{name: state[name] for name in _PLAIN},
    )


def _pack_evidence(evidence: Evidence) -> Packed:
    posterior = evidence.posterior
    return vars(evidence) | {
        "design": vars(evidence.design),
        "cases": {name: getattr(evidence.cases, name) for name in FIELDS},
        "posterior": [posterior.labels.probabilities, posterior.vectors, posterior.centers],
    }


def _unpack_evidence(packed: Packed, prior: ClusterPrior) -> Evidence:
    design, cases = packed["design"], Cases(**packed["cases"])
    for positions, limit in ((cases.codes, len(prior.anchor)), (cases.clusters[cases.valid], len(prior))):
        _require(bool(((positions >= 0) & (positions < limit)).all()))
    which, whether = ({name: Weight(*each) for name, each in part.items()} for part in design["weights"][:2])
    weights = WeightPriors(which, whether, *design["weights"][2:])
    powers = {name: tuple(each) for name, each in design["powers"].items()}
    probabilities, vectors, centers = packed["posterior"]
    _require(probabilities.shape == prior.pattern.rows.shape)
    restored: Packed = {
        "design": Design(**design | {"weights": weights, "powers": powers}),
        "cases": cases,
        "posterior": Posterior(Membership(prior.pattern, probabilities), vectors, centers),
        "blur": None if packed["blur"] is None else Blur(*packed["blur"]),
    }
    return Evidence(**packed | restored)


def _tensors(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _tensors(each, device) for key, each in value.items()}
    if isinstance(value, list):
        return [_tensors(each, device) for each in value]
    return torch.as_tensor(value, device=device) if isinstance(value, np.ndarray) else value


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("its arrays do not fit together")
