"""Fit the matcher's weights: the mode of its posterior by Newton's method, and the curvature there."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from smile_pyro.inference.coordinates import Coordinates, transforms_of
from smile_pyro.inference.handlers import Substitute
from smile_pyro.inference.initial import Initialize
from smile_pyro.inference.optimize import maximize, minimize
from smile_pyro.matching.cases import UNMATCHED
from smile_pyro.matching.program import MatcherModel
from smile_pyro.matching.reviews import review_scores
from smile_pyro.models.sites import Values, is_latent, log_density

_PASSES, _SETTLED = 6, 0.02  # the latter is a mean change of the scores' log-odds
_RESTARTS, _STEPS, _NATS = 8, 15, 0.005
_ROUGH_NATS = 0.1  # for a mode that is only the start of another search
_MOST_COORDINATES = 200  # for which the whole Hessian is worked out
_HESSIAN_CASES = 600  # decided ones that are enough to whiten the coordinates
_LEAST_CURVATURE = 1.0  # a unit prior's; a lower one throws the first steps far out
# The likelihood of a review has a mode for each order that it may have gone in.
_CURVE = ("review_rate", "review_order")
_ORDERS = ((-1.0, 3.0), (-1.0, -3.0))
_SUREST_FIRST = (-6.0, 2.0)


def learn(model: MatcherModel, tolerance: float = 0.0, passes: int = _PASSES) -> MatcherModel:
    """Fit every site, from the model's values where it has some.

    The model of the selection reads the cases' scores, which depend on the weights. So the two are updated in
    turn, until the scores settle.

    The site ``matches`` reads whichever candidate scores best, so the posterior can have several modes, and
    from a distant start rounding would choose between them. A model with no values therefore starts at the
    mode that it would have without that site.

    A record of matches that has grown goes on from its earlier values. Otherwise the passes ignore earlier
    values of ``review_rate`` and ``review_order``, since a few more decisions can change which of their modes
    is best.
    """
    design, nats, rough = model.design, max(_NATS, tolerance / 2), max(_ROUGH_NATS, tolerance / 2)
    passes = passes if design.sampled or design.incomplete else 0
    earlier = {name: each for name, each in model.values.items() if name not in _CURVE}
    model = model if earlier else _Newton(model, rough, without="matches").solve()[0]
    whitening = None
    if not (passes and design.incomplete and "omitted" in earlier):  # or else the passes would undo it
        model, whitening = _Newton(model, rough if passes else nats).solve()

    def curve(order: tuple[float, float]) -> Values:
        return dict(zip(_CURVE, model.data.tensor(order), strict=True))

    fallback = (curve(_SUREST_FIRST) if design.incomplete else {}) | earlier
    for number in range(passes):
        scores = scores_of(model)
        if model.scores is not None:
            if (scores[0] - model.scores[0]).abs().mean() < max(_SETTLED, tolerance):
                break
            # With full steps they can swing for ever.
            scores = model.scores.lerp(scores, min(1.0, 2 / number))
        starts: list[Values] = [{}]
        if not number and design.sampled and (model.cases.kind == UNMATCHED).any():
            starts += map(curve, _ORDERS)
        trials = [
            _Newton(replace(model, scores=scores, values=fallback | model.values | each), nats)
            for each in starts
        ]
        outcomes = [each.solve(whitening) for each in trials]
        model, whitening = outcomes[min(range(len(trials)), key=lambda each: trials[each].lowest)]
    return model


def scores_of(model: MatcherModel) -> Tensor:
    """See `MatcherModel.scores`."""
    judged = model.judged(model.cases)
    return review_scores(judged.whether, judged.chances, model.values)


def laplace_draws(model: MatcherModel, count: int) -> Values:
    """Draws of the sites from the normal approximation at their mode; shapes (count, ...)."""
    newton = _Newton(model, _NATS)
    if not 0 < sum(newton.coordinates.sizes) <= _MOST_COORDINATES:
        return {}
    with torch.enable_grad():
        root = newton.whitening(newton.coordinates.zeros(), least=1e-2)
    points = torch.randn(count, len(root)).to(root) @ root.T
    draws = [newton.coordinates.values(newton.coordinates.split(point)) for point in points]
    return {name: torch.stack([each[name] for each in draws]) for name in draws[0]}


class _Newton:
    """L-BFGS in coordinates that the Hessian has whitened. It is worked out again only if that fails.

    `without` names an observed site to leave out of the density.
    """

    def __init__(self, model: MatcherModel, nats: float, without: str | None = None) -> None:
        with torch.no_grad():
            traced = model.trace(Initialize(model.values, {}, model.data.tensor(0.0)))
        sites = {name: site for name, site in traced.items() if is_latent(site)}
        self.model, self.nats, self.without, self.lowest = model, nats, without, 0.0
        values = {name: site["value"] for name, site in sites.items()}
        self.coordinates = Coordinates(values, transforms_of(sites))

    def log_density(self, values: Mapping[str, Tensor], model: MatcherModel | None = None) -> Tensor:
        sites = (model or self.model).trace(Substitute(values))
        terms = [log_density(site) for name, site in sites.items() if name != self.without]
        return torch.stack([*terms, *(each.sum().double() * 0 for each in values.values())]).sum()

    def _loss(self, point: Tensor, model: MatcherModel | None = None) -> Tensor:
        return -self.log_density(self.coordinates.values(self.coordinates.split(point)), model)

    def whitening(self, point: Tensor, stride: int = 1, least: float = _LEAST_CURVATURE) -> Tensor:
        """A root of the inverse Hessian, from one case in `stride`. Curvatures lose their signs."""
        model = self.model
        scores = None if model.scores is None else model.scores[:, ::stride]
        model = replace(model, cases=model.cases[::stride], scores=scores)
        hessian = stride * torch.autograd.functional.hessian(
            partial(self._loss, model=model), point, vectorize=True
        )
        hessian = hessian.double().nan_to_num(0, 0, 0)
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        return (axes * curvatures.abs().clamp(min=least).rsqrt()).to(point)

    def _whitened(self, origin: Tensor, root: Tensor) -> Callable[[Tensor], tuple[float, Tensor]]:
        @lru_cache(maxsize=2)  # by identity: `solve` asks again for the point at which a descent ended
        def loss(move: Tensor) -> tuple[float, Tensor]:
            move = move.detach().requires_grad_()
            value = self._loss(origin + root @ move)
            return value.item(), torch.autograd.grad(value, move)[0]

        return loss

    def solve(self, root: Tensor | None = None) -> tuple[MatcherModel, Tensor | None]:
        """The model at its mode, and the whitening, which a like problem can start from."""
        size = sum(self.coordinates.sizes)
        if not 0 < size <= _MOST_COORDINATES:
            values = (
                maximize(self.log_density, self.coordinates, _RESTARTS * _STEPS, self.nats) if size else {}
            )
            return replace(self.model, values=values), None
        stride = max(1, len(self.model.cases.decided) // _HESSIAN_CASES)
        point = zeros = self.coordinates.zeros()
        for number in range(_RESTARTS):
            root = self.whitening(point, stride) if number or root is None or len(root) != size else root
            loss = self._whitened(point, root)
            move = minimize(loss, zeros, loss(zeros), _STEPS, self.nats / 10)
            point, (self.lowest, gradient) = point + root @ move, loss(move)
            if gradient.square().sum() / 2 < self.nats:
                break
        return replace(self.model, values=self.coordinates.values(self.coordinates.split(point))), root
