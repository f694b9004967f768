"""The logistic likelihood of related pairs: the paper's equation 4."""

from dataclasses import dataclass
from functools import partial

import pyro
import pyro.distributions as dist

from smile_pyro.distributions.particles import without_plate
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Observations
from smile_pyro.models.pairs import coefficients, observe_pairs


@dataclass(frozen=True)
class Related:
    """Related pairs: logistic in ``V_i' R V_j``, where R is ``slope * I`` plus a symmetric matrix.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of that matrix's entries. With few pairs R stays near a multiple of the
        identity. By default it is chosen on held-out pairs.
    direct : bool, optional
        Also weigh each source's own cosine of the two codes, which keeps what a source knows of relatedness
        beyond the shared space. By default this is on when that space was chosen to separate clusters.
    score : {"log_odds", "cosine"}
        What ``Result.relatedness`` gives: the log-odds or, as in the paper, the R-weighted cosine.
    """

    scale: float | None = None
    direct: bool | None = None
    score: str = "log_odds"

    def __post_init__(self) -> None:
        check_scale("Related(scale=)", self.scale)
        check_choice("Related(direct=)", self.direct, None, True, False)
        check_choice("Related(score=)", self.score, "log_odds", "cosine")

    def __call__(self, data: Observations, latent: Latent) -> None:
        pairs = data.related
        intercept, matrix = coefficients("related", data, self.scale)
        logits = intercept + pairs.inner(latent.embeddings, matrix)
        if self.direct:
            weight = dist.Normal(data.tensor(0.0), 5.0).expand([len(data.spans)]).to_event(1)
            cosines = pairs.memo.get("cosines", partial(data.source_cosines, pairs))
            logits = logits + without_plate(pyro.sample("related_direct", weight), 1) @ cosines.T
        observe_pairs("related", pairs, logits)
