"""From indices to the function's arguments: coordinates of a domain or a box, or entries of other tensors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.polynomials import Rule
from .patch import FEW_NUMBERS, Patch, Selection

BETWEEN = 254  # with the two nodes of a bit, an index still fits a byte
GOLDEN = 0.6180339887498949  # its multiples share no pattern with any nodes


class AxesGrid:
    """`domain=`: argument k is a coordinate on axis k."""

    argument = "domain"

    def __init__(self, axes: Sequence[Tensor]) -> None:
        self.shape = [len(axis) for axis in axes]
        self.arity = len(axes)
        self._nodes = torch.cat(list(axes))
        self._starts = torch.tensor([0, *itertools.accumulate(self.shape[:-1])], device=self._nodes.device)
        self.arrays = [self._nodes]

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        patch, starts = points.patch, self._starts
        k = patch.left.shape[1]
        if len(points) * self.arity <= FEW_NUMBERS:
            return self._at(points.indices() + starts)
        parts = patch.left + starts[:k], patch.middle + starts[k], patch.right + starts[k + 1 :]
        return points.gather(self._at(parts[0]), self._at(parts[1]), self._at(parts[2]), by_mode)

    def _at(self, index: Tensor) -> Tensor:
        # `take` starts threads from 3,000 entries on, and in a worker they wait for cores that other workers hold.
        return self._nodes.index_select(0, index.flatten()).view(index.shape)


class TrainsGrid:
    """`tensors=`: argument j is an entry of train j, given as its plain cores."""

    argument = "tensors"

    def __init__(self, trains: Sequence[Sequence[Tensor]]) -> None:
        self.shape = [core.shape[1] for core in trains[0]]
        self.arity = len(trains)
        dtype = functools.reduce(torch.promote_types, (core.dtype for cores in trains for core in cores))
        self._trains = [[core.to(dtype) for core in cores] for cores in trains]
        self.arrays = [core for cores in self._trains for core in cores]

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        with torch.autocast(self.arrays[0].device.type, enabled=False):  # that is for the user's function alone
            columns = [_contract(cores, points.patch).flatten()[points.positions] for cores in self._trains]
        return torch.stack(columns).T if by_mode else torch.stack(columns, 1)


def bit_modes(bits: Sequence[int]) -> list[tuple[int, int]]:
    """For each mode its axis, and how many finer modes that axis has. An axis without bits is one mode."""
    depths = [max(1, count) for count in bits]
    return [(axis, depth - 1 - j) for j in range(max(depths)) for axis, depth in enumerate(depths) if j < depth]


class BoxGrid:
    """`bounds=`: an axis's coarser modes are the bits of a cell, and its last mode is a place in that cell.

    A last mode has the nodes of its rule, and then the points `between` them. docs/formats.md fixes both.
    """

    argument = "bounds"

    def __init__(self, bounds: Tensor, bits: Sequence[int], rules: Sequence[Rule], adaptive: bool) -> None:
        """`bounds` is (arity, 2), and each mode has a rule."""
        self.bits, self.rules, self.adaptive, self.arity = list(bits), list(rules), adaptive, len(bounds)
        # No nodes, whose last digits depend on the machine: a cache knows a grid by these arrays.
        self.arrays = [bounds, torch.tensor([adaptive, *bits], device=bounds.device)]
        self.modes, like = bit_modes(bits), rules[0].nodes
        steps = torch.arange(BETWEEN, dtype=like.dtype, device=like.device)
        self.between = (steps + (steps + 1) * GOLDEN % 1) * (2 / BETWEEN) - 1
        parts = []
        for (axis, finer), rule in zip(self.modes, rules, strict=True):
            places = (rule.nodes + 0.5) / 2 if finer else (torch.cat([rule.nodes, self.between]) + 1) / 2
            parts.append(places * 0.5 ** (max(1, bits[axis]) - 1 - finer))
        self.shape, self._fractions = list(map(len, parts)), AxesGrid(parts)
        self._owners = torch.tensor([axis for axis, _ in self.modes], device=like.device)

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix."""
        bounds, device = self.arrays[0], self._owners.device
        parts = self._fractions.arguments(Selection(points.patch.to(device), points.positions.to(device)), False)
        fractions = parts.new_zeros(len(parts), self.arity).index_add_(1, self._owners, parts)  # exact up to 52 bits
        return torch.lerp(bounds[:, 0], bounds[:, 1], fractions.to(bounds.dtype).to(bounds.device))


Grid = AxesGrid | TrainsGrid | BoxGrid


def _contract(cores: Sequence[Tensor], patch: Patch) -> Tensor:
    k = patch.left.shape[1]
    left = cores[0].new_ones(len(patch.left), 1)
    for core, index in zip(cores, patch.left.T, strict=False):
        left = torch.einsum("pa,apb->pb", left, core[:, index])
    right = cores[0].new_ones(*patch.right.shape[:2], 1)
    for core, index in zip(cores[:k:-1], patch.right.unbind(2)[::-1], strict=True):
        right = torch.einsum("apcb,pcb->pca", core[:, index], right)
    return torch.einsum("pa,apsb->psb", left, cores[k][:, patch.middle]) @ right.mT
