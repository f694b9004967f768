"""A dataset as the tensors that the components of a model see."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from smile_pyro.data.dataset import Dataset
from smile_pyro.distributions import shards
from smile_pyro.distributions.factor import Memo
from smile_pyro.distributions.particles import without_plate
from smile_pyro.distributions.sparse import Pattern, narrowed, select_rows
from smile_pyro.errors import InputError
from smile_pyro.formats.codes import positions
from smile_pyro.models.prior import ClusterPrior
from smile_pyro.models.source_table import Source, prepare_source, side_by_side

_MOST_STACKED = 6  # sources; each combination of them that occurs costs a Cholesky factor
_MOST_COLUMNS = 1024  # of more sources than that, for which a covariance is held whole
_COLUMNS_AT_ONCE = 32
CODES_PLATE = "embedded_codes"


class MissingFeature(InputError):
    """A component asked for a column that the features do not have."""


class Defaults(NamedTuple):
    """What a fit chose for the options that the built-in components leave open.

    They travel with the data, so a subclass of a component, or a function that calls one, gets them too.
    """

    noise: str = "per_source"
    noise_covariance: Tensor | None = None
    similar_scale: float = 0.0
    related_scale: float = 1.0
    cluster_effects: bool = True
    direct: bool = False
    sizes: str | None = None


@dataclass(frozen=True, eq=False)
class Pairs:
    """Labelled pairs of codes, sorted by `first`.

    Attributes
    ----------
    first, second : LongTensor, shape (pairs,)
    label : Tensor, shape (pairs,)
        0 or 1 (delta).
    relation : LongTensor, shape (pairs,)
        Positions in `relations`.
    relations : Index
        The values of the table's ``relation`` column; one empty name if it has none.
    record : None
        No longer used.
    """

    first: Tensor
    second: Tensor
    label: Tensor
    relation: Tensor
    relations: pd.Index
    record: Tensor | None = field(default=None, kw_only=True)
    memo: Memo = field(default_factory=Memo, repr=False)
    _patterns: Memo = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    def from_table(cls, table: pd.DataFrame, codes: pd.Index, like: Tensor) -> "Pairs":
        """Convert a ``code1, code2, label`` table."""
        first, second = (positions(codes, table[end]) for end in ("code1", "code2"))
        order = np.argsort(first * len(codes) + second, kind="stable")
        place = partial(torch.as_tensor, device=like.device)
        relation, relations = place(0).expand(len(order)), pd.Index([""])
        if "relation" in table:
            relations = pd.Index(sorted(set().union(*shards.gather(set(table["relation"].unique())))))
            relation = place(relations.get_indexer(table["relation"])[order])
        label = place(table["label"].to_numpy(float)[order], dtype=like.dtype)
        return cls(place(first[order]), place(second[order]), label, relation, relations)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def count(self) -> int:
        """The number of pairs, those of other processes included."""
        return shards.count(len(self))

    def names_any(self, codes: Tensor) -> bool:
        """Whether any pair, on any process, names one of the codes that a mask picks."""
        return bool(shards.total((codes[self.first] | codes[self.second]).any().long()))

    def subset(self, kept: Tensor) -> "Pairs":
        """The pairs that a mask keeps."""
        return Pairs(
            self.first[kept], self.second[kept], self.label[kept], self.relation[kept], self.relations
        )

    def _compact(self, num_codes: int) -> tuple[Tensor, Tensor, Pattern]:
        def compact() -> tuple[Tensor, Tensor, Pattern]:
            (left, rows), (right, columns) = (narrowed(end, num_codes) for end in (self.first, self.second))
            return left, right, Pattern(rows, columns, (len(left), len(right)))

        return self._patterns.get(num_codes, compact)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """``left[first] @ right[second]`` for each pair, from two tables of shape (..., codes, width)."""
        first, second, pattern = self._compact(left.shape[-2])
        return pattern.dot(*select_rows(left, first), *select_rows(right, second))

    def inner(self, vectors: Tensor, matrix: Tensor | None = None) -> Tensor:
        """``vectors[first] @ matrix @ vectors[second]`` for each pair, without gathering a row per pair.

        With particles, `vectors` has shape (..., codes, rank) and `matrix` (..., 1, rank, rank).
        """
        first, second, pattern = self._compact(vectors.shape[-2])
        left, right = select_rows(vectors, first, second)
        if matrix is not None:
            matrix = without_plate(matrix, 2)
            left, right = (left @ matrix, right) if len(first) <= len(second) else (left, right @ matrix.mT)
        return pattern.dot(left, right)


@dataclass(frozen=True, eq=False)
class Observations:
    """Everything that a component may read.

    Attributes
    ----------
    dataset : Dataset
        For the names, descriptions and categories.
    rank : int
        The dimension of the shared space (r).
    sources : dict of Source
    prior : ClusterPrior
        ``prior()`` is pi, ``prior.names`` names the clusters, and ``len(prior)`` is K.
    similar, related : Pairs
    spans : dict of LongTensor
        Each source's columns among all the fitted sources' columns side by side.
    memo : Memo
        For what depends on parameters alone. New codes share it with the fit.
    defaults : Defaults
    """

    dataset: Dataset
    rank: int
    sources: dict[str, Source]
    prior: ClusterPrior
    similar: Pairs
    related: Pairs
    spans: dict[str, Tensor]
    memo: Memo = field(default_factory=Memo, repr=False)
    _stacked: Memo = field(default_factory=Memo, repr=False)  # and whatever else is of these codes alone
    defaults: Defaults = field(default_factory=Defaults, repr=False)
    _plate: pyro.plate | None = field(default=None, repr=False)

    @property
    def num_codes(self) -> int:
        """n."""
        return len(self.dataset)

    def each_code(self) -> pyro.plate:
        """The plate of the codes. A site inside it has one value for each code, and may read its label."""
        if self._plate is not None:
            return self._plate
        return pyro.plate(CODES_PLATE, self.num_codes, dim=-1, device=str(self.prior.anchor.device))

    def for_one_run(self) -> "Observations":
        """The same data with one plate for all the components, as Pyro takes a plate's name once in a run."""
        return replace(self, _plate=self.each_code())

    def feature(self, name: str) -> Tensor:
        """A column of numbers of the dataset's features; shape (codes,). A blank is NaN."""
        numbers = self.dataset.features.select_dtypes("number")
        if name not in numbers:
            raise MissingFeature(
                f"data.feature({name!r}): the features table has no such column of numbers; it has "
                f"{list(numbers) or 'none'}. Add the column, and number its values if they are text."
            )
        return self._stacked.get(
            ("feature", name), lambda: self.tensor(numbers[name].to_numpy(float, copy=True))
        )

    @property
    def name_order(self) -> Tensor:
        """Each code's place among the sorted names. Random choices go by it, so row order changes nothing."""
        return self._stacked.get(
            "order", lambda: self.prior.anchor.new_tensor(self.dataset.codes.argsort().argsort())
        )

    def by_name(self, noise: Tensor) -> Tensor:
        """Deal random rows out to the codes in the order of their names, if there is one for each code."""
        return noise[self.name_order] if noise.shape[:1] == (self.num_codes,) else noise

    @property
    def blockwise(self) -> bool:
        """Whether a covariance holds only each source's own block: one below the other, padded with zeros."""
        return is_blockwise([len(span) for span in self.spans.values()])

    def block(self, covariance: Tensor, names: Iterable[str]) -> Tensor:
        """The part of a covariance that belongs to some sources."""
        spans = [self.spans[name] for name in names]
        if covariance.shape[0] != covariance.shape[1]:
            return torch.block_diag(*(covariance[span, : len(span)] for span in spans))
        runs = [slice(int(span[0]), int(span[-1]) + 1) for span in spans]
        return torch.cat([torch.cat([covariance[rows, columns] for columns in runs], 1) for rows in runs])

    def noise_factor(self, covariance: Tensor, names: tuple[str, ...]) -> Tensor:
        """The lower Cholesky factor of that `block`. It is kept for the next call."""
        return self.memo.get(
            ("noise", names), lambda whole: torch.linalg.cholesky(self.block(whole, names)), covariance
        )

    def from_blocks(self, parts: Sequence[Tensor]) -> Tensor:
        """The covariance that has a given block for each source, and nothing between sources."""
        if not self.blockwise:
            return torch.block_diag(*parts)
        widest = max(map(len, parts))
        return torch.cat([torch.nn.functional.pad(part, (0, widest - len(part))) for part in parts])

    def isotropic(self, variances: Iterable[Tensor]) -> Tensor:
        """The covariance that has one variance for each source."""
        pairs = zip(variances, self.spans.values(), strict=True)
        return self.from_blocks([variance.expand(len(span)).diag() for variance, span in pairs])

    def source_cosines(self, pairs: Pairs) -> Tensor:
        """Each fitted source's own cosine of each pair, 0 where it lacks a code; shape (pairs, sources)."""
        cosines = pairs.label.new_zeros(len(pairs), len(self.spans))
        for column, name in enumerate(self.spans):
            if (source := self.sources.get(name)) is not None and shards.size() > 1:
                cosines[:, column] = _cosines_across_processes(source, pairs, self.num_codes)
            elif source is not None:
                row = torch.full_like(self.prior.anchor, -1)
                row[source.rows] = torch.arange(len(source.rows), device=row.device)
                held = (row[pairs.first] >= 0) & (row[pairs.second] >= 0)
                both = Pattern(row[pairs.first[held]], row[pairs.second[held]], (len(source.rows),) * 2)
                lengths = source.vectors.norm(dim=1).clamp(min=1e-12)
                if len(both):
                    products = both.dot(source.vectors, source.vectors)
                    cosines[held, column] = products / lengths[both.rows] / lengths[both.columns]
        return cosines

    def with_pairs(self, component: str, pairs: Pairs) -> "Observations":
        """Exchange the ``"similar"`` or the ``"related"`` pairs."""
        return replace(self, similar=pairs) if component == "similar" else replace(self, related=pairs)

    def tensor(self, value: object) -> Tensor:
        """Make a tensor in the dtype and on the device of the fit."""
        return torch.as_tensor(value, dtype=self.similar.label.dtype, device=self.similar.label.device)

    def stacks(self) -> dict[tuple[str, ...], Source]:
        """Group the codes by the sources that hold them, with those sources' vectors side by side.

        With more than six sources, each source is a group of its own instead.
        """
        return self._stacked.get(
            tuple(self.sources), self._stack, *(each.vectors for each in self.sources.values())
        )

    def uncentered(self, normalize: bool) -> "Observations":
        """The same pairs and prior, with the sources read again and their means left in."""
        tables, codes = self.dataset.sources, self.dataset.codes
        sources = {
            name: prepare_source(tables[name], codes, each.mean, normalize, torch.zeros_like(each.mean))
            for name, each in self.sources.items()
        }
        return replace(self, sources=sources, memo=Memo(), _stacked=Memo())

    def free_memory(self) -> None:
        """Drop the copies that `stacks` made, and page out the sources on disk. Both come back if needed."""
        self._stacked.forget(tuple(self.sources))
        for source in self.sources.values():
            source.page_out()

    def _stack(self, *_: Tensor) -> dict[tuple[str, ...], Source]:
        if len(self.sources) == 1 or len(self.spans) > _MOST_STACKED:
            return {(name,): source for name, source in self.sources.items()}
        stacks = {}
        held = self.prior.anchor.new_zeros(self.num_codes, len(self.sources), dtype=torch.bool)
        group = torch.zeros_like(self.prior.anchor)
        for number, source in enumerate(self.sources.values()):
            held[source.rows, number] = True
            group = (2 * group + held[:, number]).unique(return_inverse=True)[1]
        for number in group.unique():
            rows = (group == number).nonzero()[:, 0]
            parts = {
                name: each
                for (name, each), has in zip(self.sources.items(), held[rows[0]], strict=True)
                if has
            }
            if parts:
                stacks[tuple(parts)] = side_by_side(list(parts.values()), rows)
        return stacks


