"""The Delta fit: the rounds of the paper's Algorithm 1, each block climbed on the traced log density."""

from dataclasses import replace

from smile_pyro.inference.calibrated import calibrated_logits
from smile_pyro.inference.density import Density, maximize, unit
from smile_pyro.inference.directions import source_directions
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.messages import FEATURE_LEVEL, vector_evidence
from smile_pyro.inference.mixture_updates import update_at_values, update_integrated
from smile_pyro.models.bound import Site
from smile_pyro.models.model import COMPONENTS

_CONCEPT_STEPS, _STEPS = 5, 20


def round_tolerance(estimate: Estimate, tolerance: float) -> float:
    """Turn a tolerance in nats per code and dimension into units of the model's log density."""
    model = estimate.model
    return tolerance * model.data.num_codes * model.data.rank * model.unit


def climb(
    estimate: Estimate,
    sites: dict[str, Site],
    steps: int,
    tolerance: float,
    components: tuple[str, ...] = COMPONENTS,
) -> Estimate:
    """Raise the log density of some components over some sites."""
    density = Density(estimate.model, estimate.values, components)
    return replace(
        estimate, values=maximize(density, sites, steps, round_tolerance(estimate, tolerance) / 10)
    )


def with_site(estimate: Estimate, name: str, *components: str) -> dict[str, Site]:
    """The vectors or the centres, and the free sites of some components."""
    return {name: estimate.sites(())[name]} | estimate.free_sites(*components)


def refine(estimate: Estimate, steps: int, tolerance: float, with_centers: bool) -> Estimate:
    """The feature-level refinement. It gets much further if the centres move with the vectors."""
    sites = with_site(estimate, "embeddings", *FEATURE_LEVEL)
    if with_centers and estimate.model.weight("mixture"):
        sites |= with_site(estimate, "centers", "similar")
    return climb(estimate, sites, steps, tolerance)


def point_round(estimate: Estimate, tolerance: float) -> Estimate:
    """The concept-level update, then the feature-level refinement, then the test of convergence."""
    done, values = estimate.rounds("map"), estimate.values
    if estimate.prior.is_truncated and done and done & (done - 1) == 0:
        estimate = estimate.with_prior(estimate.prior.shortlisted(values["embeddings"], values["centers"]))
    if estimate.model.composite:
        estimate = update_at_values(estimate)
    elif not done and "concentration" in estimate.held and estimate.free_sites("mixture"):
        estimate = update_integrated(estimate, vector_evidence(estimate), 5, estimate.calibration is not None)
    before = -sum(estimate.model.log_densities(estimate.values).values())
    if estimate.model.weight("mixture"):
        estimate = climb(estimate, with_site(estimate, "centers", "similar"), _CONCEPT_STEPS, tolerance)
    else:
        estimate = _follow_vectors(estimate, tolerance)
    estimate = refine(estimate, _STEPS, tolerance, with_centers=not estimate.model.composite)

    losses = {name: -value for name, value in estimate.model.log_densities(estimate.values).items()}
    row = {"stage": "map", "objective": sum(losses.values()), **losses}
    converged = abs(before - sum(losses.values())) < round_tolerance(estimate, tolerance)
    return replace(estimate, history=(*estimate.history, row), converged=converged)


def _follow_vectors(estimate: Estimate, tolerance: float) -> Estimate:
    """With the mixture switched off, centres are still the means of their codes, but pull on nothing."""
    vectors, centers = estimate.values["embeddings"], estimate.values["centers"]
    for _ in range(5):
        centers = unit(estimate.mixture().responsibilities(vectors).total(vectors) + 1e-6 * centers)
        estimate = replace(estimate, values=estimate.values | {"centers": centers})
    return climb(estimate, estimate.free_sites("similar"), _STEPS, tolerance)


def read_labels(estimate: Estimate) -> Estimate:
    """Give a point estimate its label probabilities: the responsibilities, or their calibrated form."""
    mixture = estimate.mixture()
    logits = mixture.labels_given(estimate.values["embeddings"]).logits
    estimate = replace(estimate, label_logits=logits)
    if estimate.calibration is None:
        return estimate
    if estimate.free_sites("sources"):
        estimate = replace(estimate, directions=source_directions(estimate.model, estimate.values))
    logits = calibrated_logits(estimate)
    return replace(estimate, label_logits=logits, calibrated=logits)
