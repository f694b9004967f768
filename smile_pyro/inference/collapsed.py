"""Label probabilities with the vectors and the centres integrated out, and each code left out of its cluster.

A code that helped to place a centre looks closer to it than a new member would. That matters most in small
clusters, so the probabilities that a fit reports come from here.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, VonMisesFisher, VonMisesFisherMixture
from smile_pyro.distributions.conjugate import convolved, gain, log_marginal
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.posterior import Posterior
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.sites import Values

TINY = 1e-30


class Centers(NamedTuple):
    """The von Mises-Fisher posterior of each centre, given the data of its members.

    Attributes
    ----------
    natural : Tensor, shape (clusters, rank)
    concentration : Tensor, shape () or (clusters,)
        Of a vector around its centre (kappa).
    weights : Membership, optional
        How much of each code's `evidence` is in each centre's `natural`, and can be taken out again.
    evidence : Tensor, shape (codes, rank), optional
    """

    natural: Tensor
    concentration: Tensor
    weights: Membership | None = None
    evidence: Tensor | None = None

    @classmethod
    def given(cls, members: Membership, evidence: Tensor, concentration: Tensor, others: Tensor) -> "Centers":
        """Add what the members' data say of each centre to what the `others` say, such as its prior."""
        pattern, strength, rank = members.pattern, evidence.norm(dim=1), evidence.shape[1]
        if concentration.numel() == 1:
            gains = take(gain(concentration, strength, rank), pattern.rows)
        else:
            gains = gain(take(concentration, pattern.columns), take(strength, pattern.rows), rank)
        weights = Membership(pattern, members.probabilities * gains)
        return cls(others + weights.total(evidence), concentration, weights, evidence)

    def log_bayes_factors(self, tried: Pattern, evidence: Tensor) -> Tensor:
        """How much likelier each code's `evidence` is in each `tried` cluster than in one of its own."""
        rank, strength = evidence.shape[1], evidence.norm(dim=1).double()
        kappa, squares = (
            self.concentration.double().expand(tried.shape[1]),
            self.natural.double().square().sum(1),
        )
        along, certainty = tried.dot(evidence, self.natural).double(), take(squares.sqrt(), tried.columns)
        pull = take(convolved(kappa, squares.sqrt(), rank), tried.columns)
        if self.weights is not None and self.evidence is not None:
            pattern, own = self.weights
            if pattern is not tried:
                entry = pattern.find(tried.rows, tried.columns)
                own = own[entry] * (entry >= 0)
            inside = (own > 1e-6).nonzero()[:, 0]
            rows, columns, own = tried.rows[inside], tried.columns[inside], own[inside].double()
            overlap = Pattern(rows, columns, tried.shape).dot(self.evidence, self.natural)
            without = (
                squares[columns] - 2 * own * overlap + own.square() * self.evidence.square().sum(1)[rows]
            )
            along[inside] -= own * (evidence * self.evidence).sum(1)[rows]
            certainty[inside] = without.clamp(min=0).sqrt()
            pull[inside] = convolved(kappa[columns], certainty[inside], rank)
        cosine = (along / (certainty * take(strength, tried.rows)).clamp(min=1e-12)).clamp(-1, 1)
        alone = log_marginal(strength, torch.zeros_like(strength), torch.zeros_like(strength), rank)
        return (log_marginal(take(strength, tried.rows), pull, cosine, rank) - take(alone, tried.rows)).to(
            evidence
        )

    def terms(self, tried: Pattern, messages: Values, direct: Values) -> Values:
        """Each likelihood's log Bayes factor, given those before it.

        A likelihood speaks of a label through its `messages` to the code's vector, and in its `direct` term.
        """
        terms, evidence, before = {}, torch.zeros_like(messages["sources"]), 0.0
        for name, message in messages.items():
            evidence = evidence + message
            so_far = self.log_bayes_factors(tried, evidence)
            terms[name], before = so_far - before, so_far  # type: ignore[assignment]
        return terms | {name: terms.get(name, 0.0) + term for name, term in direct.items()}


def pull_of(posterior: Posterior, mixture: VonMisesFisherMixture | VonMisesFisher) -> Tensor:
    """The concentration with which the centres draw their members. With the mixture switched off, kappa."""
    return (posterior.power("mixture") or 1.0) * mixture.concentration


def log_prior_without(prior: ClusterPrior, pi: Membership, members: Membership) -> Tensor:
    """The log prior of each listed label, with the code's own part in the clusters' sizes taken out."""
    log_prior, shares = pi.probabilities.clamp(min=TINY).log(), prior.shares_in(pi)
    if shares.counts is None:
        return log_prior
    own = members.probabilities * take(prior.remainder, members.pattern.rows)
    counts = members.pattern.column_sum(members.probabilities) + 1  # the prior counts as one more member
    return log_prior + shares._replace(counts=counts).without(pi.pattern.columns, own)


def left_out(posterior: Posterior, messages: Values, others: Tensor, direct: Values) -> Posterior:
    """Give each code the probabilities that it has given the other codes' labels, and record their terms."""
    mixture, members = posterior.mixture(), posterior.membership
    evidence = torch.stack(list(messages.values())).sum(0)
    centers = Centers.given(members, evidence, pull_of(posterior, mixture), others)
    log_prior = (posterior.power("mixture") or 1.0) * log_prior_without(
        posterior.prior, mixture.prior, members
    )
    # A code that is alone finds all the empty clusters alike. The small bonus keeps it in its own.
    terms = {"mixture": log_prior + 1e-2 * members.probabilities} | centers.terms(
        members.pattern, messages, direct
    )
    return replace(posterior, label_logits=torch.stack(list(terms.values())).sum(0), terms=terms)
