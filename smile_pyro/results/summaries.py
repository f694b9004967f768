"""The fitted parameters, the four losses, and what each source contributed."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from smile_pyro.distributions import FactorLikelihood, shards
from smile_pyro.inference.handlers import CompositeLoss
from smile_pyro.inference.start.spectral import residual_variances
from smile_pyro.models.model import LOSSES
from smile_pyro.models.sites import Site, component_of, is_likelihood
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import to_numpy


def settings(estimate: Estimate) -> dict[str, Any]:
    """Every setting of the model, with each component's weight and the sites that were held."""
    model = estimate.specification
    weights = dict.fromkeys([*estimate.components, *["neighbors"] * bool(model.matcher)], 1.0)
    estimated = ["noise_covariance"] * (estimate.data.defaults.noise == "correlated")
    return model.describe() | {
        "weights": weights | dict(model.weights),
        "held": sorted([*estimate.held, *estimated]),
    }


def parameters(estimate: Estimate) -> dict[str, Any]:
    """The values of the sites as NumPy. Sites named ``group/name`` are gathered in a dict."""
    values, data = estimate.values | estimate.matcher_values, estimate.data
    values["concentration"] = values.pop("cluster_concentration")
    deviations = [values.get(f"noise/{name}") for name in data.spans]
    if all(each is not None and not each.dim() for each in deviations):
        values["noise_covariance"] = data.isotropic(each**2 for each in deviations)  # type: ignore[operator]
    elif "noise" not in values and data.defaults.noise_covariance is not None:
        values["noise_covariance"] = data.defaults.noise_covariance
    gathered: dict[str, Any] = {}
    for name, value in values.items():
        group, _, member = name.partition("/")
        if member and group not in values:
            gathered.setdefault(group, {})[member] = to_numpy(value)[()]
        elif name not in ("embeddings", "centers"):
            gathered[name] = to_numpy(value)[()]
    return gathered


def _likelihoods(estimate: Estimate, *components: str) -> list[Site]:
    sites = estimate.trace(components=components).values()
    return [site for site in sites if is_likelihood(site) and component_of(site) in components]


def losses(estimate: Estimate) -> dict[str, float]:
    """Minus the mean log-likelihood per source row, code or pair; for a composite, the paper's losses."""
    data, is_composite = estimate.data, estimate.method == "composite"
    rows = sum(each.count for each in data.sources.values())
    counts = dict(zip(LOSSES, (rows, data.num_codes, data.similar.count, data.related.count), strict=True))
    # Pairs of weight 0 are left at even odds.
    totals = {
        name: math.log(2) if counts[name] and name not in estimate.components else 0.0 for name in LOSSES
    }
    for site in _likelihoods(estimate if is_composite else replace(estimate, method="svi"), *LOSSES):
        name, density = component_of(site), site["fn"]
        terms = -density.log_prob(site["value"])
        if is_composite and isinstance(density, FactorLikelihood) and density.degrees_of_freedom is None:
            terms = density.squared_distance(site["value"]) / 2
        divisor = CompositeLoss(data, estimate.unit).divisor(site) if is_composite else counts[name]
        totals[name] += float(terms.sum(dtype=torch.float64) / divisor) / (
            shards.size() if name == "mixture" else 1
        )
    return {name: sum(shards.gather(total)) for name, total in totals.items()}


def contributions(estimate: Estimate) -> pd.DataFrame:
    """By source: its codes, its width, its share of the evidence, and how much of it the space explains.

    The evidence is how much likelier the source's rows are at the fitted vectors than at their opposites.
    """
    data, vectors = estimate.data, estimate.values["embeddings"]
    opposite = replace(estimate, values=estimate.values | {"embeddings": -vectors})
    evidence: dict[str, float] = {}
    for site, other in zip(_likelihoods(estimate, "sources"), _likelihoods(opposite, "sources"), strict=True):
        density, rows, label = site["fn"], site["value"], site["name"].partition("/")[2] or site["name"]
        names = (
            (label,)
            if label in data.sources
            else next((n for n in data.stacks() if "+".join(n) == label), ())
        )
        parts = [(density.log_prob(rows) - other["fn"].log_prob(rows)).sum()]
        if len(names) > 1 and isinstance(density, FactorLikelihood):
            weighted = torch.cholesky_solve(density.loadings, density.noise)
            columns = 2 * (weighted * (rows.T @ density.embeddings)).sum(1)
            parts = [part.sum() for part in columns.split([data.sources[name].width for name in names])]
        for name, part in zip(names, parts, strict=False):
            evidence[name] = evidence.get(name, 0.0) + float(part)
    evidence = {name: max(sum(shards.gather(evidence[name])), 0.0) for name in sorted(evidence)}

    table = pd.DataFrame(index=pd.Index(list(data.sources), name="source"))
    table["codes"] = [source.count for source in data.sources.values()]
    table["width"] = [source.width for source in data.sources.values()]
    table["share"] = pd.Series(evidence, dtype=float) / (sum(evidence.values()) or 1.0)
    scales = torch.stack([source.scale for source in data.sources.values()])
    table["explained"] = to_numpy(1 - residual_variances(data, vectors)[1] / scales.square()).astype(float)
    return table
