"""Blocks between nested rows and columns, without spelling out their points or contracting a train from its ends."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.fusion import Fusion
from .._algebra.indices import crossed, empty_prefix, every_index
from .direct import DirectSource
from .domain import AxesDomain, TrainsDomain
from .patch import Patch, Window

# Entries by which one matrix of arguments after another is too long. Glibc cannot put an aligned array where one of the
# same size has been freed, so equal matrices would take ten times the memory on 200 modes.
SLACK = range(64 * 64, 0, -64)


class Rows(NamedTuple):
    """The prefixes of a bond, or its suffixes, which are the rows of the reversed tensor."""

    indices: Tensor  # (count, modes), in the tensor's own order of modes
    products: list[Tensor]  # of the cores of each input train there: (count, rank)


class Blocks:
    """Block g holds every index of group g of the `fusion`, between some rows and columns."""

    def __init__(self, source: DirectSource, fusion: Fusion) -> None:
        self.source, self.fusion, domain, device = source, fusion, source.grid.domain, source.grid.device
        self._middles = [every_index(fusion.modes[own.start : own.stop], device) for own in fusion.groups]
        is_plain = source.grid.outputs is None and device == source.function.device
        trains = domain.trains if isinstance(domain, TrainsDomain) and is_plain else []
        # The cores of the groups, if the arguments are entries of trains.
        self.trains = [fusion.joined_cores([core.detach() for core in cores]) for cores in trains]
        self._slack = itertools.cycle(SLACK)
        self.root = Rows(empty_prefix(device), [cores[0].new_ones(1, 1) for cores in self.trains])

    def extended(self, rows: Rows, g: int, picks: Tensor, backward: bool) -> Rows:
        """Row `p // n` with index `p % n` of group g, for each p of `picks`."""
        size = self.fusion.shape[g]
        parts = rows.indices.index_select(0, picks // size), self._middles[g].index_select(0, picks % size)
        own = (cores[g].permute(2, 1, 0) if backward else cores[g] for cores in self.trains)
        products = [
            (product @ core.flatten(1)).view(-1, core.shape[2]).index_select(0, picks)
            for product, core in zip(rows.products, own, strict=True)
        ]
        return Rows(torch.cat(parts[::-1] if backward else parts, 1), products)

    def patch(self, left: Rows, g: int, right: Rows) -> Patch:
        """The same points in the same order, with the group's last mode in the middle."""
        size = self.fusion.modes[self.fusion.groups[g][-1]]
        return Patch.block(crossed(left.indices, self._middles[g][::size, :-1]), size, right.indices)

    def values(self, left: Rows, g: int, right: Rows) -> Tensor:
        """(rows, size of the group, columns)."""
        source, domain = self.source, self.source.grid.domain
        shape = left.indices.shape[0], self.fusion.shape[g], right.indices.shape[0]
        if not source.takes_arguments:
            return source.sample([self.patch(left, g, right)])[0].view(shape)
        by_mode, group = source.function.function_arg == "vectors", self.fusion.groups[g]
        if isinstance(domain, AxesDomain):
            parts = (left.indices, 0), (self._middles[g], group.start), (right.indices, group.stop)
            arguments = functools.partial(
                _side_by_side, [domain.coordinates(*part) for part in parts], self._slack, by_mode
            )
        else:
            factors = list(zip(left.products, (cores[g] for cores in self.trains), right.products, strict=True))
            arguments = functools.partial(_multiplied, factors, domain.arrays[0].dtype, by_mode)
        return source.of_arguments(shape, arguments, lambda: self.patch(left, g, right))


def _side_by_side(parts: list[Tensor], slack: Iterator[int], by_mode: bool, window: Window | None) -> Tensor:
    left, middle, right = parts if window is None else map(Tensor.__getitem__, parts, window)
    (a, k), (s, m), (c, rest) = left.shape, middle.shape, right.shape
    count = a * s * c * (k + m + rest)
    flat = left.new_empty(count + next(slack))[:count]
    full = flat.view(-1, a, s, c).permute(1, 2, 3, 0) if by_mode else flat.view(a, s, c, -1)
    first, second, third = full.split_with_sizes([k, m, rest], 3)
    first.copy_(left.view(a, 1, 1, k))
    second.copy_(middle.view(s, 1, m))
    third.copy_(right)
    return full.flatten(0, 2)


def _multiplied(
    factors: list[tuple[Tensor, Tensor, Tensor]], dtype: torch.dtype, by_mode: bool, window: Window | None
) -> Tensor:
    if window is not None:
        factors = [(left[window[0]], core[:, window[1]], right[window[2]]) for left, core, right in factors]
    entries = [
        ((left @ core.flatten(1)).view(-1, core.shape[2]) @ right.T).view(-1).to(dtype) for left, core, right in factors
    ]
    return torch.stack(entries).T if by_mode else torch.stack(entries, 1)
