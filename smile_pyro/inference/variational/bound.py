"""The ELBO as a smooth function of the guide's parameters, from runs of the model at fixed draws.

Draws come in opposite pairs, each a standard deviation off the mean. A pair is exact for the linear part of
the log density, and on average for its quadratic part. The labels are real draws.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions import shards
from smile_pyro.distributions.mixture import SparseCategorical
from smile_pyro.distributions.sigma_points import sigma_point
from smile_pyro.inference.coordinates import Transforms
from smile_pyro.inference.density import by_component, total
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.sites import Values

EVIDENCE = "the vectors' evidence"  # beside the sites' own names, the names of the guide's parameters


def scale_of(name: str) -> str:
    """The name of the parameter that is a site's spread."""
    return f"the scale of {name}"


class Draw(NamedTuple):
    """The randomness of one draw: the labels, their log-probability, and by site its standardised noise.

    The two draws of a pair share their `noise`, and multiply it by opposite signs.
    """

    labels: Tensor
    log_probability: Tensor
    noise: Values
    sign: int


def opposite_draws(posterior: Posterior, transforms: Transforms, pairs: int, seed: int) -> list[Draw]:
    """Some pairs of opposite draws, where `pairs` is a power of 2. One seed gives the same noise every time.

    Neighbouring elements get orthogonal signs over the pairs, so the products between them cancel exactly.
    """
    data, generator = posterior.data, torch.Generator().manual_seed(seed)
    signs, noises = data.tensor(scipy.linalg.hadamard(pairs)), [{} for _ in range(pairs)]  # type: ignore[var-annotated]

    def normal(*shape: int) -> Tensor:
        return data.by_name(data.tensor(torch.randn(shape, generator=generator)))

    position = 0
    for name in ["embeddings", *sorted(posterior.scales, key=lambda name: posterior.scales[name].numel())]:
        if transforms.get(name) is None:
            rows = [normalize(normal(*posterior.values[name].shape), dim=-1) for _ in range(pairs)]
        else:
            shape = posterior.scales[name].shape
            columns = data.by_name(
                (position + torch.arange(shape.numel(), device=signs.device)).view(shape) % pairs
            )
            rows, position = list(signs[:, columns] * normal(*shape).sign()), position + shape.numel()
        for noise, row in zip(noises, rows, strict=True):
            noise[name] = row

    # Each code's labels are its quantiles at evenly spaced levels, in an order of its own.
    pattern, probabilities = posterior.membership
    factor = SparseCategorical(pattern, probabilities.log())
    start, draws = torch.special.ndtr(normal(data.num_codes).double()), []
    for number, (sign, noise) in enumerate(itertools.product((1, -1), noises)):
        entry = factor.entries_at((start + number / (2 * pairs)) % 1)
        log_probability = probabilities[entry].log().sum(dtype=torch.float64)
        draws.append(Draw(pattern.columns[entry], log_probability, noise, sign))
    return draws


class Bound:
    """The ELBO, as a function of any of the guide's parameters with the others as the posterior has them.

    Parameters
    ----------
    transforms : dict
        Of every site that has a spread.
    components : collection of str, optional
        To leave out likelihoods that do not depend on the parameters that will change.
    """

    def __init__(
        self,
        posterior: Posterior,
        transforms: Transforms,
        draws: list[Draw],
        components: Collection[str] | None = None,
    ) -> None:
        assert posterior.evidence is not None
        self.posterior, self.transforms, self.draws, self.components = (
            posterior,
            transforms,
            draws,
            components,
        )
        scales = {scale_of(name): each for name, each in posterior.scales.items()}
        self.parameters = posterior.values | scales | {EVIDENCE: posterior.evidence}

    def __call__(self, changed: Mapping[str, Tensor]) -> Tensor:
        """The mean over the draws. Each is differentiated at once, so that only its own graph is held."""
        leaves = {name: each.detach().requires_grad_() for name, each in changed.items()}
        value = sum(self._differentiated(leaves, draw) for draw in self.draws)
        return _WithGradient.apply(value, [each.grad for each in leaves.values()], *changed.values())

    def _differentiated(self, leaves: Values, draw: Draw) -> Tensor:
        """One draw's share of the mean. Its gradient is added to the leaves'."""
        changed = shards.replicated(leaves)
        share = total(list(self.parts(changed, draw).values()), changed) / len(self.draws)
        share.backward(inputs=list(leaves.values()))
        return share.detach()

    def parts(self, changed: Mapping[str, Tensor], draw: Draw) -> Values:
        """At one draw, the log density of each component, and the guide's ``entropy``."""
        parameters = self.parameters | dict(changed)
        values, entropies = self.shared_values(parameters, draw)
        power = self.posterior.power("mixture")

        def vectors(prior: Any) -> Tensor:
            natural = (power * prior.concentration[:, None] * prior.loc).add_(parameters[EVIDENCE])
            point, entropy = sigma_point(natural, draw.noise["embeddings"], draw.sign)
            entropies.append(entropy)
            return point

        sites = self.posterior.trace(values | {"embeddings": vectors}, self.components)
        return by_component(self.posterior, sites) | {"entropy": torch.stack(entropies).sum()}

    def shared_values(self, parameters: Values, draw: Draw) -> tuple[Values, list[Tensor]]:
        """The values of all sites but the vectors at one draw, and the entropy of each factor."""
        values = {name: parameters[name] for name in self.posterior.values} | {"labels": draw.labels}
        entropies = [-draw.log_probability]
        for name in self.posterior.scales:
            scale, transform, noise = parameters[scale_of(name)], self.transforms[name], draw.noise[name]
            if transform is None:
                values[name], entropy = sigma_point(
                    values[name] / scale.square()[..., None], noise, draw.sign
                )
            else:
                real = transform.inv(values[name]).addcmul(scale, noise, value=draw.sign)
                values[name] = transform(real)
                entropy = (scale.log() + 0.5 * math.log(2 * math.pi * math.e)).sum(dtype=torch.float64)
                entropy = entropy + transform.log_abs_det_jacobian(real, values[name]).sum()
            entropies.append(entropy)
        return values, entropies


class _WithGradient(torch.autograd.Function):
    """A number whose gradient in some inputs is known already. It can be differentiated once."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor | None], *_: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        gradients, ctx.gradients = ctx.gradients, None
        return None, None, *(each if each is None else each.mul_(factor.to(each)) for each in gradients)
