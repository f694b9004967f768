"""Start from an earlier fit: take its settings, turn the new space onto its space, and reuse its values."""

from dataclasses import replace

import torch

from smile_pyro.errors import InputError
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models import Related, Similar, SmileModel

_OF_THE_SPACE = ("embeddings", "centers", "sizes", "concentration", "noise", "loadings/")


def inherit(model: SmileModel, earlier: Estimate) -> SmileModel:
    """Fill in the open settings that held-out anchors and pairs chose before. Clusters are counted afresh."""
    before = earlier.model.specification
    if model.composite != before.composite:
        raise InputError("start and model must both be the paper's model, or neither. Leave start out.")
    if model.rank not in (None, before.rank):
        raise InputError(f"start has rank {before.rank}, but model has {model.rank}. Leave one of them out.")
    names = ["rank", "shrinkage", "learn_loadings"]
    names += ["center"] if model.learn_loadings in (None, before.learn_loadings) else []
    settings = {name: getattr(before, name) for name in names if getattr(model, name) is None}
    if model.neighbors is None and model.calibration is None and before.neighbors:
        settings["calibration"] = True
    for name, kind in (("similar", Similar), ("related", Related)):
        own, old = getattr(model, name), getattr(before, name)
        if type(own) is type(old) is kind and own.scale is None and name in earlier.model.active:
            settings[name] = replace(own, scale=old.scale)
    return replace(model, **settings)


def reopened(earlier: Estimate) -> SmileModel:
    """The earlier model for data that have changed: with more clusters, perhaps, or with a first anchor."""
    model = earlier.model.specification.replace(num_clusters=None)
    if earlier.prior.num_anchored or model.composite:
        return model
    return replace(model, neighbors=None, calibration=None)


def turned_onto(estimate: Estimate, earlier: Estimate) -> Estimate:
    """Rotate a first estimate onto the earlier one. Values in that frame can then start its other sites."""
    rows, old_rows = _shared(estimate, earlier)
    vectors = estimate.values["embeddings"]
    old = {name: each.to(vectors) for name, each in earlier.values.items()}
    left, _, right = torch.linalg.svd(vectors[rows].T @ old["embeddings"][old_rows])
    turned = {
        name: each @ left @ right if name == "embeddings" or name.startswith("loadings/") else each
        for name, each in estimate.values.items()
    }
    return replace(
        estimate,
        values=turned,
        suggested={name: each for name, each in old.items() if not name.startswith(_OF_THE_SPACE)},
        roots={name: each.to(vectors.device) for name, each in earlier.roots.items() if each.dim()},
    )


def _shared(estimate: Estimate, earlier: Estimate) -> tuple[torch.Tensor, torch.Tensor]:
    codes = earlier.model.data.dataset.codes.get_indexer(estimate.model.data.dataset.codes)
    old_rows = estimate.prior.anchor.new_tensor(codes)
    if (old_rows >= 0).sum() * 2 < len(old_rows):
        raise InputError("start holds under half of the codes of data. Give a fit of this study, or none.")
    return (old_rows >= 0).nonzero()[:, 0], old_rows[old_rows >= 0]
