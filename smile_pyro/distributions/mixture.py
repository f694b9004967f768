"""A von Mises-Fisher mixture in which every code has its own short list of clusters."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import normalize

from smile_pyro.distributions.bessel import log_normalizer
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.distributions.von_mises_fisher import VonMisesFisher


class Membership(NamedTuple):
    """A sparse codes x clusters matrix of probabilities."""

    pattern: Pattern
    probabilities: Tensor

    @classmethod
    def from_labels(cls, labels: Tensor, centers: Tensor) -> "Membership":
        """Certain membership of one cluster per code."""
        return cls(Pattern.one_per_row(labels, len(centers)), centers.new_ones(len(labels)))

    def average(self, per_cluster: Tensor) -> Tensor:
        """Each code's expected row of a (clusters, width) table."""
        return self.pattern.matmul(self.probabilities, per_cluster)

    def total(self, per_code: Tensor) -> Tensor:
        """Each cluster's weighted sum of the rows of a (codes, width) table."""
        return self.pattern.transposed_matmul(self.probabilities, per_code)


class FixedBatch(TorchDistribution):
    """A distribution whose one batch axis is tied to particular codes or pairs, and so cannot grow."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FixedBatch":
        """Accept only the batch shape that the distribution has."""
        if torch.Size(batch_shape) != self.batch_shape:
            raise ValueError(
                f"{type(self).__name__} has batch shape {tuple(self.batch_shape)} and cannot expand to "
                f"{tuple(batch_shape)}. Draw particles one at a time, and do not subsample its plate."
            )
        return self


class SparseCategorical(FixedBatch):
    """One cluster per code, drawn from a `Membership` given by unnormalised log-probabilities."""

    def __init__(self, pattern: Pattern, logits: Tensor) -> None:
        self.pattern, self.logits = pattern, logits
        super().__init__(torch.Size(pattern.shape[:1]), validate_args=False)

    @property
    def support(self) -> Any:
        """The cluster numbers."""
        return constraints.integer_interval(0, self.pattern.shape[1] - 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw labels of shape ``sample_shape + (codes,)``."""
        shape = torch.Size(sample_shape)
        noise = self.logits.new_empty(shape.numel(), len(self.pattern)).exponential_().log()
        return torch.stack([self.pattern.argmax(self.logits - each) for each in noise]).reshape(*shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-probability of each code's label; minus infinity off its list."""
        chosen = self.pattern.columns == value[self.pattern.rows]
        logit = self.pattern.row_sum(torch.where(chosen, self.logits, 0))
        listed = self.pattern.row_sum(chosen.to(logit.dtype)) > 0
        return torch.where(listed, logit - self.pattern.logsumexp(self.logits), -torch.inf)


@lru_cache(maxsize=16)
def _log_peak(concentration: float, dimension: int) -> float:
    return float(log_normalizer(torch.tensor(concentration, dtype=torch.float64), dimension)) + concentration


class UniformDirections(TorchDistribution):
    """Independent uniform unit vectors, as one event of the shape, dtype and device of `like`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.sphere, 1)

    def __init__(self, like: Tensor) -> None:
        self.like = like
        super().__init__(event_shape=like.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw tables of unit rows."""
        return normalize(self.like.new_empty(*sample_shape, *self.event_shape).normal_(), dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        """Minus the log of the area of the spheres."""
        return value.new_full(value.shape[:-2], self.event_shape[0] * _log_peak(0.0, self.event_shape[1]))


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
    """

    support = constraints.sphere

    def __init__(
        self,
        centers: Tensor,
        concentration: Tensor | float,
        prior: Membership,
        temperature: Tensor | float = 1.0,
    ) -> None:
        self.centers = centers
        self.concentration = torch.as_tensor(concentration, dtype=centers.dtype, device=centers.device)
        self.prior, self.temperature = prior, temperature
        super().__init__(torch.Size(prior.pattern.shape[:1]), centers.shape[1:], validate_args=False)

    def per_entry(self, per_cluster: Tensor) -> Tensor:
        """Spread a value per cluster over the entries of the lists. A shared value stays a scalar."""
        return per_cluster.index_select(0, self.prior.pattern.columns) if per_cluster.dim() else per_cluster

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
        """The log density of unit vectors of shape (codes, rank)."""
        return self.temperature * self.prior.pattern.logsumexp(self.labels_given(value).logits)

    def expected_log_prob(self, probabilities: Tensor, cosines: Tensor) -> Tensor:
        """The expected log density of labels and vectors, given each entry's probability and mean cosine."""
        terms = self.temperature * self.prior.probabilities.log() + self.log_components(cosines)
        return self.prior.pattern.row_sum(probabilities * terms)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw a label from each code's prior, then a vector around that centre."""
        labels = SparseCategorical(self.prior.pattern, self.prior.probabilities.log()).sample(sample_shape)
        concentration = self.concentration.expand(len(self.centers))[labels]
        return VonMisesFisher(self.centers[labels], concentration, validate_args=False).sample()
