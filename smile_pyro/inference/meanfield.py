"""The mean-field fit: the rounds of the integrated model, and a factor for each vector, centre and scalar.

Every term reaches a vector, a label or a centre as a von Mises-Fisher message that is read off the traced log
density, so a component of the user's needs no more.
"""

from dataclasses import replace

from smile_pyro.distributions.integrated import IntegratedMixture
from smile_pyro.inference.density import Density, standard_deviation, transform_of
from smile_pyro.inference.estimate import Estimate, Spread, isolated
from smile_pyro.inference.guides import Guide
from smile_pyro.inference.labels.design import no_outcomes
from smile_pyro.inference.labels.updates import with_cases
from smile_pyro.inference.rounds import integrated_round
from smile_pyro.inference.stock.coordinates import as_joint
from smile_pyro.models import Similar
from smile_pyro.models.bound import Values, component_of
from smile_pyro.models.model import COMPONENTS


def meanfield_round(estimate: Estimate, tolerance: float) -> Estimate:
    """Run a round of the integrated model, and give each site the spread that goes with it."""
    model = estimate.model
    moved = integrated_round(_integrated(estimate), tolerance)
    posterior = moved.evidence.posterior
    certainty = IntegratedMixture(moved.mixture(), posterior).center_certainty().to(posterior.vectors)
    spread = Spread(moved.model.weight("mixture") * posterior.vectors, certainty, _scales(moved))

    labeled = replace(
        moved.model, specification=model.specification, unit=model.unit, labeled=True, integrated=False
    )
    moved = replace(moved, model=labeled, spread=spread)
    with isolated(0):
        losses = Guide(moved).losses()
    row = {"stage": "meanfield", "objective": sum(losses.values()), **losses}
    return replace(moved, history=(*estimate.history, row))


def _integrated(estimate: Estimate) -> Estimate:
    """The same model with the labels summed out. The paper's loss is restated as a joint density."""
    evidence, similar = estimate.model.evidence, estimate.model.specification.similar
    joint = as_joint(estimate)
    if type(similar) is Similar:  # the labels have a posterior now
        posterior = replace(similar, labels="posterior")
        joint = joint.with_specification(replace(joint.model.specification, similar=posterior))
    if evidence is None:
        return with_cases(joint, *no_outcomes(joint.values["centers"]))
    return replace(joint, model=replace(joint.model, evidence=evidence, integrated=True))


def _scales(estimate: Estimate) -> Values:
    """Give each scalar site a normal distribution on its unconstrained scale, by Laplace's method."""
    return {
        name: standard_deviation(Density(estimate.model, estimate.values, [component_of(site)]), site)
        for name, site in estimate.free_sites(*COMPONENTS).items()
        if site["type"] == "sample" and not site["value"].dim() and transform_of(site) is not None
    }
