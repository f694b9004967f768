"""The logistic likelihood of similar pairs: the paper's equation 3."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from smile_pyro.distributions.pairs import ClusterPairs
from smile_pyro.distributions.particles import without_plate
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Observations
from smile_pyro.models.pairs import coefficients, observe_pairs


@dataclass(frozen=True)
class Similar:
    """Similar pairs: logistic in the inner product of the two codes' centres.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of a symmetric matrix added to ``slope * I``, which learns the directions
        that matter to similarity. 0 is the paper's form. By default it is chosen on held-out pairs.
    labels : {"posterior", "prior"}
        How labels are summed out under the Delta guide: by each code's expected centre given its vector, or,
        as in the paper, exactly, under the prior.
    """

    scale: float | None = None
    labels: str = "posterior"

    def __post_init__(self) -> None:
        check_scale("Similar(scale=)", self.scale)
        check_choice("Similar(labels=)", self.labels, "posterior", "prior")

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs = data.similar
        intercept, matrix = coefficients("similar", data, self.scale)
        if self.labels == "prior" and not latent.labeled:
            reduce = partial(_cluster_pairs, data)
            reduced = pairs.memo.get(
                "reduced", reduce, data.prior.given.probabilities, data.prior.cluster_category
            )
            logits = reduced.logits(latent.centers @ without_plate(matrix, 2), latent.centers, intercept)
        else:
            logits = intercept + pairs.inner(latent.code_centers, matrix)
        observe_pairs("similar", pairs, logits)


def _cluster_pairs(data: Observations, *_: Tensor) -> ClusterPairs:
    return data.prior.cluster_pairs(data.similar.first, data.similar.second)
