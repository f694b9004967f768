"""The similar pairs' term: the component is run on each of a code's pairs, with the code in each cluster."""

from dataclasses import replace

import torch
from torch import Tensor

from smile_pyro.distributions import Membership, shards
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.inference.density import Density, message, unit
from smile_pyro.inference.estimate import Estimate
from smile_pyro.inference.labels.terms import Trials
from smile_pyro.models import Latent, Pairs, Similar
from smile_pyro.models.joint.bound import is_likelihood

_PAIRS_AT_ONCE = 2**20
_HOPELESS = 25.0  # log-odds behind a code's best cluster, past which its pairs are not asked


def names_unanchored(pairs: Pairs, anchor: Tensor) -> bool:
    """Whether any pair has a code whose label is open."""
    return bool(shards.total((take(anchor < 0, pairs.first) | take(anchor < 0, pairs.second)).any().long()))


def linear_message(estimate: Estimate, membership: Membership) -> Tensor:
    """What the similar pairs say of each code's centre, to first order; shape (codes, rank)."""
    model, centers = replace(estimate.model, labeled=True), estimate.values["centers"]
    density = Density(model, estimate.values, ["similar"], membership=membership)
    return message(density, "code_centers", unit(membership.average(centers)))


def similar_term(estimate: Estimate, trials: Trials, members: Membership, so_far: Tensor) -> Tensor:
    """The log-likelihood of each trial's pairs, less that with the code as its own centre.

    `so_far` holds the trials' log-odds without the pairs. A component that cannot run on stand-ins for the
    codes, as one with a site per code cannot, is read to first order.
    """
    pattern = trials.pattern
    asked = so_far > pattern.row_max(so_far)[pattern.rows] - _HOPELESS
    try:
        term = _tried(estimate, trials, members, asked)
    except (IndexError, RuntimeError):
        if type(estimate.model.specification.similar) is Similar:
            raise
        natural, vectors = linear_message(estimate, members)[trials.codes], estimate.values["embeddings"]
        alone = (natural * vectors[trials.codes]).sum(1)
        return pattern.dot(natural, estimate.values["centers"]) - alone[pattern.rows]
    lowest = -pattern.row_max(torch.where(asked, -term, -torch.inf))
    return torch.where(asked, term, lowest[pattern.rows])


def _tried(estimate: Estimate, trials: Trials, members: Membership, asked: Tensor) -> Tensor:
    """Each cluster gets a stand-in code at its centre, and so does each code that might be on its own."""
    model, values, anchor = replace(estimate.model, labeled=True), estimate.values, estimate.prior.anchor
    pairs, (size, count), subjects = model.data.similar, members.pattern.shape, len(trials.codes)
    stand_ins = torch.cat([values["centers"], values["embeddings"][trials.codes]])
    if estimate.directions is not None:  # a fitted vector has been drawn to the centre of its cluster
        stand_ins[count:] = estimate.directions[trials.codes]
    numbers = torch.arange(len(stand_ins), device=anchor.device)
    rows, columns = (
        torch.cat([members.pattern.rows, size + numbers]),
        torch.cat([members.pattern.columns, numbers]),
    )
    everyone = Membership(
        Pattern(rows, columns, (size + len(numbers), len(numbers))),
        torch.cat([members.probabilities, torch.ones_like(stand_ins[:, 0])]),
    )
    latent = Latent(torch.cat([values["embeddings"], stand_ins]), estimate.mixture(), everyone)
    latent.centers = stand_ins

    subject = torch.cat([trials.pattern.rows[asked], numbers[:subjects]])
    cluster, order = torch.cat([trials.pattern.columns[asked], numbers[count:]]).sort(stable=True)
    subject, (starts, partners, pair) = take(subject, order), _pairs_by_code(pairs, trials.codes, size)
    codes, hidden = take(trials.codes, subject), take(trials.hidden, subject)
    degree, totals = take(starts.diff(), codes), stand_ins.new_zeros(len(subject))
    keys, labels, _ = shards.joined(torch.stack([pairs.first, pairs.second], 1), pairs.label)
    record = _Record(anchor, count, keys, labels, trials.codes)
    del keys
    labels, relations = take(pairs.label, pair), take(pairs.relation, pair)

    block = degree.cumsum(0) // _PAIRS_AT_ONCE
    for part in torch.arange(len(subject), device=anchor.device).split(
        block.unique_consecutive(return_counts=True)[1].tolist()
    ):
        if not len(tried := torch.repeat_interleave(degree[part])):
            continue
        shift = starts[codes[part]] - degree[part].cumsum(0) + degree[part]
        end, trial = torch.arange(len(tried)).to(tried) + take(shift, tried), take(part, tried)
        where, partner = take(cluster, trial), take(partners, end)
        seen = record.of(take(codes, trial), take(hidden, trial), where, partner)
        asking = Pairs(
            size + where, partner, take(labels, end), take(relations, end), pairs.relations, record=seen
        )
        with torch.no_grad():
            sites = replace(model, data=model.data.with_pairs("similar", asking)).run_alone(
                "similar", values, latent
            )
            terms = [each["fn"].log_prob(each["value"]) for each in sites.values() if is_likelihood(each)]
        if not (terms := [each for each in terms if each.shape == tried.shape]):
            raise IndexError("no site has a term per pair")
        totals.index_add_(0, trial, torch.stack(terms).sum(0))
    totals = model.weight("similar") * shards.total(totals)[order.argsort()]
    alone = totals[len(totals) - subjects :][trials.pattern.rows]
    return torch.zeros_like(alone).masked_scatter(asked, totals[: len(totals) - subjects]) - alone


