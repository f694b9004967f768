"""Tell the user of whatever they stated that the fit cannot follow."""

import warnings

from smile_pyro.errors import InputError, InputWarning
from smile_pyro.inference.estimate import Estimate
from smile_pyro.models import Related, Similar, SmileModel, Sources
from smile_pyro.models.joint.bound import is_latent
from smile_pyro.models.joint.outcomes import REVIEW_SITES


def check_statements(asked: SmileModel, estimate: Estimate) -> None:
    """Refuse a prior that has no site, and warn of a prior or a component that can have no effect."""
    model, data = estimate.model, estimate.model.data
    sites = sorted(
        name for name, site in estimate.sites().items() if site["type"] == "sample" and is_latent(site)
    )
    later = REVIEW_SITES if model.neighbors and estimate.evidence.design.sampled else ()  # after a round
    if unknown := sorted(set(asked.priors) - {*sites, *later}):
        why = ' The noise covariance has no prior: set shrinkage, or Sources(noise="per_source").' * (
            "noise_covariance" in unknown
        )
        raise InputError(f"priors names {unknown}, but the model's sites are {sites}.{why}")

    notes = [
        f"priors[{name!r}] has no effect, as the paper's loss holds that site. Use SmileModel(...) instead."
        for name in sorted(estimate.held & set(asked.priors))
    ]
    for name, usual in (("similar", Similar), ("related", Related)):
        component = getattr(asked, name)
        if not getattr(data, name).count and type(component) is not usual:
            notes.append(f"The {name} component has no effect, as the data have no {name} pairs. Add some.")
    if callable(asked.neighbors) and not data.prior.num_anchored:
        notes.append("The neighbors component has no effect, as the data have no anchors. Add some.")
    held = sorted(name for name in estimate.held if name.startswith("loadings/") and name in sites)
    if held and not isinstance(asked.sources, Sources) and asked.learn_loadings is None:
        notes.append(
            f"Your sources component does not move {', '.join(held)}: these data do not follow the factor "
            "model, so loadings are held where they separate the anchored clusters. Pass learn_loadings=True "
            "to learn them under your likelihood, or False to keep them and drop this warning."
        )
    if not model.weight("mixture") and any(name in asked.priors for name in ("centers", "concentration")):
        notes.append("The mixture's priors have no effect at a weight of 0. Give it a weight above 0.")
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=4)
