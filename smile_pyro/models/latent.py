"""The latent state that the likelihoods share."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.distributions.particles import take
from smile_pyro.models.observations import Observations, Pairs


class Latent:
    """The latent state that the likelihoods share. Leading dimensions, if any, are particles.

    Attributes
    ----------
    embeddings : Tensor, shape (..., codes, rank)
        V.
    centers : Tensor, shape (..., clusters, rank)
        mu.
    labeled : bool
        Whether the labels (z) are variables of the model. Under the Delta guide they are summed out.
    """

    def __init__(
        self,
        embeddings: Tensor,
        mixture: VonMisesFisherMixture,
        membership: Membership | None,
        labeled: bool | None = None,
    ) -> None:
        self.embeddings, self.centers = embeddings, mixture.centers
        self.labeled = membership is not None if labeled is None else labeled
        self._mixture, self._given = mixture, membership

    @cached_property
    def membership(self) -> Membership:
        """The labels' probabilities."""
        return self._given or self._mixture.responsibilities(self.embeddings)

    @cached_property
    def code_centers(self) -> Tensor:
        """Each code's centre, shape (..., codes, rank): the expected one when the labels are summed out."""
        return self.membership.average(self.centers)

    @cached_property
    def likeliest(self) -> tuple[Tensor, Tensor]:
        """Each code's likeliest label, and its probability."""
        pattern, probabilities = self.membership
        return pattern.argmax(probabilities), pattern.row_max(probabilities)

    def same_cluster(self, pairs: Pairs) -> Tensor:
        """The probability that both codes of a pair have the same likeliest label; shape (..., pairs)."""
        label, chance = self.likeliest
        same = take(label, pairs.first) == take(label, pairs.second)
        return same * take(chance, pairs.first) * take(chance, pairs.second)


Likelihood = Callable[[Observations, Latent], None]
