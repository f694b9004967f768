"""Sites side by side in one real vector, and the guide's factors for a covariance of that vector."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.nn.functional import normalize

from smile_pyro.inference.density import support_of
from smile_pyro.models.joint.bound import Site, Values


def bijection(site: Site) -> Transform | None:
    """The one-to-one map from real values to the site's support, or None for rows on the sphere."""
    support = support_of(site)
    return None if support is constraints.sphere else biject_to(support)


def can_spread(site: Site) -> bool:
    """Whether a site has a prior, on the sphere or on a support that real coordinates cover."""
    try:
        bijection(site)
    except NotImplementedError:
        return False
    return site["type"] == "sample" and site["value"].numel() > 0


class Factors(NamedTuple):
    """The `scales` and the `correlations` of a `Spread`."""

    scales: Values
    correlations: Values

    def joined(self, other: "Factors") -> "Factors":
        """These and the factors of other sites, independent of each other."""
        ours, theirs = (max([0, *(each.shape[1] for each in part[1].values())]) for part in (self, other))
        rows = {name: torch.nn.functional.pad(each, (0, theirs)) for name, each in self[1].items()}
        rows |= {name: torch.nn.functional.pad(each, (ours, 0)) for name, each in other[1].items()}
        return Factors(self.scales | other.scales, rows)


class Layout:
    """Unconstrained values in one vector. Rows on the sphere stay as they are.

    Attributes
    ----------
    start : Tensor
    linked : list of str
        The smallest sites outside any plate, with up to `most_linked` coordinates in all. They come first in
        the vector, and their correlations are kept.
    """

    def __init__(self, sites: Mapping[str, Site], values: Values, most_linked: int) -> None:
        self.transforms = {name: bijection(site) for name, site in sites.items()}
        free = {
            name: values[name] if transform is None else transform.inv(values[name])
            for name, transform in self.transforms.items()
        }
        self.linked: list[str] = []
        self.num_linked = 0
        for name in sorted(free, key=lambda name: free[name].numel()):
            plain = self.transforms[name] is not None and not sites[name]["fn"].batch_shape
            if plain and self.num_linked + free[name].numel() <= most_linked:
                self.linked.append(name)
                self.num_linked += free[name].numel()
        self.shapes = {name: free[name].shape for name in (*self.linked, *free)}
        self.sizes = [shape.numel() for shape in self.shapes.values()]
        self.spheres = [name for name, transform in self.transforms.items() if transform is None]
        self.start = torch.cat([free[name].flatten() for name in self.shapes])

    def views(self, vector: Tensor) -> Values:
        """Each site's part of a vector, in the site's shape."""
        parts = zip(self.shapes.items(), vector.split(self.sizes), strict=True)
        return {name: part.view(shape) for (name, shape), part in parts}

    def constrain(self, vector: Tensor) -> tuple[Values, Tensor]:
        """The sites' values, and the log Jacobian."""
        values, terms = {}, [vector.new_zeros(())]
        for name, free in self.views(vector).items():
            transform = self.transforms[name]
            values[name] = normalize(free, dim=-1) if transform is None else transform(free)
            if transform is not None and values[name] is not free:
                terms.append(transform.log_abs_det_jacobian(free, values[name]).sum())
        return values, torch.stack(terms).sum()

    def factors(self, variances: Tensor, covariance: Tensor) -> Factors:
        """From the variance of every coordinate, and the `covariance` of the linked ones."""
        deviations = covariance.diagonal().sqrt()
        scales = self.views(torch.cat([deviations, variances[self.num_linked :].sqrt()]).to(self.start))
        for name in self.spheres:  # of a row's angle along any one axis
            scales[name] = (scales[name].square().sum(-1) / (scales[name].shape[-1] - 1)).sqrt()
        root = torch.linalg.cholesky(covariance) / deviations[:, None]
        rows = root.to(self.start).split(self.sizes[: len(self.linked)]) if self.linked else ()
        return Factors(scales, dict(zip(self.linked, rows, strict=True)))
