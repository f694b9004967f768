"""`Estimate`: the posterior that a result reports, with the matcher and the guide behind it."""

from dataclasses import dataclass, fields, replace

import torch

from smile_pyro.inference.posterior import Posterior
from smile_pyro.matching.matched import Matching
from smile_pyro.models.model import PAIRS
from smile_pyro.models.sites import Values, component_of, is_deterministic


@dataclass(frozen=True, eq=False)
class Estimate(Posterior):
    """Under a matcher, its label probabilities are the matcher's, and its vectors the means under those.

    Attributes
    ----------
    matching : Matching, optional
    variational : Posterior, optional
        After mean-field or MCMC, the guide at which the ELBO ended.
    scored_by_cosine : frozenset of str
        The pair likelihoods that score a pair by a cosine, and not by its log-odds.
    """

    matching: Matching | None = None
    variational: Posterior | None = None
    scored_by_cosine: frozenset[str] = frozenset()

    @property
    def has_spread(self) -> bool:
        """Whether this is a posterior, as opposed to a point estimate."""
        return self.method in ("meanfield", "mcmc")

    @property
    def matcher_values(self) -> Values:
        """The fitted values of the matcher's sites."""
        return {} if self.matching is None else self.matching.model.values


def finished(
    posterior: Posterior, matching: Matching | None = None, variational: Posterior | None = None
) -> Estimate:
    """Record what the sites imply among the values, so that reading a result needs no component."""
    data = posterior.data
    with torch.no_grad():
        sites = posterior.trace()
        implied = {name: site["value"] for name, site in sites.items() if is_deterministic(site)}
        implied["cluster_concentration"] = posterior.mixture().concentration
    for name in (name for name in PAIRS if name not in posterior.likelihoods):
        implied |= {f"{name}_{part}": data.tensor(0.0) for part in ("intercept", "slope")}
        implied[f"{name}_matrix"] = data.tensor(0.0).repeat(data.rank, data.rank)
    posterior = replace(
        posterior.with_values(implied),
        specification=posterior.specification.filled_in(data.defaults),
        held=posterior.held.intersection(sites),
        # Where the loadings have moved, only a matcher keeps the directions up to date.
        directions=None
        if posterior.specification.learn_loadings and matching is None
        else posterior.directions,
    )
    by_cosine = frozenset(component_of(site) for site in sites.values() if site["infer"].get("cosine_score"))
    return Estimate(
        **{each.name: getattr(posterior, each.name) for each in fields(Posterior)},
        matching=matching,
        variational=variational,
        scored_by_cosine=by_cosine,
    )
