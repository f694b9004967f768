"""The mixture once the labels have a posterior, and with each vector integrated out around its mode."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.factor import Memo
from smile_pyro.distributions.mixture import Membership, SparseCategorical, VonMisesFisherMixture
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.sparse import Pattern

_NEGLIGIBLE = 1e-4  # a label's probability


class Blur(NamedTuple):
    """Two opposite points around each vector, which have the mean and the spread of its posterior.

    Attributes
    ----------
    origin, aside : Tensor, shape (codes, rank)
        Where the vectors were, and a unit tangent at each.
    resultant : Tensor, shape (codes,)
        The length of each vector's posterior mean.
    """

    origin: Tensor
    aside: Tensor
    resultant: Tensor

    def aside_at(self, vectors: Tensor) -> Tensor:
        """The tangents, carried along great circles to where the vectors are now."""
        turn = (self.aside * vectors).sum(-1, keepdim=True) / (
            1 + 1e-6 + (self.origin * vectors).sum(-1, keepdim=True)
        )
        return self.aside - turn * (self.origin + vectors)

    def points(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The two points of each of `vectors`."""
        length = self.resultant[:, None]
        mean, aside = length * vectors, (1 - length.square()).sqrt() * self.aside_at(vectors)
        return mean + aside, mean - aside


class Posterior:
    """Label probabilities (q), and what the data say about each vector and centre.

    Parameters
    ----------
    labels : Membership
    vectors : Tensor, shape (codes, rank)
        The sources and the related pairs say ``exp(h'V)`` about a code's vector. This is h.
    centers : Tensor, shape (clusters,)
        The concentration that a centre has from its prior and from the similar pairs.
    """

    def __init__(self, labels: Membership, vectors: Tensor, centers: Tensor) -> None:
        self.labels, self.vectors, self.centers, self._memo = labels, vectors, centers, Memo()

    def open_counts(self, remainder: Tensor) -> Tensor:
        """Each cluster's expected number of codes whose whole prior is a `remainder`."""

        def count(remainder: Tensor) -> Tensor:
            pattern, probabilities = self.labels
            return pattern.column_sum(probabilities * take(remainder == 1, pattern.rows))

        return self._memo.get("open", count, remainder)

    @cached_property
    def members(self) -> Membership:
        """The labels, less those that are next to impossible."""
        pattern, probabilities = self.labels
        kept = probabilities >= _NEGLIGIBLE * take(pattern.row_max(probabilities), pattern.rows)
        kept = kept.nonzero()[:, 0]
        short = Pattern(take(pattern.rows, kept), take(pattern.columns, kept), pattern.shape)
        probabilities = take(probabilities, kept)
        return Membership(short, probabilities / take(short.row_sum(probabilities), short.rows))

    @cached_property
    def strength(self) -> Tensor:
        """The length of each code's h."""
        return self.vectors.norm(dim=1).double()

    @cached_property
    def agreement(self) -> Tensor:
        """For each cluster, the length of the sum of its members' h over the sum of their lengths."""
        pattern, probabilities = self.members
        lengths = pattern.column_sum(probabilities * self.strength[pattern.rows])
        return self.members.total(self.vectors).norm(dim=1) / lengths.clamp(min=1e-12)


class LabelledMixture(VonMisesFisherMixture):
    """``sum_k q_ik log f(x; mu_k, kappa_k)``: the labels' posterior is given, whatever the vectors are.

    Draws are those of `mixture`.
    """

    def __init__(self, mixture: VonMisesFisherMixture, posterior: Posterior) -> None:
        self.__dict__.update(vars(mixture), posterior=posterior)

    posterior: Posterior

    def labels_given(self, value: Tensor) -> SparseCategorical:
        """The posterior of the labels, whatever the vectors are."""
        pattern, probabilities = self.posterior.labels
        return SparseCategorical(pattern, probabilities.log().expand(*value.shape[:-2], -1))

    def _per_member(self, per_cluster: Tensor) -> Tensor:
        pattern = self.posterior.members.pattern
        shared = per_cluster.shape[-1:] != pattern.shape[1:]
        return per_cluster if shared else take(per_cluster, pattern.columns)

    def _pull(self) -> Tensor:
        pattern, probabilities = self.posterior.members
        return pattern.matmul(probabilities * self._per_member(self.concentration), self.centers)

    def log_prob(self, value: Tensor) -> Tensor:
        """The expected log density of unit vectors of shape (..., codes, rank)."""
        (pattern, probabilities), pull = self.posterior.members, self._pull()
        constants = self._per_member(log_normalizer(self.concentration.double(), self.event_shape[0]))
        terms = (
            pattern.row_sum(probabilities * constants) + (pull * value).sum(-1) + self._volume(pull, value)
        )
        return self._per_particle(terms.to(value.dtype))

    def _volume(self, pull: Tensor, value: Tensor) -> Tensor | float:
        return 0.0


class IntegratedMixture(LabelledMixture):
    """Adds the log volume of each vector's posterior: its integral over its height at the mode.

    At the mode of the vectors the joint density is then the marginal likelihood, which, unlike the density of
    point vectors, has a maximum in kappa. This is Laplace's method, and it is exact for data that say
    ``exp(h'V)``. If the likelihoods are averaged over a `blur`, so is the pull of the centres.
    """

    def __init__(
        self, mixture: VonMisesFisherMixture, posterior: Posterior, blur: Blur | None = None
    ) -> None:
        super().__init__(mixture, posterior)
        self.blur = blur

    def _volume(self, pull: Tensor, value: Tensor) -> Tensor:
        posterior, kappa = self.posterior, self._per_member(self.concentration.double())
        pattern, probabilities = posterior.members
        along = pattern.dot(posterior.vectors, self.centers)
        squares = posterior.strength[pattern.rows].square() + 2 * kappa * along + kappa.square()
        integrals = -log_normalizer(squares.clamp(min=1e-12).sqrt(), self.event_shape[0])
        volume, height = pattern.row_sum(probabilities * integrals), (posterior.vectors + pull).norm(dim=-1)
        if self.blur is None:
            return volume - height
        return volume - self.blur.resultant * height - (1 - self.blur.resultant) * (pull * value).sum(-1)

    def center_certainty(self) -> Tensor:
        """The concentration of each centre's posterior."""
        posterior, kappa, rank = self.posterior, self.concentration.double(), self.event_shape[0]
        pattern, probabilities = posterior.members
        if kappa.shape[-1:] == pattern.shape[1:]:
            strength = posterior.strength[pattern.rows]
            weights = strength * gain(self._per_member(kappa), strength, rank)
        else:
            weights = take(posterior.strength * gain(kappa, posterior.strength, rank), pattern.rows)
        return posterior.centers + kappa * posterior.agreement * pattern.column_sum(probabilities * weights)

    def center_volume(self) -> Tensor:
        """The centres' log volumes, in all; shape (..., 1). Without them, small clusters inflate kappa."""
        certainty, rank = self.center_certainty(), self.event_shape[0]
        return -(log_normalizer(certainty, rank) + certainty).sum(-1, keepdim=True)


def gain(concentration: Tensor, strength: Tensor, rank: int) -> Tensor:
    """A member whose data say ``exp(h'V)`` says about ``exp(gain * kappa * h'mu)`` of its centre."""
    cosine = mean_resultant(concentration, rank) * mean_resultant(strength, rank)
    length = (concentration.square() + strength.square() + 2 * concentration * strength * cosine).sqrt()
    return mean_resultant(length, rank) / length.clamp(min=torch.finfo(length.dtype).tiny)
