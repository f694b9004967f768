"""A von Mises-Fisher mixture in which every code has its own short list of clusters."""

import copy
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform, transform_to
from torch.nn.functional import normalize, pad

from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.particles import (
    FixedBatch,
    entries_at,
    particle_shape,
    rows_at,
    take,
    without_plate,
)
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.distributions.von_mises_fisher import VonMisesFisher


class Membership(NamedTuple):
    """A sparse codes x clusters matrix of probabilities, which have shape (..., entries)."""

    pattern: Pattern
    probabilities: Tensor

    @classmethod
    def from_labels(cls, labels: Tensor, centers: Tensor) -> "Membership":
        """Certain membership of one cluster per code."""
        count = centers.shape[-2]
        if labels.dim() == 1:
            return cls(Pattern.one_per_row(labels, count), centers.new_ones(len(labels)))
        codes = torch.arange(labels.shape[-1], device=labels.device).expand_as(labels)
        pattern, entry = Pattern.merge(codes, labels, (labels.shape[-1], count))  # every particle's choices
        return cls(pattern, centers.new_zeros(*labels.shape[:-1], len(pattern)).scatter(-1, entry, 1.0))

    def average(self, per_cluster: Tensor) -> Tensor:
        """Each code's expected row of a (clusters, width) table."""
        return self.pattern.matmul(self.probabilities, per_cluster)

    def total(self, per_code: Tensor) -> Tensor:
        """Each cluster's weighted sum of the rows of a (codes, width) table."""
        return self.pattern.transposed_matmul(self.probabilities, per_code)


class SummedOut(NamedTuple):
    """Stands in for the labels where they are summed out.

    `log_factors`, of shape (entries,), is what other likelihoods add to the log-odds of each listed label.
    """

    log_factors: Tensor | None = None


class ClusterNumbers(constraints.Constraint):
    """The support of the labels. ``AutoDelta`` accepts it, and keeps each label where it starts."""

    is_discrete = True

    def __init__(self, count: int) -> None:
        self.count = count

    def check(self, value: Tensor) -> Tensor:
        """Whether each value is the number of a cluster."""
        return (value >= 0) & (value < self.count)


class _Rounding(Transform):
    domain, codomain = constraints.real, constraints.nonnegative_integer

    def _call(self, x: Tensor) -> Tensor:
        return x.round().long()

    def _inverse(self, y: Tensor) -> Tensor:
        return y.double()


transform_to.register(ClusterNumbers, lambda _: _Rounding())


class SparseCategorical(FixedBatch):
    """One cluster per code, drawn from a `Membership` given by unnormalised log-probabilities."""

    def __init__(self, pattern: Pattern, logits: Tensor) -> None:
        self.pattern, self.logits = pattern, logits
        super().__init__(logits.shape[:-1] + pattern.shape[:1], validate_args=False)

    @property
    def support(self) -> Any:
        """The cluster numbers."""
        return ClusterNumbers(self.pattern.shape[1])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw labels of shape ``sample_shape + batch_shape``."""
        noise = self.logits.new_empty(*sample_shape, *self.batch_shape[:-1], len(self.pattern))
        return self.pattern.argmax(self.logits - noise.exponential_().log())

    def entries_at(self, levels: Tensor) -> Tensor:
        """For each code, the entry of its list at a level between 0 and 1 of its distribution function."""
        odds = (self.logits - take(self.pattern.row_max(self.logits), self.pattern.rows)).clamp(min=-50).exp()
        cumulative = pad(odds.cumsum(0, dtype=torch.float64), (1, 0))
        first, last = self.pattern.offsets[:-1], self.pattern.offsets[1:]
        level = cumulative[first].lerp(cumulative[last], levels.double())
        return (torch.searchsorted(cumulative, level) - 1).clamp(first, last - 1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-probability of each code's label; minus infinity off its list."""
        chosen = self.pattern.columns == take(value, self.pattern.rows)
        logit = self.pattern.row_sum(torch.where(chosen, self.logits, 0))
        listed = self.pattern.row_sum(chosen.to(logit.dtype)) > 0
        return self._per_particle(
            torch.where(listed, logit - self.pattern.logsumexp(self.logits), -torch.inf)
        )


@lru_cache(maxsize=16)
def _log_peak(concentration: float, dimension: int) -> float:
    return float(log_normalizer(torch.tensor(concentration, dtype=torch.float64), dimension)) + concentration


