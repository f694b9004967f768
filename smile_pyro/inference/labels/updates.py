"""The labels' step of a round: read each likelihood's term, learn its power, and update the labels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.integrated import Posterior
from smile_pyro.inference.density import Density, maximize, unit
from smile_pyro.inference.estimate import Estimate, Frozen
from smile_pyro.inference.labels.pairs import names_unanchored, similar_term
from smile_pyro.inference.labels.terms import Centers, Trials
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.newton import maximize_closely
from smile_pyro.models.joint.bound import SHARES, Site, Values, log_density
from smile_pyro.models.joint.evidence import UNMATCHED, Cases, Design, Evidence
from smile_pyro.models.joint.labels import shares_of
from smile_pyro.models.joint.outcomes import REVIEW_SITES

_SWEEPS, _SETTLED = 12, 0.002  # the latter is the share of an open label's probability that a sweep moves
_STEP = 0.6  # codes move at once, and with full steps two of them could swap labels for ever
_UNDAMPED_ROUNDS = 3
_ABOUT_SHARES = ("label_prior", "kinds")
_ORDERS = ((-1.0, 3.0), (-1.0, -3.0))  # starts for a review of the surest codes, and of the least likely
_SUREST_FIRST = (-6.0, 2.0)


class Informative(NamedTuple):
    """Which pair likelihoods have something to say about an open label."""

    similar: bool
    related: bool

    @classmethod
    def of(cls, estimate: Estimate) -> "Informative":
        """Those that are active, and name an unanchored code."""
        model = estimate.model
        pairs = {name: getattr(model.data, name) for name in cls._fields}
        return cls(
            *(name in model.active and names_unanchored(pairs[name], estimate.prior.anchor) for name in pairs)
        )

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [name for name, wanted in zip(self._fields, self, strict=True) if wanted]


def with_lists(estimate: Estimate, cases: Cases) -> Estimate:
    """Let each unanchored code's list be its candidates, and the nearest clusters that have no anchor."""
    prior, values = estimate.prior, estimate.values
    asked = replace(cases, features={})[(cases.kind >= UNMATCHED) & (prior.remainder[cases.codes] > 0)]
    found, valid = prior.nearest_found(
        values["embeddings"][asked.codes], values["centers"], prior.category[asked.codes]
    )
    lists = torch.cat([asked.clusters, found], 1), torch.cat([asked.valid, valid], 1)
    return estimate.with_prior(prior.with_lists(asked.codes, *lists))


def with_cases(estimate: Estimate, cases: Cases, design: Design) -> Estimate:
    """Give a model its outcomes. The labels start as the mixture has them, with no other term yet."""
    vectors, centers = estimate.values["embeddings"], estimate.values["centers"]
    posterior = Posterior(
        estimate.mixture().responsibilities(vectors), vectors, torch.zeros_like(centers[:, 0])
    )
    names = ["sources", *Informative.of(estimate).names]
    terms = dict.fromkeys(names, torch.zeros_like(posterior.labels.probabilities))
    case_terms = dict.fromkeys(["mixture", *names], torch.zeros_like(cases.optimism))
    evidence = Evidence(design, cases, terms, case_terms, posterior)
    return replace(estimate, model=replace(estimate.model, evidence=evidence, integrated=True)).completed()


def update_labels(estimate: Estimate, messages: Messages, tolerance: float) -> Estimate:
    """Bring the labels, the powers, the neighbours' weights and the mixture's shares up to date."""
    trials, evidence = Trials.of(estimate.prior, estimate.evidence.cases), estimate.evidence
    # Codes move at once, each by where the others were, and could swap labels for ever. So steps get shorter.
    fresh = not evidence.terms["sources"].any()
    step = 1.0 if fresh else min(1.0, 2 / (1 + len(estimate.history)))
    estimate = _learn_sizes(estimate) if fresh else estimate  # at even sizes, large clusters break up
    record = partial(_with_terms, evidence, step)
    vectors = messages.vectors
    if estimate.model.specification.learn_loadings and len(estimate.history) >= _UNDAMPED_ROUNDS:
        vectors = vectors.lerp(evidence.posterior.vectors, 0.5)  # under weak sources, it swings each round
    posterior = Posterior(evidence.posterior.labels, vectors, messages.center_certainty)
    estimate = _read(estimate.with_evidence(posterior=posterior), trials, messages, record)
    if "similar" in evidence.terms:
        estimate = record(estimate, trials, {"similar": _similar(estimate, trials)})
    if evidence.scores is None and estimate.model.neighbors:  # the weights have yet to be learned
        estimate = learn_weights(estimate, tolerance)
    # Under neighbours an anchored cluster is judged by its anchors alone, so no sweep changes its terms.
    moving = trials.beyond(estimate.prior.num_anchored) if estimate.model.neighbors else trials
    for _ in range(_SWEEPS):
        before = estimate.evidence.posterior.labels.probabilities
        estimate = _read(_step(estimate), moving, messages, record)
        moved = (estimate.evidence.posterior.labels.probabilities - before).abs().sum() / 2
        if moved <= _SETTLED * (estimate.prior.anchor < 0).sum():
            break
    return with_labels(learn_shares(_step(learn_weights(estimate, tolerance)), tolerance))


