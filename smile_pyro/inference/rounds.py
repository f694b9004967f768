"""The rounds of the paper's Algorithm 1. Every block is climbed on the traced log density."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import mean_resultant
from smile_pyro.distributions.integrated import Blur
from smile_pyro.inference.density import Density, maximize, on_sphere, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.moves import split_and_merge, trusts_moves
from smile_pyro.inference.labels.updates import share_sites, update_labels, with_labels
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.mixture_updates import update_at_values
from smile_pyro.models.joint.bound import Site, Values, component_of
from smile_pyro.models.model import FEATURE_LEVEL, LOSSES

_CONCEPT_STEPS, _STEPS, _MOVING_ROUNDS = 5, 20, 8
_SCALED_ROUNDS = 5  # that one measurement of the small sites' curvatures serves
_LOOSEST = 0.4  # of a code's mean precision: about that in the directions its sources cover least
_RELABELLED = 10  # times the tolerance: the share of an open label's probability that a last round may move


def round_tolerance(estimate: Estimate, tolerance: float) -> float:
    """Turn a tolerance in nats per code and dimension into units of the model's log density."""
    model = estimate.model
    return tolerance * model.data.num_codes * model.data.rank * (model.unit if model.composite else 1.0)


class _Following(Density):
    """The density in coordinates in which vectors follow their centres, as far as their data let them.

    A centre and its members otherwise hold each other in place, and take twice the steps to get anywhere.
    It is for a held concentration: a free one would run off further than the round's messages hold.
    """

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate.model, estimate.values, LOSSES)
        self.estimate, posterior = estimate, estimate.evidence.posterior
        pattern, probabilities = posterior.members
        kappa = estimate.mixture().concentration.expand(pattern.shape[1])[pattern.columns]
        share = kappa / (kappa + _LOOSEST * posterior.strength[pattern.rows].to(kappa))
        self.follow = Membership(pattern, probabilities * share)

    def around(self, site: Site) -> Density:
        return _Following(self.estimate) if site["name"] == "centers" else super().around(site)

    def moved(self, changed: Mapping[str, Tensor]) -> Values:
        """The vectors that these coordinates stand for."""
        shift = self.follow.average(changed["centers"] - self.values["centers"])
        return {"embeddings": on_sphere(changed.get("embeddings", self.values["embeddings"]) + shift)}

    def __call__(self, changed: Mapping[str, Tensor]) -> Tensor:
        return super().__call__({**changed, **self.moved(changed)})


def climb(
    estimate: Estimate,
    sites: dict[str, Site],
    steps: int,
    tolerance: float,
    components: tuple[str, ...] = LOSSES,
) -> Estimate:
    """Raise the log density of some components over some sites."""
    density, done = Density(estimate.model, estimate.values, components), len(estimate.history)
    of_mixture = {name for name, site in sites.items() if component_of(site) == "mixture"}
    if estimate.model.integrated and of_mixture == {"embeddings", "centers"}:
        density = _Following(estimate)
    known = dict(estimate.roots) if estimate.model.integrated and done % _SCALED_ROUNDS else {}
    values = maximize(density, sites, steps, round_tolerance(estimate, tolerance) / 10, known)
    if isinstance(density, _Following):
        values = values | density.moved(values)
    return replace(estimate, values=values, roots=estimate.roots | known)


def with_site(estimate: Estimate, name: str, *components: str) -> dict[str, Site]:
    """The vectors or the centres, and the free sites of some components."""
    return {name: estimate.sites(())[name]} | estimate.free_sites(*components)


def refine(estimate: Estimate, steps: int, tolerance: float, with_centers: bool) -> Estimate:
    """The feature-level refinement. It gets much further if the centres move with the vectors."""
    sites = with_site(estimate, "embeddings", *FEATURE_LEVEL)
    if with_centers and estimate.model.weight("mixture"):
        sites |= with_site(estimate, "centers", "similar")
    return climb(estimate, sites, steps, tolerance)


def paper_round(estimate: Estimate, tolerance: float) -> Estimate:
    """The concept-level update, then the feature-level refinement, at point vectors."""
    estimate = update_at_values(_relisted(estimate))
    before = -sum(estimate.model.log_densities(estimate.values, estimate.held).values())
    if estimate.model.weight("mixture"):
        estimate = climb(estimate, with_site(estimate, "centers", "similar"), _CONCEPT_STEPS, tolerance)
    else:
        estimate = _follow_vectors(estimate, tolerance)
    estimate = refine(estimate, _STEPS, tolerance, with_centers=False)
    return _recorded(estimate, before, tolerance)


