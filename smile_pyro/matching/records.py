"""Features from the similar pairs: how a code's pairs compare with those of a candidate's anchors."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.distributions import shards
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.matching.cases import HIDDEN, Cases
from smile_pyro.models import Observations

PAIR_FEATURES = ("similar_agreed", "dissimilar_agreed", "pairs_disagreed")


def with_pair_features(cases: Cases, data: Observations) -> Cases:
    """Count a code's pairs that agree, and that disagree, with the pairs between the same two clusters.

    A code that is similar to some cluster's anchors is likelier in a cluster whose own anchors are similar to
    them too. The code's own pairs are taken out of that record.
    """
    anchor, count = data.prior.anchor, len(data.prior)
    ends, labels, _ = shards.joined(
        torch.stack([data.similar.first, data.similar.second], 1), data.similar.label
    )
    codes, partners, labels = ends.T.flatten(), anchor[ends.flip(1).T.flatten()], labels.repeat(2)
    known = partners >= 0
    of_codes = _Tally(codes[known], partners[known], labels[known], (data.num_codes, count))
    known = known & (anchor[codes] >= 0)
    of_clusters = _Tally(anchor[codes[known]], partners[known], labels[known], (count, count))

    # A row for each case and each cluster with which its code has pairs.
    offsets = of_codes.pattern.offsets
    lengths = offsets.diff()[cases.codes]
    case = torch.repeat_interleave(lengths)
    entry = (
        torch.arange(len(case), device=case.device)
        + (offsets[cases.codes] - lengths.cumsum(0) + lengths)[case]
    )
    code, partner, own_counts = cases.codes[case], of_codes.pattern.columns[entry], of_codes.counts[:, entry]
    own = anchor[code]
    counted = ~((cases.kind[case] == HIDDEN) & (partner == own))
    features = labels.new_zeros(len(PAIR_FEATURES), *cases.clusters.T.shape)
    for slot, candidate in enumerate(cases.clusters.T[:, case]):
        record = of_clusters.at(candidate, partner) - (candidate == own) * own_counts
        record = record - (partner == own) * of_codes.at(code, candidate)
        negative, positive = record / (record.sum(0) + 1)
        is_negative, is_positive = own_counts.clamp(max=1) * counted
        parts = (
            is_positive * positive,
            is_negative * negative,
            is_positive * negative + is_negative * positive,
        )
        features[:, slot].index_add_(1, case, torch.stack(parts))
    found = {name: each.T.log1p() * cases.valid for name, each in zip(PAIR_FEATURES, features, strict=True)}
    return replace(cases, features=cases.features | found)


class _Tally:
    """The numbers of negative and of positive pairs in each cell of a sparse table."""

    def __init__(self, rows: Tensor, columns: Tensor, labels: Tensor, shape: tuple[int, int]) -> None:
        self.pattern, entry = Pattern.merge(rows, columns, shape)
        self.counts = labels.new_zeros(2, len(self.pattern)).index_add(
            1, entry, torch.stack([1 - labels, labels])
        )

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        return pad(self.counts, (0, 1))[:, self.pattern.find(rows, columns)]
