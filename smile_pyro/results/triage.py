"""Which mappings to accept and which to review."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smile_pyro.data.checks.tables import Verbatim, clean_table
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import examples, warn
from smile_pyro.results import tables
from smile_pyro.results.estimate import Estimate

OVERCONFIDENT = (
    "The probabilities of an uncalibrated point estimate are overconfident on real data. For ones to act on, "
    'fit SmileModel() with its defaults, or at least with guide="meanfield".'
)
FIRST_DAY = (
    "No reviewed code has taught this fit yet, so its probabilities rest on a prior from other studies. "
    "Review some codes, and fit again."
)


def rests_on_prior(estimate: Estimate) -> bool:
    """Whether a study with a vocabulary has no outcome to learn from."""
    matching = estimate.matching
    return (
        estimate.prior.concepts is not None and matching is not None and not len(matching.model.cases.decided)
    )


def is_overconfident(estimate: Estimate) -> bool:
    """Whether the label probabilities are those of a point estimate that no held-out anchor has checked."""
    model = estimate.specification
    checked = model.matcher or (
        model.calibration and (model.learn_loadings or "power/sources" in estimate.values)
    )
    return estimate.method in ("map", "composite") and not checked


def judged_mappings(estimate: Estimate, truth: Any = None) -> pd.DataFrame:
    """Each unanchored code's ``probability`` and, for the codes of `truth`, whether its mapping is ``right``.

    `truth` is a Series or a table of ``code, cluster``, a path, or holds one as ``clusters``.
    """
    mapping = tables.mapping(estimate, 0)
    if mapping.empty or not estimate.prior.num_anchored:
        raise InputError(
            "This result has no mappings to judge: that takes both anchored clusters and unanchored codes."
        )
    if truth is None:
        return mapping[["probability"]]
    if not isinstance(truth, pd.Series | pd.DataFrame):
        truth = getattr(truth, "clusters", truth)
        truth = truth.drop(columns="kind", errors="ignore") if isinstance(truth, pd.DataFrame) else truth
    notes: list[str] = []
    try:
        known = clean_table("anchors", Verbatim(truth), estimate.data.dataset.codes, notes).set_index("code")
    except InputError as error:
        raise InputError(str(error).replace("anchors", "truth", 1)) from None
    notes = [note.replace("anchors", "truth", 1) for note in notes]
    mapping = mapping[mapping.index.isin(known.index)]
    if mapping.empty:
        raise InputError("truth names no unanchored code of this result. Give the clusters of some of those.")
    true, anchored = known["cluster"][mapping.index], estimate.prior.names[: estimate.prior.num_anchored]
    if not true.isin(anchored).any():
        notes.append(
            f"truth: none of its clusters ({examples(true.unique())}) is an anchored one "
            f"({examples(anchored)}), so every mapping counts as wrong."
        )
    warn(notes, stacklevel=5)
    return mapping[["probability"]].assign(right=mapping["cluster"] == true)


def precision_curve(judged: pd.DataFrame) -> pd.DataFrame:
    """By falling threshold: the ``coverage``, and the ``expected`` and any ``measured`` precision."""
    groups = judged.groupby("probability")
    counts = groups.size()[::-1]
    accepted = counts.cumsum()
    curve = {"coverage": accepted / len(judged), "expected": (counts * counts.index).cumsum() / accepted}
    if "right" in judged:
        curve["measured"] = groups["right"].sum()[::-1].cumsum() / accepted
    return pd.DataFrame(curve).rename_axis("threshold")


def threshold_for_precision(estimate: Estimate, precision: float, truth: Any) -> float:
    """The lowest threshold whose accepted mappings reach `precision`; infinity if none does."""
    if not isinstance(precision, Real) or not 0 < precision <= 1:
        raise InputError(f"precision must be above 0 and at most 1, such as 0.95; it is {precision!r}.")
    curve = precision_curve(judged_mappings(estimate, truth))
    if truth is None and is_overconfident(estimate):
        warn([f"{OVERCONFIDENT} Or pass truth."], stacklevel=4)
    enough = curve.index[curve["expected" if truth is None else "measured"] >= precision]
    return float(min(enough, default=math.inf))


def entropy(estimate: Estimate) -> pd.Series:
    """The entropy of each code's cluster, in nats."""
    assert estimate.label_logits is not None
    pattern = estimate.prior.pattern
    chances = pattern.softmax(estimate.label_logits.double())
    nats = tables.to_numpy(pattern.row_sum(-chances.xlogy(chances)))
    return pd.Series(nats.clip(min=0), estimate.data.dataset.codes, name="entropy")


def review_queue(estimate: Estimate, threshold: float, top: int | None) -> pd.DataFrame:
    """The codes still to review whose mapping falls short of `threshold`, the most doubtful first."""
    if not isinstance(threshold, Real) or not (0 <= threshold <= 1 or threshold == math.inf):
        raise InputError(f"threshold must be a probability, such as 0.9; it is {threshold!r}.")
    if top is not None:
        tables.check_count("top", top)
    if is_overconfident(estimate):
        warn([OVERCONFIDENT], stacklevel=4)
    queue = tables.mapping(estimate, 1)
    data = estimate.data.dataset
    answered = [*data.unmatched["code"], *data.decisions["code"][data.decisions["decision"] == "ignore"]]
    queue = queue[(queue["probability"] < threshold) & ~queue.index.isin(answered)]
    best_answer = np.maximum(queue["probability"], queue["probability_new"]).to_numpy()
    queue = queue.iloc[np.argsort(best_answer, kind="stable")[:top]]
    features = data.features.loc[queue.index].drop(columns=[*queue, "entropy"], errors="ignore")
    return features.join([queue, entropy(estimate)[queue.index]])