def with_labels(estimate: Estimate) -> Estimate:
    """Record the model's posterior of the labels, and its terms."""
    terms = estimate.model.label_terms(estimate.values)
    return replace(estimate, terms=terms, label_logits=torch.stack(list(terms.values())).sum(0))


def _step(estimate: Estimate) -> Estimate:
    evidence, wanted = estimate.evidence, with_labels(estimate).membership.probabilities
    stepped = evidence.with_labels(evidence.posterior.labels.probabilities.lerp(wanted, _STEP))
    return estimate.with_evidence(posterior=stepped.posterior)


def common_concentration(kappa: Tensor, values: Values) -> Tensor:
    """The one concentration by which labels are judged under neighbours, which weigh tightness themselves.

    A cluster's own was fitted to the very anchors that are left out, and a wide one would swallow the rest.
    """
    if kappa.numel() == 1:
        return kappa
    common = values.get("concentration")
    return common if common is not None and common.numel() == 1 else kappa.log().mean().exp()


def centers_given(estimate: Estimate, messages: Messages) -> Centers:
    """The posterior of the centres that the sources' term rests on.

    With neighbours, an anchored cluster is judged by its anchors alone. Codes that it drew in would draw in
    more of their kind, and no held-out anchor would show that. A found cluster is judged with the code in it,
    since a code that is alone in its concept would otherwise have to join the nearest strangers. All found
    centres count as equally certain, as real clusters widen with their size.
    """
    prior, members = estimate.prior, estimate.evidence.posterior.members
    kappa = estimate.mixture().concentration
    given = partial(
        Centers.given,
        evidence=messages.of_members,
        concentration=common_concentration(kappa, estimate.values) if estimate.model.neighbors else kappa,
        prior=messages.center_prior,
    )
    if not estimate.model.neighbors:
        return given(members)
    pattern, probabilities = members
    anchors, found = prior.anchor[pattern.rows] >= 0, pattern.columns >= prior.num_anchored
    centers = given(Membership(pattern, probabilities * (anchors | found)))
    known, new = centers.natural.split([prior.num_anchored, len(prior) - prior.num_anchored])
    natural = torch.cat([known, unit(new) * new.norm(dim=1).mean()])
    return centers._replace(natural=natural, members=Membership(pattern, probabilities * anchors))


def freeze(estimate: Estimate) -> Estimate:
    """Record the centres' posterior and the shares, by which the neighbours judge codes that come later."""
    if not estimate.model.neighbors:
        return estimate
    summed = replace(estimate, model=replace(estimate.model, labeled=False))
    shares = shares_of(estimate.prior, estimate.mixture().prior).values
    return replace(estimate, frozen=Frozen(centers_given(summed, Messages(summed)).natural, shares))


def _read(
    estimate: Estimate, trials: Trials, messages: Messages, record: Callable[..., Estimate]
) -> Estimate:
    """Read the terms that reach a label through its vector, and the mixture's term for the cases."""
    centers, evidence = centers_given(estimate, messages), estimate.evidence
    found = {"sources": centers.term(trials, messages.sources)}
    if "related" in evidence.terms:
        found["related"] = centers.term(trials, messages.sources + messages.related) - found["sources"]
    (pattern, probabilities), cases = evidence.posterior.members, evidence.cases
    entry = pattern.find(cases.codes[:, None], cases.clusters)
    return with_shares(record(estimate, trials, found), probabilities.take(entry) * (entry >= 0))


def read_cases(estimate: Estimate, cases: Cases) -> Estimate:
    """Put other cases in the place of the model's own, and read their terms. No site or label moves."""
    messages, trials = Messages(estimate), Trials.of(estimate.prior, cases)
    blank = dict.fromkeys(estimate.evidence.case_terms, torch.zeros_like(cases.optimism))
    estimate = estimate.with_evidence(cases=cases, case_terms=blank)
    record = partial(_with_terms, estimate.evidence, 1.0)
    estimate = _read(estimate, trials, messages, record)
    if "similar" not in blank:
        return estimate
    return record(estimate, trials, {"similar": _similar(estimate, trials)})


def with_shares(estimate: Estimate, own: Tensor) -> Estimate:
    """Give each candidate the mixture's term: its share among the anchored clusters, over an even share."""
    prior, evidence = estimate.prior, estimate.evidence
    shares, clusters = shares_of(prior, estimate.mixture().prior), evidence.cases.clusters
    even = prior.sides(shares.values)[0] / prior.anchored_per_category.clamp(min=1)
    relative = (shares.values / even[prior.cluster_category].clamp(min=1e-30)).clamp(min=1e-30).log()
    term = (relative[clusters] + shares.without(clusters, own)) * evidence.cases.valid
    return estimate.with_evidence(case_terms=evidence.case_terms | {"mixture": term})


