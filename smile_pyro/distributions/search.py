"""The references of largest inner product with each query: exactly, or through an index if both are many."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from smile_pyro.distributions import shards
from smile_pyro.distributions.sparse import blocks

INDEXED_REFERENCES, INDEXED_QUERIES = 15_000, 2_000  # in a group; with fewer, exact search is about as fast
CAN_INDEX = sys.platform != "darwin"  # there the OpenMP runtimes of faiss and torch crash each other
_FEWEST_PROBES, _MOST_PROBES, _LEAST_DEPTH = 64, 128, 32  # between those, a quarter of the cells is probed
_QUANTIZED_RANK = 16  # shorter vectors have too few codes of four bits to be told apart
_FINE_RANK = 64  # up to which each dimension has a code of its own; in longer vectors two share one
_TRAINING_PER_CELL, _TRAINING_STEPS = 32, 4
_EXACT_QUERIES = 512  # at a time, where too few references are distinct for an index


class Search:
    """Unit references in groups, ready for queries. Every query of a group is searched in the same way.

    Parameters
    ----------
    references : Tensor, shape (references, rank)
    groups : LongTensor, shape (references,)
    expected : LongTensor
        The groups of the bulk of the queries. They decide whether an index is worth building.
    """

    def __init__(self, references: Tensor, groups: Tensor, expected: Tensor) -> None:
        self.references, self.groups, self._expected = references, groups, expected
        self._indexes: dict[int, _Index] = {}

    def nearest(
        self, queries: Tensor, top: int, groups: Tensor, apart: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Find each query's nearest references within its own group.

        `apart` gives a key to each query and each reference. A query passes over the references with its key.

        Returns
        -------
        products, positions : Tensor, shape (queries, top)
            Largest first. Where a group has too few references, the product is minus infinity.
        """
        products = queries.new_full((len(queries), top), -torch.inf)
        positions = groups.new_zeros(len(queries), top)
        for group in groups.unique().tolist():
            asking, offered = (groups == group).nonzero()[:, 0], (self.groups == group).nonzero()[:, 0]
            asking = asking[shards.turn()]  # the processes of a data-parallel fit divide the search
            if not (count := min(top, len(offered))):
                continue
            passed = 0 if apart is None else int(apart[1][offered].unique(return_counts=True)[1].max())
            table, depth = self.references.index_select(0, offered), min(count + passed, len(offered))
            index = self._index(group, table)
            depth = depth if index is None else min(max(2 * depth, _LEAST_DEPTH), len(offered))
            for block in blocks(len(asking), len(offered) if index is None else depth * table.shape[1]):
                rows = asking[block]
                if index is None:
                    scores, found = _top(queries[rows] @ table.T, depth)
                else:
                    scores, found = index.search(queries[rows], depth)
                found = offered[found]
                if apart is not None:
                    scores = scores.masked_fill(apart[0][rows, None] == apart[1][found], -torch.inf)
                if depth > count or apart is not None or index is not None:
                    scores, order = scores.topk(count)
                    found = found.gather(1, order)
                products[rows, :count], positions[rows, :count] = scores, found
        return shards.maximum(products), shards.total(positions)

    def _index(self, group: int, table: Tensor) -> "_Index | None":
        large = CAN_INDEX and table.is_cpu and len(table) >= INDEXED_REFERENCES
        if group not in self._indexes and large and (self._expected == group).sum() >= INDEXED_QUERIES:
            self._indexes[group] = _Index(table)
        return self._indexes.get(group)


def nearest(
    queries: Tensor,
    references: Tensor,
    top: int,
    query_group: Tensor,
    reference_group: Tensor,
    apart: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """`Search.nearest`, for references that are searched once."""
    return Search(references, reference_group, query_group).nearest(queries, top, query_group, apart)


def _top(scores: Tensor, count: int, fold: int = 16) -> tuple[Tensor, Tensor]:
    """`topk` along rows. Long rows are first narrowed to the strides with the highest maxima, exactly."""
    stride = scores.shape[1] // fold
    if stride < 4 * count:
        return scores.topk(count)
    whole = stride * fold
    chosen = scores[:, :whole].unflatten(1, (fold, stride)).amax(1).topk(count, sorted=False).indices
    columns = torch.arange(scores.shape[1], device=scores.device)
    kept = (chosen[:, :, None] + columns[:whole:stride]).flatten(1)
    kept = torch.cat([kept, columns[whole:].expand(len(scores), -1)], 1)
    values, where = scores.gather(1, kept).topk(count)
    return values, kept.gather(1, where)


def _for_faiss(rows: Tensor) -> np.ndarray:
    return pad(rows.detach().float(), (0, rows.shape[1] % 2)).contiguous().numpy()


class _Index:
    """An approximate search. Identical references are entered once, as they would crowd out the others."""

    def __init__(self, table: Tensor) -> None:
        rows = _for_faiss(table)
        whole_rows = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
        _, first, which = np.unique(whole_rows, return_index=True, return_inverse=True)
        original = torch.from_numpy(first[which])  # each reference's first copy
        distinct, self._copies = original.unique(return_counts=True)
        self._members, self._starts = original.argsort(stable=True), self._copies.cumsum(0) - self._copies
        self._table = table if len(distinct) == len(table) else table[distinct]
        self._faiss = _build(_for_faiss(self._table)) if len(distinct) >= INDEXED_REFERENCES // 2 else None

    def search(self, queries: Tensor, depth: int) -> tuple[Tensor, Tensor]:
        """Give each query's `depth` candidates: their exact products, and their positions."""
        if self._faiss is None:
            parts = queries.split(_EXACT_QUERIES)
            tops = [_top(part @ self._table.T, min(depth, len(self._table))) for part in parts]
            products, found = map(torch.cat, zip(*tops, strict=True))
        else:
            found = torch.from_numpy(self._faiss.search(_for_faiss(queries), depth)[1])
            products = (embedding(found.clamp(min=0), self._table) @ queries[..., None])[..., 0]
            products, found = products.masked_fill(found < 0, -torch.inf), found.clamp(min=0)
        if len(self._table) == len(self._members):
            return products, found
        products, order = products.sort(descending=True, stable=True)
        found = found.gather(1, order)
        ends = self._copies[found].cumsum(1)
        places = torch.arange(depth).repeat(len(queries), 1)
        column = torch.searchsorted(ends, places, right=True)  # the candidate whose copies fill each place
        found = found.gather(1, column)
        copy = places - ends.gather(1, column) + self._copies[found]
        return products.gather(1, column), self._members[self._starts[found] + copy]


def _build(table: np.ndarray) -> Any:
    """An inverted file of codes of four bits. faiss's k-means has a fixed seed."""
    import faiss  # it brings an OpenMP runtime of its own, which a small fit should not load

    cells, rank = math.isqrt(len(table)), table.shape[1]
    parts = rank if rank <= _FINE_RANK else rank // 2
    codes = f"PQ{parts}x4fs_64" if rank >= _QUANTIZED_RANK else "Flat"
    index: Any = faiss.index_factory(rank, f"IVF{cells},{codes}", faiss.METRIC_INNER_PRODUCT)
    index.cp.niter = _TRAINING_STEPS
    index.nprobe = min(max(cells // 4, _FEWEST_PROBES), _MOST_PROBES, cells // 2)
    index.cp.min_points_per_centroid, index.cp.max_points_per_centroid = 1, _TRAINING_PER_CELL
    index.train(table)
    index.add(table)
    return index
