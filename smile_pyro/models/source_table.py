"""One source's embedding table as tensors, in memory or mapped to a file."""

import mmap
import tempfile
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from smile_pyro.distributions import shards
from smile_pyro.distributions.factor import Memo
from smile_pyro.distributions.sparse import blocks

_IN_CACHE = 32  # rows are normalised in blocks this much smaller, which stay in the cache


@dataclass(frozen=True, eq=False)
class Source:
    """One source's table.

    Attributes
    ----------
    rows : LongTensor, shape (rows,)
        The codes that the source holds, in increasing order (S_l).
    vectors : Tensor, shape (rows, width)
        Their vectors (U), at unit length and then centred, if the model says so.
    mean : Tensor, shape (width,)
        What centring took off each row.
    on_disk : bool
        Whether `vectors` is mapped to a file, as the user's table was.
    """

    rows: Tensor
    vectors: Tensor
    mean: Tensor
    on_disk: bool = False
    memo: Memo = field(default_factory=Memo, repr=False)
    _mapping: np.memmap | None = field(default=None, repr=False)

    @property
    def width(self) -> int:
        """The length of a vector (r_l)."""
        return self.vectors.shape[1]

    @cached_property
    def count(self) -> int:
        """The number of rows, those of other processes included."""
        return shards.count(len(self.rows))

    @cached_property
    def scale(self) -> Tensor:
        """The root mean square of the entries."""
        own = sum(float(self.vectors[block].square().sum()) for block in blocks(*self.vectors.shape))
        total = sum(shards.gather(own))
        scale = self.mean.new_tensor((total / max(self.count * self.width, 1)) ** 0.5)
        return scale if scale > 1e-5 * self.mean.abs().max() else torch.ones_like(scale)

    def page_out(self) -> None:
        """If the vectors are on disk, keep none of them in memory until they are read again."""
        _hand_back(self._mapping)

    def select(self, per_code: Tensor) -> Tensor:
        """The rows that belong to this source, of a table of shape (codes,) or (..., codes, width)."""
        axis = max(per_code.dim() - 2, 0)
        return per_code if len(self.rows) == per_code.shape[axis] else per_code.index_select(axis, self.rows)


def side_by_side(sources: list[Source], rows: Tensor) -> Source:
    """Join the vectors of some codes, which all these sources hold, into one table."""
    mean, on_disk = torch.cat([each.mean for each in sources]), any(each.on_disk for each in sources)
    vectors, mapping = _allocate((len(rows), len(mean)), mean, on_disk)
    for block in blocks(*vectors.shape):
        vectors[block] = torch.cat(
            [each.vectors[torch.searchsorted(each.rows, rows[block])] for each in sources], 1
        )
    return Source(rows, vectors, mean, on_disk, _mapping=mapping)


def is_mapped(table: pd.DataFrame) -> bool:
    """Whether a table's values are a memory map of a file."""
    return _memory_map(table) is not None


def _memory_map(table: pd.DataFrame) -> np.memmap | None:
    array = table.to_numpy()
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return array if isinstance(array, np.memmap) else None


def _hand_back(array: np.memmap | None) -> None:
    """Let the system reclaim a memory map's pages. They are read from its file again if they are needed."""
    if array is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):  # "c" keeps changes apart
        array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]


def _allocate(shape: tuple[int, int], like: Tensor, on_disk: bool) -> tuple[Tensor, np.memmap | None]:
    """An empty table: in memory, or mapped to a temporary file that has no name and goes with it."""
    if not on_disk or like.device.type != "cpu" or 0 in shape:
        return like.new_empty(shape), None
    with tempfile.TemporaryFile() as file:
        array = np.memmap(file, like.numpy().dtype, "w+", shape=shape)
    return torch.from_numpy(array), array


def prepare_source(
    table: pd.DataFrame, codes: pd.Index, like: Tensor, normalize: bool, mean: Tensor | None
) -> Source:
    """Order a table by code, normalise its rows if asked, and subtract `mean`: by default its own."""
    positions, array = codes.get_indexer(table.index), table.to_numpy()
    order = np.argsort(positions)
    vectors, mapping = _allocate(array.shape, like, is_mapped(table))
    total = like.new_zeros(array.shape[1], dtype=torch.float64)
    for block in blocks(len(array), _IN_CACHE * array.shape[1]):
        rows = torch.as_tensor(array[order[block]], dtype=torch.float64, device=like.device)
        if normalize:
            rows /= rows.abs().amax(1, keepdim=True)
            rows /= rows.norm(dim=1, keepdim=True)
        vectors[block] = rows
        total += rows.sum(0)
    _hand_back(_memory_map(table))
    mean = (shards.total(total) / max(shards.count(len(array)), 1) if mean is None else mean).to(like)
    rows = torch.as_tensor(positions[order], device=like.device)
    return Source(rows, vectors.sub_(mean), mean, is_mapped(table), _mapping=mapping)
