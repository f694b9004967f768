"""From the matcher's judgement of a code to its probability for each cluster, and each term's part."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.collapsed import TINY
from smile_pyro.matching import reviews
from smile_pyro.matching.cases import Cases
from smile_pyro.matching.design import FOUND
from smile_pyro.matching.program import MatcherModel
from smile_pyro.models.model import MATCHER
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sites import Values


def with_candidates(prior: ClusterPrior, cases: Cases, directions: Tensor, centers: Tensor) -> ClusterPrior:
    """Let each unanchored code's list be its candidates, and the nearest clusters that have no anchor."""
    cases = replace(cases, features={}, terms={})[prior.remainder[cases.codes] > 0]
    found, valid = prior.nearest_found(directions[cases.codes], centers, prior.category[cases.codes])
    return prior.with_lists(
        cases.codes, torch.cat([cases.clusters, found], 1), torch.cat([cases.valid, valid], 1)
    )


def label_terms(
    model: MatcherModel, prior: ClusterPrior, cases: Cases, shares: Tensor, terms: Values
) -> Values:
    """Each component's part in the log-probability of every listed label; shapes (entries,).

    The matcher gives each candidate a probability, and the rest goes to the clusters that have no anchor,
    which share it out by the generative model's terms. A prior of the user's then multiplies those
    probabilities.

    Parameters
    ----------
    prior : ClusterPrior
        With the lists of `with_candidates`.
    cases : Cases
        The unanchored codes.
    shares : Tensor, shape (clusters,)
        The mixture's prior.
    terms : dict of Tensor, shape (entries,)
        Each likelihood's log Bayes factor.
    """
    pattern, powers = prior.pattern, model.powers
    found, is_open = pattern.columns >= prior.num_anchored, (prior.anchor < 0)[pattern.rows]
    terms = {name: powers.get(name, 1.0) * term for name, term in terms.items()} | {
        "sources": terms["sources"] * torch.where(found, powers.get(FOUND, 1.0), powers.get("sources", 1.0))
    }
    shares = with_new_share(model, prior, shares)
    log_shares = shares.clamp(min=TINY).log()[pattern.columns]
    log_prior = prior(shares).probabilities.clamp(min=TINY).log()

    listed, unlisted, none = _log_probabilities(model, prior, cases)
    among_found = (log_shares + sum(terms.values())).masked_fill(~found, -1e30)
    among_found = among_found - pattern.logsumexp(among_found)[pattern.rows]
    matched = _by_entry(pattern, cases, unlisted)
    entry = pattern.find(cases.codes[:, None], cases.clusters).where(cases.valid, -1)
    matched[entry[entry >= 0]] = listed[entry >= 0]
    total = (
        torch.where(found, _by_entry(pattern, cases, none) + among_found, matched) + log_prior - log_shares
    )
    terms = {"mixture": log_prior} | {name: term * is_open for name, term in terms.items()}
    return terms | {MATCHER: (total - sum(terms.values())).where(is_open, 0)}


def with_new_share(model: MatcherModel, prior: ClusterPrior, shares: Tensor) -> Tensor:
    """The mixture's `shares`, scaled so that the clusters with no anchor have the matcher's share in all."""
    new = model.values.get("new_share", shares.new_full((prior.num_categories,), 0.5))
    return (
        shares
        / prior.sides(shares).flatten()[prior.side].clamp(min=TINY)
        * torch.cat([1 - new, new])[prior.side]
    )


def _by_entry(pattern: Pattern, cases: Cases, per_case: Tensor) -> Tensor:
    return per_case.new_zeros(pattern.shape[0]).index_copy(0, cases.codes, per_case)[pattern.rows]


def _log_probabilities(
    model: MatcherModel, prior: ClusterPrior, cases: Cases
) -> tuple[Tensor, Tensor, Tensor]:
    """That a code is in each candidate, in one given unlisted anchored cluster, and in no candidate."""
    judged, category = model.judged(cases), prior.category[cases.codes]
    scores = reviews.review_scores(judged.whether, judged.chances, model.values)
    offset = reviews.prior_log_odds(model.design, model.values, category, scores)
    odds = (judged.whether + offset).masked_fill(~cases.valid.any(1), -30)
    chances, none = logsigmoid(odds)[:, None] + judged.chances, logsigmoid(-odds)
    listed, unlisted = chances[:, :-1], chances[:, -1].clamp(min=-30)
    # Where the lists are closed, a concept that is off a code's list has its chance spread evenly over the
    # list.
    if isinstance(
        share := reviews.unlisted_share(model.design, model.values, model.cases, model.data.prior.anchor),
        Tensor,
    ):
        share = (share * torch.as_tensor(offset).exp() + torch.zeros_like(none)).clamp(max=1 - 1e-6)
        missed = none + share.log() - cases.valid.sum(1).clamp(min=1).log()
        listed, none = torch.logaddexp(listed, missed[:, None]), none + (-share).log1p()
    others = (prior.anchored_per_category[category] - cases.valid.sum(1)).clamp(min=1)
    return listed, unlisted - others.log(), torch.logaddexp(none, unlisted)
