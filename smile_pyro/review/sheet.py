"""The mapping as a sheet for a reviewer. `smile_pyro.review.decisions` reads it back."""

import os
from pathlib import Path

import pandas as pd

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.origin import Origin, quote
from smile_pyro.formats.sheets import RECORD, WORKSHEETS
from smile_pyro.formats.writers import write_table
from smile_pyro.results.result import Result
from smile_pyro.results.tables import check_count
from smile_pyro.results.triage import FIRST_DAY
from smile_pyro.review.audit import as_records
from smile_pyro.review.audit.links import reviewed_links
from smile_pyro.review.guarantee import CONFIDENCE, PRECISION, certify, check_share, next_look
from smile_pyro.review.links.sheet import link_sheet, write_link_sheet
from smile_pyro.review.outcomes import ACCEPTED
from smile_pyro.review.proposals import (
    PROBABILITIES,
    caveats,
    check_result,
    cluster_labels,
    doubts,
    open_proposals,
    readable_features,
)
from smile_pyro.review.reasons import reasons
from smile_pyro.review.seals import checks
from smile_pyro.review.settled import use, within
from smile_pyro.review.words import DECISIONS, PROPOSALS
from smile_pyro.review.workbook import check_storable, write_workbook

__all__ = ["review_table", "write_review"]

_ORDERS = ("probability", "use")
_NEAR = 0.01  # the probability from which a concept is listed in the workbook
_AUDIT = (
    "The rows marked in the column audit are a random sample, from which the precision of the rest is "
    "guaranteed. Decide every one of them: a blank counts as wrong. Filter rows, but do not delete them."
)
_ACCEPTED = f"The rows with the status {ACCEPTED} are covered by the guarantee, and need no review."
_REVIEWER = "Put your name or ORCID in the column reviewer, for the exports, and any remark in note."


def review_table(
    result: Result,
    *,
    order: str = "probability",
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    audit: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The rows of a review sheet. `write_review` describes the arguments."""
    check_result(result, "review_table")
    if order not in _ORDERS:
        raise InputError(f"order must be {' or '.join(map(repr, _ORDERS))}; it is {order!r}.")
    check_share("precision", precision)
    check_share("confidence", confidence)
    check_count("seed", seed, 0)
    if audit is not None:
        check_count("audit", audit, 0)
    rows = audit and int(audit)
    if links := reviewed_links(result):
        return link_sheet(
            links, precision=float(precision), confidence=confidence, audit=rows, seed=int(seed)
        )
    data, table = result.data, open_proposals(result)
    look = None if rows == 0 else next_look(data, table, float(precision), rows, int(seed), confidence)
    counts, accepted = use(data), certify(data, table, precision, confidence).accepted.index
    worth = table["probability"]
    if order == "use":
        worth = doubts(table) * (1 if counts is None else counts[table.index])
    table = table.assign(
        sampled=table.index.isin([] if look is None else look.todo),
        is_open=~table.index.isin(accepted),
        worth=worth,
        reason=reasons(result, table),
    )
    table = table.sort_values(["sampled", "is_open", "worth"], ascending=False, kind="stable").round(4)

    clusters, features = result.clusters[table.index], readable_features(data).loc[table.index]
    label = "examples" if data.vocabulary is None else "name"
    first, *runners_up = (
        {name: table[name], f"{name}_{label}": cluster_labels(data, table[name]), chance: table[chance]}
        for name, chance in zip(PROPOSALS, PROBABILITIES, strict=True)
    )
    is_new = look is not None and look.audit.number not in data.audits["audit"].array
    columns = {
        **{name: features[name] for name in ("description", "unit", "count") if name in features},
        "audit": table["sampled"].map({True: "yes", False: ""}),
        **({"status": table["is_open"].map({True: "", False: ACCEPTED})} if len(accepted) else {}),
        **first,
        "decision": "",
        "decision_2": "",
        "reason": table["reason"],
        "reviewer": "",
        "note": "",
        **({"probability_basis": "a prior; no review yet"} if FIRST_DAY in caveats(result) else {}),
        **runners_up[0],
        **runners_up[1],
        "probability_new": table["probability_new"],
        "found_cluster": clusters.where(~clusters.isin(result.anchored_clusters), ""),
        "category": features["category"],
        "check": checks(data, table),
        RECORD: as_records(look.audit).reindex(table.index, fill_value="") if look and is_new else "",
    }
    if data.vocabulary is not None:  # a found cluster cannot be made a concept
        del columns["found_cluster"]
    return pd.DataFrame(columns, table.index).reset_index()


def write_review(
    result: Result,
    path: str | os.PathLike[str],
    *,
    order: str = "probability",
    precision: float = PRECISION,
    confidence: float = CONFIDENCE,
    audit: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Write the codes that need an answer, for `apply_review` to read once ``decision`` is filled in.

    A random sample comes first, marked in the column ``audit``. `guarantee` rests on it. A later sheet
    continues the earlier audit, or starts a new one if that is likely to accept more. The proposals that
    the guarantee accepts already come last, marked in the column ``status``.

    Parameters
    ----------
    result
        From ``fit``, ``load`` or ``assign``.
    path
        Ends in ``.xlsx`` or ``.csv``. Give reviewers the workbook: it keeps codes as text, and has the
        instructions and the list of clusters.
    order : {"probability", "use"}
        The likeliest proposals first, or the most use that a review would put right: ``count`` times the
        chance that the likeliest answer is wrong. Without counts, that is the most doubtful first.
    precision, confidence
        Of the guarantee that the audit is planned for.
    audit
        How many rows to sample; 0 for none. A new audit samples at most half of its proposals, and a
        continued one grows by multiples of its first. By default, as many batches as a guarantee should
        take. A batch is 200 rows at a precision of 0.95, and 100 at 0.9 or less.
    seed
        Of the sample. One fit and one seed give one sheet.
    overwrite
        Whether to replace an existing file. A sheet that holds decisions or notes is never replaced.
    """
    check_result(result, "write_review")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"The path of a review sheet must end in .xlsx or .csv; it is {quote(str(path))}.")
    table = review_table(
        result, order=order, precision=precision, confidence=confidence, audit=audit, seed=seed
    )
    write_sheet(result, table, path, overwrite=overwrite)


