"""The paper's search over the rank and the weights, judged by validation AMI and AUC."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers
from smile_pyro.errors import InputError
from smile_pyro.evaluation.metrics import ami_by_category, auc
from smile_pyro.evaluation.tasks import run_tasks
from smile_pyro.fitting import fit
from smile_pyro.models import SmileModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Search", "search"]

_WEIGHTED = ("mixture", "similar", "related")
_SCORERS = {"similar": "similarity", "related": "relatedness"}


@dataclass(frozen=True, eq=False)
class Search:
    """The configurations that `search` tried.

    Attributes
    ----------
    table : DataFrame
        One row for each: ``rank``, the factor on each searched weight, the two criteria ``ami`` and ``auc``,
        the AUC of each kind of pair, and whether the fit ``converged``.
    models : tuple of SmileModel
        The model of each row, ready for `fit`.
    """

    table: pd.DataFrame
    models: tuple[SmileModel, ...]

    @property
    def front(self) -> pd.DataFrame:
        """The Pareto front, by rising AMI: the rows where one criterion can rise only if the other falls."""
        scores = self.table[["ami", "auc"]].to_numpy()
        beaten = [((scores >= row).all(axis=1) & (scores > row).any(axis=1)).any() for row in scores]
        return self.table[~np.array(beaten)].sort_values("ami", kind="stable")

    @property
    def best(self) -> SmileModel:
        """The model with the highest sum of the two criteria, which is always on the front."""
        return self.models[self._best_row]

    @property
    def _best_row(self) -> int:
        return int((self.table["ami"] + self.table["auc"]).idxmax())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every configuration by its two criteria, and label those on the front with their rows."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        front, best = self.front, self.table.loc[self._best_row]
        ax.plot(
            front["ami"], front["auc"], color="0.6", drawstyle="steps-pre", zorder=1, label="Pareto front"
        )
        for rank, rows in self.table.groupby("rank"):
            ax.scatter(rows["ami"], rows["auc"], label=f"rank {rank}")
        ax.scatter(best["ami"], best["auc"], s=160, facecolors="none", edgecolors="black", label="best sum")
        for place, rows in front.groupby(["ami", "auc"]):
            ax.annotate(", ".join(map(str, rows.index)), place, xytext=(7, 7), textcoords="offset points")
        ax.margins(0.12)
        ax.set(xlabel="Validation AMI", ylabel="Validation AUC")
        ax.legend()
        return ax


def search(
    data: Dataset,
    validation: Answers,
    model: SmileModel | None = None,
    *,
    ranks: Iterable[int] | None = None,
    factors: Mapping[str, Iterable[float]] | None = None,
    folder: str | os.PathLike[str] | None = None,
    num_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Search:
    """Fit every combination of a rank and of weights, and score each on validation answers.

    The criteria are the paper's: the mean over categories of the AMI of the validation codes, and the mean
    over similar and related pairs of the AUC.

    Parameters
    ----------
    data, validation
        The training part and the validation answers, as `split` or `withhold` gives them.
    model
        The settings that stay fixed. By default ``SmileModel()``.
    ranks
        By default, the rank that `model` gives or its fit chooses.
    factors
        For any of ``"mixture"``, ``"similar"`` and ``"related"``, what to multiply its weight by. The weight
        is the one that a fit of `model` uses at that rank, so 1 is always tried, and 0 switches a part off.
    folder, num_jobs, progress
        As in `run_tasks`. With a folder, the same call resumes, and a wider grid fits only what is new.
    **options
        For `fit`, such as ``seed`` or ``guide``.
    """
    model = SmileModel() if model is None else model
    _check_request(data, validation, model, options)
    levels = _levels(data, model, {} if factors is None else factors)
    tried = [model.rank] if ranks is None else _listed("ranks", ranks)
    starts = [model.replace(rank=rank) for rank in dict.fromkeys(tried)]

    def run(models: list[SmileModel]) -> list[dict[str, Any]]:
        tasks = [{"model": each} for each in models]
        judge = partial(_validate, data, validation, options)
        return run_tasks(judge, tasks, folder=folder, num_jobs=num_jobs, progress=progress)

    # The weights that the factors multiply depend on the data and the rank, so those fits come first.
    models, grid = [], []
    for start, outcome in zip(starts, first := run(starts), strict=True):
        for combination in list(itertools.product(*levels.values()))[1:]:
            grid.append(dict(zip(levels, combination, strict=True)))
            scaled = {name: outcome["weights"][name] * factor for name, factor in grid[-1].items()}
            models.append(start.replace(rank=outcome["rank"], weights={**start.weights, **scaled}))
    grid = [dict.fromkeys(levels, 1.0)] * len(starts) + grid
    rows = [
        {"rank": outcome["rank"], **setting, **outcome["scores"]}
        for setting, outcome in zip(grid, first + run(models), strict=True)
    ]
    return Search(pd.DataFrame(rows), (*starts, *models))


def _validate(
    data: Dataset, validation: Answers, options: dict[str, Any], model: SmileModel
) -> dict[str, Any]:
    result = fit(data, model, progress=False, **options)
    ami = ami_by_category(result.clusters, validation.clusters["cluster"], data.features["category"]).mean()
    areas = {
        f"{name}_auc": auc(getattr(result, _SCORERS[name])(pairs.drop(columns="label")), pairs["label"])
        for name, pairs in _scorable_pairs(validation).items()
    }
    scores = {"ami": ami, "auc": np.mean(list(areas.values())), **areas, "converged": result.converged}
    return {"rank": result.settings["rank"], "weights": result.settings["weights"], "scores": scores}


def _scorable_pairs(answers: Answers) -> dict[str, pd.DataFrame]:
    tables = {name: getattr(answers, name) for name in _SCORERS}
    return {name: pairs for name, pairs in tables.items() if len(pairs) and pairs["label"].nunique() == 2}


def _check_request(data: Any, validation: Any, model: Any, options: dict[str, Any]) -> None:
    if not (isinstance(data, Dataset) and isinstance(validation, Answers) and isinstance(model, SmileModel)):
        raise InputError(
            "search takes the training Dataset and the validation Answers that split() gives, and then a "
            f"SmileModel; it got {', '.join(type(each).__name__ for each in (data, validation, model))}."
        )
    if "checkpoint" in options:
        raise InputError("A checkpoint holds one fit, not a search. Pass folder= to make the search resume.")
    if validation.clusters.empty:
        raise InputError("validation has no clusters, so there is no AMI. Split a dataset that has anchors.")
    if not _scorable_pairs(validation):
        raise InputError(
            "validation has no similar or related pairs of both labels, so there is no AUC. Add negatives "
            "with random_negatives() before the split."
        )
    if len(seen := validation.clusters.index.intersection(data.anchors.index)):
        raise InputError(f"The validation code {seen[0]!r} is an anchor of data. Pass the training part.")
    if len(unknown := validation.clusters.index.difference(data.codes)):
        raise InputError(f"data lacks the validation code {unknown[0]!r}. Take both from the same split.")


def _levels(data: Dataset, model: SmileModel, factors: Any) -> dict[str, list[float]]:
    """The distinct factors of each weight, with 1 first."""
    if not isinstance(factors, Mapping) or not set(factors) <= set(_WEIGHTED):
        raise InputError(f"factors must be a dict with keys among {', '.join(_WEIGHTED)}; it is {factors!r}.")
    levels = {}
    for name in factors:
        values = _listed(f"factors[{name!r}]", factors[name])
        if not all(isinstance(value, Real) and 0 <= float(value) < math.inf for value in values):
            raise InputError(f"factors[{name!r}] must be finite and not negative; it is {values}.")
        if model.weights.get(name) == 0 or (name != "mixture" and getattr(data, name).empty):
            raise InputError(f"factors names {name!r}, which has no pairs or a weight of 0. Leave it out.")
        levels[name] = list(dict.fromkeys([1.0, *map(float, values)]))
    return levels


def _listed(argument: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise InputError(f"{argument} must be a list of one or more numbers; it is {values!r}.")
    return listed
