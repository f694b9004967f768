"""The posterior of the labels: log-odds that are a sum with one term per component."""

import pyro
import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.joint.evidence import UNMATCHED, Evidence
from smile_pyro.models.joint.outcomes import FOUND, Judgement, state_review
from smile_pyro.models.neighbors import RULED_OUT
from smile_pyro.models.observations import Observations
from smile_pyro.models.prior import ClusterPrior, Pi, Shares

_TINY = 1e-30
_UNLISTED = -20.0  # the lowest log chance of a cluster that is no candidate


def shares_of(prior: ClusterPrior, pi: Membership) -> Shares:
    """The shares of the clusters in the prior that a mixture returned."""
    return getattr(pi, "shares", None) or Shares(prior.even_shares, None)


def state_shares(data: Observations, evidence: Evidence, pi: Membership, with_neighbors: bool) -> None:
    """Let the labels teach the mixture's prior.

    With neighbours they teach only how each side is shared out, the anchored clusters and the others. Codes
    that a review left over say little about how many codes are new, so that has a likelihood of its own.
    """
    prior, labels = data.prior, evidence.posterior.labels
    if not with_neighbors:
        weights, log_prior = labels.probabilities, pi.probabilities.clamp(min=_TINY).log()
    else:
        log_sides = prior.sides(shares_of(prior, pi).values).clamp(min=_TINY).log()
        if evidence.design.sampled and evidence.scores is not None:
            state_review(data, evidence, log_sides)
        if isinstance(pi, Pi) and hasattr(pi, "shares"):  # then an open code's prior is the shares
            weights, side, chances = (
                evidence.posterior.open_counts(prior.remainder),
                prior.side,
                pi.shares.values,
            )
        else:
            weights = labels.probabilities * (take(prior.remainder, pi.pattern.rows) == 1)
            side, chances = take(prior.side, pi.pattern.columns), pi.probabilities
        log_prior = chances.clamp(min=_TINY).log() - take(log_sides.flatten(-2), side)
    pyro.factor("label_prior", (weights * log_prior).sum(-1, keepdim=log_prior.dim() > 1))


def label_terms(
    data: Observations, evidence: Evidence, pi: Membership, judged: Judgement
) -> dict[str, Tensor]:
    """By component, its term in the log-odds of each cluster on each code's list; shape (..., entries)."""
    prior, pattern, powers = data.prior, pi.pattern, judged.powers
    shares, found = shares_of(prior, pi), pattern.columns >= prior.num_anchored
    own = evidence.posterior.labels.probabilities * take(prior.remainder, pattern.rows)
    log_pi = pi.probabilities.clamp(min=_TINY).log()
    terms = {"mixture": log_pi + shares.without(pattern.columns, own)}
    for name, term in evidence.terms.items():
        power = powers.get(name, 1.0)
        if name == "sources" and FOUND in powers:
            power = torch.where(found, powers[FOUND], power)
        terms[name] = power * term
    if judged.chances is None:
        return terms

    # The neighbours say whether a code is new. Other terms only share that chance out among found clusters.
    sides = Pattern(2 * pattern.rows + found, pattern.columns, (2 * pattern.shape[0], pattern.shape[1]))

    def total(logits: Tensor) -> Tensor:
        return take(sides.logsumexp(logits), sides.rows) * found

    log_sides = prior.sides(shares.values).clamp(min=_TINY).log()
    side = take(log_sides.flatten(-2), take(prior.side, pattern.columns))
    log_shares = take(shares.values.clamp(min=_TINY).log(), pattern.columns)
    running = terms["mixture"] - log_pi + log_shares
    terms["mixture"] = terms["mixture"] + found * side - total(running)
    running, before = terms["mixture"], total(terms["mixture"])
    for name in evidence.terms:
        terms[name] = terms[name] - (total(running + terms[name]) - before)
        running = running + terms[name]
    return terms | {"neighbors": _neighbors_term(prior, evidence, judged, log_sides, terms)}


def _among_open(judged: Judgement, valid: Tensor) -> Judgement:
    """Allow for the codes that the record took out, and for concepts that are off a code's list.

    Such a code has a match, so that chance is spread evenly over its list.
    """
    assert judged.chances is not None and judged.whether is not None
    remaining = judged.remaining + torch.zeros_like(judged.whether)
    if not isinstance(judged.unlisted, Tensor):
        return judged._replace(whether=judged.whether + remaining)
    share, whether = judged.unlisted * remaining.exp(), judged.whether + remaining
    missed = share.log() - valid.sum(1).clamp(min=1).log().to(share)
    listed = torch.logaddexp(whether[..., None] + judged.chances[..., :-1], missed[..., None])
    logits = torch.cat(
        [listed.masked_fill(~valid, RULED_OUT), torch.full_like(listed[..., :1], RULED_OUT)], -1
    )
    whether = torch.logaddexp(whether, share.log()) - (1 - share).clamp(min=_TINY).log()
    return judged._replace(chances=logits.log_softmax(-1), whether=whether)


def _neighbors_term(
    prior: ClusterPrior, evidence: Evidence, judged: Judgement, log_sides: Tensor, terms: dict[str, Tensor]
) -> Tensor:
    """What brings a code with no prior of its own to the posterior of its case."""
    cases, pattern = evidence.cases, prior.pattern
    judged = _among_open(judged, cases.valid)
    assert judged.chances is not None and judged.whether is not None
    if not (cases.kind >= UNMATCHED).any():
        return torch.zeros_like(terms["mixture"])
    (case, slot), slots = cases.places(pattern), cases.valid.shape[1]
    whether, chances = take(judged.whether, case), judged.chances.flatten(-2)
    known, new = take(log_sides, take(prior.category, pattern.rows)).unbind(-2)
    if prior.concepts is not None:  # there `whether` is the posterior log-odds, and no likelihood ratio
        whether = whether + new - known

    # An anchored cluster that is no candidate counts as new, unless the user's prior names it.
    unlisted = take(chances, case * (slots + 1) + slots)
    some = take(cases.valid.any(1), case)
    to_found = torch.logaddexp(torch.zeros_like(unlisted), known - new + whether + unlisted) * some
    category = take(prior.cluster_category, pattern.columns)
    count = take(prior.anchored_per_category.clamp(min=1), category)
    even = take(log_sides[..., 0, :], category) - count.log() - known
    relative = evidence.case_terms["mixture"].take(case * slots + slot.clamp(max=slots - 1))
    to_listed = take(chances, case * (slots + 1) + slot) - relative - even
    to_unlisted = unlisted.clamp(min=_UNLISTED) - even - (count - slots).clamp(min=1).log()
    others = sum(terms[name] for name in evidence.terms)
    to_anchored = whether + torch.where(slot < slots, to_listed, to_unlisted) - others
    term = torch.where(pattern.columns >= prior.num_anchored, to_found, to_anchored)
    return term * (take(prior.anchor, pattern.rows) < 0)
