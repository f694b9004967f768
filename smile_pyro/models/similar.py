"""The logistic likelihood of similar pairs: the paper's equation 3."""

from dataclasses import dataclass, replace
from functools import partial

import pyro
import pyro.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions.pairs import ClusterPairs, ClusterProducts
from smile_pyro.distributions.particles import without_plate
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Defaults, Observations
from smile_pyro.models.pairs import COSINE_SCORE, PairTerms, coefficients


@dataclass(frozen=True)
class Similar:
    """Similar pairs: logistic in the inner product of the two codes' centres.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of a symmetric matrix added to ``slope * I``, which learns the directions
        that matter to similarity. 0 is the paper's form. On real embeddings it is chosen on held-out pairs.
    labels : {"posterior", "prior"}
        Where the labels are summed out, as in the paper's loss: by each code's expected centre given its
        vector or, as the paper does, exactly, under the prior.
    cluster_effects : bool, optional
        Learn what sharing a cluster does to a pair's label, and to its chance of being listed at all. By
        default this is on, except in the paper's loss.
    """

    scale: float | None = None
    labels: str = "posterior"
    cluster_effects: bool | None = None

    def __post_init__(self) -> None:
        check_scale("Similar(scale=)", self.scale)
        check_choice("Similar(labels=)", self.labels, "posterior", "prior")
        check_choice("Similar(cluster_effects=)", self.cluster_effects, None, True, False)

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs, (scale, effects) = data.similar, self._options(data.defaults)
        intercept, matrix = coefficients("similar", data, scale)
        if self.labels == "prior" and not latent.labeled:
            logits = _summed_under_prior(data, latent.centers, intercept, matrix)
        else:
            logits = intercept + latent.center_products(pairs, matrix)
        bonus = zero = data.tensor(0.0)
        if effects:
            bonus = pyro.sample("similar_same", dist.Normal(zero, 2.0))
            listing = partial(_listing, data, pyro.sample("similar_listing", dist.Normal(zero, 5.0)))
            same = latent.same_cluster(pairs)
            logits = logits + bonus * same
        products = ClusterProducts(latent.centers, matrix)

        def at_labels(first: Tensor, second: Tensor, label: Tensor) -> Tensor:
            return logsigmoid(
                (2 * label - 1) * (intercept + products(first, second) + bonus * (first == second))
            )

        with pyro.plate("similar_pairs", len(pairs)):
            infer = PairTerms(pairs, at_labels).as_hook() | COSINE_SCORE
            pyro.sample("similar", dist.Bernoulli(logits=logits), obs=pairs.label, infer=infer)
            if effects:
                listed, hook = dist.Unit(listing(same)), PairTerms(pairs, lambda a, b, _: listing(a == b))
                infer = hook.as_hook() | {"is_auxiliary": True}
                pyro.sample("similar_effects", listed, obs=listed.sample(), infer=infer)

    def _options(self, defaults: Defaults) -> tuple[float, bool]:
        usual = defaults.cluster_effects and self.labels == "posterior"
        scale = defaults.similar_scale if self.scale is None else self.scale
        return scale, usual if self.cluster_effects is None else self.cluster_effects

    def filled_in(self, defaults: Defaults) -> "Similar":
        """The same component, with its open options as the fit chose them."""
        scale, effects = self._options(defaults)
        return replace(self, scale=scale, cluster_effects=effects)


def _listing(data: Observations, log_ratio: Tensor, same: Tensor) -> Tensor:
    """The log-likelihood of which pair was listed, if pairs within a cluster are `log_ratio` more often.

    A table of synonyms lists little else, and one cut from a hierarchy lists none. Either way, a pair's mere
    presence speaks of the labels. The rate by chance is that among the anchors.
    """
    counts = data.prior.anchor_counts
    chance = ((counts * (counts - 1)).sum() + 2) / (counts.sum().square() + 2 * max(len(counts), 2))
    return same * log_ratio - (chance * log_ratio.expm1()).log1p()


def _summed_under_prior(data: Observations, centers: Tensor, intercept: Tensor, matrix: Tensor) -> Tensor:
    """The paper's form: each pair's chance is averaged over the prior of its two labels."""
    pairs, prior = data.similar, data.prior

    def reduce(*_: Tensor) -> ClusterPairs:
        return prior.cluster_pairs(pairs.first, pairs.second)

    reduced = pairs.memo.get("reduced", reduce, prior.given.probabilities, prior.cluster_category)
    return reduced.logits(centers @ without_plate(matrix, 2), centers, intercept)
