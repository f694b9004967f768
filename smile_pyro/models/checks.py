"""Checks of the components' arguments."""

import math
from numbers import Real

from smile_pyro.errors import InputError


def check_choice(argument: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise InputError(f"{argument} must be one of {', '.join(map(repr, choices))}; it is {value!r}.")


def check_scale(argument: str, value: object, positive: bool = False) -> None:
    valid = isinstance(value, Real) and 0 <= float(value) < math.inf and not (positive and value == 0)
    if value is not None and not valid:
        wanted = "above 0" if positive else "of 0 or more"
        raise InputError(f"{argument} must be a finite number {wanted}, or None; it is {value!r}.")
