"""What the two pair likelihoods share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
from torch import Tensor

from smile_pyro.models.observations import Observations, Pairs

# For `infer=` of a pair site: a result scores pairs by their cosine in the metric of ``NAME_matrix``.
COSINE_SCORE: Any = {"cosine_score": True}


def coefficients(name: str, data: Observations, scale: float | None) -> tuple[Tensor, Tensor]:
    """State the intercept, and a matrix that is ``slope * I`` plus symmetric noise of the given scale."""
    intercept = pyro.sample(f"{name}_intercept", dist.Normal(data.tensor(0.0), 5.0))
    slope = pyro.sample(f"{name}_slope", dist.Normal(data.tensor(5.0), 5.0))
    matrix = slope[..., None].expand(*slope.shape, data.rank).diag_embed()
    if scale != 0:
        entries = dist.Normal(data.tensor(0.0), scale or 1.0).expand([data.rank, data.rank]).to_event(2)
        deviation = pyro.sample(f"{name}_deviation", entries)
        matrix = matrix + (deviation + deviation.mT) / 2
    return intercept, pyro.deterministic(f"{name}_matrix", matrix, event_dim=2)


class PairTerms(NamedTuple):
    """A hook of a site with a term for each pair: those terms as a function of the two codes' labels.

    Without it, a fit finds the same numbers by running the component again for each label that it tries.

    Attributes
    ----------
    pairs : Pairs
    at_labels : callable
        From the labels of the first codes, those of the second, and the observed values, each of shape
        (some pairs,), to the log density of each.
    """

    pairs: Pairs
    at_labels: Callable[[Tensor, Tensor, Tensor], Tensor]

    def as_hook(self) -> Any:
        """For the site's ``infer=``."""
        return {"pair_terms": self}
