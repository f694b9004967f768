"""Climb and measure the traced log density. Nothing here knows what the components are."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, transform_to
from torch.nn.functional import normalize

from smile_pyro.distributions import shards
from smile_pyro.inference.lbfgs import minimize
from smile_pyro.models.joint.bound import SHARES, BoundModel, Site, Values, component_of, log_density
from smile_pyro.models.model import COMPONENTS
from smile_pyro.models.neighbors import Neighbors
from smile_pyro.models.sources import Sources

_PROBE_ANGLE, _WIDE_ANGLE = 0.05, 0.2
_STATED_BY = {SHARES: "mixture"}


class Density:
    """The log density of some components as a function of some sites, the others held at `values`.

    Terms that turn out not to depend on those sites are left out from the second call on.

    Parameters
    ----------
    term : callable
        From a traced site to its contribution.
    **latent
        See `BoundModel.trace`.
    """

    def __init__(
        self,
        model: BoundModel,
        values: Mapping[str, Tensor],
        components: Collection[str] = COMPONENTS,
        term: Callable[[Site], Tensor] = log_density,
        **latent: Any,
    ) -> None:
        self.model, self.values, self.components = model, dict(values), components
        self.term, self.latent = term, latent
        self._relevant: set[str] | None = None

    @property
    def _stating(self) -> set[str]:
        return {_STATED_BY.get(name, name) for name in self.components}

    @property
    def may_have_corners(self) -> bool:
        """Whether this is a source likelihood of the user's alone, which may be Laplace's."""
        return list(self.components) == ["sources"] and not isinstance(
            self.model.specification.sources, Sources
        )

    @property
    def takes_particles(self) -> bool:
        """Whether this is the built-in `neighbors` component alone, which is known to broadcast."""
        return list(self.components) == ["neighbors"] and type(self.model.neighbors) is Neighbors

    def around(self, site: Site) -> "Density":
        """The same density for moving one site alone. Only the mixture's sites reach other components."""
        components = self.components if component_of(site) == "mixture" else [component_of(site)]
        return Density(self.model, self.values, components, self.term, **self.latent)

    def __call__(self, changed: Mapping[str, Tensor]) -> Tensor:
        changed = shards.replicated(changed)
        latent = self.latent | {name: changed[name] for name in changed.keys() & {"code_centers"}}
        sites = self.model.trace(self.values | dict(changed), self.components, **latent)
        terms = {
            name: self.term(site)
            for name, site in sites.items()
            if (component_of(site) in self._stating if self._relevant is None else name in self._relevant)
        }
        terms = {name: term for name, term in terms.items() if term.requires_grad}
        if self._relevant is None:
            self._relevant, wanted = set(terms), {component_of(sites[name]) for name in terms}
            self.components = [name for name in self.components if _STATED_BY.get(name, name) in wanted]
        zeros = [value.flatten()[:0].sum().double() for value in changed.values()]  # so each has a gradient
        return shards.mean(torch.stack([*terms.values(), *zeros]).sum())


def support_of(site: Site) -> Any:
    """The constraint on a sample or param site, without its event wrappers."""
    if site["type"] == "sample":
        support = site["fn"].support
    else:
        support = site["kwargs"].get("constraint", constraints.real)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def transform_of(site: Site) -> Transform | None:
    """The map from unconstrained values to the site's support, or None for rows on the sphere."""
    support = support_of(site)
    return None if support is constraints.sphere else transform_to(support)


class _Normalize(torch.autograd.Function):
    """Rows at unit length, in half the passes that torch's own takes for the gradient."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        length = rows.norm(dim=-1, keepdim=True).clamp_(min=1e-12)
        ctx.save_for_backward(rows := rows / length, length)
        return rows

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        rows, length = ctx.saved_tensors
        return gradient.addcmul(rows, (gradient * rows).sum(-1, keepdim=True), value=-1).div_(length)


on_sphere = _Normalize.apply


class Block:
    """Some sites as one flat, unconstrained vector."""

    def __init__(self, density: Density, sites: Mapping[str, Site]) -> None:
        self.density = density
        self.transforms = {name: transform_of(site) for name, site in sites.items()}
        self.start = {
            name: density.values[name] if transform is None else transform.inv(density.values[name])
            for name, transform in self.transforms.items()
        }

    def constrain(self, free: Values) -> Values:
        return {
            name: on_sphere(free[name]) if transform is None else transform(free[name])
            for name, transform in self.transforms.items()
        }

    def loss(self, free: Values) -> tuple[float, Values]:
        leaves = {name: value.detach().requires_grad_() for name, value in free.items()}
        loss = -self.density(self.constrain(leaves))
        return loss.item(), dict(zip(leaves, torch.autograd.grad(loss, list(leaves.values())), strict=True))

    def curvatures(self, gradients: Values) -> Values:
        """The mean second derivative of the loss: for each row on the sphere, or else for a whole site.

        The sites are probed at once, so they should not depend on each other.
        """
        generator, probes, steps = torch.Generator().manual_seed(0), {}, {}
        for name, start in self.start.items():
            probe = (2 * torch.randint(2, start.shape, generator=generator, dtype=torch.int8) - 1).to(start)
            if self.transforms[name] is None:
                probes[name] = normalize(probe - (probe * start).sum(-1, keepdim=True) * start, dim=-1)
                steps[name] = _PROBE_ANGLE
            else:
                probes[name], steps[name] = probe, 0.01 * max(0.1, float(start.square().mean().sqrt()))
        moved = self.loss({name: start + steps[name] * probes[name] for name, start in self.start.items()})[1]
        found = {}
        for name, probe in probes.items():
            gradient, bend = gradients[name], (moved[name] - gradients[name]) * probe
            if self.transforms[name] is None:
                rows = (bend.sum(-1, keepdim=True) / steps[name]).maximum(gradient.norm(dim=-1, keepdim=True))
                found[name] = rows.clamp(min=max(1e-12, 0.1 * float(rows.median())))
            else:
                found[name] = (
                    (bend.mean() / steps[name]).abs().maximum(gradient.abs().max() / 10).clamp(min=1e-12)
                )
        return found


def _probed_together(names: list[str]) -> list[list[str]]:
    """Each site alone, except many of the form ``group/name``, which would cost the sources' square."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("/")[0], []).append(name)
    return [part for each in groups.values() for part in ([each] if len(each) > 6 else [[n] for n in each])]


