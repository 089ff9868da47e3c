"""From indices to the function's arguments: coordinates of a domain, or entries of other tensors."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .patch import Patch, spread


class AxesGrid:
    """`domain=`: argument k is a coordinate on axis k."""

    argument = "domain"

    def __init__(self, axes: Sequence[Tensor]) -> None:
        self.shape = [len(axis) for axis in axes]
        self.arity = len(axes)
        self._nodes = torch.cat(list(axes))
        self._starts = torch.tensor([0, *itertools.accumulate(self.shape[:-1])], device=self._nodes.device)
        self.arrays = [self._nodes]

    def arguments(self, patch: Patch, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        k, nodes, starts = patch.left.shape[1], self._nodes, self._starts
        parts = patch.left + starts[:k], patch.middle + starts[k], patch.right + starts[k + 1 :]
        return spread(nodes[parts[0]], nodes[parts[1]], nodes[parts[2]], patch.shape, by_mode)


class TrainsGrid:
    """`tensors=`: argument j is an entry of train j, given as its plain cores."""

    argument = "tensors"

    def __init__(self, trains: Sequence[Sequence[Tensor]]) -> None:
        self.shape = [core.shape[1] for core in trains[0]]
        self.arity = len(trains)
        dtype = functools.reduce(torch.promote_types, (core.dtype for cores in trains for core in cores))
        self._trains = [[core.to(dtype) for core in cores] for cores in trains]
        self.arrays = [core for cores in self._trains for core in cores]

    def arguments(self, patch: Patch, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix, column-major if `by_mode`."""
        with torch.autocast(self.arrays[0].device.type, enabled=False):  # that is for the user's function alone
            columns = [_contract(cores, patch).flatten() for cores in self._trains]
        return torch.stack(columns).T if by_mode else torch.stack(columns, 1)


Grid = AxesGrid | TrainsGrid


def _contract(cores: Sequence[Tensor], patch: Patch) -> Tensor:
    k = patch.left.shape[1]
    left = cores[0].new_ones(len(patch.left), 1)
    for core, index in zip(cores, patch.left.T, strict=False):
        left = torch.einsum("pa,apb->pb", left, core[:, index])
    right = cores[0].new_ones(*patch.right.shape[:2], 1)
    for core, index in zip(cores[:k:-1], patch.right.unbind(2)[::-1], strict=True):
        right = torch.einsum("apcb,pcb->pca", core[:, index], right)
    return torch.einsum("pa,apsb->psb", left, cores[k][:, patch.middle]) @ right.mT
