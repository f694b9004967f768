"""The model and its components, and what a component of your own is given."""

from smile_pyro.models.components import Latent, Mixture, Related, Similar, Sources, uniform_directions
from smile_pyro.models.model import Calibration, SmileModel
from smile_pyro.models.observations import Observations, Pairs, Source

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