def integrated_round(estimate: Estimate, tolerance: float) -> Estimate:
    """Update the labels, then everything else at once, with the vectors' spread integrated out."""
    earlier = estimate.evidence.posterior.labels if estimate.label_logits is None else estimate.membership
    estimate = _relisted(estimate)
    messages = Messages(estimate)
    if trusts_moves(estimate.model) and len(estimate.history) < _MOVING_ROUNDS:
        estimate = split_and_merge(estimate, messages)
    estimate = _with_blur(update_labels(estimate, messages, tolerance))
    del messages  # the climb needs the memory
    before = -sum(estimate.model.log_densities(estimate.values, estimate.held).values())
    if estimate.model.weight("mixture"):
        sites = with_site(estimate, "embeddings", *LOSSES) | with_site(estimate, "centers")
        shares = share_sites(estimate)
        sites = {name: site for name, site in sites.items() if name not in shares}
        estimate = climb(estimate, sites, _STEPS, tolerance)
    else:
        estimate = refine(_follow_vectors(estimate, tolerance), _STEPS, tolerance, with_centers=False)
    estimate = _recorded(with_labels(estimate), before, tolerance)
    pattern, probabilities = estimate.membership
    entry = earlier.pattern.find(pattern.rows, pattern.columns)
    moved = (probabilities - earlier.probabilities[entry] * (entry >= 0)).relu().sum()
    settled = moved <= _RELABELLED * tolerance * (estimate.prior.anchor < 0).sum().clamp(min=1)
    return replace(estimate, converged=estimate.converged and bool(settled))


def _recorded(estimate: Estimate, before: float, tolerance: float) -> Estimate:
    losses = {
        name: -value for name, value in estimate.model.log_densities(estimate.values, estimate.held).items()
    }
    row = {"stage": "map", "objective": sum(losses.values()), **losses, "gain": before - sum(losses.values())}
    converged = abs(row["gain"]) < round_tolerance(estimate, tolerance)  # type: ignore[arg-type]
    return replace(estimate, history=(*estimate.history, row), converged=converged)


def _relisted(estimate: Estimate) -> Estimate:
    """Cut the short lists again, ever more rarely. Neighbours choose their own."""
    done, values, prior = estimate.rounds("map"), estimate.values, estimate.prior
    if not prior.is_truncated or estimate.model.neighbors or not done or done & (done - 1):
        return estimate
    return estimate.with_prior(prior.shortlisted(values["embeddings"], values["centers"]))


def _with_blur(estimate: Estimate) -> Estimate:
    """Put two points around each vector, if a likelihood of the vectors has sites to learn.

    Point vectors gain from squeezing a direction of the space while the loadings stretch to match. Uncertain
    ones pay for the stretch, as they do in the marginal likelihood.
    """
    if not estimate.free_sites(*FEATURE_LEVEL):
        return estimate
    vectors, earlier = estimate.values["embeddings"], estimate.evidence.blur
    if earlier is None:
        aside = torch.randn(vectors.shape, generator=torch.Generator().manual_seed(0)).to(vectors)
    else:
        aside = earlier.aside_at(vectors)
    aside = unit(aside - (aside * vectors).sum(1, keepdim=True) * vectors)
    return estimate.with_evidence(blur=Blur(vectors, aside, _resultant(estimate)))


def _resultant(estimate: Estimate) -> Tensor:
    """The length of each vector's posterior mean, over its labels and its centre too."""
    mixture, posterior = estimate.mixture(), estimate.evidence.posterior
    (pattern, probabilities), evidence = posterior.members, posterior.vectors
    kappa = estimate.model.weight("mixture") * mixture.concentration.expand(pattern.shape[1])[pattern.columns]
    along = pattern.dot(evidence, mixture.centers)
    length = (
        (posterior.strength[pattern.rows].square() + 2 * kappa * along + kappa.square())
        .clamp(min=1e-12)
        .sqrt()
    )
    weights = (probabilities * mean_resultant(length, evidence.shape[1]) / length).to(evidence)
    mean = pattern.row_sum(weights)[:, None] * evidence + pattern.matmul(weights * kappa, mixture.centers)
    return mean.norm(dim=1).clamp(0.01, 1)


def _follow_vectors(estimate: Estimate, tolerance: float) -> Estimate:
    """With the mixture switched off, centres are still the means of their codes, but pull on nothing."""
    vectors, centers = estimate.values["embeddings"], estimate.values["centers"]
    for _ in range(5):
        centers = unit(estimate.mixture().responsibilities(vectors).total(vectors) + 1e-6 * centers)
        estimate = replace(estimate, values=estimate.values | {"centers": centers})
    return climb(estimate, estimate.free_sites("similar"), _STEPS, tolerance)


def read_labels(estimate: Estimate) -> Estimate:
    """Record the label probabilities. Under the paper's loss they are its responsibilities (gamma)."""
    if estimate.model.evidence is not None:
        return with_labels(estimate)
    return with_plain_terms(estimate, estimate.mixture().labels_given(estimate.values["embeddings"]).logits)


def with_plain_terms(estimate: Estimate, logits: Tensor) -> Estimate:
    """Record label log-odds that only the prior and the vectors have a part in."""
    prior = estimate.mixture().prior.probabilities.clamp(min=1e-30).log()
    return replace(estimate, label_logits=logits, terms={"mixture": prior, "sources": logits - prior})
