"""Predictive checks that can fail: statistics of the data, against their range over replicas from the fit."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.diagnostics.predictive import replicated_pairs
from smile_pyro.distributions import FactorLikelihood
from smile_pyro.distributions.conjugate import unit
from smile_pyro.errors import InputError
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.matching.probabilities import with_new_share
from smile_pyro.models.sites import Values
from smile_pyro.models.sources import source_sites
from smile_pyro.results import draws
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.result import Result
from smile_pyro.results.tables import to_numpy

__all__ = ["predictive_checks"]

REPLICAS = 39  # a 40th draw lies outside their range once in 20 times
_MOST_SYNONYMS, _LEAST_SYNONYMS = 1000, 5
_LEVELS, _COSINE_BINS = (0.1, 0.5, 0.9), 8
_SIZES = (0, 1, 2, 4, 8, 16, 32, 64, np.inf)

Rows = dict[str, tuple[float, np.ndarray]]  # by statistic, its observed value and its replicas


class NothingToCheck(InputError):
    """The data or the model lack what a check needs."""


def predictive_checks(result: Result) -> pd.DataFrame:
    """Run each check that the result allows. None needs withheld answers.

    Returns
    -------
    DataFrame
        By ``check`` and ``statistic``: the ``observed`` value; the ``lower`` and ``upper`` ends of its range
        over 39 replicas; and whether it ``fails``, as at most one in 20 does if the model is right.

        - ``cosines``: quantiles of the cosine between a source's rows for two anchors of one cluster.
        - ``directions``: the effective number of directions in which those rows differ. Isotropic noise
          has them differ in all directions alike.
        - ``sizes``: how many clusters hold so many unanchored codes.
        - ``similar_by_cosine``, ``related_by_cosine``: the share of positive pairs, by their codes' cosine.
    """
    if not isinstance(result, Result):
        raise InputError(f"result must come from fit, load or assign; it is a {type(result).__name__}.")
    tables, reasons = {}, []
    for name in CHECKS:
        try:
            tables[name] = run_check(result._estimate, name)
        except NothingToCheck as reason:
            reasons.append(str(reason))
    if not tables:
        raise InputError(" ".join(reasons))
    return pd.concat(tables, names=["check"])


def run_check(estimate: Estimate, name: str) -> pd.DataFrame:
    """One check's rows of `predictive_checks`."""
    with isolated(0), torch.no_grad():
        rows = CHECKS[name](estimate)
    table = pd.DataFrame(
        [(observed, replicas.min(), replicas.max()) for observed, replicas in rows.values()],
        pd.Index(list(rows), name="statistic"),
        ["observed", "lower", "upper"],
        dtype=float,
    )
    return table.assign(fails=~table["observed"].between(table["lower"] - 1e-6, table["upper"] + 1e-6))


def _within_clusters(statistics: Callable[[Tensor, Tensor], Values], estimate: Estimate) -> Rows:
    """Each replica draws the anchors' vectors afresh around their centres, and then their source rows."""
    anchor = estimate.prior.anchor
    order = anchor.argsort(stable=True)
    ends = torch.stack([order[:-1], order[1:]])
    ends = ends[:, (anchor[ends[0]] == anchor[ends[1]]) & (anchor[ends[0]] >= 0)]
    codes, ends = ends[:, draws.spread_sample(ends.shape[1], _MOST_SYNONYMS)].unique(return_inverse=True)
    found: dict[str, list[Tensor]] = {}
    for values in draws.draw_values(estimate, REPLICAS, codes[:0]) if len(codes) else ():
        for name, (held, both) in _fresh_rows(estimate, values, codes).items():
            first, second = ends[:, held[ends].all(0)]
            if len(first) >= _LEAST_SYNONYMS:
                for suffix, each in statistics(both[:, first], both[:, second]).items():
                    found.setdefault(name + suffix, []).append(each)
    if not found:
        raise NothingToCheck(
            f"Checks within clusters need {_LEAST_SYNONYMS} pairs of anchors that share a cluster, in a "
            "source that is observed as source/NAME."
        )
    return {name: (float(each[0][0]), to_numpy(torch.stack(each)[:, 1])) for name, each in found.items()}


def _cosines(first: Tensor, second: Tensor) -> Values:
    cosines = (unit(first) * unit(second)).sum(-1)
    return {f", {level:.0%}": cosines.quantile(level, -1) for level in _LEVELS}


