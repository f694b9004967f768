"""The model and its components, and what a component of your own is given."""

from smile_pyro.models.latent import Latent
from smile_pyro.models.mixture import Mixture, uniform_directions
from smile_pyro.models.model import Calibration, SmileModel
from smile_pyro.models.neighbors import Neighborhood, Neighbors
from smile_pyro.models.observations import Observations, Pairs, Source
from smile_pyro.models.related import Related
from smile_pyro.models.similar import Similar
from smile_pyro.models.sources import Sources

__all__ = [
    "Calibration",
    "Latent",
    "Mixture",
    "Neighborhood",
    "Neighbors",
    "Observations",
    "Pairs",
    "Related",
    "Similar",
    "SmileModel",
    "Source",
    "Sources",
    "uniform_directions",
]
