"""The prior of the clusters' sizes, to which their shares of the unanchored codes are proportional."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sites import NO_MODE, Values

MEAN_SIZE = 2.0  # of a cluster with no anchor, and the shape of its gamma prior unless that is learned
_UNUSED = 1e4  # how many times smaller a cluster is if it is not in use
_LARGEST_SHAPE, _SMALLEST_SIZE = 1e3, 1e-30
_PSEUDO_COUNT = 2  # both parameters of the beta prior of the share of codes outside the anchored clusters
_CANDIDATES = 32  # draws from their priors, among which a Gibbs step chooses the hyperparameters


@dataclass(frozen=True)
class Sizes:
    """A gamma prior for each size, so that the shares are Dirichlet. Each anchor adds 1 to the shape.

    `kind` is `Mixture`'s option ``sizes``. It concerns the clusters with no anchor. Under "hierarchical"
    their coefficient of variation is learned. Under "sparse" so is the share of them that are in use at all,
    which makes a mixture of finite mixtures (Miller and Harrison, 2018).
    """

    prior: ClusterPrior
    kind: str

    def hyperpriors(self) -> dict[str, Any]:
        """The sites on which the sizes depend, with their priors."""
        one, priors = self.prior.remainder.new_ones(()), {}
        if self.kind != "learned" and len(self.prior) > self.prior.num_anchored:
            priors["size_variation"] = dist.HalfNormal(one)
            priors |= {"share_in_use": dist.Beta(2 * one, 2 * one)} if self.kind == "sparse" else {}
        return priors

    def sample(self) -> tuple[Tensor, Tensor]:
        """State the sites, and return ``sizes`` and ``new_share``.

        ``sizes`` offers a sampler this object as the hook ``gibbs_step``.
        """
        given = {
            name: pyro.sample(name, each, infer=NO_MODE.copy()) for name, each in self.hyperpriors().items()
        }
        shape, rate, in_use = self._parameters(given)
        family = dist.Gamma(shape, rate) if in_use is None else _UsedOrNot(shape, rate, in_use)
        infer: Any = {"gibbs_step": self} | (NO_MODE if given else {})
        sizes, each = pyro.sample("sizes", family.to_event(1), infer=infer), shape.new_tensor(_PSEUDO_COUNT)
        return sizes, pyro.sample(
            "new_share", dist.Beta(each, each).expand([self.prior.num_categories]).to_event(1)
        )

    @property
    def sites(self) -> list[str]:
        """The names of the sites that `redrawn` draws."""
        return [*self.hyperpriors(), "sizes", "new_share"]

    def redrawn(self, values: Mapping[str, Tensor], counts: Tensor) -> Values:
        """A reversible Gibbs step of all the sites, given how many codes chose each cluster by its share."""
        (counts, tilt), given = self.augmented(values, counts), {}
        if priors := self.hyperpriors():
            tried = {
                name: torch.cat([values[name][None], each.sample((_CANDIDATES,))])
                for name, each in priors.items()
            }
            chosen = self.log_marginals(tried, tilt, counts).sum(-1).softmax(0).multinomial(1)[0]
            given = {name: each[chosen] for name, each in tried.items()}
        return given | self.drawn(given, tilt, counts)

    def augmented(self, values: Mapping[str, Tensor], counts: Tensor) -> tuple[Tensor, Tensor]:
        """Draw auxiliary variables, given which the clusters are independent; shapes (clusters,).

        A category has two sides: its anchored clusters, and its others. The pseudo-counts of ``new_share``
        are shared out over each side, and added to the counts. The tilt is a gamma variable for the sum of
        each side's sizes (James, Lijoi and Prünster, 2009).
        """
        sizes, side = values["sizes"], self.prior.side
        counts = counts + sum(sample_one_per_group(sizes.double().log(), side) for _ in range(_PSEUDO_COUNT))
        members, totals = (self.prior.sides(each).flatten().clamp(min=1e-12) for each in (counts, sizes))
        return counts, dist.Gamma(members, totals, validate_args=False).sample()[side].double()

    def log_marginals(
        self,
        given: Mapping[str, Tensor],
        tilt: Tensor,
        counts: Tensor,
        clusters: Tensor | slice = slice(None),
    ) -> Tensor:
        """The log-probability of so many members in some clusters, with the shares integrated out.

        It is up to a constant, and given the variables of `augmented`. For a side with N members, the gamma
        function of N from ``new_share`` cancels that from the tilt, and leaves the tilt to the power of N.
        """
        return torch.logaddexp(*self._by_use(given, tilt, counts, clusters)) + counts * tilt[clusters].log()

    def drawn(self, given: Mapping[str, Tensor], tilt: Tensor, counts: Tensor) -> Values:
        """Draw ``sizes`` and ``new_share``, given the hyperparameters and the variables of `augmented`."""
        (shape, rate, _), (used, unused) = self._parameters(given), self._by_use(given, tilt, counts)
        rate = rate.where(torch.rand_like(used) < (used - unused).sigmoid(), _UNUSED * rate)
        sizes = dist.Gamma(shape + counts, rate + tilt.to(rate), validate_args=False).sample()
        members = self.prior.sides(counts)
        known, new = members.where((members > 0).all(0), _PSEUDO_COUNT)  # with one side there was no choice
        share = dist.Beta(new, known, validate_args=False).sample()
        return {"sizes": sizes.clamp(min=_SMALLEST_SIZE), "new_share": share}

    def _by_use(
        self,
        given: Mapping[str, Tensor],
        tilt: Tensor,
        counts: Tensor,
        clusters: Tensor | slice = slice(None),
    ) -> tuple[Tensor, Tensor]:
        """The two terms of `log_marginals`: if a cluster is in use, and if it is not."""
        shape, rate, in_use = self._parameters(given)
        shape, rate, tilt = (each[..., clusters] for each in (shape, rate, tilt))
        shared = (shape.double() + counts).lgamma() - shape.double().lgamma()

        def at(rate: Tensor) -> Tensor:
            return shared - shape * (tilt / rate).log1p() - counts * (rate + tilt).log()

        if in_use is None:
            return at(rate), torch.full_like(shared, -torch.inf)
        in_use = in_use[..., clusters]
        return at(rate) + in_use.log(), at(_UNUSED * rate) + (-in_use).log1p()

    def _parameters(self, given: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each cluster's shape and rate, and its chance of being in use; shapes (..., clusters)."""
        shape = MEAN_SIZE + self.prior.anchor_counts
        if self.kind == "learned" or "size_variation" not in given:
            return shape, torch.ones_like(shape), None
        is_new = self.prior.side >= self.prior.num_categories
        learned = 1 / (given["size_variation"][..., None].square() + 1 / _LARGEST_SHAPE)
        in_use = given["share_in_use"][..., None].where(is_new, 1) if self.kind == "sparse" else None
        return learned.where(is_new, shape), (learned / MEAN_SIZE).where(is_new, 1), in_use


