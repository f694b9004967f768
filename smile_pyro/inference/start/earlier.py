"""Start from an earlier fit: take its settings and its values, and its space too if little has changed."""

from dataclasses import replace

import pandas as pd
import torch

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import shards
from smile_pyro.distributions.conjugate import best_rotation
from smile_pyro.errors import InputError
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import Observations, SmileModel
from smile_pyro.models.model import PAIRS
from smile_pyro.models.sites import Values

# Of the decided codes since the last full fit. Held-out anchors keep the neighbours that they had then, and
# past this the open codes have so many more that probabilities come out too high.
_GROWTH = 0.05
_SPACE_SETTINGS = ("sources", "shrinkage", "learn_loadings", "normalize", "center", "calibration")
_SPACE_SITES = ("noise", "loading")  # how their names begin


def inherit(model: SmileModel, earlier: Posterior) -> SmileModel:
    """Fill in the open settings that held-out anchors chose before. Clusters are counted afresh."""
    before = earlier.specification
    if model.composite != before.composite:
        raise InputError("start and model must both be the paper's model, or neither. Leave start out.")
    if model.rank not in (None, before.rank):
        raise InputError(f"start has rank {before.rank}, but model has {model.rank}. Leave one of them out.")
    names = ["rank", "shrinkage", "learn_loadings"]
    names += ["center"] if model.learn_loadings in (None, before.learn_loadings) else []
    settings = {name: getattr(before, name) for name in names if getattr(model, name) is None}
    if model.matcher is None and model.calibration is None and before.matcher:
        settings["calibration"] = True
    return model.replace(**settings)


def reopened(earlier: Posterior) -> SmileModel:
    """The earlier model for data that have changed: with more clusters, perhaps, or with a first anchor."""
    model = earlier.specification.replace(num_clusters=None)
    return (
        model
        if earlier.prior.num_anchored or model.composite
        else model.replace(matcher=None, calibration=None)
    )


def suggestions(earlier: Posterior) -> Values:
    """The earlier values that can start a site: all but those of the space and of each cluster."""
    of_clusters = [name for name, each in earlier.values.items() if each.shape[:1] == (len(earlier.prior),)]
    fresh = (*_SPACE_SITES, "embeddings", "concentration", "new_share")
    return {
        name: each
        for name, each in earlier.values.items()
        if not name.startswith(fresh) and name not in of_clusters
    }


def turned_onto(space: Posterior, earlier: Posterior) -> Posterior:
    """Rotate a new space onto the earlier one, so that values in that frame can start its other sites."""
    old_rows = space.prior.anchor.new_tensor(earlier.data.dataset.codes.get_indexer(space.data.dataset.codes))
    if (old_rows >= 0).sum() * 2 < len(old_rows):
        raise InputError("start holds under half of the codes of data. Give a fit of this study, or none.")
    vectors, old = space.values["embeddings"], earlier.values["embeddings"].to(space.values["embeddings"])
    rotation = best_rotation(vectors[old_rows >= 0], old[old_rows[old_rows >= 0]])
    names = [name for name in space.values if name == "embeddings" or name.startswith("loadings/")]
    turned = {name: space.values[name] @ rotation for name in names}
    return replace(space.with_values(turned), directions=turned["embeddings"])


def decided(data: Dataset) -> int:
    """The number of codes that are anchored, or known to have no match."""
    return len(data.anchors) + len(data.unmatched)


def can_keep_space(
    earlier: Posterior, data: Dataset, model: SmileModel, like: torch.Tensor, at_full_fit: int
) -> bool:
    """Whether the held space of `earlier`, and its held-out anchors, serve `model` and `data` too."""
    model, before, old = inherit(model, earlier), earlier.specification, earlier.data.dataset
    model = model.replace(
        sources=model.filled_in(earlier.data.defaults).sources, calibration=model.calibration
    )
    vectors = earlier.values["embeddings"]
    same_model = (
        all(getattr(model, name) == getattr(before, name) for name in _SPACE_SETTINGS)
        and model.weights.get("sources") == before.weights.get("sources")
        and not any(name.startswith(_SPACE_SITES) for name in (*model.priors, *before.priors))
        and (vectors.dtype, vectors.device) == (like.dtype, like.device)
    )
    return (
        same_model
        and bool(before.matcher and model.matcher is not False)
        and "concentration" in earlier.held  # it records the signal of the space
        and shards.size() == 1
        and data.vocabulary is None
        and old.vocabulary is None
        and decided(data) <= (1 + _GROWTH) * at_full_fit
        and data.features["category"].equals(old.features["category"])
        and data.anchors.reindex(old.anchors.index).equals(old.anchors)
        and _soft_prior(data).equals(_soft_prior(old))
        and data.candidates.equals(old.candidates)
        and list(data.sources) == list(old.sources)
        and all(table.equals(old.sources[name]) for name, table in data.sources.items())
    )


def kept_space(earlier: Posterior, model: SmileModel, data: Observations) -> Posterior:
    """The earlier space in place of `first_space`, with the sources as it prepared them."""
    assert earlier.directions is not None
    old = earlier.data
    pairs = {
        name: getattr(old, name)
        for name in PAIRS
        if getattr(data.dataset, name).equals(getattr(old.dataset, name))
    }
    data = replace(data, rank=old.rank, sources=old.sources, memo=old.memo, defaults=old.defaults, **pairs)
    kept = {
        *earlier.free_sites(["sources"]),
        *(name for name in earlier.held if name.startswith(_SPACE_SITES)),
    }
    values = {name: earlier.values[name] for name in (*kept, "concentration")} | {
        "embeddings": earlier.directions
    }
    held = (earlier.held & values.keys()) - model.priors.keys()
    return Posterior(model, data, "map", values, frozenset(held), directions=earlier.directions)


def _soft_prior(data: Dataset) -> pd.DataFrame:
    """The prior without the rejections, which only take a cluster off a list."""
    return data.prior[data.prior["probability"] > 0].reset_index(drop=True)
