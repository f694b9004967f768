"""The rounds of MAP and of mean-field. Each updates the labels' factors, and then all the others at once."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions.transforms import ExpTransform, identity_transform

from smile_pyro.distributions import VonMisesFisherMixture, shards
from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.conjugate import length_of_sum, row_dots, unit
from smile_pyro.distributions.particles import take
from smile_pyro.inference.collapsed import TINY, Centers, left_out, pull_of
from smile_pyro.inference.coordinates import Coordinates, Transforms, can_spread, transforms_of
from smile_pyro.inference.density import as_losses
from smile_pyro.inference.label_terms import label_log_likelihoods
from smile_pyro.inference.messages import Messages
from smile_pyro.inference.moves import regroup, with_centers_at
from smile_pyro.inference.optimize import maximize, measure_scales
from smile_pyro.inference.posterior import Posterior
from smile_pyro.inference.variational.bound import EVIDENCE, Bound, opposite_draws, scale_of
from smile_pyro.models.sites import Site, Values, component_of

_STEPS = 20  # of L-BFGS in a round
_MEASURING_PAIRS, _MEASURED_SIZE = 8, 500_000  # pairs of draws for a mean-field ELBO, up to codes times rank
_HELD_SLACK, _MATCHED_SLACK = 10, 30
_LEAST_SIZE = 5000  # codes times rank
_WIDEST_STEP = 0.3  # on the sphere, and as a first guess of a site's spread


def first_guide(posterior: Posterior, seed: int) -> Posterior:
    """Give every factor of the guide its first parameters, from the start's values and labels."""
    sites = posterior.free_sites()
    held = {
        name for name, site in sites.items() if posterior.method == "map" and site["infer"].get("no_mode")
    }
    if not posterior.power("mixture"):  # the centres are then only the means of their members
        held |= {name for name, site in sites.items() if component_of(site) == "mixture"}
    messages = Messages(posterior)
    posterior = replace(posterior, held=posterior.held | held, evidence=messages.evidence, scales={})
    posterior = _centered_on_members(posterior, messages)
    shared = {name: site for name, site in sites.items() if name not in (*held, "centers")}
    transforms = transforms_of(sites)
    draws = opposite_draws(posterior, transforms, 1, seed)[:1]  # a curvature needs no opposite draw

    def around(site: Site) -> Bound:
        own = component_of(site)
        return Bound(posterior, transforms, draws, None if own == "mixture" else ["mixture", own])

    steps = measure_scales(around, posterior, shared)
    for name in shared if posterior.method == "meanfield" else ():
        if can_spread(shared[name]):
            origin = Coordinates(posterior.values, {name: transforms[name]}).origin[name]
            steps[name] = steps[name].clamp(max=_WIDEST_STEP)
            spread = steps[name][..., 0] if transforms[name] is None else steps[name].expand(origin.shape)
            posterior = replace(posterior, scales=posterior.scales | {name: spread})
    return replace(posterior, step_sizes=steps)


def variational_round(posterior: Posterior, tolerance: float, seed: int) -> Posterior:
    """Raise the ELBO: after splitting and merging clusters if that raises it, and otherwise without.

    Once such moves have failed, later rounds do not try them. If the plain update would lower the ELBO too,
    it is not made. Its gain is then lost in the error of the draws that measure it, so the fit has converged.
    """
    last = posterior.history[-1] if posterior.rounds(posterior.method) else {"objective": math.inf}
    transforms, least = (
        transforms_of(posterior.free_sites()) | {"centers": None},
        least_gain(posterior, tolerance),
    )
    messages, moves_failed = Messages(posterior), last.get("moves_failed", False)
    if not posterior.rounds(posterior.method) and posterior.evidence is not None:
        messages.evidence = posterior.evidence  # `first_guide` has just read it

    def updated(state: Posterior) -> tuple[Posterior, dict]:
        state = _update_labels(state, transforms, messages, seed)
        return _measured(_update_factors(state, transforms, messages, least, seed), transforms, seed)

    def is_better(row: dict) -> bool:
        return row["objective"] < last["objective"]

    state, row = posterior, last
    # Bayes factors of whole clusters can be trusted only where the factor model holds.
    may_regroup = posterior.specification.learn_loadings and posterior.power("mixture") and not moves_failed
    if may_regroup and (regrouped := regroup(posterior, messages.evidence, messages.to_centers)):
        state, row = updated(regrouped)
        moves_failed = not is_better(row)
    if not is_better(row):
        state, row = updated(posterior.relisted())
    if not is_better(row):
        state, row = posterior, last
    gain = last["objective"] - row["objective"]
    row = row | {"moves_failed": moves_failed} | ({"gain": gain} if math.isfinite(gain) else {})
    return replace(state, history=(*posterior.history, row), converged=gain < least)


