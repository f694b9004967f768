"""Tell the user what a fit cannot follow in their model, and which sites have run to a boundary."""

import math
import warnings
from collections.abc import Collection

import torch

from smile_pyro.distributions import shards
from smile_pyro.errors import InputError, InputWarning
from smile_pyro.inference.coordinates import transform_of
from smile_pyro.inference.initial import complete
from smile_pyro.inference.label_terms import unread_sites
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models import SmileModel
from smile_pyro.models.model import PAIRS
from smile_pyro.models.sites import PER_CODE, has_density, is_latent, log_terms

_FAR = 5.0  # from the prior's mean, on a site's unconstrained scale: for a positive site, a factor of 150
_HIGHEST_CONCENTRATION = 1e7
_NO_NOISE = 5e-4  # noise below this share of a source's scale counts as none, as float32 loses its square
# Sites that earlier releases had without a matcher, or that a matcher has only in some studies.
_OPTIONAL_SITES = ("similar_pooling", "power/", "review_", "size_weight", "omitted", "unlisted_share")


def check_start(asked: SmileModel, posterior: Posterior) -> None:
    """Refuse data that have no density, and warn of a component that can have no effect."""
    rank = posterior.data.rank
    short = [
        name
        for name, source in posterior.data.sources.items()
        if (posterior.values.get(f"noise/{name}", math.inf) < _NO_NOISE * source.scale).all()
        and shards.count(len(source.vectors.unique(dim=0))) <= rank
    ]
    if short:
        raise InputError(
            f"At rank {rank}, learned loadings fit the few rows of {', '.join(short)} exactly, and leave no "
            "noise. Give a lower rank, or learn_loadings=False."
        )
    with torch.no_grad():
        sites = posterior.trace()
        for name, site in sites.items():
            if has_density(site) and not is_latent(site) and not log_terms(site).isfinite().all():
                raise InputError(
                    f"The site {name!r} has no finite density at the start. If values are missing, "
                    "fill them in with nan_to_num, and leave them out with poutine.mask."
                )
    notes = [
        f"The site {name!r} depends on the labels, but cannot inform them, as its terms have no particular "
        "code. State it inside data.each_code(), with poutine.mask for the codes that have no value, or give "
        "it one term for each similar or related pair."
        for name in unread_sites(posterior)
    ]
    notes += [
        f"priors[{name!r}] has no effect, as the paper's loss holds that site. Use SmileModel(...) instead."
        for name in sorted(posterior.held & set(asked.priors))
    ]
    own = [
        name
        for name, each in asked.describe().items()
        if isinstance(each, dict) and each.get("kind") == "custom"
    ]
    for name in (name for name in PAIRS if name in own and not getattr(posterior.data, name).count):
        notes.append(f"The {name} component has no effect, as the data have no {name} pairs. Add some.")
    if callable(asked.matcher) and not posterior.prior.num_anchored:
        notes.append(
            "The matcher (neighbors component) has no effect, as the data have no anchors. Add some."
        )
    held = sorted(name for name in posterior.held if name.startswith("loadings/") and name in sites)
    if held and "sources" in own and asked.learn_loadings is None:
        notes.append(
            f"Your sources component does not move {', '.join(held)}: these data do not follow the factor "
            "model, so loadings are held where they separate the anchored clusters. Pass learn_loadings=True "
            "to learn them under your likelihood, or False to keep them and drop this warning."
        )
    if not posterior.power("mixture") and any(name in asked.priors for name in ("centers", "concentration")):
        notes.append("The mixture's priors have no effect at a weight of 0. Give it a weight above 0.")
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=4)


def check_priors(asked: SmileModel, sites: Collection[str]) -> None:
    """Refuse a prior that names none of these sites."""
    unknown = sorted(set(asked.priors) - set(sites))
    if wrong := [name for name in unknown if not name.startswith(_OPTIONAL_SITES)]:
        why = ' The noise covariance has no prior: set shrinkage, or Sources(noise="per_source").'
        why *= "noise_covariance" in wrong
        raise InputError(f"priors names {wrong}, but the model's sites are {sorted(sites)}.{why}")
    if unknown:
        warnings.warn(
            f"priors names {unknown}, which this fit does not have. Leave them out.",
            InputWarning,
            stacklevel=4,
        )


def at_a_boundary(posterior: Posterior) -> list[str]:
    """The constrained sites whose point estimate has run far towards an edge of their support."""
    sites = {name: site for name, site in posterior.free_sites().items() if site["type"] == "sample"}
    fixed = {
        name: each
        for name, each in posterior.values.items()
        if name not in sites or name in (*PER_CODE, "centers")
    }
    usual, found = complete(Posterior(posterior.specification, posterior.data, "map", fixed)).values, []
    for name, site in sites.items():
        if (transform := transform_of(site)) is not None and not site["value"].equal(
            transform.inv(site["value"])
        ):
            distance = (transform.inv(site["value"]) - transform.inv(usual[name])).abs().nan_to_num(torch.inf)
            # Where its prior vanishes, it is the data that have pushed a site so far, and there is a mode.
            unopposed = site["fn"].log_prob(site["value"]).sum() > site["fn"].log_prob(usual[name]).sum() - 1
            found += [name] * bool(distance.numel() and distance.median() > _FAR and unopposed)
    if not found and posterior.mixture().concentration.max() > _HIGHEST_CONCENTRATION:
        found.append("the mixture's concentration")
    return found
