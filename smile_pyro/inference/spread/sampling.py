"""Match the guide to the moments of a short run through the joint posterior.

Where the loadings are learned, they, the frame, the concentration and the labels make up for each other's
errors. A mode is then biased, and the curvature there understates the spread. A sampler has neither fault.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smile_pyro.inference.density import unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.spread.joint import Joint
from smile_pyro.inference.spread.langevin import Langevin
from smile_pyro.inference.spread.layout import Factors
from smile_pyro.models.joint.bound import Site, Values

_WARM_SHARE = 0.2
_FIRST_TUNING, _TUNING, _TUNE_EVERY = 8, 4, 80
_RELABEL_EVERY = 3
_START = 20  # steps that the estimate itself counts as, so that a run of a few steps changes little
_WIDEST = 0.5


class Moments(NamedTuple):
    """What a run found.

    Attributes
    ----------
    values : dict of Tensor
        The means on the unconstrained scale, and the mean directions.
    factors : Factors
    vectors, centers : Tensor, shapes (codes,) and (clusters,)
        The length of each mean.
    labels : Tensor, shape (entries,)
    """

    values: Values
    factors: Factors
    vectors: Tensor
    centers: Tensor
    labels: Tensor


def sample_moments(estimate: Estimate, sites: dict[str, Site], steps: int) -> Moments:
    """Run from an integrated estimate. Under `neighbors` the labels keep their posterior, and are drawn."""
    joint = Joint(estimate, sites)
    layout, warm = joint.layout, round(_WARM_SHARE * steps)
    particle, widest = _particle(joint)
    linked, origin = layout.num_linked, estimate.values["embeddings"]
    first, second = (torch.zeros_like(layout.start, dtype=torch.float64) for _ in range(2))
    products, labels = first.new_zeros(linked, linked), estimate.membership.probabilities * _START
    vectors, centers = (_START * estimate.values[name].double() for name in ("embeddings", "centers"))
    sizes, drifts = _center_scales(joint), [torch.zeros_like(vectors), torch.zeros_like(centers)]
    for number in range(steps):
        if number == 0 or (number <= warm and number % _TUNE_EVERY == 0):
            particle.tune(_TUNING if number else _FIRST_TUNING, widest)
        if number % _RELABEL_EVERY == 0:
            chances = joint.move_labels(particle.position)
            before, sizes = sizes, _center_scales(joint)
            layout.views(particle.scales)["centers"].mul_(sizes / before)
        point = particle.position
        particle.step()
        if number >= warm:
            offset, turn = (point - layout.start).double(), _rotation(joint.vectors, origin)
            first, second = first + offset, second + offset.square()
            products += offset[:linked, None] * offset[:linked]
            turned = joint.vectors @ turn, layout.views(point)["centers"] @ turn
            for sums, drift, rows in zip((vectors, centers), drifts, turned, strict=True):
                sums.add_(rows)
                drift.add_(rows, alpha=np.sign(warm + steps - 1 - 2 * number))
            labels += chances

    count, floor = steps - warm, _START * particle.scales.double().square()
    total = count + _START
    variances = (second - first.square() / count + floor) / total
    covariance = (products - first[:linked, None] * first[:linked] / count + floor[:linked].diag()) / total
    values = layout.constrain(layout.start + (first / total).to(origin))[0]
    values |= {"embeddings": unit(vectors).to(origin), "centers": unit(centers).to(origin)}
    scales, correlations = layout.factors(variances, covariance)
    vectors, centers = (
        _length(vectors / total, drifts[0] / total),
        _length(centers / total, drifts[1] / total),
    )
    return Moments(
        values,
        Factors({name: scales[name] for name in sites}, correlations),
        vectors,
        centers,
        labels / total,
    )


def _length(mean: Tensor, drift: Tensor) -> Tensor:
    """The length of each posterior mean, from the run's `mean` and half the difference of its two halves.

    That `drift` is about the mean's own error, which a short run both lacks in spread and adds to the miss.
    """
    return (mean.square().sum(1) - 2 * drift.square().sum(1)).clamp(1e-4, 1).sqrt()


def _particle(joint: Joint) -> tuple[Langevin, Tensor]:
    """A particle with first guesses for its scales, and the most that they may become."""
    layout = joint.layout
    scales, widest = torch.empty_like(layout.start), torch.empty_like(layout.start)
    for (name, start), scale, most in zip(
        layout.views(layout.start).items(),
        layout.views(scales).values(),
        layout.views(widest).values(),
        strict=True,
    ):
        size = float(start.square().mean().sqrt())
        scale.fill_(0.05 * max(size, 0.1))
        most.fill_(_WIDEST * (start.shape[-1] ** -0.5 if name in layout.spheres else max(1, size / 5)))
    layout.views(scales)["embeddings"].fill_(0.7)
    layout.views(widest)["embeddings"].fill_(1.0)
    layout.views(scales)["centers"][:] = _center_scales(joint)
    return Langevin(layout, joint, scales), widest


def _center_scales(joint: Joint) -> Tensor:
    """About the standard deviation of each centre given its present members; shape (clusters, 1)."""
    members = torch.bincount(joint.labels, minlength=len(joint.estimate.prior))
    return (joint.precision * (members + 2) + joint.estimate.evidence.posterior.centers).rsqrt()[:, None]


def _rotation(vectors: Tensor, reference: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(vectors.T @ reference)
    return left @ right