def least_gain(posterior: Posterior, tolerance: float) -> float:
    """The tolerance in nats. In a small study, less than this would be lost in the draws' own error.

    In a held space the rounds only sort the codes, and no score gains from settling them finely. That is the
    more so if a matcher then gives the labels.
    """
    slack = _MATCHED_SLACK if posterior.specification.matcher else _HELD_SLACK
    nats = max(posterior.nats(tolerance), tolerance * _LEAST_SIZE)
    return nats if posterior.specification.learn_loadings else max(nats, slack * posterior.nats(tolerance))


def with_reported_labels(posterior: Posterior) -> Posterior:
    """Replace the labels' factors by leave-one-out probabilities, which small clusters need."""
    messages, direct = Messages(posterior), label_log_likelihoods(posterior, posterior.prior.pattern)
    return with_mean_vectors(left_out(posterior, messages.to_vectors, messages.center_prior, direct))


def _centered_on_members(posterior: Posterior, messages: Messages) -> Posterior:
    pull = pull_of(posterior, posterior.mixture())
    natural = Centers.given(posterior.membership, messages.evidence, pull, messages.center_prior).natural
    return with_centers_at(posterior, torch.arange(len(natural), device=natural.device), natural)


def _update_labels(posterior: Posterior, transforms: Transforms, messages: Messages, seed: int) -> Posterior:
    """Set each label's factor to its optimum given the others, with the vector integrated out."""
    assert posterior.evidence is not None
    if not posterior.power("mixture"):
        posterior = _centered_on_members(posterior, messages)
    pattern, draws = posterior.prior.pattern, opposite_draws(posterior, transforms, 1, seed)
    bound = Bound(posterior, transforms, draws)
    logits = label_logits(posterior, posterior.mixture(), messages.evidence, _center_means(posterior))
    for draw in draws:
        direct = label_log_likelihoods(posterior, pattern, bound.shared_values(bound.parameters, draw)[0])
        logits = logits + sum(direct.values()) / len(draws)
    return replace(posterior, label_logits=logits - take(pattern.row_max(logits), pattern.rows))


def label_logits(
    posterior: Posterior, mixture: VonMisesFisherMixture, evidence: Tensor, centers: Tensor
) -> Tensor:
    """The log-odds of each listed label, with the vector integrated out against its `evidence`."""
    power, kappa = posterior.power("mixture") or 1.0, mixture.concentration.double()
    log_prior = mixture.prior.probabilities.clamp(min=TINY).log()
    log_prior = log_prior + mixture.per_entry(log_normalizer(kappa, posterior.data.rank))
    pattern, length = mixture.prior.pattern, _lengths(mixture, power * kappa, evidence, centers)
    logits = power * log_prior - log_normalizer(length, posterior.data.rank)
    return (logits - take(pattern.row_max(logits), pattern.rows)).to(evidence)


def _lengths(mixture: VonMisesFisherMixture, pull: Tensor, evidence: Tensor, centers: Tensor) -> Tensor:
    """The concentration of each vector's factor given each listed label."""
    pattern = mixture.prior.pattern
    strength = take(evidence.norm(dim=1).double().clamp(min=1e-12), pattern.rows)
    return length_of_sum(strength, mixture.per_entry(pull), pattern.dot(evidence, centers) / strength)


def _center_means(posterior: Posterior) -> Tensor:
    resultant = mean_resultant(posterior.center_concentration, posterior.data.rank)
    return resultant[:, None] * posterior.values["centers"]


def with_mean_vectors(posterior: Posterior) -> Posterior:
    """Set each code's vector to the direction of its posterior mean, over its labels and their centres."""
    assert posterior.evidence is not None
    mixture, centers, evidence = posterior.mixture(), _center_means(posterior), posterior.evidence
    pull, (pattern, probabilities) = posterior.power("mixture") * mixture.concentration, posterior.membership
    length = _lengths(mixture, pull, evidence, centers).to(evidence)
    weights = probabilities * mean_resultant(length, posterior.data.rank) / length
    mean = pattern.row_sum(weights)[:, None] * evidence + pattern.matmul(
        weights * mixture.per_entry(pull), centers
    )
    return posterior.with_values({"embeddings": unit(mean)})


