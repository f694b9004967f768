"""One HTML page that shows a fit, and needs nothing but a browser."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from smile_pyro.data import summary
from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.results.result import Result
from smile_pyro.review.proposals import assignments, caveats, check_result, cluster_examples, proposals

__all__ = ["SCORES", "write_report"]

MAX_CODES = 50_000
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
    overwrite: bool = False,
) -> None:
    """Write the data summary, convergence, sources, scores, map and searchable tables as one HTML file.

    The page makes no network request. It holds codes and descriptions, so guard it as you guard them.

    Parameters
    ----------
    scores
        Held-out scores: the dict of ``evaluation.scoring.score``, or a table with a row per method.
    title, notes
        Plain text. Notes follow the scores, and can say where those and the data came from.
    overwrite
        Whether to replace an existing file.
    """
    check_result(result, "write_report")
    if isinstance(scores, dict):
        scores = pd.DataFrame([scores], ["SMILE"])
    if scores is not None and not isinstance(scores, pd.DataFrame):
        raise InputError(f"scores must be a dict or a DataFrame, not a {type(scores).__name__}.")
    check_writable(path, overwrite=overwrite)
    codes, review = assignments(result), proposals(result)
    clusters = _cluster_table(result, codes)
    environment = Environment(
        loader=PackageLoader("smile_pyro.review"), autoescape=True, undefined=StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        title=title,
        notes=[notes] if isinstance(notes, str) else notes,
        caveats=caveats(result),
        counts={
            "codes": len(codes),
            "unanchored": len(review),
            "proposed at 0.9 or more": int((review["probability"] >= 0.9).sum()),
            "anchored clusters": len(result.anchored_clusters),
            "found clusters": int((clusters["kind"] == "found").sum()),
        },
        data=summary.as_html(result.data),
        assigned=result.settings.get("assigned", False),
        converged=result.converged,
        rounds=len(result.history),
        contributions=_as_html(result.contributions.rename_axis(None)),
        scores=None if scores is None or scores.empty else _as_html(scores),
        meanings={name: text for name, text in SCORES.items() if scores is not None and name in scores},
        pictures=_pictures(result),
        settings={name: _setting(value) for name, value in result.settings.items()},
        limit=MAX_CODES if len(codes) > MAX_CODES else None,
        tables=_table_rows(result, codes, clusters, review),
    )
    with atomic_write(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _cluster_table(result: Result, codes: pd.DataFrame) -> pd.DataFrame:
    """The clusters that hold a code, found ones first and then by size."""
    groups = codes.groupby("cluster")
    table = pd.DataFrame({"codes": groups.size(), "anchors": groups["anchored"].sum()})
    table["kind"] = ["anchored" if known else "found" for known in table.index.isin(result.anchored_clusters)]
    return table.sort_values(["kind", "codes"], ascending=False)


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
    review = review.sort_values("probability", ascending=False, kind="stable").head(MAX_CODES).round(3)
    review["description"] = codes["description"].reindex(review.index)
    review["examples"] = cluster_examples(result.data).reindex(review["proposal"], fill_value="").to_numpy()
    return {
        "clusters": clusters.assign(members=[members[name] for name in clusters.index])
        .reset_index()
        .to_dict("records"),
        "review": review.reset_index().to_dict("records"),
    }


def _pictures(result: Result) -> dict[str, str]:
    """Each plot as a PNG in a data address."""
    from matplotlib.figure import Figure  # Slow to import, and the other exports do not need it.

    from smile_pyro.diagnostics.plots import plot_history, plot_map, plot_sources

    def draw(plot: Callable[..., Any], height: float) -> str:
        figure, picture = Figure((8, height), layout="constrained"), io.BytesIO()
        plot(result, figure.subplots())
        with warnings.catch_warnings():  # The tables show in full any name that the font cannot draw.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
        return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"

    return {
        "history": "" if result.history.empty else draw(plot_history, 3.6),
        "sources": draw(plot_sources, 3.6),
        "map": draw(partial(plot_map, method="tsne"), 5.5),
    }


def _as_html(table: pd.DataFrame) -> str:
    return table.to_html(border=0, na_rep="", float_format="{:.3f}".format, escape=True)


def _setting(value: Any) -> str:
    if not isinstance(value, dict):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if value.get("kind") == "Calibration":
        return "fitted on held-out anchors"
    parts = (f"{name or '(none)'}: {_setting(each)}" for name, each in value.items())
    return ", ".join(parts) or "none"
