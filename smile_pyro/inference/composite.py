"""The paper's Algorithm 1. Its loss is the model's log density under `CompositeLoss`.

Step 1, the fit of the sources and the related pairs alone, is `feature_level_start` in the start.
"""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.conjugate import unit
from smile_pyro.inference.collapsed import TINY
from smile_pyro.inference.coordinates import Coordinates, transforms_of
from smile_pyro.inference.density import Density, as_losses, by_component
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.optimize import ON_THE_SPHERE, maximize, maximize_sites, measure_scales
from smile_pyro.inference.posterior import Posterior, as_joint
from smile_pyro.models.sites import Site, log_density

_CONCEPT_STEPS, _FEATURE_STEPS, _M_STEPS = 5, 20, 20
_HIGHEST_COSINE = 1 - 1e-5  # keeps the concentration finite when every vector sits on its centre


def composite_round(fit: Posterior, tolerance: float, seed: int) -> Posterior:
    """Steps 2 and 3. Step 4 repeats them until a round lowers the loss by less than `tolerance`."""
    # Step 2, the concept-level update: with the vectors fixed, EM for z, kappa, mu, beta_1 and beta_2.
    fit = e_step(fit.relisted())
    pattern, vectors = fit.prior.pattern, fit.values["embeddings"]
    fit = m_step(fit, fit.membership, pattern.dot(vectors, fit.values["centers"]))
    before = losses(fit)["objective"]  # the loss has no minimum in kappa, so gains count from here
    if fit.power("mixture"):
        fit = descend(fit, ["centers"], ["similar"], _CONCEPT_STEPS, tolerance)
    else:
        fit = descend(_centers_at_means(fit), [], ["similar"], _FEATURE_STEPS, tolerance)

    # Step 3, the feature-level refinement: with the clusters fixed, V, W, beta_3 and R.
    fit = descend(fit, ["embeddings"], feature_level(fit), _FEATURE_STEPS, tolerance)

    row = losses(fit)
    gain = before - row["objective"]
    history = (*fit.history, {"stage": "map", **row, "gain": gain})
    return replace(e_step(fit), history=history, converged=abs(gain) < fit.nats(tolerance))


def e_step(fit: Posterior) -> Posterior:
    """The labels' probabilities given the vectors (gamma), times any likelihood of the user's."""
    mixture = fit.mixture()
    log_prior = mixture.prior.probabilities.clamp(min=TINY).log()
    logits = mixture.labels_given(fit.values["embeddings"]).logits
    terms = {"mixture": log_prior, "sources": logits - log_prior} | own_terms(fit)
    logits = logits + sum(list(terms.values())[2:])
    return replace(fit, label_logits=logits, terms=terms)


def own_terms(fit: Posterior) -> dict[str, Tensor]:
    """What the user's likelihoods say of each listed label, in nats."""
    own = [name for name in fit.likelihoods if name in fit.specification.likelihoods]
    return label_log_likelihoods(as_joint(fit, "map"), fit.prior.pattern, likelihoods=own)


def m_step(fit: Posterior, membership: Membership, cosines: Tensor) -> Posterior:
    """Maximise the expected log-likelihood of the mixture over kappa, and whatever else it states.

    `cosines` are those of each code's vector and each centre on its list.
    """
    cosines = cosines.double().clamp(max=_HIGHEST_COSINE)

    def expected(site: Site) -> Tensor:
        if site["name"] != "embeddings":
            return log_density(site)
        return site["fn"].expected_log_prob(membership.probabilities, cosines).sum()

    sites = {name: site for name, site in fit.free_sites(["mixture"]).items() if name != "centers"}
    if not sites:
        return fit
    scales = measure_scales(lambda _: Density(fit, ["mixture"], expected), fit, sites)
    coordinates = Coordinates(fit.values, transforms_of(sites), scales)
    return fit.with_values(maximize(Density(fit, ["mixture"], expected), coordinates, _M_STEPS, 1e-4))


def descend(
    fit: Posterior, tables: list[str], likelihoods: list[str], steps: int, tolerance: float
) -> Posterior:
    """Lower the loss over the vectors or the centres, as `tables` names them, and some likelihoods' sites."""
    sites = dict.fromkeys(tables, ON_THE_SPHERE) | fit.free_sites(likelihoods)
    return maximize_sites(fit, sites, fit.components, steps, fit.nats(tolerance) / 10)


def feature_level(fit: Posterior) -> list[str]:
    """The likelihoods whose sites step 3 moves."""
    return [name for name in fit.likelihoods if name != "similar"]


def losses(fit: Posterior) -> dict[str, float]:
    """The weighted loss of each component, and their sum as ``objective``."""
    with torch.no_grad():
        return as_losses(by_component(fit, fit.trace()))


def _centers_at_means(fit: Posterior) -> Posterior:
    """With the mixture switched off, centres are still the means of their codes, but pull on nothing."""
    vectors = fit.values["embeddings"]
    for _ in range(5):
        totals = fit.mixture().responsibilities(vectors).total(vectors)
        fit = fit.with_values({"centers": unit(totals + 1e-6 * fit.values["centers"])})
    return fit
