"""Maximise a function of some sites, by L-BFGS in coordinates that are scaled to unit curvature.

torch's own L-BFGS shrinks its first step and searches for the strong Wolfe conditions. The many short runs of
a blockwise fit would spend most of their evaluations on that.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.inference.coordinates import Coordinates, transforms_of
from smile_pyro.inference.density import Density, Objective, gradient_of
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Site, Values, component_of

PROBE_ANGLE = 0.05  # of a finite difference on the sphere
# Stands for the site of the vectors or of the centres, where only its support and its component matter.
ON_THE_SPHERE: Site = {
    "type": "param",
    "kwargs": {"constraint": constraints.sphere},
    "infer": {"component": "mixture"},
}
_MOST_PROBED_ALONE = 6  # sites of the form group/name; more would cost the square of the number of sources
_MEMORY, _SHORT_MEMORY, _LONG = 8, 2, 2**24  # steps, for points of up to and of over so many coordinates
_BACKTRACKS = 12


def maximize_sites(
    posterior: Posterior, sites: Mapping[str, Site], components: list[str], steps: int, tolerance: float
) -> Posterior:
    """Maximise the log density of some components over some of their sites."""
    if not sites:
        return posterior

    def around(site: Site) -> Density:  # only the mixture's sites and the vectors reach other components
        own = component_of(site)
        return Density(posterior, components if own == "mixture" else {own, "mixture"} & set(components))

    scales = measure_scales(around, posterior, sites)
    coordinates = Coordinates(posterior.values, transforms_of(sites), scales)
    return posterior.with_values(maximize(Density(posterior, components), coordinates, steps, tolerance))


def maximize(
    objective: Objective, coordinates: Coordinates, steps: int, tolerance: float, first_length: float = 1.0
) -> Values:
    """Take up to `steps` steps from the origin, until two in a row gain under `tolerance`."""

    def loss(point: Tensor) -> tuple[float, Tensor]:
        point = point.detach().requires_grad_()
        value = -objective(coordinates.values(coordinates.split(point)))
        return value.item(), gradient_of(value, point)

    def at_origin() -> tuple[float, Tensor]:
        if not math.isfinite((first := loss(coordinates.zeros()))[0]):
            names = ", ".join(coordinates.origin)
            raise FloatingPointError(f"The log density is {-first[0]} at the current values of {names}.")
        return first

    # No name here holds the first point or its gradient, so both are freed after the first step.
    found = minimize(loss, coordinates.zeros(), at_origin(), steps, tolerance, first_length)
    return coordinates.values(coordinates.split(found))


def measure_scales(
    around: Callable[[Site], Objective], posterior: Posterior, sites: Mapping[str, Site]
) -> Values:
    """One over the root of the mean curvature: of a row on the sphere, a vector's element, or a site.

    `around` gives the objective for moving a site and the others of its component. It may leave out the
    terms that do not depend on them.
    """
    groups: dict[str, list[str]] = {}
    for name in sites:
        groups.setdefault(name.partition("/")[0], []).append(name)
    transforms = transforms_of(sites)
    scales: Values = {}
    for component in dict.fromkeys(map(component_of, sites.values())):
        own = [name for name, site in sites.items() if component_of(site) == component]
        coordinates = Coordinates(posterior.values, {name: transforms[name] for name in own})
        here = _gradients(around(sites[own[0]]), coordinates, coordinates.split(coordinates.zeros()))
        for group in ([name for name in group if name in own] for group in groups.values()):
            for names in [group] if len(group) > _MOST_PROBED_ALONE else [[name] for name in group]:
                coordinates = Coordinates(posterior.values, {name: transforms[name] for name in names})
                scales |= _curvatures(around(sites[names[0]]), coordinates, here, posterior)
    return {name: scales[name].rsqrt() for name in sites}


def _curvatures(objective: Objective, coordinates: Coordinates, here: Values, posterior: Posterior) -> Values:
    """From the change of the gradient along random signs. The sites should not depend on each other."""
    transforms, generator = coordinates.transforms, torch.Generator().manual_seed(0)
    probes, steps = {}, {}
    for name, origin in coordinates.origin.items():
        signs = (2 * torch.randint(2, origin.shape, generator=generator, dtype=torch.int8) - 1).to(origin)
        signs = posterior.data.by_name(signs)
        if transforms[name] is None:
            probes[name] = normalize(signs - (signs * origin).sum(-1, keepdim=True) * origin, dim=-1)
            steps[name] = PROBE_ANGLE
        else:
            probes[name], steps[name] = signs, 0.01 * max(0.1, float(origin.square().mean().sqrt()))
    there = _gradients(objective, coordinates, {name: steps[name] * probe for name, probe in probes.items()})
    found = {}
    for name, probe in probes.items():
        # Where the density is flat or convex, the size of the gradient keeps the first step short.
        bend = (there[name] - here[name]) * probe / steps[name]
        if transforms[name] is None:
            rows = bend.sum(-1, keepdim=True).maximum(here[name].norm(dim=-1, keepdim=True))
            found[name] = rows.clamp(min=max(1e-12, 0.1 * float(rows.median())))
        else:
            found[name] = bend.mean().abs().maximum(here[name].abs().max() / 10).clamp(min=1e-12)
            if bend.dim() == 1:  # an element for each cluster or code, whose sizes differ
                found[name] = (bend.abs() + found[name] / 4).clamp(min=1e-12)
    return found


def _gradients(objective: Objective, coordinates: Coordinates, offsets: Values) -> Values:
    leaves = {name: each.detach().requires_grad_() for name, each in offsets.items()}
    value = -objective(coordinates.values(leaves))
    slopes = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, slopes, strict=True))


def minimize(
    function: Callable[[Tensor], tuple[float, Tensor]],
    point: Tensor,
    first: tuple[float, Tensor],
    steps: int,
    tolerance: float,
    first_length: float = 1.0,
) -> Tensor:
    """Descend from `point`, with value and gradient `first`, until two steps each gain under `tolerance`."""
    value, gradient = first
    del first
    memory: deque[tuple[Tensor, Tensor, float]] = deque(
        maxlen=_SHORT_MEMORY if len(point) > _LONG else _MEMORY
    )
    calm = 0
    for _ in range(steps):
        direction = _direction(gradient, memory)
        slope, length = float(gradient @ direction), 1.0 if memory else first_length
        if not -slope > tolerance / 10:
            break
        trial = direction.mul_(length).add_(point)
        del direction  # in a large study, each of these vectors counts
        for _ in range(_BACKTRACKS):
            new_value, new_gradient = function(trial)
            if new_value <= value + 1e-4 * length * slope and new_gradient.sum().isfinite():
                break
            new_gradient = gradient  # frees the rejected one before the next trial
            if -slope * length < tolerance / 10:
                return point
            excess = new_value - value - length * slope  # over the tangent; NaN falls to the shortest step
            share = min(0.5, max(0.05, -slope * length / (2 * excess))) if excess > 0 else 0.05
            trial, length = point.lerp(trial, share), share * length
        else:
            break
        step, change = trial - point, new_gradient - gradient
        if (curvature := float(step @ change)) > 0:
            memory.append((step, change, curvature))
        calm = calm + 1 if value - new_value < tolerance else 0
        point, value, gradient = trial, new_value, new_gradient
        if calm == 2:
            break
    return point


def _direction(gradient: Tensor, memory: deque[tuple[Tensor, Tensor, float]]) -> Tensor:
    direction, weights = -gradient, []
    for step, change, curvature in reversed(memory):
        weights.append(float(step @ direction) / curvature)
        direction.sub_(change, alpha=weights[-1])
    if memory:
        direction.mul_(memory[-1][2] / max(float(memory[-1][1] @ memory[-1][1]), 1e-30))
    for (step, change, curvature), weight in zip(memory, reversed(weights), strict=True):
        direction.add_(step, alpha=weight - float(change @ direction) / curvature)
    return direction
