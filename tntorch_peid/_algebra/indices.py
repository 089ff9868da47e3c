"""Index sets: (count, modes) int64 tensors. Flat indices would overflow on large grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

FEW_PAIRS = 2**13  # of indices; comparing so many takes less time than the calls of a sort


def empty_prefix(device: torch.device) -> Tensor:
    """The one index over no modes."""
    return torch.zeros(1, 0, dtype=torch.long, device=device)


def every_index(shape: Sequence[int], device: torch.device) -> Tensor:
    """All indices of a small grid, in row-major order."""
    flat = torch.arange(math.prod(shape), device=device)
    strides = torch.tensor([math.prod(shape[k + 1 :]) for k in range(len(shape))], dtype=torch.long, device=device)
    return flat[:, None] // strides % strides.new_tensor(shape)


def nearest_node(nodes: Tensor, x: Tensor) -> Tensor:
    """For each of `x`, the index of the nearest of the ascending `nodes`."""
    return torch.bucketize(x.contiguous(), (nodes[1:] + nodes[:-1]) / 2)


def extended(rows: Tensor, parents: Tensor, index: Tensor) -> Tensor:
    """Row `parents[p]` with `index[p]` appended, for each p."""
    return torch.cat([rows[parents], index[:, None]], 1)


def crossed(prefixes: Tensor, suffixes: Tensor) -> Tensor:
    """Each of `prefixes`, followed by each of `suffixes` in turn."""
    return torch.cat([prefixes.repeat_interleave(len(suffixes), 0), suffixes.repeat(len(prefixes), 1)], 1)


def first_occurrence(rows: Tensor) -> Tensor:
    """For each row, where the first that equals it stands."""
    order = torch.arange(len(rows), device=rows.device)
    if rows.numel() == 0:
        return torch.zeros_like(order)
    if len(rows) * rows.numel() <= FEW_PAIRS:
        return (rows.unsqueeze(1) == rows).all(2).max(1).indices
    # `unique` along an axis is ten times slower than on numbers, so as many columns as fit an int64 become one.
    bits, groups = max(1, int(rows.max()).bit_length()), torch.zeros_like(order)
    for part in rows.split(max(1, (63 - len(rows).bit_length()) // bits), 1):
        shifts = bits * torch.arange(part.shape[1], device=rows.device)
        groups = ((part << shifts).sum(1) + (groups << bits * part.shape[1])).unique(return_inverse=True)[1]
    return torch.full_like(order, len(rows)).scatter_reduce(0, groups, order, "amin")[groups]


def distinct(rows: Tensor) -> Tensor:
    """`rows` without repeats, in their order."""
    return rows[first_occurrence(rows) == torch.arange(len(rows), device=rows.device)]


def with_point(left: Sequence[Tensor], right: Sequence[Tensor], point: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Sets of prefixes and of suffixes, each with its part of the (d,) `point` added if that is new."""
    return (
        [distinct(torch.cat([rows, point[None, : rows.shape[1]]])) for rows in left],
        [distinct(torch.cat([columns, point[None, len(point) - columns.shape[1] :]])) for columns in right],
    )


def positions(rows: Tensor, within: Tensor) -> Tensor:
    """Where each row stands in `within`, or -1."""
    found = first_occurrence(torch.cat([within, rows]))[len(within) :]
    return torch.where(found < len(within), found, -1)


def side_counts(shape: Sequence[int], counts: Sequence[int]) -> tuple[list[int], list[int]]:
    """The rows and the columns of each of d blocks: `counts` on each side of a bond, or all that it has."""

    def side(shape: Sequence[int], counts: Sequence[int]) -> list[int]:
        limit = max(counts, default=1)
        available = itertools.accumulate(shape[:-1], lambda total, n: min(total * n, limit))
        return [1, *map(min, counts, available)]

    return side(shape, counts), side(shape[::-1], counts[::-1])[::-1]


def block_sizes(shape: Sequence[int], counts: Sequence[int], points: Sequence[int]) -> int:
    """The samples in the blocks of `side_counts`, with `points` in each mode."""
    return sum(map(math.prod, zip(*side_counts(shape, counts), points, strict=True)))
