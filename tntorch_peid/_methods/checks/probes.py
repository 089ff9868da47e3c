"""Points at which a sparse error shows, chosen without evaluating anything."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import crossed, every_index
from ..._algebra.sampling import Sampler
from ..._source.patch import Patch

TINY_MODE = 4  # one or two bits: a digit of a coordinate, and no coordinate itself
WINDOW = 16  # entries; a carry between alternating bits needs four binary modes to show
EDGE = 1024  # entries of a first row or column, and so the farthest band that is sure to be seen
MOST_BITS = 61  # of a row number, which must fit an int64 with its carry


def window_end(shape: Sequence[int], k: int) -> int:
    """The mode after the window that starts at mode k. That has two modes, or more of tiny ones."""
    end = k + 2
    while end < len(shape) and math.prod(shape[k : end + 1]) <= WINDOW:
        end += 1
    return end


def whole_window(rows: Tensor, sizes: Sequence[int], columns: Tensor) -> Patch:
    """Every index of the modes of these `sizes`, between each row and each column."""
    return Patch.block(rows, sizes[0], crossed(every_index(sizes[1:], rows.device), columns))


def in_window(rows: Tensor, sizes: Sequence[int], columns: Tensor, count: int, sampler: Sampler) -> Tensor:
    """`count` random points of `whole_window`."""
    drawn = sampler.uniform([len(rows), *sizes, len(columns)], count)
    return torch.cat([rows[drawn[:, 0]], drawn[:, 1:-1], columns[drawn[:, -1]]], 1)


def beside_ends(rows: Tensor, last: Tensor, alternating: bool, sampler: Sampler) -> Tensor:
    """Each of `rows`, then one free index, then the same index in all other modes: the lowest, highest, or any digit.

    On digits these are the ends of an interval, where a jump or a carry inside it must show. `last` is the highest
    index of every mode. With `alternating`, the tails of two interleaved variables differ too.
    """
    k = rows.shape[1]
    top, size = last[k + 1 :], int(last[k]) + 1
    tails = [top * 0, top, *(top.clamp_max(j) for j in range(1, size - 1) if size <= TINY_MODE)]
    if size <= TINY_MODE:  # a train can be right at the ends alone
        inward = top.clamp_max(1) * (torch.arange(len(top), device=top.device) == len(top) - 1)
        tails += [inward, top - inward, sampler.uniform((top + 1).tolist(), 1)[0]]
    if alternating:
        odd = torch.arange(len(top), device=top.device) % 2
        tails += [top * odd, top * (1 - odd)]
    patch = Patch.block(rows, size if size <= TINY_MODE else sampler.uniform([size], 1)[0], torch.stack(tails))
    return patch.indices()


def vertices(shape: Sequence[int], count: int, sampler: Sampler) -> Tensor:
    """Up to `count` distinct corners of the grid. What is monotone in every index has its rarest values there."""
    last = torch.tensor(shape, device=sampler.device) - 1
    return sampler.top_up(last.new_zeros(0, len(shape)), [2] * len(shape), count) * last


def edges(shape: Sequence[int], device: torch.device) -> Tensor:
    """The first row and column of the matrix whose row and column bits alternate in these modes, up to EDGE entries.

    Every band crosses one of them. There are no points unless all modes hold one or two bits.
    """
    digits = _digits(shape, device)
    along = [torch.arange(min(EDGE, 2 ** len(own)), device=device) for own in digits]
    lines = [_spelled(own, numbers) for own, numbers in zip(digits, along, strict=True)]
    return torch.cat(lines) if lines else torch.zeros(0, len(shape), dtype=torch.long, device=device)


def along_bands(shape: Sequence[int], points: Tensor, sampler: Sampler) -> Tensor:
    """Points on the diagonals through `points` of `edges`, where a row or column has just carried into each bit."""
    digits = _digits(shape, points.device)
    powers = 2 ** torch.arange(min(map(len, digits)), device=points.device)
    first, second = (
        ((points[:, None] & own[: len(powers)]).any(2) * powers).sum(1, keepdim=True).expand(-1, 2 * len(powers))
        for own in digits
    )
    behind = (sampler.fractions(*first.shape) * (first + second)).long()
    steps = (powers.repeat(2) - 1 - behind).clamp_min(0)
    return _spelled(digits[0], (first + steps).flatten()) + _spelled(digits[1], (second + steps).flatten())


def _digits(shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """For each of two interleaved variables, what its bits, finest first, add to an index: (bits, d)."""
    if any(size not in (2, TINY_MODE) for size in shape):
        return []
    places = [(k, value) for k, size in enumerate(shape) for value in (2, 1) if value < size][::-1][: 2 * MOST_BITS]
    table = torch.zeros(len(places), len(shape), dtype=torch.long, device=device)
    for bit, (k, value) in enumerate(places):
        table[bit, k] = value
    return [table[::2], table[1::2]]


def _spelled(digits: Tensor, numbers: Tensor) -> Tensor:
    bits = numbers[:, None] >> torch.arange(len(digits), device=digits.device) & 1
    return (bits.double() @ digits.double()).long()
