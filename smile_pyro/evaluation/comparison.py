"""`compare`: fit several models to the same training sets, and score them on the same withheld answers."""

import time
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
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
_DENSITIES = tuple(
    f"{name}_lpd" for name in ("label", "known", "new", "source", "similar", "related", "total")
)


def compare(
    data: Dataset,
    models: Mapping[str, SmileModel | tuple[SmileModel, str | Callable[..., Any]]],
    *,
    answers: Answers | None = None,
    splits: int | None = None,
    simple: bool = False,
    seed: int = 0,
    cluster_share: float = 0.2,
    code_share: float = 0.25,
    pair_share: float = 0.2,
    row_share: float = 0.15,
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
    cluster_share, code_share, pair_share : float
        What `withhold` hides. With ``cluster_share=0`` every withheld code has an anchored cluster.
    row_share : float
        With `splits` and no `answers`, the chance that a remaining anchor is left out of the fit altogether,
        so that its source rows can be scored. Each cluster keeps an anchor.
    **options
        Passed to every `fit`, such as ``guide``, ``max_rounds`` or ``progress``.

    Returns
    -------
    DataFrame
        A row per model: the scores of `evaluation.scoring.score`, the fit's ``seconds``, and ``converged``,
        which stands in for the fit's warning. A score that a row cannot have is missing.

        With `splits`, also mean log predictive densities: ``label_lpd`` of the withheld labels, and apart
        ``known_lpd`` and ``new_lpd`` for codes whose cluster kept an anchor or did not; ``source_lpd`` of the
        rows; ``similar_lpd`` and ``related_lpd``; and ``total_lpd`` of all these but the new clusters'
        labels. Rows are scored as each model reads them, so compare those only at one setting of `normalize`.

        Each score then has ``SCORE_diff``, the paired difference from the first model, and ``SCORE_se``, the
        standard error of that difference. ``rank`` orders the models by ``total_lpd``, best first.
    """
    requests = _requests(data, models, answers, options)
    check_count("seed", seed, 0)
    check_count("splits", 1 if splits is None else splits)
    if answers is not None and splits not in (None, 1):
        raise InputError(f"answers are one split, but splits is {splits}. Give 1, or leave answers out.")
    if not isinstance(row_share, Real) or not 0 <= row_share < 1:
        raise InputError(f"row_share must be at least 0 and below 1; it is {row_share!r}.")
    shares = {"cluster_share": cluster_share, "code_share": code_share, "pair_share": pair_share}
    row_share = row_share if splits and answers is None and data.vocabulary is None else 0
    truth = data.anchors if answers is None else answers.clusters["cluster"]
    blocks = blocks_of(data.codes, truth) if splits else []

    rows: dict[tuple[str, int], dict[Any, Any]] = {}
    without: list[dict[tuple[str, int], dict[str, float]]] = [{} for _ in blocks]
    for split in range(splits or 1):
        training, withheld = (
            withhold(data, **shares, seed=seed + split) if answers is None else (data, answers)
        )
        training, withheld, unseen = _without_some_anchors(training, withheld, row_share, seed + split)
        _check_answers(training, withheld)
        baselines = simple_methods(training, withheld).to_dict("index") if simple else {}
        if taken := [name for name in requests if name in baselines]:
            raise InputError(f"models[{taken[0]!r}] has the name of a simple method. Rename it.")
        for name, request in requests.items():
            try:
                predictions, run = _fit(training, withheld, unseen, seed=seed + split, **request)
                rows[name, split] = predictions.scores() | run
            except InputError as error:
                raise InputError(f"models[{name!r}]: {error}") from error
            for scores, block in zip(without, blocks, strict=True):
                scores[name, split] = predictions.scores(block)
        rows |= {(name, split): row for name, row in baselines.items()}
    return _summary(rows, without)


def _without_some_anchors(
    data: Dataset, answers: Answers, share: float, seed: int
) -> tuple[Dataset, Answers, Dataset | None]:
    """The data and the answers without some anchors, and those anchors with their rows and features."""
    draw = pd.Series(np.random.default_rng([seed, 1]).random(len(data.anchors)), data.anchors.index)
    gone = draw.index[(draw < share) & (draw < draw.groupby(data.anchors).transform("max"))]
    if gone.empty:
        return data, answers, None
    kept = data.codes.difference(gone, sort=False)
    pairs = {
        name: table[table["code1"].isin(kept) & table["code2"].isin(kept)]
        for name, table in (("similar", answers.similar), ("related", answers.related))
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # about the few unseen codes as a study of their own
        unseen = data.subset(gone).replace(similar=None, related=None, candidates=None)
    return data.subset(kept), Answers(answers.clusters, **pairs), unseen


def _fit(
    data: Dataset, answers: Answers, unseen: Dataset | None, **request: Any
) -> tuple[Predictions, dict[str, Any]]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fit(data, **request)
    run = {"seconds": time.perf_counter() - start, "converged": result.converged}
    return Predictions.of(result, answers, unseen), run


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
    table = table.assign(**{f"{each}_{part}": parts[part][each] for each in scores for part in parts})
    if "total_lpd" not in scores:
        return table
    return table.assign(rank=table["total_lpd"].rank(method="first", ascending=False).astype("Int64"))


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
