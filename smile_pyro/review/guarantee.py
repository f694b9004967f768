"""Which proposals the audits vouch for, and which codes to audit next."""

import math
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from smile_pyro.data.dataset import Dataset
from smile_pyro.errors import InputError
from smile_pyro.formats.origin import count
from smile_pyro.results.result import Result
from smile_pyro.review.audit import Look, draw_audit, forecasts, recorded_audits
from smile_pyro.review.audit.links import open_links, reviewed_links
from smile_pyro.review.proposals import open_proposals, proposal_conflicts

__all__ = ["Guarantee", "guarantee"]

PRECISION, CONFIDENCE = 0.95, 0.9
_TRIAL_SEED = -1  # which no sheet can have


@dataclass(frozen=True, eq=False, repr=False)
class Guarantee:
    """With the chance `confidence`, at least the share `precision` of `accepted` is right. Print it.

    Attributes
    ----------
    accepted : DataFrame
        Indexed by code: the ``cluster`` and ``probability`` of proposals that nobody has reviewed, as they
        stood when the audit was drawn. Empty if no guarantee can be given.
    threshold : float
        The lowest of those probabilities, or infinity. It does not hold for the probabilities of a later fit.
    audited : int
        How many sampled codes have been reviewed.
    more_audits : int or None
        0 with a guarantee. Otherwise about how many more codes must be audited; None if no number would do.
    within_reach : bool
        Whether those audits are expected to succeed. If not, their number assumes that they find no error.
    best_precision : float
        The highest precision that can be guaranteed now, for any number of proposals.
    """

    precision: float
    confidence: float
    accepted: pd.DataFrame
    threshold: float
    audited: int
    more_audits: int | None
    within_reach: bool
    best_precision: float

    def __bool__(self) -> bool:
        return len(self.accepted) > 0

    def __repr__(self) -> str:
        confidence, precision = percent(self.confidence), percent(self.precision)
        if self:
            return (
                f"With {confidence} confidence, at least {precision} of the "
                f"{count(len(self.accepted), 'accepted mapping')} are right."
            )
        text = f"No mapping can be accepted at {precision} precision with {confidence} confidence yet."
        if self.best_precision >= 0.5:
            text += f" The audit so far supports {percent(math.floor(100 * self.best_precision) / 100)}."
        if self.more_audits and self.within_reach:
            return f"{text} That needs about {count(self.more_audits, 'more audit')}."
        if self.more_audits:
            text += (
                f" That needs at least {count(self.more_audits, 'more audit')}, and is unlikely even then."
            )
        return f"{text} Review more codes and fit again, or ask for a lower precision."


def guarantee(
    result: Result | Dataset, precision: float = PRECISION, confidence: float = CONFIDENCE
) -> Guarantee:
    """Accept as many proposals as the audited rows of the review sheets can vouch for.

    The guarantee is finite-sample, and does not rely on the model or its calibration. It holds at once for
    every round and every `precision`, whichever other rows were reviewed, and though fits learn from the
    audited codes. It takes the reviewers' decisions as the truth, and every audited sheet must be applied.

    Parameters
    ----------
    result
        The dataset from `apply_review`, or a fit of it. A fit withdraws proposals that it no longer makes.
    precision
        The share of the accepted mappings that must be right. Reviewed codes do not count towards it.
    confidence
        The chance, over the drawing of the samples, that every guarantee given for this study is true.
    """
    if not isinstance(result, Result | Dataset):
        raise InputError(f"guarantee takes a Result or a Dataset first, not a {type(result).__name__}.")
    if isinstance(result, Result):
        if links := reviewed_links(result):
            return certify(result.data, open_links(links), precision, confidence)
        return certify(result.data, open_proposals(result), precision, confidence)
    return certify(result, None, precision, confidence)


