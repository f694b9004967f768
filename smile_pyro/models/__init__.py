"""The generative model and its components, and what a component of your own is given."""

import importlib
from typing import Any

from smile_pyro.models.latent import Latent
from smile_pyro.models.mixture import Mixture, uniform_directions
from smile_pyro.models.model import Calibration, SmileModel
from smile_pyro.models.observations import Observations, Pairs
from smile_pyro.models.related import Related
from smile_pyro.models.similar import Similar
from smile_pyro.models.source_table import Source
from smile_pyro.models.sources import Sources

__all__ = [
    "Calibration",
    "Latent",
    "Mixture",
    "Observations",
    "Pairs",
    "Related",
    "Similar",
    "SmileModel",
    "Source",
    "Sources",
    "uniform_directions",
]


def __getattr__(name: str) -> Any:
    if name in ("Neighborhood", "Neighbors"):  # the matcher's, which earlier releases kept here
        return getattr(importlib.import_module("smile_pyro.matching.matcher"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
