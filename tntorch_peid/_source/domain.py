"""From indices to the function's arguments: coordinates on axes, or entries of other tensors."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.linalg import apply_left, row_products, slices_at, widened, working_device, working_dtype
from .patch import FEW_NUMBERS, Patch, Selection

MOST_SKEW = 0.3  # of a mode's range, from its middle to its median node, up to which its nodes serve a regression


class Domain(ABC):
    """The indices at which a function may be evaluated, with the modes in the user's order. It never changes."""

    argument: str  # of the call, that it comes from
    shape: list[int]
    arity: int  # the function's arguments
    arrays: list[Tensor]  # by which a cache knows it
    weights: list[Tensor] | None = None  # of each mode's nodes, unless all weigh the same
    may_reorder = False  # whether the result can hide another order of the modes from the user
    is_fine = False  # whether every mode has so many nodes that points between them would show nothing new
    is_portable = True  # whether another machine would compute the same arguments from it

    @property
    def sizes(self) -> list[int]:
        """The nodes of each mode, which come first among its indices. Only a surrogate's last check uses others."""
        return self.shape

    @property
    def fewest_nodes(self) -> list[int]:
        """To which each mode can be coarsened for a gradient."""
        return self.shape

    @property
    def described_shape(self) -> list[int]:
        """As a cache's file states it."""
        return self.shape

    @abstractmethod
    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""

    def nodes(self) -> list[Tensor]:
        """For each mode, a coordinate in which the function is likely to be smooth."""
        device = working_device(self.arrays[0].device)
        return [torch.linspace(-1, 1, n, dtype=torch.float64, device=device) for n in self.shape]


class AxesDomain(Domain):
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
        middle = self._at(patch.middle + starts[k])
        return points.gather(self.coordinates(patch.left, 0), middle, self.coordinates(patch.right, k + 1), by_mode)

    def coordinates(self, index: Tensor, first: int) -> Tensor:
        """The arguments for (..., m) indices of the modes from `first` on."""
        return self._at(index + self._starts[first : first + index.shape[-1]])

    def nodes(self) -> list[Tensor]:
        """Of each mode, in [-1, 1]; or their ranks where they crowd at one end, as on a logarithmic scale."""
        found = []
        for axis in widened(self._nodes.detach()).split(self.shape):
            unit = (axis - axis.min()) / (axis.max() - axis.min())
            if not (abs(float(unit.median()) - 0.5) < MOST_SKEW and len(axis.unique()) == len(axis)):
                unit = axis.argsort(stable=True).argsort().double() / len(axis)
            found.append(2 * unit - 1)
        return found

    def _at(self, index: Tensor) -> Tensor:
        # `take` starts threads from 3,000 entries on, and in a worker they wait for cores that other workers hold.
        return self._nodes.index_select(0, index.flatten()).view(index.shape)


class IndexDomain(AxesDomain):
    """`domain=` with `function_arg="indices"`: the arguments are the indices. The axes still name the grid."""

    def __init__(self, axes: Sequence[Tensor]) -> None:
        super().__init__([axis.detach() for axis in axes])

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix."""
        return points.indices()

    def coordinates(self, index: Tensor, first: int) -> Tensor:
        return index


class TrainsDomain(Domain):
    """`tensors=`: argument j is an entry of train j, given as its plain cores."""

    argument = "tensors"

    def __init__(self, trains: Sequence[Sequence[Tensor]]) -> None:
        self.shape = [core.shape[1] for core in trains[0]]
        self.arity = len(trains)
        dtype = functools.reduce(torch.promote_types, (core.dtype for cores in trains for core in cores))
        self.arrays = [core.to(dtype) for cores in trains for core in cores]
        # In double precision where the device has it, so that an entry is rounded once, however it was contracted.
        device = self.arrays[0].device
        wide = working_dtype(dtype) if working_device(device) == device else dtype
        self.trains = [[core.to(wide) for core in cores] for cores in trains]

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        with torch.autocast(self.arrays[0].device.type, enabled=False):  # that is for the user's function alone
            columns = [_contract(cores, points.patch).flatten()[points.positions] for cores in self.trains]
        return (torch.stack(columns).T if by_mode else torch.stack(columns, 1)).to(self.arrays[0].dtype)


def _advanced(state: Tensor, core: Tensor, index: Tensor) -> Tensor:
    """By the smaller of two intermediate arrays. `Core.advance` does the like, but its scaling would round integers."""
    if core.shape[1] < len(core):
        return apply_left(state, core)[torch.arange(len(index), device=index.device), index]
    return row_products(state, slices_at(core, index))


def _contract(cores: Sequence[Tensor], patch: Patch) -> Tensor:
    """The (A, S, C) entries of a train's plain cores."""
    k = patch.left.shape[1]
    left = cores[0].new_ones(len(patch.left), 1)
    for core, index in zip(cores, patch.left.T, strict=False):
        left = _advanced(left, core, index)
    right, columns = cores[0].new_ones(patch.right.shape[:2].numel(), 1), patch.right.flatten(0, 1)
    for core, index in zip(cores[:k:-1], columns.unbind(1)[::-1], strict=True):
        right = _advanced(right, core.permute(2, 1, 0), index)
    right = right.view(*patch.right.shape[:2], -1)
    if len(patch.middle) == 1:  # a block
        return apply_left(left, cores[k].index_select(1, patch.middle[0])) @ right.mT
    if patch.shape[1:] == (1, 1):  # single points
        return (_advanced(left, cores[k], patch.middle[:, 0]) * right[:, 0]).sum(1).view(patch.shape)
    return torch.einsum("pa,apsb->psb", left, cores[k][:, patch.middle]) @ right.mT
