"""Each code's prior over the clusters (pi), kept sparse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions.mixture import Membership
from smile_pyro.distributions.pairs import ClusterPairs
from smile_pyro.distributions.particles import take
from smile_pyro.distributions.search import nearest
from smile_pyro.distributions.sparse import Pattern
from smile_pyro.errors import InputError
from smile_pyro.models.labels import LabelPrior

SHORTLIST = 32
_LONG_ENTRIES = 2_000_000  # past this many entries in all, lists get shorter, down to half
_FOUND = 8  # clusters with no anchor on a list that is otherwise chosen among the anchored ones
_EXACT_ENTRIES = 200_000  # up to this many (code, cluster) entries, no list is cut
_ROUNDING = 1e-6


class Shares(NamedTuple):
    """How a code's remaining prior is spread, and the counts of members to which that is proportional."""

    values: Tensor
    counts: Tensor | None

    def without(self, clusters: Tensor, own: Tensor) -> Tensor:
        """What the log shares of `clusters` lose if a code's `own` membership is taken out of the counts."""
        if self.counts is None:
            return torch.zeros_like(own)
        counts = take(self.counts, clusters.flatten()).unflatten(-1, clusters.shape)
        return (1 - own / counts.clamp(min=1 + own)).log()


class Pi(Membership):
    """The prior on the short lists. It remembers its `shares`, and the `whole` distribution of the labels."""

    shares: Shares
    whole: LabelPrior


