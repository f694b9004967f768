"""Whether an audit is worth a reviewer's time, for the report and the command line to say alike."""

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.formats.origin import count
from smile_pyro.review.guarantee import Guarantee, certify, next_look, percent

_LOWER_PRECISIONS = (0.95, 0.9, 0.8)  # that are offered where the one asked for is out of reach


def audit_advice(
    data: Dataset, table: pd.DataFrame, promise: Guarantee, rows: int | None
) -> tuple[bool, str]:
    """Whether to decide the next sheet's audit, and the advice in words; "" if there is none to give.

    `table` has the open proposals, and `rows` is the size of the audit that was asked for, if any.
    """
    if rows == 0:
        return False, ""
    precision, confidence = promise.precision, promise.confidence
    look = next_look(data, table, precision, rows, 0, confidence)
    if look is not None and (rows or promise.within_reach):
        return True, (
            f"Decide the audit: the first {count(len(look.todo), 'row')} of the review sheet. They are a "
            f"random sample, which lets other proposals be accepted unseen at {percent(precision)} precision."
        )
    if promise or (look is None and data.audits.empty):
        return False, ""
    sentences = []
    if data.audits.empty:  # Otherwise the guarantee says so itself.
        sentences.append(
            f"An audit is unlikely to prove {percent(precision)} precision for this fit, so the sheet's "
            "audit rows are optional."
        )
    for lower in (each for each in _LOWER_PRECISIONS if each < precision):
        if (other := certify(data, table, lower, confidence)).within_reach:
            offer = f"accepts {count(len(other.accepted), 'mapping')} now" if other else "is within reach"
            sentences.append(f"A precision of {percent(lower)} {offer}: pass --precision {lower}.")
            break
    return False, " ".join(sentences)
