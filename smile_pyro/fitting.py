"""`fit`: check the request, choose the settings, and run rounds until they converge."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import ConvergenceWarning, InputError
from smile_pyro.inference.estimate import Estimate, isolated
from smile_pyro.inference.labels.updates import freeze
from smile_pyro.inference.meanfield import meanfield_round, with_spread
from smile_pyro.inference.rounds import read_labels
from smile_pyro.inference.start.continuation import can_continue, continued, decided
from smile_pyro.inference.start.earlier import reopened
from smile_pyro.inference.start.estimate import first_estimate
from smile_pyro.inference.start.memory import check_memory
from smile_pyro.inference.start.routes import route_of
from smile_pyro.inference.stock.custom_guide import takes_model
from smile_pyro.inference.stock.svi import fit_guide
from smile_pyro.models import SmileModel
from smile_pyro.results.checkpoint import Checkpoint
from smile_pyro.results.result import Result

__all__ = ["fit"]

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_CONTINUED = "decided_at_full_fit"  # a setting of a fit that continued an earlier one
_PROGRESS_DELAY = 2.0  # seconds before a bar appears


def fit(
    data: Dataset,
    model: SmileModel | None = None,
    *,
    guide: str | Callable[..., Any] = "map",
    seed: int = 0,
    progress: bool = True,
    max_rounds: int = 100,
    tolerance: float = 1e-3,
    device: str | torch.device = "cpu",
    dtype: str | torch.dtype = "float32",
    checkpoint: str | os.PathLike[str] | None = None,
    start: Result | None = None,
) -> Result:
    """Learn one space on the sphere, and synonym clusters, for the codes of a dataset.

    Parameters
    ----------
    data : Dataset
    model : SmileModel, optional
        By default ``SmileModel()``. Settings that it leaves open are chosen from `data`.
    guide : {"map", "meanfield"} or callable
        A point estimate; a posterior that starts from it; or a Pyro guide of your own, which SVI trains.
    seed : int
        One seed gives one result, for a given machine and number of threads.
    progress : bool
        Show a progress bar once a fit has run for two seconds.
    max_rounds : int
        The most rounds of each stage: the point estimate, and the posterior.
    tolerance : float
        A point estimate has converged when a round gains less than this, in nats per code and dimension.
        One above the default also makes the start rougher, and quicker.
    device, dtype
        Where to compute, and whether in float32 or float64.
    checkpoint : path, optional
        Keeps the state of the fit in this file. The same call again resumes from it, to the same result.
    start : Result, optional
        An earlier fit of the study, such as before a review. Its settings stand in for open ones, and its
        values are the first guesses. With no `model`, its model is used too. If little has changed, its space
        and its found clusters are kept; otherwise both are found afresh.
        It has seen its anchors and pairs, so do not withhold those to score this fit.

    Warns
    -----
    ConvergenceWarning
        If a stage used up `max_rounds`. ``result.converged`` is then false.
    """
    if start is not None and (not isinstance(start, Result) or start.settings.get("assigned")):
        raise InputError("start must be a result of fit, or of load on one.")
    if model is None:
        model = SmileModel() if start is None else reopened(start._estimate)
    _check_request(data, model, guide, seed, max_rounds, tolerance)
    like, seed = _prototype(device, dtype), int(seed)
    data.check_linked()
    check_memory(data, model.rank, like)
    options = {
        "guide": guide if isinstance(guide, str) else "custom",
        "seed": seed,
        "max_rounds": int(max_rounds),
        "tolerance": float(tolerance),
        "device": str(like.device),
        "dtype": str(like.dtype).removeprefix("torch."),
    }
    earlier = None if start is None else start._estimate
    origin = {} if start is None else {"start": start.centers.to_numpy()}
    saved = Checkpoint(checkpoint, data, model, options | origin)
    if start is not None:
        at_full_fit = start.settings.get(_CONTINUED, decided(start.data))
        if can_continue(start._estimate, data, model, like, at_full_fit):
            options[_CONTINUED] = at_full_fit

    with tqdm(unit=" rounds", disable=not progress, delay=_PROGRESS_DELAY, miniters=0) as bar:

        def run(stage: str, step: Callable[[Estimate, float], Estimate], estimate: Estimate) -> Estimate:
            bar.set_description_str(stage, refresh=False)
            while not estimate.converged and estimate.rounds(stage) < max_rounds:
                with isolated(seed + 1 + len(estimate.history)):
                    estimate = step(estimate, tolerance)
                saved.keep(estimate)
                bar.set_postfix(objective=estimate.history[-1]["objective"], refresh=False)
                bar.update()
            return estimate

        estimate = saved.resume(like)
        if estimate is None:
            with isolated(seed):
                if earlier is not None and _CONTINUED in options:
                    estimate = continued(earlier, data, model, seed, tolerance)
                else:
                    watcher = _Watcher(bar, saved)
                    estimate = first_estimate(data, model, like, seed, tolerance, watcher, earlier)
            saved.keep(estimate)
        if estimate.spread is None:
            estimate = run("map", route_of(estimate.model.specification).round, estimate)
            with isolated(seed):
                estimate = replace(
                    read_labels(estimate), converged=estimate.converged and guide != "meanfield"
                )
        if guide == "meanfield":
            estimate = run("meanfield", meanfield_round, estimate)
            with isolated(seed):
                estimate = with_spread(estimate, max_rounds, tolerance)

    trained = None
    if not isinstance(guide, str):
        estimate, trained = fit_guide(estimate, guide, seed, max_rounds, tolerance, progress)
    if not estimate.converged:
        warnings.warn(
            f"The fit did not converge in {max_rounds} rounds. See result.history, and raise max_rounds.",
            ConvergenceWarning,
            stacklevel=2,
        )
    with isolated(seed):
        return Result(freeze(estimate).finished(), options, guide=trained)


class _Watcher:
    """Shows the steps of the start on the progress bar, and keeps its settings in the checkpoint."""

    def __init__(self, bar: tqdm, saved: Checkpoint) -> None:
        self.bar, self.settings = bar, saved.settings

    def step(self, name: str) -> None:
        self.bar.set_description_str(name, refresh=False)
        self.bar.update(0)


def _check_request(data: Any, model: Any, guide: Any, seed: Any, max_rounds: Any, tolerance: Any) -> None:
    if not isinstance(data, Dataset):
        raise InputError(
            f"data must be a Dataset, not {type(data).__name__}. Build one with Dataset(sources={{...}}) or "
            "read_study(folder)."
        )
    if not isinstance(model, SmileModel):
        raise InputError(f"model must be SmileModel(...) or SmileModel.paper(...); it is {model!r}.")
    if not callable(guide) and guide not in ("map", "meanfield"):
        raise InputError(f'guide must be "map", "meanfield" or a Pyro guide; it is {guide!r}.')
    if callable(guide):
        takes_model(guide)  # refuses an unusable one before the point estimate is spent
    if guide == "meanfield" and model.weights.get("mixture") == 0:
        raise InputError('guide="meanfield" is a posterior over clusters. Give the mixture a weight above 0.')
    for name, value, least in (("seed", seed, 0), ("max_rounds", max_rounds, 1)):
        if not isinstance(value, Integral) or not least <= int(value) < 2**62:
            raise InputError(f"{name} must be a whole number of at least {least}; it is {value!r}.")
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise InputError(f"tolerance must be a finite number of 0 or more; it is {tolerance!r}.")


def _prototype(device: Any, dtype: Any) -> torch.Tensor:
    """An empty tensor that carries the device and the dtype."""
    name = np.dtype(dtype).name if isinstance(dtype, type) else str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise InputError(f'dtype must be "float32" or "float64"; it is {dtype!r}.')
    try:
        like = torch.zeros(1, dtype=_DTYPES[name], device=device)
        like.double().item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f'device {device!r} cannot be used here ({error}). Try "cpu".') from error
    return like[:0]