def _update_factors(
    posterior: Posterior, transforms: Transforms, messages: Messages, least: float, seed: int
) -> Posterior:
    """Move every factor but the labels' by L-BFGS, each on the scale of its own spread.

    The part of a code's evidence along its vector sets its variance. A pair of draws tests that variance in
    one direction only, and where the likelihood is flat that way, L-BFGS would make it far too large. So it
    is held at the mean curvature, which the `messages` give unless the space is held.
    """
    assert posterior.evidence is not None
    vectors, evidence = posterior.values["embeddings"], posterior.evidence
    if messages.at_vectors:
        evidence = evidence + _along(vectors, messages.evidence - evidence)
        del messages.evidence  # a fit's memory peaks below; it is read again if the round is repeated
    rank, steps, strength = posterior.data.rank, dict(posterior.step_sizes), evidence.norm(dim=1)
    real = [name for name in posterior.scales if transforms[name] is not None]
    wanted = {name: steps[name].expand_as(posterior.scales[name]) for name in real}  # see `_measured`
    posterior = replace(posterior, evidence=evidence, scales=posterior.scales | wanted)
    moving: Transforms = {name: each for name, each in transforms.items() if name not in posterior.held}
    for name in [name for name in moving if name in posterior.scales and name not in real]:
        steps[name] = posterior.scales[name].clamp(max=_WIDEST_STEP)[..., None]
        moving[scale_of(name)], steps[scale_of(name)] = (
            ExpTransform(),
            posterior.data.tensor(2 * rank - 2).rsqrt(),
        )
    pull = (posterior.power("mixture") * posterior.mixture().concentration).expand(len(posterior.prior))
    length = strength + pull[posterior.likeliest]
    moving[EVIDENCE], steps[EVIDENCE] = identity_transform, (length + rank).sqrt()[:, None]

    bound = Bound(posterior, transforms, opposite_draws(posterior, transforms, 1, seed))
    coordinates = Coordinates(bound.parameters, moving, steps)

    def objective(parameters: Mapping[str, Tensor]) -> Tensor:
        if messages.at_vectors:  # with no gradient along the vectors, no step goes that way
            parameters[EVIDENCE].register_hook(lambda slope: slope.sub_(_along(vectors, slope)))
        return bound(parameters)

    # Each scale ignores the other factors. They are correlated, so a full first step would overshoot.
    found = bound.parameters | maximize(objective, coordinates, _STEPS, least / 10, first_length=0.5)
    values = {name: found[name] for name in posterior.values}
    scales = {name: found[scale_of(name)] for name in posterior.scales}
    return with_mean_vectors(replace(posterior, values=values, scales=scales, evidence=found[EVIDENCE]))


def _along(vectors: Tensor, rows: Tensor) -> Tensor:
    """The projection of each row onto its unit vector."""
    return row_dots(rows, vectors)[:, None] * vectors


def _measured(posterior: Posterior, transforms: Transforms, seed: int) -> tuple[Posterior, dict]:
    """The ELBO and its parts as a row of the history, and for mean-field the next round's normal scales.

    One pair of draws cannot tell an element's own curvature from its products with the others, so L-BFGS
    leaves those scales alone. They take a Newton step on more draws, which also measure the ELBO afresh.
    """
    real = {name: each for name, each in posterior.scales.items() if transforms[name] is not None}
    pairs = _MEASURING_PAIRS if posterior.values["embeddings"].numel() <= _MEASURED_SIZE else 2
    draws = opposite_draws(
        posterior, transforms, *((pairs, seed + 1) if posterior.method == "meanfield" else (1, seed))
    )
    bound = Bound(posterior, transforms, draws)
    leaves = {scale_of(name): each.detach().clone().requires_grad_() for name, each in real.items()}
    parts: Values = {}
    for draw in draws:
        found = bound.parts(shards.replicated(leaves) if leaves else {}, draw)
        if leaves:
            (shards.mean(torch.stack(list(found.values())).sum()) / len(draws)).backward()
        parts = {name: parts.get(name, 0) + each.detach() / len(draws) for name, each in found.items()}
    steps = {}
    for name, scale in real.items():  # the slope in log(scale) is 1 - scale^2 * curvature
        slope = leaves[scale_of(name)].grad
        assert slope is not None
        steps[name] = scale * (1 - scale * slope).nan_to_num(16).clamp(1 / 4, 16).rsqrt()
    row = {"stage": posterior.method} | as_losses(parts)
    row |= {"elbo": -row["objective"]} if posterior.method == "meanfield" else {}  # type: ignore[operator]
    return replace(posterior, step_sizes=posterior.step_sizes | steps), row