def _pairs_by_code(pairs: Pairs, codes: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of some codes, by code: where each of `size` codes starts, the partners, and the pairs."""
    wanted = codes.new_zeros(size, dtype=torch.bool).index_fill(0, codes, True)
    first, second = (take(wanted, end).nonzero()[:, 0] for end in (pairs.first, pairs.second))
    ends, order = torch.cat([take(pairs.first, first), take(pairs.second, second)]).sort(stable=True)
    partners = torch.cat([take(pairs.second, first), take(pairs.first, second)])
    starts = torch.searchsorted(ends, torch.arange(size + 1, device=ends.device))
    return starts, take(partners, order), take(torch.cat([first, second]), order)


class _Record:
    """How many pairs of anchors join two clusters, or a subject and a cluster, and how many are positive."""

    def __init__(self, anchor: Tensor, count: int, ends: Tensor, labels: Tensor, subjects: Tensor) -> None:
        kept = (anchor >= 0).take(ends).all(1)
        ends, labels, self.anchor, self.count = ends[kept], labels[kept], anchor, count
        first, second = anchor.take(ends).T
        # Both orders are kept, so that the trials of one cluster look up neighbouring keys.
        apart = first != second
        keys = torch.cat([first * count + second, (second * count + first)[apart]])
        self.clusters = _tally(keys, torch.cat([labels, labels[apart]]))
        pair, side = (
            torch.zeros_like(anchor, dtype=torch.bool).index_fill(0, subjects, True).take(ends).nonzero().T
        )
        self.codes = _tally(ends[pair, side] * count + anchor[ends[pair, 1 - side]], labels[pair])

    def of(self, codes: Tensor, hidden: Tensor, clusters: Tensor, partners: Tensor) -> Tensor:
        """The record between `clusters` and the partners' clusters, without the pairs of `codes`."""
        own, other = take(self.anchor, codes), take(self.anchor, partners)
        counted = (other >= 0) & (clusters < self.count) & ~(hidden & (other == own))
        between = _look_up(self.clusters, (clusters * self.count + other).where(counted, -1))
        involved = (counted & ((clusters == own) | (other == own))).nonzero()[:, 0]
        far_end = torch.where(clusters == own, other, clusters)[involved]
        return between.index_add(
            1, involved, _look_up(self.codes, codes[involved] * self.count + far_end), alpha=-1
        )


def _tally(keys: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    distinct, which = torch.cat([keys, keys.new_tensor([2**62])]).unique(return_inverse=True)
    sums = (labels.new_zeros(len(distinct)).index_add_(0, which[:-1], each) for each in (labels**0, labels))
    return distinct, torch.stack(list(sums))


def _look_up(table: tuple[Tensor, Tensor], keys: Tensor) -> Tensor:
    entry = torch.searchsorted(table[0], keys)
    return torch.stack([take(each, entry) for each in table[1]]) * (take(table[0], entry) == keys)