class UniformDirections(TorchDistribution):
    """Independent uniform unit vectors, as one event of the shape, dtype and device of `like`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.sphere, 1)

    def __init__(self, like: Tensor, batch_shape: Any = ()) -> None:
        self.like = like
        super().__init__(torch.Size(batch_shape), like.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "UniformDirections":
        """Return a batch of such tables."""
        return UniformDirections(self.like, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw tables of unit rows."""
        return normalize(self.like.new_empty(self.shape(torch.Size(sample_shape))).normal_(), dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        """Minus the log of the area of the spheres."""
        shape = particle_shape(value.shape[:-2], self.batch_shape)
        return value.new_full(shape, self.event_shape[0] * _log_peak(0.0, self.event_shape[1]))


class VonMisesFisherMixture(FixedBatch):
    """The density ``sum_k pi_ik f(x; mu_k, kappa_k)`` of each code's vector.

    Parameters
    ----------
    centers : Tensor, shape (clusters, rank)
        Unit rows (mu).
    concentration : Tensor, shape () or (clusters,)
        kappa.
    prior : Membership
        pi. Clusters off a code's list count as zero.
    temperature : Tensor or float
        With T above 1 the log density is ``T log sum_k pi_ik f^(1/T)``: a vector is drawn to its expected
        centre as strongly as before, but says less about its label. Only T = 1 is normalised.

    Notes
    -----
    With particles, `centers` and `concentration` have the leading dimensions ``(..., 1)`` that Pyro gives a
    site outside the plates. The attributes have shapes (..., clusters, rank) and (..., 1 or clusters).
    """

    support = constraints.sphere

    def __init__(
        self,
        centers: Tensor,
        concentration: Tensor | float,
        prior: Membership,
        temperature: Tensor | float = 1.0,
    ) -> None:
        kappa = torch.as_tensor(concentration, dtype=centers.dtype, device=centers.device)
        if kappa.dim() > 1 and (kappa.shape[-1] > 1 or kappa.dim() == centers.dim() - 1):  # one per cluster
            kappa = without_plate(kappa, 1)
        self.centers, self.concentration = without_plate(centers, 2), kappa
        self.prior, self.temperature = prior, temperature
        particles = particle_shape(self.centers.shape[:-2], kappa.shape[:-1], prior.probabilities.shape[:-1])
        super().__init__(particles + prior.pattern.shape[:1], centers.shape[-1:], validate_args=False)

    @property
    def labels(self) -> FixedBatch:
        """The prior of the labels (z): over all the clusters, if it knows more than its lists."""
        whole = getattr(self.prior, "whole", None)
        return whole or SparseCategorical(self.prior.pattern, self.prior.probabilities.log())

    def given(self, labels: Tensor | SummedOut) -> TorchDistribution:
        """The distribution of the vectors given their labels: each is von Mises-Fisher around its centre."""
        if isinstance(labels, SummedOut):
            return self.summed(labels)
        kappa = self.concentration
        kappa = entries_at(kappa, labels) if kappa.shape[-1:] == self.centers.shape[-2:-1] else kappa
        return VonMisesFisher(rows_at(self.centers, labels), kappa)

    def summed(self, labels: SummedOut) -> "VonMisesFisherMixture":
        """This mixture, with its prior multiplied by what other likelihoods say of the labels."""
        if labels.log_factors is None:
            return self
        mixture = copy.copy(self)
        factors = labels.log_factors.clamp(-60, 60).exp()
        mixture.prior = Membership(self.prior.pattern, self.prior.probabilities * factors)
        return mixture

    def per_entry(self, per_cluster: Tensor) -> Tensor:
        """Spread a value per cluster over the entries of the lists. A shared value is left to broadcast."""
        shared = per_cluster.shape[-1:] != (self.prior.pattern.shape[1],)
        return per_cluster if shared else take(per_cluster, self.prior.pattern.columns)

    def log_components(self, cosines: Tensor) -> Tensor:
        """``log f`` for each entry of the lists, from the cosine of the code and the centre."""
        kappa = self.concentration.double()
        if kappa.requires_grad or kappa.dim():
            peak = (log_normalizer(kappa, self.event_shape[0]) + kappa).to(cosines.dtype)
        else:
            peak = cosines.new_tensor(_log_peak(kappa.item(), self.event_shape[0]))
        return self.per_entry(peak) + self.per_entry(self.concentration) * (cosines - 1)

    def labels_given(self, value: Tensor) -> SparseCategorical:
        """The distribution of the labels (z) given the vectors."""
        log_components = self.log_components(self.prior.pattern.dot(value, self.centers))
        logits = self.prior.probabilities.log() + log_components / self.temperature
        return SparseCategorical(self.prior.pattern, logits)

    def responsibilities(self, value: Tensor) -> Membership:
        """The probabilities of the labels given the vectors (gamma)."""
        return Membership(self.prior.pattern, self.prior.pattern.softmax(self.labels_given(value).logits))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of unit vectors of shape (..., codes, rank)."""
        logits = self.labels_given(value).logits
        return self._per_particle(self.temperature * self.prior.pattern.logsumexp(logits))

    def expected_log_prob(self, probabilities: Tensor, cosines: Tensor) -> Tensor:
        """The expected log density of labels and vectors, given each entry's probability and mean cosine."""
        terms = self.temperature * self.prior.probabilities.log() + self.log_components(cosines)
        return self.prior.pattern.row_sum(probabilities * terms)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw a label from each code's prior, then a vector around that centre."""
        return self.given(self.labels.expand(self.batch_shape).sample(sample_shape)).sample()
