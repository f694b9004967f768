"""Bring an estimate that was saved in an earlier format up to the current one."""

from typing import Any

import numpy as np

from smile_pyro.models.model import PAIRS

Packed = dict[str, Any]
_CERTAIN = 1e6  # the concentration of a centre that is a point


def migrate(estimate: Packed, version: int) -> Packed:
    """The packed estimate of a file of this format version, as the current version would hold it."""
    estimate = _from_format_1(estimate) if version < 2 else estimate
    estimate = _from_format_2(estimate) if version < 3 else estimate
    return _from_format_3(estimate) if version < 4 else estimate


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
        frozen = [_CERTAIN * centers, shares.astype(centers.dtype)]
    return old | {
        "model": model,
        "binding": binding,
        "frozen": frozen,
        "evidence": None,
        "terms": None,
        "roots": {},
    }


def _from_format_2(old: Packed) -> Packed:
    """The matcher becomes a model of its own. Every reported value stays as it was."""
    model, values = old["model"] | {"likelihoods": {}}, dict(old["values"])
    model["matcher"] = model["neighbors"]
    is_svi = any(row["stage"] == "svi" for row in old["history"])
    method = (
        "meanfield" if old["spread"] else "svi" if is_svi else "composite" if model["composite"] else "map"
    )
    rank, kinds = (
        values["centers"].shape[1],
        {name: model[name]["kind"] for name in ("sources", "mixture", *PAIRS)},
    )
    # The built-in components have gained these sites. At these values, their priors are what they were.
    added = {"loading_scale": np.zeros((rank, rank), values["centers"].dtype)}
    if "concentration_ratio" in values:
        added["concentration_scale"] = np.array(0.3, values["centers"].dtype)
    held = {*old["held"], *added} - {"noise_covariance"}
    scales = {name: model[name].get("scale") for name in PAIRS}
    by_cosine = ["similar"] * (kinds["similar"] == "Similar") + ["related"] * (
        model["related"].get("score") == "cosine"
    )
    estimate = {
        **{
            name: old[name]
            for name in ("means", "spans", "pairs", "clusters", "directions", "label_logits", "terms")
        },
        **{name: old[name] for name in ("history", "converged")},
        "model": model,
        "method": method,
        "unit": old["binding"]["unit"],
        "held": sorted(held),
        "defaults": [
            model["sources"].get("noise") or "correlated",
            values.pop("noise_covariance", None),
            1.0 * ("similar_deviation" in values) if scales["similar"] is None else scales["similar"],
            1.0 * ("related_deviation" in values) if scales["related"] is None else scales["related"],
            "similar_same" in values,
            "related_direct" in values,
        ],
        "values": values | added,
        "scored_by_cosine": by_cosine,
        "matching": _matching(old) if old["frozen"] is not None else None,
    }
    return estimate | _spread(old)


def _from_format_3(old: Packed) -> Packed:
    """The sparse prior of the clusters' sizes has gained two sites. They are held at their priors' means."""
    if "sparse" not in (old["model"]["mixture"].get("sizes"), *old["defaults"][6:]):
        return old
    dtype = old["values"]["centers"].dtype
    added = {"size_variation": np.array(0.8, dtype), "share_in_use": np.array(0.5, dtype)}

    def completed(state: Packed) -> Packed:
        return state | {"values": state["values"] | added, "held": sorted({*state["held"], *added})}

    return completed(old) | ({"variational": completed(old["variational"])} if "variational" in old else {})


def _spread(old: Packed) -> Packed:
    if old["spread"] is None:
        return {"evidence": None if old["evidence"] is None else old["evidence"]["posterior"][1]}
    evidence, concentration, scales, *more = old["spread"]  # format 1 had only these three
    correlations, extra = more[0] if more else {}, more[1] if len(more) > 1 else None
    scales = scales | {"centers": np.maximum(concentration, 1e-12) ** -0.5}
    return {"evidence": evidence, "scales": scales, "correlations": correlations, "extra_variance": extra}


def _matching(old: Packed) -> Packed:
    """The matcher's sites were among the model's, and stay there too. Format 1 kept no cases."""
    (centers, shares), evidence, clusters = old["frozen"], old["evidence"], old["clusters"]
    found = np.arange(len(shares)) >= clusters["num_anchored"]
    count = max(clusters["category"].max(), clusters["cluster_category"].max()) + 1
    new_share = (
        np.bincount(clusters["cluster_category"], shares * found, count)
        .clip(1e-4, 1 - 1e-4)
        .astype(shares.dtype)
    )
    of_model = ("embeddings", "centers", "sizes", "noise", "loadings/", "concentration", "cluster_", *PAIRS)
    values = {name: each for name, each in old["values"].items() if not name.startswith(of_model)}
    matching = {"centers": centers, "shares": shares, "values": values | {"new_share": new_share}}
    if evidence is None:
        codes, slots = np.zeros(0, np.int64), np.zeros((0, 1), np.int64)
        cases = {"codes": codes, "kind": codes, "clusters": slots, "valid": slots > 0}
        design = {"sampled": True, "powers": {}, "weights": [{}, {}, 1.0, False]}
        return matching | {"cases": cases, "design": design, "scores": None}
    cases = {name: each for name, each in evidence["cases"].items() if name != "optimism"}
    return matching | {
        "cases": cases | {"terms": evidence["case_terms"]},
        "design": evidence["design"],
        "scores": evidence["scores"],
    }
