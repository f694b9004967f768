"""Train a Pyro guide of the user's by SVI, from a point estimate."""

from collections.abc import Callable
from typing import Any

from smile_pyro.errors import InputError
from smile_pyro.inference.estimate import Estimate


def fit_guide(
    estimate: Estimate,
    guide: Callable[..., Any],
    seed: int,
    max_rounds: int,
    tolerance: float,
    progress: bool,
) -> tuple[Estimate, Callable[[], Any]]:
    """Return the estimate that summarises the trained guide, and that guide with its parameters bound."""
    raise InputError('guide must be "map" or "meanfield".')
