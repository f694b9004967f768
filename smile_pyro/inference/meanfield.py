"""The mean-field fit: the rounds of the integrated model, and then the spread of every free site.

Every term reaches a vector, a label or a centre as a von Mises-Fisher message that is read off the traced log
density, so a component of the user's needs no more.
"""

from dataclasses import replace

from torch import Tensor

from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.integrated import IntegratedMixture, Posterior
from smile_pyro.inference.density import Density
from smile_pyro.inference.estimate import Estimate, Spread, isolated
from smile_pyro.inference.guides import Guide
from smile_pyro.inference.labels.design import no_outcomes
from smile_pyro.inference.labels.updates import share_sites, with_cases, with_labels
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.rounds import integrated_round
from smile_pyro.inference.spread.laplace import laplace
from smile_pyro.inference.spread.layout import Factors, can_spread
from smile_pyro.inference.spread.sampling import Moments, sample_moments
from smile_pyro.inference.stock.coordinates import as_joint
from smile_pyro.models import Similar
from smile_pyro.models.joint.bound import SHARES, Site
from smile_pyro.models.model import LOSSES

_STEPS_PER_ROUND, _FEWEST_STEPS = 6, 150
_FULL_SIZE = 20_000  # codes times rank, beyond which the run gets shorter


def meanfield_round(estimate: Estimate, tolerance: float) -> Estimate:
    """Run a round of the integrated model, and give the vectors and the centres their spread."""
    moved = _labeled(integrated_round(_integrated(estimate), tolerance), estimate)
    with isolated(0):
        losses = Guide(moved).losses()
    row = {"stage": "meanfield", "objective": sum(losses.values()), **losses}
    return replace(moved, history=(*estimate.history, row))


def with_spread(estimate: Estimate, max_rounds: int, tolerance: float) -> Estimate:
    """After the last round, give every free site its spread, allowing for that of the others.

    A space that is learned is sampled. Where it is held, and for the sites that outcomes teach, nothing
    makes up for a site's error but the sites of its own kind, and Laplace's method serves.
    """
    joint = _integrated(estimate)
    model = joint.model

    def curvature(sites: dict[str, Site], *components: str) -> Factors:
        return laplace(Density(model, joint.values, components), _with_priors(sites))

    sampled = model.specification.learn_loadings and model.weight("mixture") == 1
    shares = {} if sampled and not model.neighbors else share_sites(joint)
    sites = _with_priors(
        {name: site for name, site in joint.free_sites(*LOSSES).items() if name not in shares}
    )
    factors = curvature(joint.free_sites("neighbors"), "neighbors").joined(curvature(shares, SHARES))
    if not sampled:
        assert estimate.spread is not None
        scales, correlations = factors.joined(curvature(sites, *LOSSES))
        return replace(estimate, spread=estimate.spread._replace(scales=scales, correlations=correlations))

    moments = sample_moments(joint, sites, _steps(joint, max_rounds, tolerance))
    estimate = _labeled(_centered(joint, moments), estimate)
    assert estimate.spread is not None
    scales, correlations = factors.joined(moments.factors)
    rank, length = model.data.rank, moments.centers.clamp(max=1 - 1e-9)
    certainty = (length * (rank - length.square()) / (1 - length.square())).to(estimate.spread.evidence)
    spread = Spread(
        estimate.spread.evidence,
        estimate.spread.center_concentration.minimum(certainty),
        scales,
        correlations,
    )
    return replace(
        estimate, spread=spread._replace(looseness=_looseness(replace(estimate, spread=spread), moments))
    )


def _with_priors(sites: dict[str, Site]) -> dict[str, Site]:
    return {name: site for name, site in sites.items() if can_spread(site)}


def _steps(estimate: Estimate, max_rounds: int, tolerance: float) -> int:
    """How long to sample: 600 steps at the defaults of `fit`, and fewer in a large study."""
    wanted = _STEPS_PER_ROUND * min(max_rounds, max(1, 0.1 / max(tolerance, 1e-12)))
    share = _FULL_SIZE / estimate.values["embeddings"].numel()
    return round(min(wanted, max(wanted * share, _FEWEST_STEPS)))


def _centered(estimate: Estimate, moments: Moments) -> Estimate:
    """Move to the posterior means. The sources' term becomes that with the loadings integrated out."""
    estimate = replace(estimate, values=estimate.values | moments.values)
    messages, labels = Messages(estimate.with_evidence(blur=None)), estimate.evidence.posterior.labels
    if estimate.model.neighbors:
        return with_labels(
            estimate.with_evidence(posterior=Posterior(labels, messages.vectors, messages.center_certainty))
        )
    labels = labels._replace(probabilities=moments.labels)
    estimate = with_labels(
        estimate.with_evidence(posterior=Posterior(labels, messages.vectors, messages.center_certainty))
    )
    terms, missing = (
        estimate.evidence.terms,
        (moments.labels.clamp(min=1e-30) / estimate.membership.probabilities.clamp(min=1e-30)).log(),
    )
    sources = terms["sources"] + missing / estimate.values.get("power/sources", 1.0)
    return with_labels(estimate.with_evidence(terms=terms | {"sources": sources}))


def _looseness(estimate: Estimate, moments: Moments) -> Tensor:
    """The variance along an axis that each vector had in the run, beyond that of its label and its centre."""
    (pattern, probabilities), vectors = estimate.evidence.posterior.members, estimate.values["embeddings"]
    given, rank = Guide(estimate).vectors_given(pattern.columns, pattern.rows), vectors.shape[1]
    cosines = (given.loc * vectors[pattern.rows]).double().sum(1) * mean_resultant(
        given.concentration.double(), rank
    )
    return (2 * (pattern.row_sum(probabilities * cosines) - moments.vectors) / (rank - 1)).relu().to(vectors)


def _labeled(moved: Estimate, like: Estimate) -> Estimate:
    """From an integrated estimate back to the model of `like`, with the labels as a site."""
    posterior = moved.evidence.posterior
    certainty = IntegratedMixture(moved.mixture(), posterior).center_certainty().to(posterior.vectors)
    spread = Spread(moved.model.weight("mixture") * posterior.vectors, certainty, {}, {})
    model = replace(
        moved.model,
        specification=like.model.specification,
        unit=like.model.unit,
        labeled=True,
        integrated=False,
    )
    return replace(moved, model=model, spread=spread)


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
