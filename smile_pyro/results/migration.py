"""Bring an estimate that was saved in an earlier format up to the current one."""

from typing import Any

import numpy as np

from smile_pyro.inference.mixture_updates import CERTAIN

Packed = dict[str, Any]


def migrate(estimate: Packed, version: int) -> Packed:
    """The packed estimate of a file of this format version, as the current version would hold it."""
    return _from_format_1(estimate) if version == 1 else estimate


def _from_format_1(old: Packed) -> Packed:
    """A `Calibration` becomes the fixed weights of `Neighbors`. The labels' terms were not recorded."""
    model, calibrated = old["model"], isinstance(old["model"]["calibration"], dict)
    model = model | {"neighbors": {"kind": "Neighbors"} if calibrated else False}
    if model["similar"]["kind"] == "Similar":
        model["similar"] = model["similar"] | {"cluster_effects": False}
    binding = {name: old["binding"][name] for name in ("labeled", "unit")}
    frozen = None
    if calibrated and old["new_share"] is not None:
        clusters, centers = old["clusters"], old["values"]["centers"]
        category, found = clusters["cluster_category"], np.arange(len(centers)) >= clusters["num_anchored"]
        new, side = old["new_share"].clip(1e-4, 1 - 1e-4)[category], 2 * category + found
        shares = np.where(found, new, 1 - new) / np.bincount(side)[side]
        frozen = [CERTAIN * centers, shares.astype(centers.dtype)]
    return old | {
        "model": model,
        "binding": binding,
        "frozen": frozen,
        "evidence": None,
        "terms": None,
        "roots": {},
    }
