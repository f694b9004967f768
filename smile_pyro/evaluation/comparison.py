"""`compare`: fit several models to one training set, and score them on the same withheld answers."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers, withhold
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.evaluation.scoring import score, simple_methods
from smile_pyro.fitting import fit
from smile_pyro.models import SmileModel
from smile_pyro.results.tables import check_count

__all__ = ["compare"]

_COLUMNS = ("ami", "top1", "ece", "sure_share", "sure_right", "similar_auc", "related_auc", "seconds")


def compare(
    data: Dataset,
    models: Mapping[str, SmileModel | tuple[SmileModel, str | Callable[..., Any]]],
    *,
    answers: Answers | None = None,
    simple: bool = False,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Fit each model to the same training data, and score it on what was withheld.

    Parameters
    ----------
    data : Dataset
    models : dict
        By name, a `SmileModel`, or a pair of a model and its guide.
    answers : Answers, optional
        Truth that `data` does not hold. By default ``withhold(data, seed=seed)`` makes the split.
    simple : bool
        Add rows for the methods that need no model.
    seed : int
        Of the split and of each fit.
    **options
        Passed to every `fit`, such as ``guide``, ``max_rounds`` or ``progress``.

    Returns
    -------
    DataFrame
        A row per model: the scores of `evaluation.scoring.score`, the fit's ``seconds``, and ``converged``,
        which stands in for the fit's warning. A score that a row cannot have is missing.
    """
    requests = _requests(data, models, answers, options)
    check_count("seed", seed, 0)
    if answers is None:
        data, answers = withhold(data, seed=seed)
    _check_answers(data, answers)
    baselines = simple_methods(data, answers).to_dict("index") if simple else {}
    if taken := [name for name in requests if name in baselines]:
        raise InputError(f"models[{taken[0]!r}] has the name of a simple method. Rename it.")

    rows = {}
    for name, request in requests.items():
        start = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                result = fit(data, seed=seed, **request)
            seconds = time.perf_counter() - start
            rows[name] = score(result, answers) | {"seconds": seconds, "converged": result.converged}
        except InputError as error:
            raise InputError(f"models[{name!r}]: {error}") from error
    table = pd.DataFrame(list((rows | baselines).values()), pd.Index(list(rows | baselines), name="model"))
    columns = [column for column in _COLUMNS if column in table]
    return table[[*columns, "converged"]].astype({"converged": "boolean"})


def _requests(data: Any, models: Any, answers: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each model's arguments to `fit`, checked before the first one runs."""
    if not isinstance(data, Dataset):
        raise InputError(f"data must be a Dataset, not {type(data).__name__}.")
    if not isinstance(answers, Answers | None):
        raise InputError(
            f"answers must come from withhold or read_answers; it is a {type(answers).__name__}."
        )
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must be a dict of at least one model, such as {"default": SmileModel()}.')
    if "checkpoint" in options:
        raise InputError(
            "A checkpoint holds one fit, so compare takes none. Call fit and score for each model."
        )
    requests = {}
    for name, entry in models.items():
        paired = isinstance(entry, tuple) and len(entry) == 2
        request = {"model": entry[0], "guide": entry[1]} if paired else {"model": entry}
        if not isinstance(request["model"], SmileModel):
            raise InputError(f"models[{name!r}] must be a SmileModel or (model, guide); it is {entry!r}.")
        requests[name] = options | request
    return requests


def _check_answers(data: Dataset, answers: Answers) -> None:
    if len(seen := answers.clusters.index.intersection(data.anchors.index)):
        raise InputError(f"The answer {seen[0]!r} is an anchor of data. Pass the training part as data.")
    kinds = {name: getattr(answers, name)["label"].nunique() for name in ("similar", "related")}
    if answers.clusters.empty and 2 not in kinds.values():
        raise InputError("Nothing withheld can be scored. Give more anchors, or pairs with both labels.")
    for name in (name for name, count in kinds.items() if count == 1):
        warnings.warn(
            f"The withheld {name} pairs all have one label, so there is no {name}_auc. Add negatives with "
            "data.supervision.random_negatives.",
            InputWarning,
            stacklevel=3,
        )
