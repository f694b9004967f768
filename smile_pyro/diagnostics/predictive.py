"""Predictive checks: a statistic of the data, beside the same statistic of data drawn from the fit."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.distributions import FactorLikelihood
from smile_pyro.errors import InputError
from smile_pyro.inference.handlers import isolated
from smile_pyro.models import Pairs
from smile_pyro.models.sites import Site, component_of, is_likelihood
from smile_pyro.results import draws
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import to_numpy

MOST_CODES = 2000
MOST_PAIRS = 20_000
_ROW_REPLICAS = 8
_PAIR_REPLICAS = 60
_BINS = 12


def _some_rows(estimate: Estimate) -> Tensor:
    return estimate.prior.anchor.new_tensor(draws.spread_sample(estimate.data.num_codes, MOST_CODES))


def source_surprise(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log density of observed and of replicated source rows, standardised by the replicas'."""
    everything = torch.arange(estimate.data.num_codes).to(estimate.prior.anchor)
    share = min(1.0, MOST_CODES / len(everything))
    densities: dict[str, list[Tensor]] = {}
    with isolated(0), torch.no_grad():
        for values in draws.draw_values(estimate, _ROW_REPLICAS, everything):
            for name, site in draws.sites_at(estimate, values, "sources").items():
                if component_of(site) == "sources" and is_likelihood(site) and site["value"].numel():
                    densities.setdefault(name, []).append(_row_densities(site, share))
    standardised = []
    for parts in densities.values():
        surprise = -torch.cat(parts, 1).double()
        standardised.append((surprise - surprise[1].mean()) / surprise[1].std())
    if not standardised:
        raise InputError("The sources component observes no site that can be drawn from, so it has no check.")
    observed, replicated = to_numpy(torch.cat(standardised, 1))
    return observed, replicated


def _row_densities(site: Site, share: float) -> Tensor:
    density, rows = site["fn"], site["value"]
    if isinstance(density, FactorLikelihood):
        kept = draws.spread_sample(len(rows), max(1, round(share * len(rows))))
        vectors, rows = density.embeddings[kept], rows[kept]
        density = FactorLikelihood(vectors, density.loadings, density.noise, density.degrees_of_freedom)
    return torch.stack([density.log_prob(rows).flatten(), density.log_prob(density.sample()).flatten()])


def center_angles(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The angles, in degrees, of the codes' vectors and of replicated vectors from their centres."""
    rows, cosines = _some_rows(estimate), []
    with isolated(0), torch.no_grad():
        for values in draws.draw_values(estimate, _ROW_REPLICAS, rows):
            around = estimate.mixture(values).given(values.get("labels", estimate.likeliest)[rows])
            cosines.append((torch.stack([values["embeddings"][rows], around.sample()]) * around.loc).sum(-1))
    observed, replicated = to_numpy(torch.cat(cosines, 1).clamp(-1, 1).acos().rad2deg())
    return observed, replicated


def replicated_pairs(
    estimate: Estimate, component: str, count: int
) -> tuple[Pairs, np.ndarray, np.ndarray, np.ndarray]:
    """Some of the pairs, their labels, their mean predictions, and `count` replicas of the labels."""
    if component not in estimate.components:
        raise InputError(f"This result was not fitted to {component} pairs, so there are none to check.")
    pairs = draws.some_pairs(getattr(estimate.data, component), MOST_PAIRS)
    estimate, means, replicas = draws.with_pairs(estimate, {component: pairs}), [], []
    with isolated(0), torch.no_grad():
        for values in draws.draw_values(estimate, count, draws.ends_of(pairs)):
            site = draws.pair_site(draws.sites_at(estimate, values, component), component, pairs)
            if site is None:
                raise InputError(f"The {component} component observes no site with one label per pair.")
            means.append(to_numpy(site["fn"].mean))
            replicas.append(to_numpy(site["fn"].sample()))
            observed = to_numpy(site["value"])
    return pairs, observed, np.mean(means, 0), np.array(replicas)


def pair_rates(estimate: Estimate, component: str) -> pd.DataFrame:
    """Pairs in bins of their ``predicted`` label: the ``observed`` mean, and the replicas' 90% band."""
    _, observed, predicted, replicas = replicated_pairs(estimate, component, _PAIR_REPLICAS)
    bins = (predicted * _BINS).astype(int).clip(0, _BINS - 1)
    table = pd.DataFrame({"predicted": predicted, "observed": observed}).groupby(bins).mean()
    replicated = pd.DataFrame(replicas.T).groupby(bins).mean()
    return table.assign(lower=replicated.quantile(0.05, axis=1), upper=replicated.quantile(0.95, axis=1))
