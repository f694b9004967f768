"""The model in standardised real coordinates, for the methods of Pyro's that know nothing of spheres."""

from collections.abc import Mapping

import torch

from smile_pyro.inference.coordinates import Coordinates, transforms_of
from smile_pyro.inference.density import Density
from smile_pyro.inference.optimize import measure_scales
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, is_latent

_WIDEST_ANGLE, _WIDEST = 0.3, 10.0


def sample_sites(posterior: Posterior) -> dict[str, Site]:
    """The latent sample statements of the model but the labels, held ones included."""
    with torch.no_grad():
        sites = posterior.trace()
    return {
        name: site
        for name, site in sites.items()
        if site["type"] == "sample" and is_latent(site) and name != "labels"
    }


def standardized(posterior: Posterior, sites: Mapping[str, Site]) -> Coordinates:
    """Some sites as offsets from their values, in units of their standard deviation given all the rest.

    Each site has one scale, so the coordinates treat all rotations of the space alike.
    """
    transforms = transforms_of(sites)
    scales = {
        name: each.pow(-2).mean().rsqrt().clamp(max=_WIDEST_ANGLE if transforms[name] is None else _WIDEST)
        for name, each in measure_scales(lambda _: Density(posterior), posterior, sites).items()
    }
    return Coordinates(posterior.values, transforms, scales)
