"""The latent state that the likelihoods share."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.models.observations import Observations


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
        self, embeddings: Tensor, mixture: VonMisesFisherMixture, membership: Membership | None
    ) -> None:
        self.embeddings, self.centers, self.labeled = embeddings, mixture.centers, membership is not None
        self._mixture, self._membership = mixture, membership

    @cached_property
    def code_centers(self) -> Tensor:
        """Each code's centre, shape (..., codes, rank): the expected one when the labels are summed out."""
        return (self._membership or self._mixture.responsibilities(self.embeddings)).average(self.centers)


Likelihood = Callable[[Observations, Latent], None]