def maximize(
    density: Density, sites: Mapping[str, Site], steps: int, tolerance: float, known: Values | None = None
) -> Values:
    """Climb over `sites` by L-BFGS, each scaled by its own curvature, and return all the values.

    `known` holds scales that need not be measured again. Those of sites off the sphere are added to it.
    """
    if not sites:
        return density.values
    block = Block(density, sites)
    value, gradients = block.loss(block.start)
    if not math.isfinite(value):
        raise FloatingPointError(f"The log density is {-value} at the current values of {', '.join(sites)}.")
    known = {} if known is None else known
    scales = {name: known[name] for name in sites if name in known}
    for names in _probed_together([name for name in sites if name not in known]):
        probed = Block(density.around(sites[names[0]]), {name: sites[name] for name in names})
        scales |= {name: each.rsqrt() for name, each in probed.curvatures(gradients).items()}
    known |= {name: each for name, each in scales.items() if not each.dim()}
    sizes = [start.numel() for start in block.start.values()]

    def unpack(point: Tensor) -> Values:
        moves = zip(block.start.items(), point.split(sizes), strict=True)
        return {name: start.addcmul(move.view(start.shape), scales[name]) for (name, start), move in moves}

    def pack(gradients: Values) -> Tensor:
        packed = next(iter(gradients.values())).new_empty(sum(sizes))
        for name, part in zip(sites, packed.split(sizes), strict=True):
            torch.mul(gradients[name], scales[name], out=part.view(gradients[name].shape))
        return packed

    def function(point: Tensor) -> tuple[float, Tensor]:
        value, gradients = block.loss(unpack(point))
        return value, pack(gradients)

    gradient = pack(gradients)
    del gradients
    point = minimize(function, torch.zeros_like(gradient), (value, gradient), steps, tolerance)
    return density.values | block.constrain(unpack(point))


def tangent_gradient(density: Density, name: str, rows: Tensor) -> Tensor:
    """The gradient along the sphere with respect to the rows of one site."""
    leaf = rows.detach().requires_grad_()
    gradient = torch.autograd.grad(density({name: leaf}), leaf)[0]
    return gradient - (gradient * rows).sum(-1, keepdim=True) * rows


def message(density: Density, name: str, rows: Tensor, coupled: bool = True) -> Tensor:
    """Match ``exp(h'x)`` to the density near each row: the same gradient, and the same mean curvature.

    The natural parameter h is exact for a term that is linear in x, and for isotropic Gaussian sources. The
    curvature comes from finite differences along the same few axes in every row. Where rows are `coupled`,
    random signs make each other's moves cancel. Otherwise a row's message does not depend on the other rows.
    """
    rank, generator = rows.shape[-1], torch.Generator().manual_seed(0)
    count = rank if rank <= 8 else 2 if rank > 64 else 4
    axes = torch.linalg.qr(torch.randn(rank, count, generator=generator, dtype=torch.float64))[0].T.to(rows)
    if name == "embeddings" and isinstance(density, Density) and density.may_have_corners:
        return _smoothed_message(density, rows, axes)
    gradient = tangent_gradient(density, name, rows)
    bend, weight = rows.new_zeros(2, len(rows), 1)
    for axis in axes:
        probe = axis - (rows @ axis)[:, None] * rows
        if coupled:
            probe *= (2 * torch.randint(2, (len(rows), 1), generator=generator) - 1).to(rows)
        moved = normalize(rows + _PROBE_ANGLE * probe, dim=-1)
        change = gradient - tangent_gradient(density, name, moved)
        bend += (change * probe).sum(-1, keepdim=True) / _PROBE_ANGLE
        weight += probe.square().sum(-1, keepdim=True)
    return gradient + bend / weight * rows


def _smoothed_message(density: Density, rows: Tensor, axes: Tensor) -> Tensor:
    """Take the gradient and the curvature from wide probes on both sides, which step over corners."""
    gradient, (bend, weight) = torch.zeros_like(rows), rows.new_zeros(2, len(rows), 1)
    for axis in axes:
        probe = _WIDE_ANGLE * (axis - (rows @ axis)[:, None] * rows)
        below, above = (
            tangent_gradient(density, "embeddings", unit(rows + each)) for each in (-probe, probe)
        )
        gradient += (below + above) / (2 * len(axes))
        bend += ((below - above) * probe).sum(-1, keepdim=True)
        weight += 2 * probe.square().sum(-1, keepdim=True)
    return gradient + (bend / weight - (gradient * rows).sum(-1, keepdim=True)) * rows


def unit(rows: Tensor) -> Tensor:
    """Scale rows to unit length. A row of zeros becomes the first axis."""
    length = rows.norm(dim=-1, keepdim=True)
    if (length > 1e-18).all():
        return rows / length
    axis = torch.eye(1, rows.shape[-1], dtype=rows.dtype, device=rows.device)
    return torch.where(length > 1e-18, rows / length, axis)
