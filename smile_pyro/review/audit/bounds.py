"""How many errors a random sample can have missed. Arrays only; ``docs/review.md`` has the argument."""

import numpy as np
from scipy.optimize import brentq

# The sizes at which an audit is judged, in batches, and the share of its risk that each takes.
_LOOKS = {1: 0.45, 2: 0.27, 3: 0.12, 4: 0.06, 6: 0.04, 8: 0.03, 12: 0.02, 16: 0.01}
_FIRST_SHARE = 0.75  # of the risk that is left, what the next audit takes
_LARGEST_SAMPLE = 2 / 3  # as a share of the ranked list
_TYPICAL_EVIDENCE = 3.5  # minus the log of a typical look's risk; it tunes the bound, which holds regardless


def looks(number: int, size: int, batch: int) -> dict[int, float]:
    """The sample sizes at which audit `number` (from 1) is judged, and each one's share of the whole risk.

    The shares of all looks of all audits sum to at most 1. None is spent on a sample that would leave little
    to accept.
    """
    largest = max(batch, _LARGEST_SAMPLE * size)
    weights = {batch * multiple: weight for multiple, weight in _LOOKS.items() if batch * multiple <= largest}
    share = _FIRST_SHARE * (1 - _FIRST_SHARE) ** (number - 1)
    return {drawn: share * weight / sum(weights.values()) for drawn, weight in weights.items()}


def missed_errors(found: np.ndarray, size: int, drawn: int, risk: float, tuned_for: float) -> np.ndarray:
    """Bound the errors outside a sample, for every head of a ranked list at once.

    Take the list's errors in order. Whatever happened to the earlier ones, the next is in the sample with a
    known chance. A gambler bets that it is not, and keeps the fraction ``stay`` of their wealth if it is. The
    bets are fair, so by Ville's inequality the wealth ever reaches ``1 / risk`` with at most the chance
    `risk`. The bound is the most missed errors that leave it below that, in the least lucky order.

    Parameters
    ----------
    found
        For each head of the list, at least as many as the errors that the sample has there.
    size, drawn
        The sample is `drawn` of the `size` entries, uniformly and without replacement.
    risk
        The chance that the bound fails for any head.
    tuned_for
        The precision near which the bound is tightest. It must not depend on the sample.
    """
    stay, left = _stake(drawn * (1 - tuned_for)), np.arange(size - drawn, 0, -1)
    distinct, which = np.unique(found, return_inverse=True)
    most = [
        np.searchsorted(
            np.log1p((1 - stay) * (drawn - errors) / left).cumsum(), -np.log(risk) - errors * np.log(stay)
        )
        for errors in distinct
    ]
    return np.array(most)[which]


def _stake(errors: float) -> float:
    """The bet that forgives the most errors in a sample that would hold `errors` at the wanted precision."""
    evidence = min(_TYPICAL_EVIDENCE / max(errors, 1), 0.7)
    return brentq(lambda stay: 1 - stay + stay * np.log(stay) - evidence, 1e-9, 1)
