"""`compare`: fit several models to the same training sets, and score them on the same withheld answers."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.data.withholding import Answers, withhold
from smile_pyro.errors import ConvergenceWarning, InputError, InputWarning
from smile_pyro.evaluation.predictions import Predictions, blocks_of, standard_errors
from smile_pyro.evaluation.scoring import simple_methods
from smile_pyro.fitting import fit
from smile_pyro.models import SmileModel
from smile_pyro.results.tables import check_count

__all__ = ["compare"]

_SCORES = ("ami", "top1", "ece", "sure_share", "sure_right", "similar_auc", "related_auc")
_DENSITIES = ("label_lpd", "similar_lpd", "related_lpd")


def compare(
    data: Dataset,
    models: Mapping[str, SmileModel | tuple[SmileModel, str | Callable[..., Any]]],
    *,
    answers: Answers | None = None,
    splits: int | None = None,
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
    splits : int, optional
        Average over this many splits, with seeds from `seed` up, and add the columns that tell models apart.
        With `answers` it can only be 1.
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

        With `splits`, also the mean log predictive densities ``label_lpd``, ``similar_lpd`` and
        ``related_lpd``; and for each score, ``SCORE_diff``, the paired difference from the first model, and
        ``SCORE_se``, the standard error of that difference. The simple methods have no standard error.
    """
    requests = _requests(data, models, answers, options)
    check_count("seed", seed, 0)
    check_count("splits", 1 if splits is None else splits)
    if answers is not None and splits not in (None, 1):
        raise InputError(f"answers are one split, but splits is {splits}. Give 1, or leave answers out.")
    truth = data.anchors if answers is None else answers.clusters["cluster"]
    blocks = blocks_of(data.codes, truth) if splits else []

    rows: dict[tuple[str, int], dict[Any, Any]] = {}
    without: list[dict[tuple[str, int], dict[str, float]]] = [{} for _ in blocks]
    for split in range(splits or 1):
        training, withheld = withhold(data, seed=seed + split) if answers is None else (data, answers)
        _check_answers(training, withheld)
        baselines = simple_methods(training, withheld).to_dict("index") if simple else {}
        if taken := [name for name in requests if name in baselines]:
            raise InputError(f"models[{taken[0]!r}] has the name of a simple method. Rename it.")
        for name, request in requests.items():
            try:
                predictions, run = _fit(training, withheld, seed=seed + split, **request)
                rows[name, split] = predictions.scores() | run
            except InputError as error:
                raise InputError(f"models[{name!r}]: {error}") from error
            for scores, block in zip(without, blocks, strict=True):
                scores[name, split] = predictions.scores(block)
        rows |= {(name, split): row for name, row in baselines.items()}
    return _summary(rows, without)


def _fit(data: Dataset, answers: Answers, **request: Any) -> tuple[Predictions, dict[str, Any]]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fit(data, **request)
    run = {"seconds": time.perf_counter() - start, "converged": result.converged}
    return Predictions.of(result, answers), run


def _summary(rows: dict[Any, Any], without: list[dict[Any, Any]]) -> pd.DataFrame:
    """Average the rows, by model and split. With the scores `without` each block, add the differences."""
    names = list(dict.fromkeys(name for name, _ in rows))

    def of(model: str, scores: dict[Any, Any]) -> pd.DataFrame:
        own = {split: row for (name, split), row in scores.items() if name == model}
        return pd.DataFrame(list(own.values()), list(own), dtype=float)

    table = pd.DataFrame([of(name, rows).mean() for name in names], pd.Index(names, name="model"))
    converged = (table["converged"] == 1).astype("boolean").mask(table["converged"].isna())
    scores = [each for each in (*_SCORES, *(_DENSITIES if without else ())) if each in table]
    table = table[[*scores, "seconds"]].assign(converged=converged)
    if not without:
        return table

    def paired(model: str, scores: dict[Any, Any]) -> pd.DataFrame:
        return of(model, scores) - of(names[0], scores)

    differences = pd.DataFrame([paired(name, rows).mean() for name in names], table.index)
    errors = [standard_errors(paired(name, rows), [paired(name, each) for each in without]) for name in names]
    parts = {"diff": differences, "se": pd.DataFrame(errors, table.index)}
    return table.assign(**{f"{each}_{part}": parts[part][each] for each in scores for part in parts})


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
