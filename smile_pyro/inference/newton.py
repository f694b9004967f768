"""Climb all the way over a few sites, whose curvature is cheap to measure in full."""

from collections.abc import Mapping

import torch
from torch import Tensor

from smile_pyro.inference.density import Block, Density, maximize
from smile_pyro.inference.lbfgs import minimize
from smile_pyro.models.joint.bound import Site, Values

MOST_COORDINATES = 100
_RESTARTS, _STEPS, _TOLERANCE = 8, 12, 0.01  # the last in nats
_PROBE, _FLAT, _PARTICLES = 3e-3, 0.02, 16
_LEAST_CURVATURE = 1.0  # a unit prior's; a lower one throws the first steps far out, and magnifies rounding


class Flat:
    """Some sites as one unconstrained float64 vector, and minus the log density as a function of it."""

    def __init__(self, density: Density, sites: Mapping[str, Site]) -> None:
        self.block = Block(density, sites)
        self.start = torch.cat([each.flatten() for each in self.block.start.values()]).double()

    def _free(self, point: Tensor) -> Values:
        starts = self.block.start
        parts = point.split([each.numel() for each in starts.values()])
        return {
            name: part.view_as(starts[name]).to(starts[name])
            for name, part in zip(starts, parts, strict=True)
        }

    def values(self, point: Tensor) -> Values:
        """The sites' values at a point."""
        return self.block.constrain(self._free(point))

    def loss(self, point: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient."""
        value, gradients = self.block.loss(self._free(point))
        return value, torch.cat([each.flatten() for each in gradients.values()]).double()

    def _gradients(self, points: Tensor) -> Tensor:
        """At several points in one run of the model, each a particle."""
        free = [self._free(point) for point in points]
        stacked = {name: torch.stack([each[name] for each in free])[:, None] for name in free[0]}
        return torch.cat([each.flatten(1) for each in self.block.loss(stacked)[1].values()], 1).double()

    def whitening(self, point: Tensor, gradient: Tensor) -> Tensor:
        """A root of the inverse Hessian, from differences of gradients. Curvatures lose their signs."""
        steps = _PROBE * torch.eye(len(point)).to(point)
        if self.block.density.takes_particles and len(point) > 2:
            moved = torch.cat(
                [self._gradients(point + part) for part in steps.tensor_split(-(-len(steps) // _PARTICLES))]
            )
        else:
            moved = torch.stack([self.loss(point + step)[1] for step in steps])
        hessian = (moved - gradient) / _PROBE
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0, 0, 0) / 2)
        return axes * curvatures.abs().clamp(min=_LEAST_CURVATURE).rsqrt()


def maximize_closely(
    density: Density, sites: Mapping[str, Site], roots: Values, tolerance: float = 0.0
) -> tuple[Values, Values]:
    """Run L-BFGS in coordinates that the Hessian has whitened. Returns all the values, and `roots`.

    `roots` keeps the whitening of each set of sites from call to call. It is measured again only if it fails.
    The fit's `tolerance` counts only where it is far looser than the default.
    """
    nats = max(_TOLERANCE, tolerance / 2)
    size = sum(site["value"].numel() for site in sites.values())
    if not 0 < size <= MOST_COORDINATES:
        return maximize(density, sites, _RESTARTS * _STEPS, nats), roots
    flat, key = Flat(density, sites), " ".join([*sites, str(size)])
    point, root = flat.start, roots.get(key)
    value, gradient = flat.loss(point)
    for number in range(_RESTARTS if gradient.abs().max() > _FLAT else 0):
        root = flat.whitening(point, gradient) if number or root is None else root

        def whitened(move: Tensor, origin: Tensor = point, root: Tensor = root) -> tuple[float, Tensor]:
            value, gradient = flat.loss(origin + root @ move)
            return value, root.T @ gradient

        point = point + root @ minimize(whitened, 0 * point, (value, root.T @ gradient), _STEPS, nats / 10)
        value, gradient = flat.loss(point)
        if (root.T @ gradient).square().sum() / 2 < nats:
            break
    return density.values | flat.values(point), roots if root is None else roots | {key: root}
