"""What the sheets, exports and report share: a result's answers in plain tables, and its caveats."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.matching.doubts import OVERTURNED
from smile_pyro.matching.names.checks import find_conflicts
from smile_pyro.results.result import Result
from smile_pyro.results.triage import FIRST_DAY, is_overconfident, rests_on_prior
from smile_pyro.review.settled import OPEN, among, ruled_out, statuses, within
from smile_pyro.review.words import PROPOSALS

PROBABILITIES = ("probability", "probability_2", "probability_3")
OVERCONFIDENT = (
    "The probabilities of this fit are overconfident: it is a point estimate that was not calibrated on "
    "held-out anchors. Use them to rank codes, and not as the chance of being right."
)
UNCONVERGED = "The fit did not converge, so its answers may change with more rounds."
FORMULA_STARTS = ("=", "+", "-", "@")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_EXAMPLES = 3


def check_result(result: object, function: str) -> None:
    """Refuse anything but a `Result`."""
    if not isinstance(result, Result):
        raise InputError(f"{function} takes a Result first, not a {type(result).__name__}.")


def caveats(result: Result) -> list[str]:
    """What a reader must know before trusting the answers."""
    found = {
        FIRST_DAY: rests_on_prior(result._estimate) or "unreviewed" in result._options,
        OVERCONFIDENT: is_overconfident(result._estimate),
        OVERTURNED: "overturned" in result._options,
        UNCONVERGED: not result.converged,
    }
    return [text for text, applies in found.items() if applies]


def proposals(result: Result) -> pd.DataFrame:
    """The three likeliest anchored clusters of each unanchored code, less those that its prior sets to 0.

    Returns
    -------
    DataFrame
        Indexed by code: `PROPOSALS`, with "" where there is none, `PROBABILITIES` and ``probability_new``.
    """
    mapping = result.mapping(runners_up=0)
    best = mapping[["cluster", "probability"]].reset_index()
    entries = result.membership(top=None)
    entries = entries[
        within(entries["code"], mapping.index) & within(entries["cluster"], result.anchored_clusters)
    ]
    # The mapping adds the nearest cluster of a code whose short list has no anchored one.
    entries = pd.concat([best[best["cluster"] != ""], entries]).drop_duplicates(["code", "cluster"])
    entries = entries[~among(entries, ruled_out(result.data))]
    place = entries.groupby("code", sort=False).cumcount().to_numpy()
    table = pd.DataFrame(index=mapping.index)
    for number in range(len(PROPOSALS)):
        chosen = entries[place == number].set_index("code")
        table[PROPOSALS[number]] = chosen["cluster"].reindex(table.index, fill_value="")
        table[PROBABILITIES[number]] = chosen["probability"].reindex(table.index, fill_value=0.0)
    table.insert(2, "probability_new", mapping["probability_new"])
    return table


def open_proposals(result: Result) -> pd.DataFrame:
    """The `proposals` of the codes that still need an answer: not those that are unmatched or ignored."""
    table = proposals(result)
    return table[statuses(result.data)[table.index] == OPEN]


def proposal_conflicts(data: Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """By code of a table of `proposals`: the first one's ``conflicts``, and whether it ``needs_review``."""
    return find_conflicts(data, pd.DataFrame({"code": table.index, "cluster": table["proposal"]}))


def doubts(table: pd.DataFrame) -> pd.Series:
    """The chance that a review would change a code's likeliest answer, which may be that nothing fits."""
    return 1 - np.maximum(table["probability"], table["probability_new"])


def assignments(result: Result) -> pd.DataFrame:
    """By code: ``description, category, cluster, probability``, and whether it is ``anchored``."""
    best = result.membership(top=1).set_index("code")
    return (
        readable_features(result.data)
        .join(best)
        .assign(anchored=within(result.data.codes, result.data.anchors.index))
    )


def readable_features(data: Dataset) -> pd.DataFrame:
    """The features, with whole counts as whole numbers."""
    counts = data.features.get("count", pd.Series([0.5])).dropna()
    is_whole = ((counts % 1 == 0) & (counts < 2**53)).all()
    return data.features.astype({"count": "Int64"}) if is_whole else data.features


def labels(data: Dataset) -> pd.Series:
    """Each code's description, or the code itself if it has none."""
    descriptions = data.features["description"]
    return pd.Series(np.where(descriptions == "", data.codes, descriptions), data.codes, dtype=str)


def cluster_labels(data: Dataset, clusters: Iterable[str]) -> np.ndarray:
    """What to show beside each identifier: a concept's name, or a few of a cluster's anchors."""
    if data.vocabulary is not None:
        known = data.vocabulary.concepts["name"]
    else:
        first = data.anchors.groupby(data.anchors, sort=False).head(_EXAMPLES)
        known = labels(data)[first.index].groupby(first).agg("; ".join).astype(str)
    return known.reindex(pd.Index(clusters, dtype=str), fill_value="").to_numpy()


def one_line(text: str) -> str:
    """Put text that is only there to be read on one line."""
    return " ".join(_CONTROLS.sub(" ", text).split())
