"""Each likelihood's term in the log-odds of a label: its log Bayes factor against a cluster of one's own.

A term is worked out for *trials*, each a code with a cluster that it might be in. A code never vouches for
itself: its own part in the cluster is taken out first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.integrated import gain
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.models.joint.evidence import HIDDEN, UNMATCHED, Cases
from smile_pyro.models.prior import ClusterPrior


class Trials(NamedTuple):
    """The entries of the unanchored codes' lists and the candidates of the cases, each once.

    Attributes
    ----------
    pattern : Pattern, shape (subjects, clusters)
    codes : LongTensor, shape (subjects,)
        An anchor may be the subject of two cases.
    hidden : BoolTensor, shape (subjects,)
        Whether the subject's whole cluster counts as unanchored.
    optimism : Tensor, shape (trials,)
        See `Cases`.
    of_entries, of_cases : LongTensor, shapes (entries,) and (cases, candidates)
        The trial of each, or -1.
    """

    pattern: Pattern
    codes: Tensor
    hidden: Tensor
    optimism: Tensor
    of_entries: Tensor
    of_cases: Tensor

    @classmethod
    def of(cls, prior: ClusterPrior, cases: Cases) -> "Trials":
        """List the trials of a fit."""
        listed, unanchored = prior.pattern, (prior.anchor < 0).nonzero()[:, 0]
        held_out, position = cases.kind < UNMATCHED, (prior.anchor < 0).cumsum(0) - 1
        subject = torch.where(held_out, len(unanchored) + held_out.cumsum(0) - 1, position[cases.codes])
        codes, asked = torch.cat([unanchored, cases.codes[held_out]]), prior.anchor[listed.rows] < 0
        rows = torch.cat([position[listed.rows[asked]], subject[:, None].expand_as(cases.valid)[cases.valid]])
        columns = torch.cat([listed.columns[asked], cases.clusters[cases.valid]])
        pattern, trial = Pattern.merge(rows, columns, (len(codes), len(prior)))
        first, second = trial.split([int(asked.sum()), int(cases.valid.sum())])
        return cls(
            pattern,
            codes,
            torch.cat([torch.zeros_like(unanchored, dtype=torch.bool), cases.kind[held_out] == HIDDEN]),
            cases.optimism.new_zeros(len(pattern)).index_copy(0, second, cases.optimism[cases.valid]),
            torch.full_like(listed.rows, -1).masked_scatter(asked, first),
            torch.full_like(cases.clusters, -1).masked_scatter(cases.valid, second),
        )

    def own(self, members: Membership) -> Tensor:
        """Each trial's probability among `members`."""
        entry = members.pattern.find(self.codes[self.pattern.rows], self.pattern.columns)
        return members.probabilities[entry] * (entry >= 0)

    def split(self, term: Tensor) -> tuple[Tensor, Tensor]:
        """A value per trial as one per entry of the lists, and one per candidate; 0 where there is none."""
        padded = torch.cat([term, term.new_zeros(1)])
        return padded[self.of_entries], padded[self.of_cases]


class Centers(NamedTuple):
    """The von Mises-Fisher posterior of each centre, given its members' data.

    Attributes
    ----------
    natural : Tensor, shape (clusters, rank)
    concentration : Tensor, shape () or (clusters,)
        Of a vector around it (kappa).
    members : Membership or None
    messages : Tensor or None, shape (codes, rank)
        What a certain member adds to `natural`, per unit of concentration.
    """

    natural: Tensor
    concentration: Tensor
    members: Membership | None = None
    messages: Tensor | None = None

    @classmethod
    def given(cls, members: Membership, evidence: Tensor, concentration: Tensor, prior: Tensor) -> "Centers":
        """Add up what the members, whose data say ``exp(evidence'V)``, and the `prior` say of each centre."""
        gains = gain(concentration.double().mean(), evidence.double().norm(dim=1), evidence.shape[1])
        messages = gains.to(evidence)[:, None] * evidence
        return cls(
            prior + concentration.reshape(-1, 1) * members.total(messages), concentration, members, messages
        )

    def term(self, trials: Trials, evidence: Tensor) -> Tensor:
        """The log Bayes factor of data that say ``exp(evidence'V)``, vector and centre integrated out."""
        pattern, rank, queries = trials.pattern, evidence.shape[1], evidence[trials.codes]
        kappa = self.concentration.double().expand(pattern.shape[1])
        along, squares = pattern.dot(queries, self.natural).double(), self.natural.double().square().sum(1)
        squares, strength = squares[pattern.columns], queries.double().norm(dim=1)
        if self.members is not None and self.messages is not None:
            own, sent = trials.own(self.members) * kappa[pattern.columns], self.messages[trials.codes]
            overlap = pattern.dot(sent, self.natural) - own / 2 * sent.double().square().sum(1)[pattern.rows]
            along, squares = along - own * (queries * sent).sum(1)[pattern.rows], squares - 2 * own * overlap
        certainty = squares.clamp(min=1e-12).sqrt()
        cosine = (along / (certainty * strength[pattern.rows]).clamp(min=1e-12)).clamp(
            -1, 1
        ) - trials.optimism

        # Around an uncertain centre, a vector is about von Mises-Fisher with the same mean cosine.
        tight = mean_resultant(kappa, rank)
        loose = tight[pattern.columns] * mean_resultant(certainty, rank)
        pull = (kappa / _banerjee(tight, rank))[pattern.columns] * _banerjee(loose, rank)
        length = pull.square() + strength[pattern.rows] * (strength[pattern.rows] + 2 * pull * cosine)
        alone = log_normalizer(strength.new_zeros(()), rank) - log_normalizer(strength, rank)
        together = log_normalizer(pull, rank) - log_normalizer(length.clamp(min=0).sqrt(), rank)
        return (together - alone[pattern.rows]).to(evidence)


def _banerjee(resultant: Tensor, rank: int) -> Tensor:
    """About the concentration that has this mean cosine."""
    return (resultant * (rank - resultant.square()) / (1 - resultant.square()).clamp(min=1e-12)).clamp(
        min=1e-12
    )
