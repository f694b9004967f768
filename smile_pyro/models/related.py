"""The logistic likelihood of related pairs: the paper's equation 4."""

from dataclasses import dataclass, replace
from functools import partial

import pyro
import pyro.distributions as dist

from smile_pyro.distributions.particles import without_plate
from smile_pyro.models.checks import check_choice, check_scale
from smile_pyro.models.latent import Latent
from smile_pyro.models.observations import Defaults, Observations
from smile_pyro.models.pairs import COSINE_SCORE, coefficients


@dataclass(frozen=True)
class Related:
    """Related pairs: logistic in ``V_i' R V_j``, where R is ``slope * I`` plus a symmetric matrix.

    Parameters
    ----------
    scale : float, optional
        The prior standard deviation of that matrix's entries. With few pairs R stays near a multiple of the
        identity. On real embeddings it is chosen on held-out pairs.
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
        pairs, (scale, direct) = data.related, self._options(data.defaults)
        intercept, matrix = coefficients("related", data, scale)
        logits = intercept + pairs.inner(latent.embeddings, matrix)
        if direct:
            weight = dist.Normal(data.tensor(0.0), 5.0).expand([len(data.spans)]).to_event(1)
            cosines = pairs.memo.get("cosines", partial(data.source_cosines, pairs))
            logits = logits + without_plate(pyro.sample("related_direct", weight), 1) @ cosines.T
        with pyro.plate("related_pairs", len(pairs)):
            infer = dict(COSINE_SCORE) if self.score == "cosine" else None
            pyro.sample("related", dist.Bernoulli(logits=logits), obs=pairs.label, infer=infer)  # type: ignore[arg-type]

    def _options(self, defaults: Defaults) -> tuple[float, bool]:
        scale = defaults.related_scale if self.scale is None else self.scale
        return scale, defaults.direct if self.direct is None else self.direct

    def filled_in(self, defaults: Defaults) -> "Related":
        """The same component, with its open options as the fit chose them."""
        scale, direct = self._options(defaults)
        return replace(self, scale=scale, direct=direct)
