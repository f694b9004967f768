"""Each code's answer and where it came from, for the exports and the measure of progress."""

import warnings
from numbers import Real

import pandas as pd

from smile_pyro.data.checks.reviews import IMPORT
from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.formats.origin import count, examples
from smile_pyro.results.result import Result
from smile_pyro.review.guarantee import CONFIDENCE, PRECISION, Guarantee, certify, guarantee
from smile_pyro.review.proposals import caveats, open_proposals, proposal_conflicts
from smile_pyro.review.settled import (
    IGNORED,
    IMPORTED,
    NO_MATCH,
    OPEN,
    REVIEWED,
    reviewed_targets,
    statuses,
    use,
)

__all__ = ["review_progress"]

PROPOSED, ACCEPTED = "proposed", "accepted"


def outcomes(
    result: Result, min_probability: float | None, precision: float | None, confidence: float, default: float
) -> tuple[pd.DataFrame, Guarantee | None]:
    """Each code's targets, for a file that leaves the project, and the guarantee if `precision` asks for one.

    Returns
    -------
    DataFrame
        A row per code and target, in the order of the codes: ``code, description, status``, ``cluster`` (""
        for none) and ``probability`` (NaN unless it is a proposal).
    """
    data, table, promise = result.data, open_proposals(result), None
    if precision is not None:
        if min_probability is not None:
            raise InputError("Give either precision or min_probability, not both.")
        promise = certify(data, table, precision, confidence)
        chosen, notes = promise.accepted, [] if promise else [f"No proposal was exported. {promise}"]
    else:
        least = default if min_probability is None else min_probability
        if not isinstance(least, Real) or not 0 <= float(least) <= 1:
            raise InputError(f"min_probability must be a number from 0 to 1; it is {least!r}.")
        table = table[(table["probability"] >= least) & (table["proposal"] != "")]
        held = proposal_conflicts(data, table).query("needs_review")["conflicts"]
        chosen = table.drop(held.index)[["proposal", "probability"]].rename(columns={"proposal": "cluster"})
        notes = caveats(result) if len(chosen) else []
        if len(held):
            notes.append(
                f"Left out {count(len(held), 'proposal')} whose names conflict ({examples(held.index)}), "
                f"such as {held.iloc[0]}. Review them to export them."
            )
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    status = statuses(data).mask(data.codes.isin(chosen.index), PROPOSED if promise is None else ACCEPTED)
    imported = reviewed_targets(data, IMPORT)
    imported = imported[(status[imported["code"]] == IMPORTED).to_numpy()]  # A review takes their place.
    targets = pd.concat([data.anchors.reset_index(), reviewed_targets(data), imported, chosen.reset_index()])
    codes = data.features[["description"]].assign(status=status).reset_index()
    rows = codes.merge(targets.drop_duplicates(["code", "cluster"]), how="left", on="code")
    return rows.fillna({"cluster": ""}), promise


def review_progress(
    result: Result | Dataset, precision: float = PRECISION, confidence: float = CONFIDENCE
) -> pd.DataFrame:
    """How much is settled, as a share of the codes and of their use. The arguments are those of `guarantee`.

    Returns
    -------
    DataFrame
        The ``codes``, their ``share_of_codes`` and, if the features have counts, their ``share_of_use``. The
        rows are ``imported``, ``reviewed``, ``no match``, ``ignored``, ``accepted`` under the guarantee,
        ``settled`` for those five together, and ``not reviewed``.
    """
    promise = guarantee(result, precision, confidence)
    return progress_table(result.data if isinstance(result, Result) else result, promise)


def progress_table(data: Dataset, promise: Guarantee) -> pd.DataFrame:
    """Do the work of `review_progress`."""
    status, counts = statuses(data).mask(data.codes.isin(promise.accepted.index), ACCEPTED), use(data)
    members = {name: status == name for name in (IMPORTED, REVIEWED, NO_MATCH, IGNORED, ACCEPTED)}
    which = pd.DataFrame(members | {"settled": status != OPEN, OPEN: status == OPEN})
    table = pd.DataFrame({"codes": which.sum(), "share_of_codes": which.mean()}).rename_axis("status")
    return (
        table if counts is None else table.assign(share_of_use=which.mul(counts, axis=0).sum() / counts.sum())
    )
