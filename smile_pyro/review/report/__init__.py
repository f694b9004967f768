"""One HTML page that shows a fit, and needs nothing but a browser."""

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from smile_pyro.data import summary
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.results.result import Result
from smile_pyro.results.triage import judged_mappings
from smile_pyro.review.advice import audit_advice
from smile_pyro.review.audit.links import reviewed_links
from smile_pyro.review.guarantee import CONFIDENCE, PRECISION, certify, percent
from smile_pyro.review.links.outcomes import link_guarantee
from smile_pyro.review.links.report import write_link_report
from smile_pyro.review.outcomes import progress_table
from smile_pyro.review.proposals import (
    assignments,
    caveats,
    check_result,
    cluster_labels,
    doubts,
    open_proposals,
)
from smile_pyro.review.report import pictures
from smile_pyro.review.report.findings import SURE, findings
from smile_pyro.review.settled import NO_MATCH, judged_proposals, statuses, use
from smile_pyro.review.words import PROPOSALS

__all__ = ["SCORES", "write_report"]

MAX_CODES = 50_000
_FIRST_REVIEWS = 100
SCORES = {
    "ami": "agreement with the withheld clusters; 0 is chance, 1 is perfect",
    "top1": "of the withheld codes whose cluster has an anchor, the share mapped to it",
    "ece": "the gap between probability and accuracy; lower is better",
    "sure_share": "the share of withheld codes mapped with a probability of at least 0.9",
    "sure_right": "the share of those that are right",
    "similar_auc": "AUC on the withheld similar pairs; 0.5 is chance",
    "related_auc": "AUC on the withheld related pairs",
}


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    scores: pd.DataFrame | dict[str, float] | None = None,
    title: str = "SMILE report",
    notes: Sequence[str] = (),
    truth: Any = None,
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    audit: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write what was found, what to review next and how the fit went, as one HTML file.

    The page makes no network request. It holds codes and descriptions, so guard it as you guard them.

    Parameters
    ----------
    scores
        Held-out scores: the dict of ``evaluation.scoring.score``, or a table with a row per method.
    title, notes
        Plain text. Notes follow the scores, and can say where those and the data came from.
    truth : Series, table or path of ``code, cluster``; or Answers
        True clusters to draw the reliability of the probabilities from. By default, the reviews so far.
    precision, confidence
        Of the `guarantee` that the page states.
    audit
        The size of the review sheet's audit, if one was given to `write_review`.
    overwrite
        Whether to replace an existing file.
    """
    check_result(result, "write_report")
    if isinstance(scores, dict):
        scores = pd.DataFrame([scores], ["SMILE"])
    if scores is not None and not isinstance(scores, pd.DataFrame):
        raise InputError(f"scores must be a dict or a DataFrame, not a {type(scores).__name__}.")
    check_writable(path, overwrite=overwrite)
    if links := reviewed_links(result):
        promise = link_guarantee(links, precision, confidence)
        write_link_report(links, path, promise, title=title, notes=notes, overwrite=overwrite)
        return
    data, codes, review = result.data, assignments(result), open_proposals(result)
    promise = certify(data, review, precision, confidence)
    (should_audit, advice), counts = audit_advice(data, review, promise, audit), use(data)
    review = review.assign(accepted=review.index.isin(promise.accepted.index))
    review["gain"] = doubts(review) * ~review["accepted"] * (1 if counts is None else counts[review.index])
    clusters = _cluster_table(result, codes := codes[statuses(data) != NO_MATCH])
    judged = judged_proposals(data) if truth is None else judged_mappings(result._estimate, truth)
    environment = Environment(loader=PackageLoader(__name__), autoescape=True, undefined=StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        title=title,
        notes=[notes] if isinstance(notes, str) else notes,
        caveats=caveats(result),
        promise=promise,
        precision=percent(precision),
        progress=progress_table(data, promise).to_dict("index"),
        should_audit=should_audit,
        advice=advice,
        audited=len(data.audits) > 0,
        found=findings(result, review),
        first=min(_FIRST_REVIEWS, int((~review["accepted"]).sum())),
        first_share=review["gain"].nlargest(_FIRST_REVIEWS).sum() / (review["gain"].sum() or 1),
        has_targets=bool((review["proposal"] != "").any()),
        counted=counts is not None,
        target="anchored cluster" if data.vocabulary is None else "concept",
        reliability=pictures.reliability(review["probability"], judged),
        judged=len(judged),
        by_truth=truth is not None,
        data=summary.as_html(data),
        assigned=result.settings.get("assigned", False),
        converged=result.converged,
        rounds=len(result.history),
        contributions=_as_html(result.contributions.rename_axis(None)),
        scores=[] if scores is None or scores.empty else _score_rows(scores),
        methods=[] if scores is None else list(scores.index),
        pictures=_pictures(result),
        settings={name: _setting(value) for name, value in result.settings.items()},
        limit=MAX_CODES if len(codes) > MAX_CODES else None,
        tables=_table_rows(result, codes, clusters, review),
    )
    with atomic_write(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _score_rows(scores: pd.DataFrame) -> list[tuple[str, str, list[str]]]:
    """Each score's name, its meaning and its value under each method. A row apiece fits a phone."""

    def shown(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.3f}" if pd.api.types.is_float(value) else str(value)

    return [(str(name), SCORES.get(str(name), ""), [*map(shown, values)]) for name, values in scores.items()]