@dataclass(frozen=True, eq=False)
class ClusterPrior:
    """What is known of each code's cluster: probabilities that are given, and a remainder to spread.

    Attributes
    ----------
    names : Index
        The clusters, anchored ones first.
    given : Membership
        Anchors and soft priors.
    remainder : Tensor, shape (codes,)
        The probability that `given` leaves over. It goes to the clusters of the code's category.
    anchor : LongTensor, shape (codes,)
        The cluster that a code is anchored to, or -1.
    category, cluster_category : LongTensor, shapes (codes,) and (clusters,)
    num_anchored : int
        The number of clusters that have an anchor.
    excluded : LongTensor, shape (2, entries)
        The codes and clusters that the prior table gives a probability of 0. No remainder goes there.
    shortlist : Membership, optional
        The clusters that each code may take, with its `given` probabilities of them. See `shortlisted`.
    concepts : Tensor, shape (num_anchored, rank), optional
        In a study with a vocabulary, where each concept's names put its centre, as a natural parameter.
    unmatched : BoolTensor, shape (codes,), optional
        The codes that are known to be in no anchored cluster.
    fitted_shares : Tensor, shape (clusters,), optional
        For codes that come after a fit, its shares, which take the place of even ones.
    """

    names: pd.Index
    given: Membership
    remainder: Tensor
    anchor: Tensor
    category: Tensor
    cluster_category: Tensor
    num_anchored: int
    excluded: Tensor
    shortlist: Membership | None = None
    concepts: Tensor | None = None
    unmatched: Tensor | None = None
    fitted_shares: Tensor | None = None

    @classmethod
    def from_dataset(cls, data: Dataset, like: Tensor, concepts: pd.Series | None = None) -> "ClusterPrior":
        """Gather the anchors and the prior table, in the dtype and on the device of `like`.

        `concepts` gives further anchored clusters, which need no anchor, the number of their category.
        """
        concepts = pd.Series(dtype=np.int64) if concepts is None else concepts
        anchored = pd.Index(sorted({*data.anchors.unique(), *concepts.index}), dtype=str)
        is_open = data.anchors.index.get_indexer(data.prior["code"]) < 0
        soft = data.prior[is_open & (data.prior["probability"] > 0)]
        is_anchored = anchored.get_indexer(soft["cluster"]) >= 0
        soft = soft[~(soft["code"].isin(data.unmatched["code"]) & is_anchored)]
        names = anchored.append(pd.Index(sorted(set(soft["cluster"].unique()) - set(anchored)), dtype=str))

        def tensor(*parts: np.ndarray) -> Tensor:
            return torch.as_tensor(np.concatenate(parts), device=like.device)

        rows = tensor(data.codes.get_indexer(data.anchors.index), data.codes.get_indexer(soft["code"]))
        columns = tensor(names.get_indexer(data.anchors), names.get_indexer(soft["cluster"]))
        pattern, entry = Pattern.merge(rows, columns, (len(data), len(names)))
        values = tensor(np.ones(len(data.anchors)), soft["probability"].to_numpy(float))
        values = torch.zeros_like(pattern.rows, dtype=torch.float64).index_add(0, entry, values)
        total = pattern.row_sum(values)
        remainder = torch.where(total < 1 - _ROUNDING, 1 - total, 0)
        values = values / (total + remainder)[pattern.rows]

        category = tensor(categories(data).get_indexer(data.features["category"]))
        anchor, count = torch.full_like(category, -1), len(data.anchors)
        anchor[rows[:count]] = columns[:count]
        cluster_category = category.new_zeros(len(names))
        cluster_category[tensor(names.get_indexer(concepts.index))] = tensor(concepts.to_numpy(np.int64))
        cluster_category[columns] = category[rows]
        given = Membership(pattern, values.to(like.dtype))
        excluded = excluded_entries(data, names).to(like.device)
        known = remainder.to(like.dtype), anchor, category, cluster_category
        unmatched = tensor(data.codes.isin(data.unmatched["code"])) if len(data.unmatched) else None
        excluded = excluded[:, remainder[excluded[0]] > 0]
        return cls(names, given, *known, len(anchored), excluded, unmatched=unmatched)

    def __call__(self, shares: Tensor | None = None, counts: Tensor | None = None) -> Membership:
        """Return pi on the short lists.

        Parameters
        ----------
        shares : Tensor, shape (..., clusters), optional
            How a remainder is spread: sums to 1 within each category. Evenly by default.
        counts : Tensor, shape (..., clusters), optional
            If the shares are proportional to learned numbers of members, those numbers. A code is then
            judged without its own part in them.
        """
        pattern, given = self.shortlist or self.given
        shares = self.even_shares if shares is None else shares
        if self.is_open:
            given = given + take(self.remainder, pattern.rows) * take(shares, pattern.columns)
        pi = Pi(pattern, given)
        pi.shares, pi.whole = Shares(shares, counts), LabelPrior(self, shares)
        return pi

    def shares_in(self, pi: Membership) -> Shares:
        """The shares of the clusters in the prior that a mixture returned."""
        return pi.shares if isinstance(pi, Pi) else Shares(self.even_shares, None)

    def look_up(self, codes: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
        """For each code and cluster: the given probability, and the code's remainder if it can go there."""
        pattern, given = self.given
        allowed = (self.category[codes] == self.cluster_category[clusters]) & ~self.excludes(codes, clusters)
        return pad(given, (0, 1))[pattern.find(codes, clusters)], self.remainder[codes] * allowed

    def __len__(self) -> int:
        return len(self.names)

    @property
    def pattern(self) -> Pattern:
        """The short lists."""
        return (self.shortlist or self.given).pattern

    @cached_property
    def is_open(self) -> bool:
        """Whether any code has a remainder."""
        return bool(self.remainder.any())

    @cached_property
    def even_shares(self) -> Tensor:
        """One over the number of clusters in each cluster's category.

        How many of a vocabulary's concepts lie near the codes says nothing of how many codes have one. So
        there the concepts get half in all, and the found clusters the other half.
        """
        if self.fitted_shares is not None:
            return self.fitted_shares
        group = self.cluster_category if self.concepts is None else self.side
        shares = 1 / torch.bincount(group)[group].to(self.remainder.dtype)
        return shares if self.concepts is None else shares / self.sides(shares).sum(0)[self.cluster_category]

    @cached_property
    def num_categories(self) -> int:
        """The number of categories."""
        return int(torch.cat([self.category, self.cluster_category]).max()) + 1

    @cached_property
    def side(self) -> Tensor:
        """Each cluster's category, plus the number of categories if it is not anchored."""
        found = torch.arange(len(self), device=self.anchor.device) >= self.num_anchored
        return self.cluster_category + self.num_categories * found

    def sides(self, per_cluster: Tensor) -> Tensor:
        """The sums over each category's anchored clusters and over its others; shape (..., 2, categories)."""
        totals = per_cluster.new_zeros(*per_cluster.shape[:-1], 2 * self.num_categories)
        return totals.index_add(-1, self.side, per_cluster).unflatten(-1, (2, -1))

    def per_category(self, per_code: Tensor) -> Tensor:
        """The sum over each category's codes."""
        return per_code.new_zeros(self.num_categories).index_add(0, self.category, per_code)

    @cached_property
    def anchored_per_category(self) -> Tensor:
        """The number of anchored clusters in each category."""
        return self.sides(torch.ones_like(self.even_shares))[0]

    @cached_property
    def anchor_counts(self) -> Tensor:
        """The number of anchors in each cluster."""
        return torch.bincount(self.anchor[self.anchor >= 0], minlength=len(self)).to(self.remainder.dtype)

    @cached_property
    def needed(self) -> Tensor:
        """1 for each category with codes that have no cluster to join unless one is added, or else 0."""
        named = torch.bincount(self.cluster_category, minlength=self.num_categories)
        needed = named == 0
        if self.unmatched is not None:
            unmatched = torch.bincount(self.category[self.unmatched], minlength=self.num_categories) > 0
            needed |= unmatched & (named == self.anchored_per_category)
        return needed.long()

    @cached_property
    def is_truncated(self) -> bool:
        """Whether the short lists leave out clusters that codes could take."""
        sizes = torch.bincount(self.cluster_category, minlength=int(self.category.max()) + 1)
        sizes = sizes[self.category[self.remainder > 0]]
        return int(sizes.sum()) > _EXACT_ENTRIES and int(sizes.max()) > SHORTLIST

    def with_new_clusters(self, category: Tensor) -> "ClusterPrior":
        """Add a cluster named ``new:N`` for each entry of `category`."""
        taken = set(self.names)
        fresh = (f"new:{number}" for number in range(1, len(taken) + len(category) + 1))
        added = [name for name in fresh if name not in taken][: len(category)]
        names, (pattern, values) = self.names.append(pd.Index(added, dtype=str)), self.given
        return replace(
            self,
            names=names,
            given=Membership(Pattern(pattern.rows, pattern.columns, (pattern.shape[0], len(names))), values),
            cluster_category=torch.cat([self.cluster_category, category]),
            shortlist=None,
        )

    def shortlisted(self, embeddings: Tensor, centers: Tensor, top: int | None = None) -> "ClusterPrior":
        """List, for each code, its given clusters and, if it has a remainder, the `top` nearest ones."""
        if not self.is_open:
            return self
        rows = self.remainder.nonzero()[:, 0]
        if top is None:
            short = min(SHORTLIST, max(SHORTLIST // 2, _LONG_ENTRIES // len(rows)))
            top = short if self.is_truncated else int(torch.bincount(self.cluster_category).max())
        cosine, columns = nearest(embeddings[rows], centers, top, self.category[rows], self.cluster_category)
        found = cosine.isfinite()
        if self.unmatched is not None:  # their nearest clusters may all be anchored ones
            more = self.nearest_found(embeddings[rows], centers, self.category[rows])
            columns, found = torch.cat([columns, more[0]], 1), torch.cat([found, more[1]], 1)
        return self.with_lists(rows, columns, found)

    def nearest_found(self, vectors: Tensor, centers: Tensor, category: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest clusters that have no anchor, and which slots hold one; shape (vectors, slots)."""
        first = self.num_anchored
        cosine, columns = nearest(vectors, centers[first:], _FOUND, category, self.cluster_category[first:])
        return first + columns, cosine.isfinite()

    def with_lists(self, rows: Tensor, columns: Tensor, valid: Tensor) -> "ClusterPrior":
        """List the given clusters and, for the codes at `rows`, the `valid` ones that are not ruled out."""
        rows = rows[:, None].expand_as(columns)
        valid = valid & ~self.excludes(rows, columns)
        if not valid.any(1).all():
            raise InputError(
                "prior and unmatched leave a code no cluster of its category. Raise num_clusters, or leave "
                "it at None."
            )
        return self.listing(rows[valid], columns[valid])

    def excludes(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Whether each (code, cluster) entry is ruled out."""
        zero = torch.isin(rows * len(self) + columns, self.excluded[0] * len(self) + self.excluded[1])
        return (
            zero if self.unmatched is None else zero | (self.unmatched[rows] & (columns < self.num_anchored))
        )

    def listing(self, rows: Tensor, columns: Tensor) -> "ClusterPrior":
        """List the given clusters and these further (code, cluster) entries."""
        given, values = self.given
        pattern, entry = Pattern.merge(
            torch.cat([given.rows, rows]), torch.cat([given.columns, columns]), given.shape
        )
        listed = values.new_zeros(len(pattern)).index_copy(0, entry[: len(given)], values)
        return replace(self, shortlist=Membership(pattern, listed))

    def cluster_pairs(self, first: Tensor, second: Tensor) -> ClusterPairs:
        """Reduce pairs of codes to pairs of their whole priors, each remainder spread evenly."""
        pattern, values = self.given
        certain = values == 1
        key = torch.full_like(self.anchor, -1).index_copy(0, pattern.rows[certain], pattern.columns[certain])
        ends = torch.cat([first, second]).unique()
        offsets, columns, chances = pattern.offsets.tolist(), pattern.columns.tolist(), values.tolist()
        remainder, category, soft_codes = self.remainder.tolist(), self.category.tolist(), ends[key[ends] < 0]
        distinct: dict[tuple[tuple[int, float], ...], int] = {}
        numbers = []
        for code in soft_codes.tolist():
            span = slice(offsets[code], offsets[code + 1])
            rest = [(len(self) + category[code], remainder[code])] if remainder[code] else []
            row = (*zip(columns[span], chances[span], strict=True), *rest)
            numbers.append(distinct.setdefault(row, len(distinct)))
        key[soft_codes] = len(self) + key.new_tensor(numbers)

        count = max(category) + 1 if self.remainder[soft_codes].any() else 0
        groups = (self.cluster_category == torch.arange(count, device=key.device)[:, None]) * self.even_shares
        rows = key.new_tensor([number for row, number in distinct.items() for _ in row])
        soft = Membership(
            Pattern(
                rows,
                key.new_tensor([k for row in distinct for k, _ in row]),
                (len(distinct), len(self) + count),
            ),
            values.new_tensor([chance for row in distinct for _, chance in row]),
        )
        return ClusterPairs(key[first], key[second], soft, groups)


def excluded_entries(data: Dataset, names: pd.Index) -> Tensor:
    """The positions of the codes and the clusters that the prior table gives a probability of 0."""
    zero = data.prior[(data.prior["probability"] == 0) & (names.get_indexer(data.prior["cluster"]) >= 0)]
    return torch.as_tensor(
        np.stack([data.codes.get_indexer(zero["code"]), names.get_indexer(zero["cluster"])])
    )


def categories(data: Dataset) -> pd.Index:
    """The names of the categories, in the order of their numbers."""
    return pd.Index(sorted(data.features["category"].unique()), dtype=str)
