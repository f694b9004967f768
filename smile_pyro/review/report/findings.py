"""What a fit is surest of, for the top of the report and for the demo."""

from typing import Any

import pandas as pd

from smile_pyro.results.result import Result
from smile_pyro.review.proposals import cluster_labels, labels

SURE, LIKELY = 0.9, 0.5
_MAPPINGS, _GROUPS, _MEMBERS = 6, 6, 5  # that are shown


def surest_mappings(result: Result, table: pd.DataFrame) -> list[dict[str, Any]]:
    """The likeliest of the open proposals in `table`, each to another target."""
    rows = table[(table["probability"] >= LIKELY) & (table["proposal"] != "")]
    rows = rows.sort_values("probability", ascending=False, kind="stable").drop_duplicates("proposal")
    rows = rows[["proposal", "probability"]].head(_MAPPINGS)
    named = result.data.vocabulary is not None
    target = cluster_labels(result.data, rows["proposal"]) if named else rows["proposal"]
    return rows.assign(text=labels(result.data)[rows.index], target=target).to_dict("records")


def found_groups(result: Result) -> pd.DataFrame:
    """The clusters with no anchor and several likely members, those whose members are surest first.

    Returns
    -------
    DataFrame
        Indexed by cluster: its ``size``, and the descriptions of its surest ``members`` as a list.
    """
    members = result.membership(top=1).sort_values("probability", ascending=False, kind="stable")
    members = members[~members["cluster"].isin(result.anchored_clusters) & (members["probability"] >= LIKELY)]
    members = members.assign(text=labels(result.data)[members["code"]].to_numpy())
    surest = members.groupby("cluster").head(_MEMBERS).groupby("cluster")
    table = surest.agg(members=("text", list), weight=("probability", "sum"))
    table["size"] = members["cluster"].value_counts()
    return table[table["size"] > 1].sort_values("weight", ascending=False, kind="stable")[["size", "members"]]


def count_proposals(table: pd.DataFrame) -> dict[str, int]:
    """How many codes of `table` are ``open``, and how many are ``sure``, ``likely`` or ``unmatched``."""
    chances = table["probability"].where(table["proposal"] != "", 0)
    return {
        "open": len(table),
        "sure": int((chances >= SURE).sum()),
        "likely": int(((chances >= LIKELY) & (chances < SURE)).sum()),
        "unmatched": int((table["probability_new"] > LIKELY).sum()),
    }


def findings(result: Result, table: pd.DataFrame) -> dict[str, Any]:
    """The figures and examples that open the report. `table` has the open proposals."""
    groups = found_groups(result) if result.data.vocabulary is None else pd.DataFrame()
    return {
        **count_proposals(table),
        "num_groups": len(groups),
        "mappings": surest_mappings(result, table),
        "groups": groups.head(_GROUPS).to_dict("records"),
    }
