"""The links as a sheet for a reviewer. `smile_pyro.review.links.decisions` reads it back."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.files import atomic_write, check_writable
from smile_pyro.formats.origin import Origin
from smile_pyro.formats.sheets import PROPOSALS, RECORD
from smile_pyro.formats.writers import write_table
from smile_pyro.matching.links.links import Links
from smile_pyro.matching.names.conflicts import compare_names
from smile_pyro.review.audit import as_records
from smile_pyro.review.audit.links import open_links
from smile_pyro.review.guarantee import next_look
from smile_pyro.review.links.decisions import DECISIONS, seals
from smile_pyro.review.links.questions import pairs_between_groups, teaching_pairs
from smile_pyro.review.workbook import check_storable, write_workbook

_TEACHING = 50
_QUESTIONS = {
    "teach": "Answer these first. They teach the model most, starting with how fine a group is.",
    "audit": "A random sample, from which the precision of the rest is guaranteed. A blank counts as wrong.",
    "join": "Two groups that may be one.",
    "member": "Every code, group by group, beside the code that stands for its group.",
}


def link_sheet(
    links: Links, *, precision: float, confidence: float, audit: int | None, seed: int = 0
) -> pd.DataFrame:
    """The rows of the sheet. Each asks whether ``code`` is the same as ``proposal``."""
    data, table = links.data, links.table
    look = None
    if audit != 0 and data.vocabulary is None:
        look = next_look(data, open_links(links), precision, audit, seed, confidence)
    members = table.assign(doubt=table.groupby("group")["probability"].transform("min"))
    members = members.assign(alone=table["status"] == "alone", follows=table["leader"] != table.index)
    members = members.sort_values(["alone", "doubt", "group", "follows"], kind="stable")
    parts = {
        "teach": teaching_pairs(links, _TEACHING),
        "audit": pd.DataFrame({"first": [], "second": []}),
        "join": pairs_between_groups(links),
        "member": pd.DataFrame({"first": members.index, "second": members["leader"].to_numpy()}),
    }
    recorded = None
    if look is not None:
        rows = look.audit.rows.sort_values("draw")
        ends = {
            "first": data.codes.get_indexer(rows["code"]),
            "second": data.codes.get_indexer(rows["cluster"]),
        }
        parts["audit"] = pd.DataFrame(ends)[rows["code"].isin(look.todo).to_numpy()]
        if look.audit.number not in data.audits["audit"].array:
            recorded = as_records(look.audit).set_axis(
                pd.MultiIndex.from_frame(look.audit.rows[["code", "cluster"]])
            )
    pairs = pd.concat({name: part[["first", "second"]] for name, part in parts.items()}).astype(int)
    question = pairs.index.get_level_values(0)
    kept = ~pairs.duplicated().to_numpy() | (question != "join")
    first, second, question = (
        pairs["first"].to_numpy()[kept],
        pairs["second"].to_numpy()[kept],
        question[kept],
    )

    shown = table.assign(
        values=_value_ranges(data), count=data.features.get("count", pd.Series()).reindex(data.codes).array
    )
    own, other = (shown.iloc[end].reset_index(drop=True) for end in (first, second))
    asks = first != second
    sheet = pd.DataFrame(
        {
            "code": own["code"],
            "description": own["description"],
            "proposal_name": other["description"].where(asks, ""),
            "decision": "",
            "question": question,
            "probability": np.where(asks, links.probability(first, second).round(4), np.nan),
            "reason": _reasons(links, own, other, first, second),
            "unit": own["unit"],
            "proposal_unit": other["unit"].where(asks, ""),
            "values": own["values"],
            "proposal_values": other["values"].where(asks, ""),
            "proposal": other["code"].where(asks, ""),
            **{name: own[name] for name in ("group", "group_name", "group_unit", "count")},
            "audit": np.where(question == "audit", "yes", ""),
        }
    )
    records = (
        ""
        if recorded is None
        else recorded.reindex(pd.MultiIndex.from_frame(sheet[["code", "proposal"]])).fillna("").array
    )
    return sheet.assign(check=seals(sheet, data), **{RECORD: records})


def write_link_sheet(sheet: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a `link_sheet` as CSV, or else as a workbook with instructions."""
    if Path(path).suffix.lower() == ".csv":
        check_writable(path, overwrite=overwrite)
        write_table(sheet, path, overwrite=overwrite)
        return
    check_storable(sheet.reindex(columns=["code", *PROPOSALS], fill_value=""), Origin(str(path)))
    advice = [*DECISIONS.items(), ("(blank)", "Not reviewed. To give several decisions, part them with ;")]
    advice += [(f"(question: {name})", text) for name, text in _QUESTIONS.items()]
    sheets = {
        "review": sheet,
        "instructions": pd.DataFrame(advice, columns=["write as the decision", "meaning"]),
    }
    with atomic_write(path, overwrite=overwrite) as temporary:
        write_workbook(sheets, temporary, [word for word in DECISIONS if ":" not in word])


def _value_ranges(data: Dataset) -> list[str]:
    """Each code's median, and its 10th to 90th percentile."""
    ranges = {row.code: f"{row.q50:.4g} ({row.q10:.4g} to {row.q90:.4g})" for row in data.values.itertuples()}
    return [ranges.get(code, "") for code in data.codes]


def _reasons(
    links: Links, own: pd.DataFrame, other: pd.DataFrame, first: np.ndarray, second: np.ndarray
) -> list[str]:
    """Whether a pair is settled already, and else where the details of its names conflict."""
    texts = zip(own["description"], other["description"], own["unit"], other["unit"], strict=True)
    settled = np.where(first == second, -1, links.answers.verdict(first, second))
    known = {-1: "", 0: "known to differ", 1: "known to be the same"}
    return [
        known[verdict] if verdict in known else "; ".join(map(str, compare_names(*names).conflicts))
        for verdict, names in zip(settled, texts, strict=True)
    ]
