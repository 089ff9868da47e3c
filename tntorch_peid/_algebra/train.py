"""Tensor trains, and pure functions on them.

Norms here are root mean squares: a Frobenius norm overflows on a grid of 10^700 points, and
relative errors are the same in both. So a stored core is the true core over sqrt(n).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import apply_left, norm, row_products, slices_at, widened
from .tiles import Tiles

DIGIT = 4  # points; so short a mode is one or two bits of a coordinate, and no coordinate itself
WORKSPACE = 2**22  # entries in a temporary array, where work is split to bound memory
IN_CACHE, LEAST_STEP = 2**16, 16  # entries and rows of an array that is used once: a larger one costs page faults
WORTH_SORTING = 2**21  # multiplications, which take about as long as sorting the rows by their index
WORTH_TILES = 100  # multiplications that tiles must save for each entry of a slice that they copy


@dataclass(frozen=True)
class Core:
    """A core of shape (r, n, r'), as coefficients in a basis of its mode.

    `data` is (r, s, r'). `basis` is (n, s) with orthogonal columns of unit root mean square, or
    None for sqrt(n) times the identity. Factoring `data` then factors the core, at cost s, not n.
    """

    data: Tensor
    basis: Tensor | None = None

    @property
    def size(self) -> int:
        return self.data.shape[1] if self.basis is None else self.basis.shape[0]

    @property
    def rank(self) -> int:
        return self.data.shape[2]

    def holding(self, data: Tensor) -> Core:
        return Core(data, self.basis)

    def slices(self, index: Tensor | slice = slice(None)) -> Tensor:
        """The true core at some indices of its mode: (r, len(index), r')."""
        if self.basis is None:
            return self.data[:, index] * math.sqrt(self.size)
        return self.basis[index] @ self.data

    def advance(self, state: Tensor, index: Tensor) -> Tensor:
        """Row p of `state` times slice `index[p]`: (P, r) to (P, r')."""
        count, (r, s, rank) = index.shape[0], self.data.shape
        if count * s * r * rank > WORTH_SORTING and count * s > WORTH_TILES * self.size and s > 2:
            return self._advance_by_tiles(state, index)
        # Each way has the smaller of two intermediate arrays: a slice for each row, or each row times all of `data`.
        by_slices = r < s / (2 if self.basis is None else 4)
        step = max(LEAST_STEP, 2 * IN_CACHE // ((r if by_slices else s) * rank))
        if count > step:
            return torch.cat(list(map(self.advance, state.split(step), index.split(step))))
        if by_slices:
            if self.basis is not None:
                return row_products(state, self.slices(index).transpose(0, 1))
            return row_products(state * math.sqrt(s), slices_at(self.data, index))
        return self.picked(apply_left(state, self.data), index)

    def _advance_by_tiles(self, state: Tensor, index: Tensor) -> Tensor:
        """Rows of one index fill tiles, and each tile is one product of matrices."""
        (owners, points, places, *_), r = Tiles.of(index, 4 * LEAST_STEP), state.shape[1]
        padded = state.index_select(0, points).view(len(owners), -1, r)
        table = self.data.transpose(0, 1).flatten(1)
        table = table * math.sqrt(self.size) if self.basis is None else table
        step, products = max(LEAST_STEP, 4 * IN_CACHE // table.shape[1]), []
        for rows, own in zip(padded.split(step), owners.split(step), strict=True):
            slices = table.index_select(0, own) if self.basis is None else self.basis.index_select(0, own) @ table
            products.append(torch.bmm(rows, slices.view(-1, r, self.rank)))
        return torch.cat(products).flatten(0, 1).index_select(0, places)

    def picked(self, data: Tensor, index: Tensor) -> Tensor:
        """Row p of slice `index[p]`, for each p, of the core that holds the (P, s, r') `data` in this basis."""
        if self.basis is not None:
            return row_products(self.basis.index_select(0, index), data)
        count, size, rank = data.shape
        places = torch.arange(0, count * size, size, device=index.device).add_(index)
        return data.reshape(count * size, rank).index_select(0, places).mul_(math.sqrt(size))

    def projected(self, basis: Tensor | None) -> Core:
        """The nearest core in another basis."""
        if basis is self.basis:
            return self
        if basis is None:
            return Core(self.slices() / math.sqrt(self.size))
        if self.basis is None:
            return Core(basis.mH @ self.data / math.sqrt(self.size), basis)
        return Core(basis.mH @ self.basis / self.size @ self.data, basis)


Train = list[Core]


def from_cores(cores: Sequence[Tensor], dtype: torch.dtype) -> Train:
    return [Core(widened(core.detach(), dtype) / math.sqrt(core.shape[1])) for core in cores]


def constant(shape: Sequence[int], value: float, dtype: torch.dtype, device: torch.device) -> Train:
    return scaled(from_cores([torch.ones(1, n, 1, dtype=dtype, device=device) for n in shape], dtype), value)


def needles(shape: Sequence[int], points: Tensor, values: Tensor) -> Train:
    """The tensor that has `values` at the distinct (K, d) `points`, and is zero elsewhere."""
    each, cores = torch.arange(len(points), device=points.device), []
    for size, index in zip(shape, points.T, strict=True):
        cores.append(values.new_zeros(len(points), size, len(points)))
        cores[-1][each, index, each] = values if len(cores) == 1 else 1
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    return from_cores(cores, values.dtype)


def padded(cores: Sequence[Tensor], ranks: Sequence[int]) -> list[Tensor]:
    """Three-way arrays, with zeros up to these `ranks`."""
    sizes = zip(cores, [1, *ranks], [*ranks, 1], strict=True)
    return [torch.nn.functional.pad(c, (0, b - c.shape[2], 0, 0, 0, a - len(c))) for c, a, b in sizes]


def shape_of(train: Train) -> list[int]:
    return [core.size for core in train]


def ranks_of(train: Train) -> list[int]:
    return [core.rank for core in train[:-1]]


def highest_rank(train: Train) -> int:
    return max(core.rank for core in train)


def feasible_ranks(ranks: Sequence[int], shape: Sequence[int]) -> list[int]:
    """`ranks`, each lowered to what its neighbours and the mode sizes allow."""
    full = [1, *ranks, 1]
    for k in [*range(1, len(shape)), *range(len(shape) - 1, 0, -1)]:
        full[k] = min(full[k], full[k - 1] * shape[k - 1], shape[k] * full[k + 1])
    return full[1:-1]


def reverse(train: Train) -> Train:
    """The same tensor with its modes in the opposite order."""
    return [core.holding(core.data.permute(2, 1, 0).contiguous()) for core in train[::-1]]


def interface_at(train: Train, prefixes: Tensor) -> Tensor:
    """The product of the first k cores at each of the (P, k) `prefixes`: (P, r_k)."""
    state = train[0].data.new_ones(len(prefixes), 1)
    for core, index in zip(train, prefixes.T, strict=False):
        state = core.advance(state, index)
    return state


def entries(train: Train, points: Tensor) -> Tensor:
    """The tensor at (P, d) `points`: (P,)."""
    step = max(1, WORKSPACE // (16 * highest_rank(train)))
    return torch.cat([interface_at(train, part)[:, 0] for part in points.split(step)])


def to_dense(train: Train) -> Tensor:
    """Every entry, flat and in row-major order."""
    state = train[0].data.new_ones(1, 1)
    for core in train:
        state = apply_left(state, core.slices()).flatten(0, 1)
    return state[:, 0]


def left_orthogonal(train: Train) -> Train:
    """The same tensor with orthonormal columns in every core but the last."""
    result, data = [], train[0].data
    for core, following in itertools.pairwise(train):
        q, r = torch.linalg.qr(data.flatten(0, 1))
        result.append(core.holding(q.unflatten(0, data.shape[:2])))
        data = apply_left(r, following.data)
    return [*result, train[-1].holding(data)]


def right_orthogonal(train: Train) -> Train:
    return reverse(left_orthogonal(reverse(train)))


def root_mean_square(train: Train) -> float:
    return float(norm(left_orthogonal(train)[-1].data))


def scaled(train: Train, factor: complex) -> Train:
    return [train[0].holding(train[0].data * factor), *train[1:]]


def add(first: Train, second: Train) -> Train:
    """The sum, whose ranks are the sums of the ranks. `second` is projected onto the bases of `first`."""
    result = []
    for k, (ours, theirs) in enumerate(zip(first, second, strict=True)):
        a, b = ours.data, theirs.projected(ours.basis).data
        data = a.new_zeros(len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2])
        data[: len(a), :, : a.shape[2]] = a
        data[len(a) :, :, a.shape[2] :] = b
        if k == 0:
            data = data.sum(0, keepdim=True)
        if k == len(first) - 1:
            data = data.sum(2, keepdim=True)
        result.append(ours.holding(data))
    return result