def _similar(estimate: Estimate, trials: Trials) -> Tensor:
    evidence = estimate.evidence
    power = estimate.values.get("power/sources", 1.0)
    so_far = torch.zeros_like(trials.optimism)
    for trial, term in ((trials.of_entries, evidence.terms), (trials.of_cases, evidence.case_terms)):
        so_far[trial[trial >= 0]] = power * term["sources"][trial >= 0] * (not estimate.model.neighbors)
    return similar_term(estimate, trials, evidence.posterior.members, so_far)


def _with_terms(
    earlier: Evidence, step: float, estimate: Estimate, trials: Trials, found: Values
) -> Estimate:
    """Move some terms of the `trials` a step from the `earlier` ones."""
    terms, case_terms = dict(estimate.evidence.terms), dict(estimate.evidence.case_terms)
    for name, term in found.items():
        of_entries, of_cases = trials.split(term)
        terms[name] = earlier.terms[name].lerp(of_entries, step).where(trials.of_entries >= 0, terms[name])
        stepped = earlier.case_terms[name].lerp(of_cases, step)
        case_terms[name] = stepped.where(trials.of_cases >= 0, case_terms[name])
    return estimate.with_evidence(terms=terms, case_terms=case_terms)


def learn_weights(estimate: Estimate, tolerance: float = 0.0) -> Estimate:
    """Climb over the powers and the neighbours' weights, and score the cases with them."""
    density = Density(estimate.model, estimate.values, ["neighbors"])
    values, roots = maximize_closely(density, estimate.free_sites("neighbors"), estimate.roots, tolerance)
    estimate = replace(estimate, values=values, roots=roots)
    judged = estimate.model.judge(estimate.values)
    if judged.chances is None or judged.whether is None:
        return estimate
    scores = torch.stack([judged.whether + judged.omitted, judged.chances[:, :-1].amax(1).exp()])
    if estimate.evidence.scores is not None and len(estimate.history) >= _UNDAMPED_ROUNDS:
        # The scores and what the record omits feed each other, and with full steps can swing for ever.
        scores = estimate.evidence.scores.lerp(scores, 1 / len(estimate.history))
    if estimate.evidence.design.incomplete:
        # From a flat start, a review of the surest codes passes for a table that holds every match.
        ordered = dict(zip(REVIEW_SITES, estimate.model.data.tensor(_SUREST_FIRST), strict=False))
        estimate = replace(estimate, suggested=estimate.suggested | ordered)
    return estimate.with_evidence(scores=scores).completed()


def share_sites(estimate: Estimate) -> dict[str, Site]:
    """The free sites of the mixture on which its prior over the clusters depends."""
    sites = estimate.free_sites("mixture")
    leaves = {name: estimate.values[name].detach().requires_grad_() for name in sites}
    traced = estimate.model.trace(estimate.values | leaves, [SHARES])
    terms = [log_density(traced[name]) for name in _ABOUT_SHARES if name in traced]
    if not (terms := [each for each in terms if each.requires_grad]):
        return {}
    gradients = torch.autograd.grad(torch.stack(terms).sum(), list(leaves.values()), allow_unused=True)
    return {name: sites[name] for name, each in zip(sites, gradients, strict=True) if each is not None}


def _is_short(estimate: Estimate, site: Site) -> bool:
    return site["value"].numel() <= estimate.prior.num_categories


def _learn_sizes(estimate: Estimate) -> Estimate:
    sites = {name: site for name, site in share_sites(estimate).items() if not _is_short(estimate, site)}
    return replace(
        estimate, values=maximize(Density(estimate.model, estimate.values, [SHARES]), sites, 10, 0.01)
    )


def learn_shares(estimate: Estimate, tolerance: float = 0.0) -> Estimate:
    """Climb over the sites on which the mixture's prior depends, given the labels."""
    estimate = _learn_sizes(estimate)
    few = {name: site for name, site in share_sites(estimate).items() if _is_short(estimate, site)}
    starts: list[Values] = [{}]
    unknown = set(REVIEW_SITES) <= few.keys() - estimate.model.specification.priors.keys()
    if unknown and not estimate.history and estimate.prior.unmatched is not None:
        starts += [
            dict(zip(REVIEW_SITES, estimate.model.data.tensor(each), strict=False)) for each in _ORDERS
        ]
    densities = (Density(estimate.model, estimate.values | each, [SHARES]) for each in starts)
    outcomes = [maximize_closely(each, few, estimate.roots, tolerance) for each in densities]

    def height(outcome: tuple[Values, Values]) -> float:
        return sum(float(log_density(site)) for site in estimate.model.trace(outcome[0], [SHARES]).values())

    values, roots = max(outcomes, key=height) if len(outcomes) > 1 else outcomes[0]
    return replace(estimate, values=values, roots=roots)