def sample_one_per_group(log_weights: Tensor, groups: Tensor) -> Tensor:
    """Draw one entry of each group in proportion to its weight, as a mask. A group of zeros gets none."""
    scores = log_weights - torch.empty_like(log_weights).exponential_().log()
    highest = scores.new_full((int(groups.max()) + 1,), -torch.inf).scatter_reduce(0, groups, scores, "amax")
    return (scores == highest[groups]) & (log_weights > -torch.inf)


class _UsedOrNot(dist.TorchDistribution):
    """A gamma variable that is as it is with probability `in_use`, and otherwise next to nothing."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, shape: Tensor, rate: Tensor, in_use: Tensor) -> None:
        self.used, self.in_use = dist.Gamma(shape, rate, validate_args=False), in_use
        super().__init__(torch.broadcast_shapes(shape.shape, in_use.shape), validate_args=False)

    @property
    def mean(self) -> Tensor:
        """The expected size."""
        return self.used.mean * (self.in_use + (1 - self.in_use) / _UNUSED)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw sizes."""
        sizes = self.used.expand(self.batch_shape).sample(sample_shape)
        return sizes.where(torch.rand_like(sizes) < self.in_use, sizes / _UNUSED).clamp(min=_SMALLEST_SIZE)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each size."""
        ratio = self.used.concentration * math.log(_UNUSED) - (_UNUSED - 1) * self.used.rate * value
        unused = (1 - self.in_use).clamp(min=_SMALLEST_SIZE).log() + ratio
        return self.used.log_prob(value) + torch.logaddexp(self.in_use.log(), unused)