def write_sheet(
    result: Result, table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the result's `review_table` as CSV, or else as a workbook."""
    if reviewed_links(result):
        write_link_sheet(table, path, overwrite=overwrite)
        return
    if Path(path).suffix.lower() == ".csv":
        check_writable(path, overwrite=overwrite)
        write_table(table, path, overwrite=overwrite)
        return
    check_storable(table, Origin(str(path)))
    data = result.data
    advice = [each for each in DECISIONS.items() if data.vocabulary is None or each[0] != "cluster: NAME"]
    notes = [_AUDIT] * bool((table["audit"] != "").any()) + [_ACCEPTED] * ("status" in table)
    notes += [_REVIEWER, *caveats(result)]
    advice += [("(blank)", "Not reviewed."), *(("Note", text) for text in notes)]
    clusters = _worth_listing(result, table)
    choices = [
        f"{label} [{name}]".lstrip()
        for label, name in zip(cluster_labels(data, clusters), clusters, strict=True)
    ]
    listed = pd.DataFrame({"choice": choices, "cluster": clusters}, dtype=str)
    instructions = pd.DataFrame(advice, columns=["write as the decision", "meaning"])
    listed = listed.sort_values("choice", key=lambda texts: texts.str.lower())
    sheets = dict(zip(WORKSHEETS, (table, instructions, listed), strict=True))
    with atomic_write(path, overwrite=overwrite) as temporary:
        write_workbook(sheets, temporary)


def _worth_listing(result: Result, table: pd.DataFrame) -> pd.Index:
    """The clusters of the drop-down. Of a vocabulary, only the concepts that some code is at or near."""
    clusters = result.anchored_clusters
    if result.data.vocabulary is None:
        return clusters
    near = result.membership(top=None)
    near = near["cluster"][near["probability"] >= _NEAR]
    return clusters[within(clusters, pd.concat([near, *(table[name] for name in PROPOSALS)]))]
