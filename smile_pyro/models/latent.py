"""The latent state that the likelihoods share."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisherMixture
from smile_pyro.distributions.mixture import SummedOut
from smile_pyro.distributions.particles import rows_at, take, without_plate
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.observations import Observations, Pairs


class Latent:
    """The latent state that the likelihoods share. Leading dimensions, if any, are particles.

    Parameters
    ----------
    embeddings : Tensor, shape (..., codes, rank)
    mixture : VonMisesFisherMixture
    membership : LongTensor, Membership, SummedOut or None
        The labels, their probabilities, or a sign that they are summed out.

    Attributes
    ----------
    embeddings : Tensor, shape (..., codes, rank)
        V.
    centers : Tensor, shape (..., clusters, rank)
        mu, with a row for every cluster.
    labeled : bool
        Whether the labels are variables of the model. The paper's estimator sums them out.
    """

    def __init__(
        self,
        embeddings: Tensor,
        mixture: VonMisesFisherMixture,
        membership: Tensor | Membership | SummedOut | None,
        labeled: bool | None = None,
    ) -> None:
        self.embeddings, self.centers, self._mixture = embeddings, mixture.centers, mixture
        self._given = SummedOut() if membership is None else membership
        self.labeled = not isinstance(self._given, SummedOut) if labeled is None else labeled

    @cached_property
    def labels(self) -> Tensor:
        """Each code's row of `centers` (z); shape (..., codes). If they are summed out, the likeliest."""
        return self._given if isinstance(self._given, Tensor) else self.likeliest[0]

    @cached_property
    def membership(self) -> Membership:
        """The labels' probabilities: 1 for the label itself, unless they are summed out."""
        if isinstance(self._given, Tensor):
            return Membership.from_labels(self.labels, self.centers)
        if isinstance(self._given, SummedOut):
            return self._mixture.summed(self._given).responsibilities(self.embeddings)
        return self._given

    @cached_property
    def likeliest(self) -> tuple[Tensor, Tensor]:
        """Each code's likeliest label, and its probability."""
        pattern, probabilities = self.membership
        return pattern.argmax(probabilities), pattern.row_max(probabilities)

    @cached_property
    def code_centers(self) -> Tensor:
        """Each code's centre, shape (..., codes, rank): the expected one when the labels are summed out."""
        return self._by_code(self.centers)

    def center_products(self, pairs: Pairs, matrix: Tensor) -> Tensor:
        """``pairs.inner(code_centers, matrix)``, with one product by the matrix for each cluster."""
        if "code_centers" in vars(self):  # a caller may have put others in their place
            return pairs.inner(self.code_centers, matrix)
        turned = self.centers @ without_plate(matrix, 2)
        if not isinstance(self._given, Tensor) or self._given.dim() > 1:
            return pairs.between(self._by_code(turned), self._by_code(self.centers))

        def distinct(labels: Tensor) -> tuple[Pattern, Tensor]:  # many pairs join the same two clusters
            shape = (self.centers.shape[-2],) * 2
            clusters, entry = Pattern.merge(labels[pairs.first], labels[pairs.second], shape)
            return Pattern(clusters.rows.int(), clusters.columns.int(), shape), entry.int()

        clusters, entry = pairs.memo.get(("clusters", self.centers.shape[-2]), distinct, self.labels)
        return take(clusters.dot(turned, self.centers), entry)

    def same_cluster(self, pairs: Pairs) -> Tensor:
        """Whether the two codes of each pair share a cluster, as a probability; shape (..., pairs)."""
        same = (take(self.labels, pairs.first) == take(self.labels, pairs.second)).to(self.centers.dtype)
        if isinstance(self._given, Tensor):
            return same
        return same * take(self.likeliest[1], pairs.first) * take(self.likeliest[1], pairs.second)

    @property
    def labels_were_read(self) -> bool:
        """Whether a likelihood has read the labels, or anything that depends on them."""
        return "labels" in vars(self) or "membership" in vars(self)

    def _by_code(self, per_cluster: Tensor) -> Tensor:
        if isinstance(self._given, torch.Tensor):
            return rows_at(per_cluster, self.labels)
        return self.membership.average(per_cluster)


Likelihood = Callable[[Observations, Latent], None]