def certify(data: Dataset, table: pd.DataFrame | None, precision: float, confidence: float) -> Guarantee:
    """Do the work of `guarantee`, given the latest `open_proposals` if there are any."""
    check_share("precision", precision)
    check_share("confidence", confidence)
    # A proposal whose details conflict with its code's is withdrawn until a person has seen it.
    standing = (
        None if table is None else table["proposal"].mask(proposal_conflicts(data, table)["needs_review"], "")
    )
    audits = recorded_audits(data, standing)
    looks = [look for audit in audits for look in audit.looks(precision, confidence)]
    none = pd.DataFrame({"cluster": pd.Series(dtype=str), "probability": 0.0}, pd.Index([], str, name="code"))
    accepted = max((look.accepted for look in looks), key=len, default=none)
    audited = {code for audit in audits for code in audit.sample.query("right or wrong")["code"]}
    more, hopeful = (0, True) if len(accepted) else _work_left(data, table, precision, confidence)
    threshold = float(min(accepted["probability"], default=math.inf))
    best = max((look.best_precision for look in looks), default=0.0)
    return Guarantee(precision, confidence, accepted, threshold, len(audited), more, hopeful, best)


def _work_left(
    data: Dataset, table: pd.DataFrame | None, precision: float, confidence: float
) -> tuple[int | None, bool]:
    """The audits that should give a guarantee; failing that, those that would if they all came out right."""
    goal, hopeful = _goal(_best_course(data, table, precision, confidence, None), 0, precision, confidence)
    return None if goal is None else len(goal.todo), hopeful


def _goal(ahead: list[Look], accepted: int, precision: float, confidence: float) -> tuple[Look | None, bool]:
    """The first look that should pay, and True; or else the first that could give a guarantee, and False.

    Once some proposals are `accepted`, a look pays only if it accepts a further one for each of its rows.
    """
    for look in ahead:
        if len(look.accepted) > (accepted and accepted + len(look.todo)):
            return look, True
    flawless = ahead[0].audit.looks(precision, confidence, doubt=0) if ahead else []
    return next((look for look in flawless if len(look.accepted) and len(look.todo)), None), False


def next_look(
    data: Dataset,
    table: pd.DataFrame,
    precision: float,
    rows: int | None,
    seed: int,
    confidence: float = CONFIDENCE,
) -> Look | None:
    """The sample for the next sheet: of about `rows` codes, or else as many as a guarantee should take.

    Unless `rows` asks for one, only a study's first audit is drawn against the odds, as a fit that no review
    has checked may be too modest.
    """
    if not (ahead := _best_course(data, table, precision, confidence, rows)):
        return None
    if rows:
        goal = next((look for look in ahead if len(look.todo) >= rows), ahead[-1])
    else:
        accepted = len(certify(data, table, precision, confidence).accepted)
        found, hopeful = _goal(ahead, accepted, precision, confidence)
        if not hopeful and len(data.audits):
            return None
        goal = found or ahead[0]
    if goal.audit.number in data.audits["audit"].array:
        return goal
    new = draw_audit(data, table, precision, rows, seed)
    assert new is not None  # Its trial was drawn from the same proposals.
    return next(look for look in new.looks(precision, confidence) if rows or look.drawn == goal.drawn)


def _best_course(
    data: Dataset, table: pd.DataFrame | None, precision: float, confidence: float, batch: int | None
) -> list[Look]:
    """The further looks of the audit that should accept the most for the work, be it earlier or new.

    A new one is judged on a trial sample, as a sample that was chosen for its looks would not be random.
    """
    audits = recorded_audits(data, None if table is None else table["proposal"])[::-1]
    if table is not None and (trial := draw_audit(data, table, precision, batch, _TRIAL_SEED)):
        audits.append(trial)

    def worth(look: Look) -> float:
        return len(look.accepted) - len(look.todo) if len(look.accepted) else -math.inf

    ahead = forecasts(audits, precision, confidence)
    best = max(ahead, key=worth).audit if ahead else None
    return [look for look in ahead if look.audit is best]


def check_share(argument: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{argument} must be above 0 and below 1, such as 0.95; it is {value!r}.")


def percent(share: float) -> str:
    """Write a share that the user gave, without rounding it."""
    return f"{100 * share:.6g}%"
