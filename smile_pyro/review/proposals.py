"""What the sheets, exports and report share: a result's answers in plain tables, and its caveats."""

import re
import warnings
from numbers import Real

import numpy as np
import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.readers.headers import ESCAPE
from smile_pyro.results.result import Result
from smile_pyro.results.triage import is_overconfident
from smile_pyro.review.decisions import PROPOSALS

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
    found = {OVERCONFIDENT: is_overconfident(result._estimate), UNCONVERGED: not result.converged}
    return [text for text, applies in found.items() if applies]


def proposals(result: Result) -> pd.DataFrame:
    """The three likeliest anchored clusters of each unanchored code, less those that its prior sets to 0.

    Returns
    -------
    DataFrame
        Indexed by code: `PROPOSALS`, with "" where there is none, `PROBABILITIES` and ``probability_new``.
    """
    prior = result.data.prior
    ruled_out = pd.MultiIndex.from_frame(prior.loc[prior["probability"] == 0, ["code", "cluster"]])
    mapping = result.mapping(runners_up=0)
    best = mapping[["cluster", "probability"]].reset_index()
    entries = result.membership(top=None)
    entries = entries[entries["code"].isin(mapping.index) & entries["cluster"].isin(result.anchored_clusters)]
    # The mapping adds the nearest cluster of a code whose short list has no anchored one.
    entries = pd.concat([best[best["cluster"] != ""], entries]).drop_duplicates(["code", "cluster"])
    entries = entries[~pd.MultiIndex.from_frame(entries[["code", "cluster"]]).isin(ruled_out)]
    place = entries.groupby("code", sort=False).cumcount().to_numpy()
    table = pd.DataFrame(index=mapping.index)
    for number in range(len(PROPOSALS)):
        chosen = entries[place == number].set_index("code")
        table[PROPOSALS[number]] = chosen["cluster"].reindex(table.index, fill_value="")
        table[PROBABILITIES[number]] = chosen["probability"].reindex(table.index, fill_value=0.0)
    table.insert(2, "probability_new", mapping["probability_new"])
    return table


def decided(result: Result, min_probability: float) -> pd.DataFrame:
    """Each code's anchor, or its proposal if that is likely enough, for a file that leaves the project.

    Returns
    -------
    DataFrame
        Indexed by code: ``description``, ``cluster`` ("" for none), ``probability`` (NaN unless proposed).
    """
    if not isinstance(min_probability, Real) or not 0 <= float(min_probability) <= 1:
        raise InputError(f"min_probability must be a number from 0 to 1; it is {min_probability!r}.")
    data, table = result.data, proposals(result)
    table = table[(table["probability"] >= min_probability) & (table["proposal"] != "")]
    if len(table):
        for caveat in caveats(result):
            warnings.warn(caveat, InputWarning, stacklevel=3)
    clusters = pd.concat([data.anchors, table["proposal"]]).reindex(data.codes, fill_value="")
    return data.features[["description"]].assign(cluster=clusters, probability=table["probability"])


def assignments(result: Result) -> pd.DataFrame:
    """By code: ``description, category, cluster, probability``, and whether it is ``anchored``."""
    best = result.membership(top=1).set_index("code")
    return result.data.features.join(best).assign(anchored=result.data.codes.isin(result.data.anchors.index))


def labels(data: Dataset) -> pd.Series:
    """Each code's description, or the code itself if it has none."""
    descriptions = data.features["description"]
    return pd.Series(np.where(descriptions == "", data.codes, descriptions), data.codes, dtype=str)


def cluster_examples(data: Dataset) -> pd.Series:
    """By anchored cluster: a few of its anchors, as a cluster's name is often only a number."""
    first = data.anchors.groupby(data.anchors, sort=False).head(_EXAMPLES)
    return labels(data)[first.index].groupby(first).agg("; ".join).astype(str)


def as_label(text: str) -> str:
    """Put text that is only there to be read on one line, and keep a spreadsheet from running it."""
    text = " ".join(_CONTROLS.sub(" ", text).split())
    return ESCAPE + text if text.startswith(FORMULA_STARTS) else text