def _cluster_table(result: Result, codes: pd.DataFrame) -> pd.DataFrame:
    """The clusters that hold a code, the one with the most sure members first."""
    groups = codes.groupby("cluster")
    table = pd.DataFrame({"codes": groups.size(), "anchors": groups["anchored"].sum()})
    table["kind"] = ["anchored" if known else "found" for known in table.index.isin(result.anchored_clusters)]
    table["name"] = "" if result.data.vocabulary is None else cluster_labels(result.data, table.index)
    sure = (~codes["anchored"] & (codes["probability"] >= SURE)).groupby(codes["cluster"]).sum()
    return table.assign(sure=sure).sort_values(["sure", "codes"], ascending=False).drop(columns="sure")


def _table_rows(
    result: Result, codes: pd.DataFrame, clusters: pd.DataFrame, review: pd.DataFrame
) -> dict[str, list[dict[str, Any]]]:
    """What the page's script shows: at most `MAX_CODES` codes in each table."""
    clusters = clusters[clusters["codes"].cumsum().shift(fill_value=0) < MAX_CODES]
    order = clusters.index.get_indexer(codes["cluster"])
    listed = codes.assign(order=order)[order >= 0]
    listed = listed.sort_values(["order", "anchored", "probability"], ascending=[True, False, False])
    members: dict[str, list[Any]] = {}
    for row in listed.head(MAX_CODES).itertuples():
        chance = None if row.anchored else round(row.probability, 2)
        members.setdefault(row.cluster, []).append([row.Index, row.description, chance])
    review = review.sort_values("probability", ascending=False, kind="stable")
    doubtful = review[MAX_CODES // 2 :].nlargest(MAX_CODES - MAX_CODES // 2, "gain")
    review = review[(np.arange(len(review)) < MAX_CODES // 2) | review.index.isin(doubtful.index)].round(5)
    features = result.data.features.loc[review.index]
    review = review.assign(
        description=features["description"],
        unit=features.get("unit", ""),
        count=features["count"].fillna(-1) if "count" in features else -1,
        **{f"{name}_label": cluster_labels(result.data, review[name]) for name in PROPOSALS},
    )
    return {
        "clusters": clusters.assign(members=[members[name] for name in clusters.index])
        .reset_index()
        .to_dict("records"),
        "review": review.reset_index().to_dict("records"),
    }


def _pictures(result: Result) -> dict[str, str]:
    """The pictures that hold users' text, each as a data address, in which nothing can run."""
    drawn = {"history": pictures.history, "sources": pictures.sources, "map": pictures.code_map}
    encoded = {name: base64.b64encode(draw(result).encode()).decode() for name, draw in drawn.items()}
    return {name: text and f"data:image/svg+xml;base64,{text}" for name, text in encoded.items()}


def _as_html(table: pd.DataFrame) -> str:
    return table.to_html(border=0, na_rep="", float_format="{:.3f}".format, escape=True)


def _setting(value: Any) -> str:
    if isinstance(value, str) and os.path.isabs(value):
        return Path(value).name
    if not isinstance(value, dict):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if value.get("kind") == "Calibration":
        return "fitted on held-out anchors"
    parts = (f"{name or '(none)'}: {_setting(each)}" for name, each in value.items())
    return ", ".join(parts) or "none"
