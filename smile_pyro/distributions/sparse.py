"""Kernels on a sparse list of (row, column) entries: pairs of codes, or short lists of clusters."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from pyro.ops.provenance import ProvenanceTensor
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import embedding_bag

from smile_pyro.distributions.particles import take

BLOCK_ELEMENTS = 2**22  # the most that a blockwise product holds at once
_SMALL_TABLE = 50_000  # elements, up to which a gradient written in Python costs more than it saves
_MOSTLY = 0.75  # the share of a table's rows from which copying them out costs more than it saves


class Pattern:
    """The positions of a sparse matrix's entries. Values are passed apart, as tensors of shape (entries,).

    Values and dense tables may have leading dimensions of particles, which broadcast.

    Parameters
    ----------
    rows, columns : LongTensor, shape (entries,)
        `rows` is sorted. For `dot` alone, they may be of type int32.
    shape : tuple of int
    """

    def __init__(self, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows.contiguous(), columns.contiguous(), shape
        self._copies: dict[int, Pattern] = {}

    @classmethod
    def one_per_row(cls, columns: Tensor, width: int) -> "Pattern":
        """The pattern of a one-hot matrix."""
        return cls(torch.arange(len(columns), device=columns.device), columns, (len(columns), width))

    @classmethod
    def merge(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> tuple["Pattern", Tensor]:
        """Sort positions and merge repeats. Also returns the entry that each given position became."""
        keys, entry = torch.unique(rows * shape[1] + columns, return_inverse=True)
        return cls(keys // shape[1], keys % shape[1], shape), entry

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def offsets(self) -> Tensor:
        """Where each row starts, and where the last one ends."""
        every_row = torch.arange(self.shape[0] + 1, dtype=self.rows.dtype, device=self.rows.device)
        return torch.searchsorted(self.rows, every_row).to(self.rows.dtype)

    @property
    def flat(self) -> Tensor:
        """Each entry's position in the flattened dense matrix."""
        return self.columns.long().add(self.rows, alpha=self.shape[1])

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries in the order of their columns, their rows, and where each column starts."""
        narrow = torch.int32 if max(len(self), *self.shape) < 2**31 else torch.int64
        columns, order = self.columns.to(narrow).sort(stable=True)
        starts = torch.searchsorted(columns, torch.arange(self.shape[1], dtype=narrow, device=order.device))
        return order.to(narrow), self.rows.to(narrow)[order], starts.to(narrow)

    @cached_property
    def _merged(self) -> tuple["Pattern", Tensor] | None:
        """The result of `merge`, or None if each row's columns already increase, as torch's CSR needs."""
        ordered = ((self.rows.diff() > 0) | (self.columns.diff() > 0)).all()
        return None if ordered else Pattern.merge(self.rows, self.columns, self.shape)

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entry at each position, or -1 for none. Each row's columns must increase."""
        wanted = (rows * self.shape[1] + columns).contiguous()
        if not len(self):
            return torch.full_like(wanted, -1)
        entry = torch.searchsorted(flat := self.flat, wanted).clamp(max=len(self) - 1)
        return entry.where(flat.take(entry) == wanted, -1)

    def _block_diagonal(self, count: int) -> "Pattern":
        """One copy of the pattern for each particle. The latest is kept."""
        if count not in self._copies:
            (height, width), copy = self.shape, torch.arange(count, device=self.rows.device)[:, None]
            rows, columns = (self.rows + height * copy).flatten(), (self.columns + width * copy).flatten()
            self._copies = {count: Pattern(rows, columns, (count * height, count * width))}
        return self._copies[count]

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of ``left @ right.T``."""
        if left.dim() > 2 or right.dim() > 2:
            batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
            left, right = (each.expand(*batch, -1, -1).flatten(0, -2) for each in (left, right))
            return self._block_diagonal(batch.numel()).dot(left, right).view(*batch, len(self))
        if isinstance(left, ProvenanceTensor) or isinstance(right, ProvenanceTensor):  # under render_model
            parts = blocks(max(len(self), 1), left.shape[1])
            return torch.cat([(left[self.rows[part]] * right[self.columns[part]]).sum(1) for part in parts])
        return _Dot.apply(left, right, self)

    def matmul(self, values: Tensor, dense: Tensor) -> Tensor:
        """The sparse matrix times `dense`."""
        return self._times(values, dense, False)

    def transposed_matmul(self, values: Tensor, dense: Tensor) -> Tensor:
        """The transpose of the sparse matrix times `dense`."""
        return self._times(values, dense, True)

    def _times(self, values: Tensor, dense: Tensor, transposed: bool) -> Tensor:
        if values.dim() > 1 or dense.dim() > 2:
            batch = torch.broadcast_shapes(values.shape[:-1], dense.shape[:-2])
            values, dense = values.expand(*batch, -1).flatten(), dense.expand(*batch, -1, -1).flatten(0, -2)
            product = self._block_diagonal(batch.numel())._times(values, dense, transposed)
            return product.view(*batch, self.shape[transposed], dense.shape[1])
        return _Matmul.apply(values, dense, self, transposed)

    def row_sum(self, values: Tensor) -> Tensor:
        """Sum each row."""
        return values.new_zeros(*values.shape[:-1], self.shape[0]).index_add(-1, self.rows, values)

    def column_sum(self, values: Tensor) -> Tensor:
        """Sum each column."""
        return values.new_zeros(*values.shape[:-1], self.shape[1]).index_add(-1, self.columns, values)

    def row_max(self, values: Tensor) -> Tensor:
        """The largest value in each row, without gradient; minus infinity in an empty row."""
        lowest = values.new_full((*values.shape[:-1], self.shape[0]), -torch.inf)
        return lowest.scatter_reduce(-1, self.rows.expand(values.shape), values.detach(), "amax")

    def argmax(self, values: Tensor) -> Tensor:
        """The column of the largest value in each row, the lowest among ties."""
        best = torch.where(values == take(self.row_max(values), self.rows), self.columns, self.shape[1])
        columns = self.columns.new_full((*values.shape[:-1], self.shape[0]), self.shape[1])
        return columns.scatter_reduce(-1, self.rows.expand(values.shape), best, "amin")

    def logsumexp(self, values: Tensor) -> Tensor:
        """The log of the sum of exponentials in each row."""
        peak = self.row_max(values)
        return peak + self.row_sum(_exp(values - take(peak, self.rows))).log()

    def softmax(self, values: Tensor) -> Tensor:
        """Exponentiate, and scale each row to sum to 1."""
        return _exp(values - take(self.logsumexp(values), self.rows))


def _exp(values: Tensor) -> Tensor:
    """Exponentiate log-probabilities, stopping short of the subnormal numbers that slow a CPU down."""
    return values.clamp(min=-50 if values.dtype == torch.float32 else -300).exp()


class _Dot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, pattern: Pattern) -> Tensor:
        ctx.save_for_backward(left, right)
        ctx.pattern = pattern
        if len(left) * len(right) <= min((16 + 256 // left.shape[1]) * len(pattern), BLOCK_ELEMENTS):
            return (left @ right.T).view(-1).index_select(0, pattern.flat)
        pattern, entry = pattern._merged or (pattern, None)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            zeros = left.new_zeros(len(pattern))
            mask = torch.sparse_csr_tensor(pattern.offsets, pattern.columns, zeros, pattern.shape)
            products = torch.sparse.sampled_addmm(mask, left.contiguous(), right.contiguous().T).values()
        return products.clone() if entry is None else take(products, entry)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (left, right), needs = ctx.saved_tensors, ctx.needs_input_grad
        return (
            ctx.pattern.matmul(gradient, right) if needs[0] else None,
            ctx.pattern.transposed_matmul(gradient, left) if needs[1] else None,
            None,
        )


class _Matmul(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, dense: Tensor, pattern: Pattern, transposed: bool) -> Tensor:
        ctx.save_for_backward(values, dense)
        ctx.pattern, ctx.transposed = pattern, transposed
        table, weights = dense.detach().contiguous(), values.detach().contiguous()
        if transposed:
            order, indices, starts = pattern._by_column
            weights = take(weights, order)
        else:
            indices, starts = pattern.columns, pattern.offsets[:-1]
        return embedding_bag(indices, table, starts, mode="sum", per_sample_weights=weights)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (values, dense), needs = ctx.saved_tensors, ctx.needs_input_grad
        sides = (dense, gradient) if ctx.transposed else (gradient, dense)
        return (
            ctx.pattern.dot(*sides) if needs[0] else None,
            ctx.pattern._times(values, gradient, not ctx.transposed) if needs[1] else None,
            None,
            None,
        )


def narrowed(positions: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The rows to keep of a table of `count`, and the `positions` among those. If most are used, all stay."""
    used = torch.bincount(positions, minlength=count) > 0
    if used.sum() > _MOSTLY * count:
        return torch.arange(count, device=positions.device), positions
    return used.nonzero()[:, 0], take(used.cumsum(0) - 1, positions)


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of a given width into blocks of bounded size."""
    step = max(1, BLOCK_ELEMENTS // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def select_rows(table: Tensor, *indices: Tensor) -> tuple[Tensor, ...]:
    """Several selections of the rows of a (..., rows, width) table, whose gradients share one buffer.

    Each index increases, so one of every row gives the table itself.
    """
    partial = [each for each in indices if len(each) < table.shape[-2]]
    if partial and type(table) is Tensor and table.requires_grad and table.numel() > _SMALL_TABLE:
        copies = iter(_Rows.apply(table, *partial))
    else:
        copies = (table.index_select(-2, each) for each in partial)
    return tuple(next(copies) if len(each) < table.shape[-2] else table for each in indices)


class _Rows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, *indices: Tensor) -> tuple[Tensor, ...]:
        ctx.shape, ctx.indices = table.shape, indices
        return tuple(table.index_select(-2, each) for each in indices)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        total = gradients[0].new_zeros(ctx.shape)
        for rows, gradient in zip(ctx.indices, gradients, strict=True):
            total.index_add_(-2, rows, gradient)
        return total, *[None] * len(gradients)
