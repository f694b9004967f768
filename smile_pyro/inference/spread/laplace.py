"""Laplace's method for some sites, with all the others held."""

from collections.abc import Mapping

import torch
from torch import Tensor

from smile_pyro.inference.density import Density
from smile_pyro.inference.newton import MOST_COORDINATES
from smile_pyro.inference.spread.layout import Factors, Layout
from smile_pyro.models.joint.bound import Site

_PROBES, _STEP, _FLATTEST = 8, 3e-3, 1e-2


def laplace(density: Density, sites: Mapping[str, Site]) -> Factors:
    """Invert the curvature: in full for the small sites, and by its diagonal for the large ones."""
    if not sites:
        return Factors({}, {})
    layout = Layout(sites, density.values, MOST_COORDINATES)
    start, linked = layout.start, layout.num_linked

    def gradient(point: Tensor) -> Tensor:
        point = point.detach().requires_grad_()
        values, log_jacobian = layout.constrain(point)
        return torch.autograd.grad(density(values) + log_jacobian, point)[0].double()

    def bend(direction: Tensor) -> Tensor:
        return ((slope - gradient(start + _STEP * direction)) / _STEP).nan_to_num(0, 0, 0)

    slope, positions = gradient(start), torch.arange(len(start), device=start.device)
    hessian, diagonal = slope.new_zeros(linked, linked), torch.zeros_like(slope)
    for number in range(linked):
        hessian[number] = bend(positions == number)[:linked]
    for _ in range(_PROBES if linked < len(start) else 0):  # Hutchinson's estimate
        signs = (2 * torch.randint_like(start, 2) - 1) * (positions >= linked)
        diagonal += signs * bend(signs) / _PROBES
    for each in layout.views(diagonal).values():
        each.abs_().clamp_(min=max(_FLATTEST, float(each.median()) / 10))
    for name in layout.spheres:
        rows = layout.views(diagonal)[name]
        rows[:] = rows.sum(-1, keepdim=True) * rows.shape[-1] / (rows.shape[-1] - 1) ** 2
    curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
    return layout.factors(1 / diagonal, axes / curvatures.abs().clamp(min=_FLATTEST) @ axes.T)
