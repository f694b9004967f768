"""L-BFGS for problems that are already scaled to unit curvature.

torch's own shrinks its first step and searches for the strong Wolfe conditions. The many short runs of a
blockwise fit would spend most of their evaluations on that.
"""

from collections import deque
from collections.abc import Callable

from torch import Tensor

_MEMORY, _SHORT_MEMORY, _LONG = 8, 3, 2**24  # steps, for points of up to and of over so many coordinates
_BACKTRACKS = 12


def minimize(
    function: Callable[[Tensor], tuple[float, Tensor]],
    point: Tensor,
    first: tuple[float, Tensor],
    steps: int,
    tolerance: float,
) -> Tensor:
    """Descend from `point`, with value and gradient `first`, until two steps each gain under `tolerance`."""
    value, gradient = first
    memory: deque[tuple[Tensor, Tensor, float]] = deque(
        maxlen=_SHORT_MEMORY if len(point) > _LONG else _MEMORY
    )
    calm = 0
    for _ in range(steps):
        direction = _direction(gradient, memory)
        slope, length = float(gradient @ direction), 1.0
        if not -slope > tolerance / 10:
            break
        for _ in range(_BACKTRACKS):
            trial = point.add(direction, alpha=length)
            new_value, new_gradient = function(trial)
            if new_value <= value + 1e-4 * length * slope and new_gradient.sum().isfinite():
                break
            if -slope * length < tolerance / 10:
                return point
            excess = new_value - value - length * slope  # over the tangent; NaN falls to the shortest step
            length *= min(0.5, max(0.05, -slope * length / (2 * excess))) if excess > 0 else 0.05
        else:
            break
        step, change = direction.mul_(length), new_gradient - gradient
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
