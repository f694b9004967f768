"""What people have said about each code, read off a dataset."""

import numpy as np
import pandas as pd

from smile_pyro.data.checks.answers import PairAnswers
from smile_pyro.data.dataset import Dataset
from smile_pyro.data.joining import has_sites
from smile_pyro.formats.codes import positions

REVIEWED, IMPORTED, NO_MATCH, IGNORED, OPEN = "reviewed", "imported", "no match", "ignored", "not reviewed"


def statuses(data: Dataset) -> pd.Series:
    """By code: `REVIEWED` or `IMPORTED` if it has an anchor, and else `NO_MATCH`, `IGNORED` or `OPEN`."""
    codes, decisions = data.codes, data.decisions
    cases = {
        REVIEWED: within(codes, reviewed_targets(data)["code"]),
        IMPORTED: within(codes, data.anchors.index),
        NO_MATCH: within(codes, data.unmatched["code"]),
        IGNORED: within(codes, decisions["code"][decisions["decision"] == "ignore"]),
    }
    return pd.Series(np.select(list(cases.values()), list(cases), OPEN), codes, dtype=str, name="status")


def reviewed_targets(data: Dataset, decision: str = "accept") -> pd.DataFrame:
    """``code, cluster``: every target that a review gave, for the codes that are still anchored to one.

    With the decision ``import``, the targets are those of the known mappings.
    """
    rows = data.decisions.loc[data.decisions["decision"] == decision, ["code", "cluster"]].drop_duplicates()
    rows = rows[within(rows["code"], rows["code"][among(rows, data.anchors.reset_index())])]
    return rows if data.vocabulary is None else rows[within(rows["cluster"], data.vocabulary.concepts.index)]


def ruled_out(data: Dataset) -> pd.DataFrame:
    """``code, cluster``: the pairs that the prior sets to 0, as a rejection does."""
    return data.prior.loc[data.prior["probability"] == 0, ["code", "cluster"]]


def verdicts(data: Dataset, proposed: pd.DataFrame) -> pd.DataFrame:
    """For each row of ``code, cluster``: whether a review found it ``right`` or ``wrong``, or it is ``open``.

    An imported anchor is none of the three, as it may be a copy of the very proposal. If the clusters are
    codes, as in an audit of the links between sites, the answers about pairs give the verdicts.
    """
    if has_sites(data) and within(proposed["cluster"], data.codes).all():
        known = PairAnswers(data).verdict(
            *(positions(data.codes, proposed[end]) for end in ("code", "cluster"))
        )
        return pd.DataFrame(
            {"right": known == 1, "wrong": known == 0, "open": np.isnan(known)}, proposed.index
        )
    status = statuses(data).reindex(proposed["code"]).to_numpy()
    right = among(proposed, reviewed_targets(data))
    wrong = ~right & (np.isin(status, [REVIEWED, NO_MATCH, IGNORED]) | among(proposed, ruled_out(data)))
    return pd.DataFrame({"right": right, "wrong": wrong, "open": (status == OPEN) & ~wrong}, proposed.index)


def judged_proposals(data: Dataset) -> pd.DataFrame:
    """The ``probability`` that a sheet gave each reviewed proposal, and whether it was ``right``."""
    rows = data.decisions[(data.decisions["proposal"] != "") & (data.decisions["decision"] != "ignore")]
    rows = rows.assign(right=(rows["decision"] == "accept") & (rows["cluster"] == rows["proposal"]))
    return rows.groupby(["code", "proposal"]).agg(
        probability=("probability", "first"), right=("right", "any")
    )


def within(names: pd.Index | pd.Series, others: pd.Index | pd.Series) -> np.ndarray:
    """What ``names.isin(others)`` gives, but quick when `others` is long."""
    return positions(others, names) >= 0


def among(rows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Whether each row's ``code, cluster`` is also a row of `others`."""
    pairs = set(zip(others["code"].tolist(), others["cluster"].tolist(), strict=True))
    given = zip(rows["code"].tolist(), rows["cluster"].tolist(), strict=True)
    return np.fromiter((pair in pairs for pair in given), bool, len(rows))


def use(data: Dataset) -> pd.Series | None:
    """How often each code is used, with 0 where that is not given; None if it is given for no code."""
    counts = data.features.get("count")
    return None if counts is None or not counts.sum() else counts.fillna(0)
