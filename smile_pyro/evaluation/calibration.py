"""Simulation-based calibration (Talts and others, 2018): does the posterior cover the model's own draws?"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.evaluation.drawing import as_dataset, draw
from smile_pyro.fitting import fit
from smile_pyro.inference.guides import draw_shared
from smile_pyro.inference.handlers import isolated
from smile_pyro.inference.posterior import as_joint
from smile_pyro.models.sites import Values
from smile_pyro.results import draws as drawing
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count, to_numpy

__all__ = ["simulation_based_calibration"]

_NOT_SIMULATED = ("similar_listing",)  # the study keeps its list of pairs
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
    """Draw studies from a result's model, fit each, and rank the truth among the fit's draws.

    A study has the result's codes, anchors and listed pairs. Labels, vectors, source rows and the pairs'
    labels are drawn by the model's own components, so any variant can be checked.

    Parameters
    ----------
    replications : int
        Each costs a fit.
    from_prior : bool
        Draw the centres and the other sites from their priors, for which ranks are exactly uniform if the fit
        is exact. That needs priors that you believe. By default they come from the result's posterior, which
        checks the fit on studies like yours. Sites that the result held keep their values either way.
    draws : int
        From each fit's posterior.
    **options
        For `fit`. The `guide` is "meanfield" or, if you say so, "mcmc".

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
    if (guide := options.pop("guide", "meanfield")) not in ("meanfield", "mcmc"):
        raise InputError(f'{guide!r} gives no posterior to check. Leave out guide, or pass guide="mcmc".')
    if taken := sorted(options.keys() & {"start", "checkpoint"}):
        raise InputError(f"Each replication is a fresh fit. Leave out {taken[0]}.")
    check_count("replications", replications)
    check_count("draws", draws, 2)
    seed, estimate, rows = drawing.check_seed(seed), result._estimate, []
    model = result.specification.replace(normalize=False, center=False)  # the drawn rows are final
    quiet = not options.pop("progress", True)
    for number in tqdm(range(replications), "replications", disable=quiet, delay=2.0):
        with isolated(seed + number), torch.no_grad():
            truth, data = _draw_truth(estimate, from_prior)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", InputWarning)  # the result has had them
            refit = fit(data, model, guide=guide, seed=seed + number, progress=False, **options)
        with isolated(seed + number), torch.no_grad():
            rows += [(number, *row) for row in _ranks(refit._estimate, truth, draws)]
    table = pd.DataFrame(rows, columns=["replication", "statistic", "truth", "rank"])
    return table.assign(covered=table["rank"].between(0.05, 0.95))


def _draw_truth(estimate: Estimate, from_prior: bool) -> tuple[Values, Dataset]:
    """Values of the sites, and a study drawn at them."""
    estimate = as_joint(estimate, estimate.method if estimate.has_spread else "map")
    sites = {name: site for name, site in estimate.free_sites().items() if site["type"] == "sample"}
    values = {name: each for name, each in estimate.values.items() if name != "embeddings"}
    if from_prior:
        values = {name: each for name, each in values.items() if name not in sites or name in _NOT_SIMULATED}
    elif estimate.has_spread:
        values |= {name: each[0] for name, each in draw_shared(estimate, sites, 1).items()}
    drawn = draw(estimate.specification, estimate.data, values)
    return values | {name: site["value"] for name, site in drawn.items()}, as_dataset(estimate.data, drawn)


def _ranks(refit: Estimate, truth: Values, count: int) -> list[tuple[str, float, float]]:
    # The scale of the loadings' prior is not drawn with them, so its rank would not be uniform.
    free = [
        name
        for name in refit.free_sites()
        if name in refit.scales.keys() & truth.keys() - {"centers", "loading_scale"}
    ]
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
