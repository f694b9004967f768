"""Simulation-based calibration (Talts and others, 2018): does the posterior cover the model's own draws?"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from smile_pyro.data.dataset import Dataset
from smile_pyro.diagnostics.checks import source_sites
from smile_pyro.diagnostics.predictive import replicate_labels
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.fitting import fit
from smile_pyro.inference.estimate import Estimate, isolated
from smile_pyro.inference.guides import Guide
from smile_pyro.models.joint.bound import Values
from smile_pyro.models.joint.outcomes import REVIEW_SITES
from smile_pyro.models.model import LOSSES
from smile_pyro.results import draws as drawing
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count, to_numpy

__all__ = ["simulation_based_calibration"]

_NOT_SIMULATED = (*REVIEW_SITES, "similar_listing")  # which codes were reviewed, and which pairs listed
_COSINES = 10


def simulation_based_calibration(
    result: Result,
    replications: int = 20,
    *,
    from_prior: bool = False,
    draws: int = 99,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Draw studies from a result's model, fit each by mean-field, and rank the truth among the fit's draws.

    A study has the result's codes, anchors and listed pairs. Labels, vectors, source rows and the pairs'
    labels are drawn by the model's own components, so any variant can be checked.

    Parameters
    ----------
    replications : int
        Each costs a mean-field fit.
    from_prior : bool
        Draw the centres and the other sites from their priors, for which ranks are exactly uniform if the fit
        is exact. That needs priors that you believe. By default they come from the result's posterior, which
        checks the fit on studies like yours. Sites that the result held keep their values either way.
    draws : int
        From each fit's posterior.
    **options
        For `fit`.

    Returns
    -------
    DataFrame
        ``replication, statistic, truth, rank, covered``. The ``rank`` is between 0 and 1, and ``covered``
        says that it is between 0.05 and 0.95. The statistics are those that no rotation changes: each free
        scalar, the norm of each free array, and cosines between ten pairs of vectors and of anchored centres.
    """
    if not isinstance(result, Result) or result.settings.get("assigned"):
        raise InputError("result must come from fit, or from load on one.")
    if result.data.vocabulary is not None:
        raise InputError("The model does not generate names, so this takes a study with no vocabulary.")
    if taken := sorted(options.keys() & {"guide", "start", "checkpoint"}):
        raise InputError(f"Each replication is a fresh mean-field fit. Leave out {taken[0]}.")
    check_count("replications", replications)
    check_count("draws", draws, 2)
    seed, estimate, rows = drawing.check_seed(seed), result._estimate, []
    model = result.specification.replace(normalize=False, center=False)  # the drawn rows are final
    quiet = not options.pop("progress", True)
    for number in tqdm(range(replications), "replications", disable=quiet, delay=2.0):
        with isolated(seed + number), torch.no_grad():
            truth = _draw_truth(estimate, from_prior)
            data = _draw_study(estimate, truth)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", InputWarning)  # the result has had them
            refit = fit(data, model, guide="meanfield", seed=seed + number, progress=False, **options)
        with isolated(seed + number), torch.no_grad():
            rows += [(number, *row) for row in _ranks(refit._estimate, truth, draws)]
    table = pd.DataFrame(rows, columns=["replication", "statistic", "truth", "rank"])
    return table.assign(covered=table["rank"].between(0.05, 0.95))


def _draw_truth(estimate: Estimate, from_prior: bool) -> Values:
    values = dict(estimate.values)
    if from_prior:
        free = {name for name, site in estimate.free_sites(*LOSSES).items() if site["type"] == "sample"}
        free = (free | {"centers"}) - set(_NOT_SIMULATED)
        kept = {name: each for name, each in values.items() if name not in free}
        sites = replace(estimate, values=kept).sites(LOSSES)
        values |= {name: sites[name]["value"] for name in free}
    elif estimate.spread is not None:
        values |= {name: each[0] for name, each in Guide(estimate).draw_shared(1).items()}
    mixture = replace(estimate, values=values).mixture()
    concentration = mixture.concentration
    if estimate.model.composite and not from_prior:
        values["concentration"] = concentration = concentration.new_tensor(
            estimate.model.weighted_concentration
        )
    labels = SparseCategorical(mixture.prior.pattern, mixture.prior.probabilities.log()).sample()
    around = VonMisesFisher(mixture.centers[labels], concentration.expand(len(mixture.centers))[labels])
    return values | {"labels": labels, "embeddings": around.sample()}


def _draw_study(estimate: Estimate, truth: Values) -> Dataset:
    data, sites = estimate.model.data, drawing.sites_at(estimate, truth, *LOSSES)
    codes, parts = data.dataset.codes, {name: [] for name in data.sources}  # type: ignore[var-annotated]
    for site, names, source in source_sites(estimate, sites):
        drawn = site["fn"].sample().split([data.sources[name].width for name in names], -1)
        for name, part in zip(names, drawn, strict=True):
            parts[name].append(pd.DataFrame(to_numpy(part), codes[to_numpy(source.rows)]))
    if missing := [name for name in parts if not parts[name]]:
        raise InputError(f"To be simulated, the sources component must observe the site source/{missing[0]}.")
    tables: dict[str, pd.DataFrame | None] = dict.fromkeys(drawing.PAIR_COMPONENTS)
    for name in (name for name in tables if name in estimate.model.active):
        pairs = getattr(data, name)
        if (labelled := drawing.pair_site(sites, name, pairs)) is None:
            raise InputError(f"To be simulated, the {name} component must observe one label for each pair.")
        table = pd.DataFrame({"code1": codes[to_numpy(pairs.first)], "code2": codes[to_numpy(pairs.second)]})
        table["label"] = to_numpy(replicate_labels(estimate, name, labelled, truth)).astype(int)
        named = "relation" in getattr(data.dataset, name)
        tables[name] = table.assign(relation=pairs.relations[to_numpy(pairs.relation)]) if named else table
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return data.dataset.replace(sources={name: pd.concat(each) for name, each in parts.items()}, **tables)


def _ranks(refit: Estimate, truth: Values, count: int) -> list[tuple[str, float, float]]:
    assert refit.spread is not None
    free = [name for name in refit.free_sites(*LOSSES) if name in refit.spread.scales.keys() & truth.keys()]
    codes, centers = (
        refit.prior.anchor.new_tensor(drawing.spread_sample(size, 2 * min(_COSINES, size // 2)))
        for size in (len(refit.prior.anchor), refit.prior.num_anchored)
    )

    def statistics(values: Values) -> Values:
        found = {
            name if values[name].numel() == 1 else f"norm of {name}": _summary(values[name])
            for name in free
            if name not in _NOT_SIMULATED
        }
        for name, site, rows in (("vectors", "embeddings", codes), ("centres", "centers", centers)):
            first, second = values[site][rows].unflatten(0, (2, len(rows) // 2))
            found[f"cosines of {name}"] = (first * second).sum(1)
        return found

    true, drawn = statistics(truth), list(map(statistics, drawing.draw_values(refit, count, codes)))
    rows = []
    for name, values in true.items():
        below = (torch.stack([each[name] for each in drawn]) < values).sum(0)
        ranks = to_numpy((below + torch.rand_like(values)) / (count + 1))
        rows += [(name, float(value), float(rank)) for value, rank in np.c_[to_numpy(values), ranks]]
    return rows


def _summary(value: Tensor) -> Tensor:
    return (value if value.numel() == 1 else value.norm()).reshape(1)