def _directions(first: Tensor, second: Tensor) -> Values:
    """The participation ratio of the eigenvalues of the differences' scatter."""
    differences = first - second
    squares = (differences.mT @ differences).square().sum((-2, -1)).clamp(min=1e-30)
    return {"": differences.square().sum((-2, -1)).square() / squares}


def _fresh_rows(estimate: Estimate, values: Values, codes: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """By source, which of some anchors it holds, and their observed and replicated rows."""
    data, labels = estimate.data, estimate.prior.anchor[codes]
    # The paper's loss holds no concentration but that of the mixture's weight.
    fresh = as_joint(estimate.with_values(values), "map").mixture().given(labels).sample()
    moved = values | {"embeddings": values["embeddings"].index_copy(0, codes, fresh)}
    tables = {
        name: (torch.isin(codes, source.rows), fresh.new_zeros(2, len(codes), source.width))
        for name, source in data.sources.items()
    }
    seen: set[str] = set()
    for site, names, source in source_sites(data, draws.sites_at(estimate, moved, "sources")):
        density, kept = site["fn"], torch.isin(source.rows, codes)
        if isinstance(density, FactorLikelihood):
            parts = density.embeddings[kept], density.loadings, density.noise, density.degrees_of_freedom
            replica = FactorLikelihood(*parts).sample()
        else:
            replica = density.sample()[kept]
        both = torch.stack([site["value"][kept], replica]).split([data.sources[n].width for n in names], -1)
        for name, part in zip(names, both, strict=True):
            tables[name][1][:, torch.searchsorted(codes, source.rows[kept])] = part
        seen.update(names)
    return {name: each for name, each in tables.items() if name in seen}


def _sizes(estimate: Estimate) -> Rows:
    """The labels' posterior counts as observed. A replica draws the same codes' labels from the shares."""
    prior, (pattern, probabilities) = estimate.prior, estimate.membership
    if not len(codes := (prior.remainder == 1).nonzero()[:, 0]):
        raise NothingToCheck("The sizes check needs codes with no anchor and no prior.")
    counts = torch.bincount(prior.category[codes], minlength=prior.num_categories).tolist()
    category, rng, tallies = to_numpy(prior.cluster_category), np.random.default_rng(0), []
    for values in draws.draw_values(estimate, REPLICAS, codes[:0]):
        shares = to_numpy(_shares(estimate, values).double())
        replica = np.zeros(len(prior))
        for number in np.flatnonzero(counts):
            own = shares[category == number]
            replica[category == number] = rng.multinomial(counts[number], own / own.sum())
        labels = pattern.argmax(probabilities.log() - torch.empty_like(probabilities).exponential_().log())
        observed = to_numpy(torch.bincount(labels[codes], minlength=len(prior)))
        tallies.append([np.histogram(each, _SIZES)[0] for each in (observed, replica)])
    names = [
        f"{low}+" if high == np.inf else f"{low}" if high == low + 1 else f"{low} to {high - 1}"
        for low, high in pairwise(_SIZES)
    ]
    return {
        name: (np.median(observed), replicas)
        for name, (observed, replicas) in zip(names, np.transpose(tallies), strict=True)
        if observed.any() or replicas.any()
    }


def _shares(estimate: Estimate, values: Values) -> Tensor:
    """Each cluster's prior share. A matcher has its own for the anchored clusters and the others together."""
    shares = estimate.prior.shares_in(estimate.mixture(values).prior).values
    return (
        shares
        if estimate.matching is None
        else with_new_share(estimate.matching.model, estimate.prior, shares)
    )


def _by_cosine(component: str, estimate: Estimate) -> Rows:
    """Where the fit knows them, the cosines are of the sources' directions, which no pair has moved."""
    try:
        pairs, observed, _, replicas = replicated_pairs(estimate, component, REPLICAS)
    except InputError as error:
        raise NothingToCheck(str(error)) from error
    points = estimate.values["embeddings"] if estimate.directions is None else estimate.directions
    cosines = to_numpy(pairs.inner(points))
    return {
        f"{cosines[rows[0]]:.3f} to {cosines[rows[-1]]:.3f}": (
            observed[rows].mean(),
            replicas[:, rows].mean(1),
        )
        for rows in np.array_split(cosines.argsort(), min(_COSINE_BINS, len(cosines)))
    }


CHECKS: dict[str, Callable[[Estimate], Rows]] = {
    "cosines": partial(_within_clusters, _cosines),
    "directions": partial(_within_clusters, _directions),
    "sizes": _sizes,
    **{f"{name}_by_cosine": partial(_by_cosine, name) for name in draws.PAIR_COMPONENTS},
}
