"""From indices to the function's arguments: coordinates of a domain, or entries of other tensors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .patch import Patch, Selection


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
        patch, nodes, starts = points.patch, self._nodes, self._starts
        k = patch.left.shape[1]
        parts = patch.left + starts[:k], patch.middle + starts[k], patch.right + starts[k + 1 :]
        return points.gather(nodes.take(parts[0]), nodes.take(parts[1]), nodes.take(parts[2]), by_mode)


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


class BitsGrid:
    """A quantics grid: argument j is the middle of the cell that its bits, coarsest first, name."""

    argument = "bits"

    def __init__(self, bounds: Tensor, owners: Sequence[int]) -> None:
        """`bounds` is (arity, 2), and mode k is the next bit of axis `owners[k]`."""
        self.shape, self.arity = [2] * len(owners), len(bounds)
        self._places = bounds.new_zeros(len(owners), len(bounds), dtype=torch.float64)
        depth = [0] * len(bounds)
        for k, axis in enumerate(owners):
            depth[axis] += 1
            self._places[k, axis] = 0.5 ** depth[axis]
        self._middle = self._places.new_tensor([0.5 ** (bits + 1) for bits in depth])
        self.arrays = [bounds, self._places]

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix."""
        bounds = self.arrays[0]
        fractions = points.indices(torch.float64) @ self._places + self._middle  # exact up to 52 bits
        return torch.lerp(bounds[:, 0], bounds[:, 1], fractions.to(bounds.dtype))


Grid = AxesGrid | TrainsGrid | BitsGrid


def _contract(cores: Sequence[Tensor], patch: Patch) -> Tensor:
    k = patch.left.shape[1]
    left = cores[0].new_ones(len(patch.left), 1)
    for core, index in zip(cores, patch.left.T, strict=False):
        left = torch.einsum("pa,apb->pb", left, core[:, index])
    right = cores[0].new_ones(*patch.right.shape[:2], 1)
    for core, index in zip(cores[:k:-1], patch.right.unbind(2)[::-1], strict=True):
        right = torch.einsum("apcb,pcb->pca", core[:, index], right)
    return torch.einsum("pa,apsb->psb", left, cores[k][:, patch.middle]) @ right.mT
