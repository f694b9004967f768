"""The model in real coordinates, for the methods of Pyro's that know nothing of spheres."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.inference.density import Density, transform_of
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models.joint.bound import Site, Values, is_latent
from smile_pyro.models.model import LOSSES

_PROBE = 0.01
_WIDEST_ANGLE = 0.3


def as_joint(estimate: Estimate) -> Estimate:
    """Restate an estimate's model as the joint density in nats, with the labels summed out.

    The vectors are no longer integrated out, so whoever takes this model must allow for their spread.
    """
    model, values = estimate.model, estimate.values
    if model.composite:
        values = values | {"concentration": model.data.tensor(model.weighted_concentration)}
    joint = replace(model, labeled=True)
    weights = {name: joint.weight(name) * bool(model.weight(name)) for name in LOSSES}
    weights = dict(model.specification.weights) | weights
    specification = replace(model.specification, weights=weights, composite=False)
    evidence = model.evidence if model.neighbors else None
    model = replace(
        model, specification=specification, labeled=False, evidence=evidence, integrated=False, unit=1.0
    )
    return replace(estimate, model=model, values=values, spread=None)


def sample_sites(estimate: Estimate) -> dict[str, Site]:
    """The latent sample statements of the model, held ones included."""
    sites = estimate.sites().items()
    return {name: site for name, site in sites if site["type"] == "sample" and is_latent(site)}


class Coordinates:
    """Some sites as real offsets from an estimate, in units of their standard deviation given all the rest.

    A row on the sphere is the direction of a real vector, whose length is log-normal and independent of
    everything else. The direction then has exactly the model's density. Each site has one scale, so the
    coordinates treat all rotations of the space alike.
    """

    def __init__(self, estimate: Estimate, sites: Mapping[str, Site]) -> None:
        self.transforms = {name: transform_of(site) for name, site in sites.items()}
        self.origin = {
            name: estimate.values[name] if transform is None else transform.inv(estimate.values[name])
            for name, transform in self.transforms.items()
        }
        self.scales = {
            name: self._scale(Density(estimate.model, estimate.values).around(site), name)
            for name, site in sites.items()
        }

    def _constrain(self, name: str, real: Tensor) -> Tensor:
        transform = self.transforms[name]
        return normalize(real, dim=-1) if transform is None else transform(real)

    def _scale(self, density: Density, name: str) -> float:
        """One over the root of the mean curvature, from the gradients on either side of the origin."""
        origin = self.origin[name]
        probe = 2 * torch.randint_like(origin, 2) - 1
        ends = [(origin + step * probe).detach().requires_grad_() for step in (-_PROBE, _PROBE)]
        below, above = (torch.autograd.grad(density({name: self._constrain(name, x)}), x)[0] for x in ends)
        curvature = float(((below - above) * probe).mean().abs()) / (2 * _PROBE)
        return max(curvature, _WIDEST_ANGLE**-2 if self.transforms[name] is None else 1e-2) ** -0.5

    def site(self, name: str, offset: Tensor) -> tuple[Tensor, Tensor]:
        """One site's value, and the terms that its unscaled offset adds. Particles may lead the offset."""
        scale, transform = self.scales[name], self.transforms[name]
        real = self.origin[name] + scale * offset
        value = self._constrain(name, real)
        if transform is not None:
            return value, transform.log_abs_det_jacobian(real, value)
        log_length = real.norm(dim=-1).log()
        terms = -0.5 * (log_length / scale).square() - real.shape[-1] * log_length
        return value, terms - math.log(scale * math.sqrt(2 * math.pi))

    def __call__(self, offsets: Mapping[str, Tensor], points: Collection[str] = ()) -> tuple[Values, Tensor]:
        """Return the sites' values, and what the offsets' log density has in addition to theirs.

        Sites among `points` add nothing, so that their optimum is the mode of the value, not of the offset.
        """
        values, extra = {}, torch.zeros((), dtype=torch.float64)
        for name, offset in offsets.items():
            if name in points:
                values[name] = self._constrain(name, self.origin[name] + self.scales[name] * offset)
            else:
                values[name], terms = self.site(name, offset)
                extra = extra + terms.sum(dtype=torch.float64) + offset.numel() * math.log(self.scales[name])
        return values, extra