def is_blockwise(widths: Sequence[int]) -> bool:
    """See `Observations.blockwise`."""
    return len(widths) > _MOST_STACKED and sum(widths) > _MOST_COLUMNS


def _cosines_across_processes(source: Source, pairs: Pairs, num_codes: int) -> Tensor:
    """The rows of a pair may lie on any process, so all of them pass by, a few columns at a time."""
    lengths, products = (
        source.vectors.norm(dim=1, keepdim=True).clamp(min=1e-12),
        torch.zeros_like(pairs.label),
    )
    for part in source.vectors.split(_COLUMNS_AT_ONCE, 1):
        whole = part.new_zeros(num_codes, part.shape[1]).index_copy(0, source.rows, part / lengths)
        products += pairs.inner(shards.total(whole))
    return products


def observe(
    data: Dataset,
    like: Tensor,
    *,
    normalize: bool,
    center: bool,
    means: Mapping[str, Tensor] | None = None,
    concepts: pd.Series | None = None,
) -> Observations:
    """Convert a dataset. The rank is left at 0, and only the clusters that the dataset names exist.

    `means` are taken off the sources in place of their own. For `concepts` see `ClusterPrior.from_dataset`.
    """
    if means is None:
        means = (
            {} if center else {name: like.new_zeros(table.shape[1]) for name, table in data.sources.items()}
        )
    sources = {
        name: prepare_source(table, data.codes, like, normalize, means.get(name))
        for name, table in data.sources.items()
    }
    similar, related = (Pairs.from_table(table, data.codes, like) for table in (data.similar, data.related))
    widths = [source.width for source in sources.values()]
    spans = dict(zip(sources, torch.arange(sum(widths), device=like.device).split(widths), strict=True))
    prior = ClusterPrior.from_dataset(data, like, concepts)
    return Observations(data, 0, sources, prior, similar, related, spans)
