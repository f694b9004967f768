"""Each likelihood's term in the log-odds of a label: its log Bayes factor against a cluster of one's own.

A term is worked out for *trials*, each a code with a cluster that it might be in. A code never vouches for
itself: its own part in the cluster is taken out first.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.distributions import Membership
from smile_pyro.distributions.bessel import log_normalizer, mean_resultant
from smile_pyro.distributions.integrated import gain
from smile_pyro.distributions.particles import take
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
        entry = members.pattern.find(take(self.codes, self.pattern.rows), self.pattern.columns)
        return take(members.probabilities, entry.clamp(min=0)) * (entry >= 0)

    def beyond(self, first: int) -> "Trials":
        """The trials of the clusters from `first` on."""
        pattern, kept = self.pattern, self.pattern.columns >= first
        renumbered = pad((kept.cumsum(0) - 1).where(kept, -1), (0, 1), value=-1)
        subjects, rows = pattern.rows[kept].unique_consecutive(return_inverse=True)
        return Trials(
            Pattern(rows, pattern.columns[kept], (len(subjects), pattern.shape[1])),
            self.codes[subjects],
            self.hidden[subjects],
            self.optimism[kept],
            renumbered[self.of_entries],
            renumbered[self.of_cases],
        )

    def split(self, term: Tensor) -> tuple[Tensor, Tensor]:
        """A value per trial as one per entry of the lists, and one per candidate; 0 where there is none."""
        padded = pad(term, (1, 0))
        return take(padded, self.of_entries + 1), padded.take(self.of_cases + 1)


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
        gains = gain(concentration.double().mean(), evidence.norm(dim=1).double(), evidence.shape[1])
        messages = gains.to(evidence)[:, None] * evidence
        return cls(
            prior + concentration.reshape(-1, 1) * members.total(messages), concentration, members, messages
        )

    def term(self, trials: Trials, evidence: Tensor) -> Tensor:
        """The log Bayes factor of data that say ``exp(evidence'V)``, vector and centre integrated out."""
        pattern, rank, queries = trials.pattern, evidence.shape[1], evidence.index_select(0, trials.codes)
        kappa, squares = self.concentration.double().expand(pattern.shape[1]), _squares(self.natural)
        along, strength = pattern.dot(queries, self.natural).double(), queries.norm(dim=1).double()
        around = [take(each, pattern.columns) for each in _around(kappa, squares, rank)]
        if self.members is not None and self.messages is not None:
            own = trials.own(self.members)
            inside = own.nonzero()[:, 0]
            joined = Pattern(pattern.rows[inside], pattern.columns[inside], pattern.shape)
            kappa, sent = take(kappa, joined.columns), self.messages.index_select(0, trials.codes)
            own = take(own, inside) * kappa
            overlap = joined.dot(sent, self.natural) - own / 2 * take(_squares(sent), joined.rows)
            along.index_add_(0, inside, -own * take((queries * sent).sum(1), joined.rows))
            without = _around(kappa, take(squares, joined.columns) - 2 * own * overlap, rank)
            for whole, part in zip(around, without, strict=True):
                whole.index_copy_(0, inside, part)
        (certainty, pull, constant), own_strength = around, take(strength, pattern.rows)
        cosine = (along / (certainty * own_strength).clamp(min=1e-12)).clamp(-1, 1) - trials.optimism
        length = pull.square() + own_strength * (own_strength + 2 * pull * cosine)
        alone = log_normalizer(strength.new_zeros(()), rank) - log_normalizer(strength, rank)
        together = constant - log_normalizer(length.clamp(min=0).sqrt(), rank)
        return (together - take(alone, pattern.rows)).to(evidence)


def _squares(rows: Tensor) -> Tensor:
    return rows.square().sum(1).double()


def _around(kappa: Tensor, squares: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Around an uncertain centre, a vector is about von Mises-Fisher with the same mean cosine.

    From the centre's squared natural parameter, returns its concentration, the vector's, and the latter's
    log normaliser.
    """
    certainty, tight = squares.clamp(min=1e-12).sqrt(), mean_resultant(kappa, rank)
    pull = kappa / _banerjee(tight, rank) * _banerjee(tight * mean_resultant(certainty, rank), rank)
    return certainty, pull, log_normalizer(pull, rank)


def _banerjee(resultant: Tensor, rank: int) -> Tensor:
    """About the concentration that has this mean cosine."""
    return (resultant * (rank - resultant.square()) / (1 - resultant.square()).clamp(min=1e-12)).clamp(
        min=1e-12
    )
