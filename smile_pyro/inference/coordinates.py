"""Sites as one real vector, for optimisers and samplers that know nothing of constraints or spheres."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to
from torch.distributions.transforms import ExpTransform, identity_transform
from torch.nn.functional import normalize

from smile_pyro.models.sites import Site, Values

Transforms = dict[str, Transform | None]  # by site, from real values to its own; None for rows on the sphere


def support_of(site: Site) -> Any:
    """The constraint on a sample or param site, without its event wrappers."""
    is_sample = site["type"] == "sample"
    support = site["fn"].support if is_sample else site["kwargs"].get("constraint", constraints.real)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def transform_of(site: Site) -> Transform | None:
    """The map from real values to the site's support, one-to-one if possible. None for rows on the sphere."""
    if (support := support_of(site)) is constraints.sphere:
        return None
    if support in (
        constraints.positive,
        constraints.nonnegative,
    ):  # torch would add an affine map of no effect
        return ExpTransform()
    try:
        return biject_to(support)
    except NotImplementedError:
        return transform_to(support)


def transforms_of(sites: Mapping[str, Site]) -> Transforms:
    """`transform_of` each site."""
    return {name: transform_of(site) for name, site in sites.items()}


def can_spread(site: Site) -> bool:
    """Whether a site has a prior, on the sphere or on a support that real coordinates cover one to one."""
    if site["type"] != "sample" or not site["value"].numel():
        return False
    try:
        return support_of(site) is constraints.sphere or biject_to(support_of(site)) is not None
    except NotImplementedError:
        return False


def direction_of(real: Tensor, width: Tensor | float) -> tuple[Tensor, Tensor]:
    """The direction of each real row, and what the row's log density has in addition to its direction's.

    The length is log-normal with this `width`, and independent of everything else. So the direction has
    exactly the density that the model gives it.
    """
    length, width = real.norm(dim=-1), torch.as_tensor(width).to(real)
    log_length = length.log()
    radial = -0.5 * (log_length / width).square() - (width * math.sqrt(2 * math.pi)).log()
    return real / length[..., None], radial - real.shape[-1] * log_length


class Coordinates:
    """Some sites as real offsets: a site's value is ``transform(origin + scale * offset)``.

    Parameters
    ----------
    values : dict of Tensor
        Where the offsets are 0.
    transforms : dict
        The sites, in the order that they have in a vector.
    scales : dict of Tensor, optional
        They broadcast against the offsets, and are 1 by default. A row on the sphere has one scale.
    """

    def __init__(
        self, values: Mapping[str, Tensor], transforms: Transforms, scales: Values | None = None
    ) -> None:
        self.transforms = transforms
        self.origin = {
            name: values[name] if transform is None else transform.inv(values[name])
            for name, transform in transforms.items()
        }
        self.scales = {
            name: (scales or {}).get(name, each.new_ones(())) for name, each in self.origin.items()
        }
        self.sizes = [each.numel() for each in self.origin.values()]

    def zeros(self) -> Tensor:
        """The vector of the origin."""
        return next(iter(self.origin.values())).new_zeros(sum(self.sizes))

    def split(self, vector: Tensor) -> Values:
        """Each site's part of a vector, in the site's unconstrained shape."""
        parts = zip(self.origin.items(), vector.split(self.sizes), strict=True)
        return {
            name: part if origin.dim() == 1 else part.view(origin.shape) for (name, origin), part in parts
        }

    def values(self, offsets: Mapping[str, Tensor]) -> Values:
        """The values of the sites at some offsets."""
        values = {}
        for name, offset in offsets.items():
            real, transform = self.origin[name].addcmul(offset, self.scales[name]), self.transforms[name]
            values[name] = normalize(real, dim=-1) if transform is None else transform(real)
        return values

    def offset_of(self, name: str, value: Tensor, present: Tensor) -> Tensor:
        """The offset at which a site has some value. Rows on the sphere keep their `present` lengths."""
        origin, scale, transform = self.origin[name], self.scales[name], self.transforms[name]
        if transform is None:
            return (value * origin.addcmul(present, scale).norm(dim=-1, keepdim=True) - origin) / scale
        return (transform.inv(value) - origin) / scale

    def site(self, name: str, offset: Tensor) -> tuple[Tensor, Tensor]:
        """A site's value, and the log Jacobian of the transform for each element. Particles may lead."""
        real, transform = self.origin[name].addcmul(offset, self.scales[name]), self.transforms[name]
        if transform is None:
            return direction_of(real, self.scales[name].mean())
        value = transform(real)
        return value, transform.log_abs_det_jacobian(real, value)

    @cached_property
    def log_volumes(self) -> dict[str, float]:
        """The log Jacobian of each site's scale."""
        return {
            name: float(each.log().expand(self.origin[name].shape).sum())
            for name, each in self.scales.items()
        }

    def with_jacobian(self, offsets: Mapping[str, Tensor]) -> tuple[Values, Tensor]:
        """The sites' values, and what the offsets' log density has in addition to theirs."""
        values, terms = {}, []
        for name, offset in offsets.items():
            if self.transforms[name] is identity_transform:
                values[name] = self.origin[name].addcmul(offset, self.scales[name])
            else:
                values[name], jacobian = self.site(name, offset)
                terms.append(jacobian.flatten())
        total = torch.cat(terms).sum(dtype=torch.float64) if terms else torch.zeros((), dtype=torch.float64)
        return values, total + sum(self.log_volumes[name] for name in offsets)
