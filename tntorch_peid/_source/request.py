"""From patches to the chunks of their points that have no value yet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .function import Chunk
from .patch import Patch, Selection
from .samples import Samples

SORTED_POINTS = 2**15  # points whose keys are sorted at once; that takes about 100 bytes each


class Piece(NamedTuple):
    patch: Patch
    slots: Tensor  # of each point
    wanted: Tensor  # whether a point is the one at which a missing value is to be evaluated


class Request:
    """Patches on the domain, with the slot of each point. No value is wanted twice, and none that the memo has."""

    def __init__(self, samples: Samples, patches: Sequence[Patch]) -> None:
        self._samples, self._memo = samples, samples.memo
        self._patches = [patch.to(self._memo.device) for patch in patches]
        parts = [part for patch in self._patches for part in patch.split(SORTED_POINTS)]
        counts = [part.count for part in parts]
        # One array each: many small ones that last would pin the freed memory between them.
        self._slots = torch.empty(sum(counts), dtype=torch.int32, device=self._memo.device)
        self._fresh = torch.empty_like(self._slots, dtype=torch.bool)  # the first in this call to have its slot
        wanted, groups = torch.empty_like(self._fresh), list(_grouped(parts))
        for group, span in groups:
            self._look_up(group, span)
        for _, span in groups:
            torch.logical_and(self._memo.lacks(self._slots[span]), self._fresh[span], out=wanted[span])
        self.price = int(wanted.count_nonzero())
        self._pieces = list(map(Piece, parts, self._slots.split_with_sizes(counts), wanted.split_with_sizes(counts)))

    def _look_up(self, group: Sequence[Patch], span: slice) -> None:
        slots, new, inverse = self._samples.look_up(group)
        self._samples.mark(slots.masked_select(new), True)
        torch.take(slots, inverse, out=self._slots[span])
        if slots.shape == inverse.shape:
            torch.take(new, inverse, out=self._fresh[span])
        else:
            order = torch.arange(len(inverse), device=inverse.device)
            first = torch.full_like(slots, len(order), dtype=torch.long).scatter_reduce_(0, inverse, order, "amin")
            self._fresh[span].zero_().index_copy_(0, first, new)

    def fresh(self) -> Iterator[Selection]:
        """The points that this call had not asked for before."""
        masks = self._fresh.split_with_sizes([piece.patch.count for piece in self._pieces])
        return (Selection(piece.patch, mask.nonzero()[:, 0]) for piece, mask in zip(self._pieces, masks, strict=True))

    def withdraw(self) -> None:
        """Forget that these points were asked for."""
        for slots, fresh in zip(self._slots.split(SORTED_POINTS), self._fresh.split(SORTED_POINTS), strict=True):
            self._samples.mark(slots.masked_select(fresh), False)

    def chunks(self, limit: int) -> Iterator[tuple[Tensor, Chunk]]:
        """The wanted points, `limit` at a time, with their slots."""
        chunk: list[Selection] = []
        slots, room = [], limit
        for piece in self._pieces:
            positions = piece.wanted.nonzero()[:, 0]
            first, whole = 0, len(positions) <= room
            while first < positions.shape[0]:
                taken = Selection(piece.patch, positions if whole else positions[first : first + room])
                first += len(taken)
                chunk.append(taken if whole else taken.trimmed())
                slots.append(piece.slots.take(taken.positions))
                room -= len(taken)
                if not room:
                    yield torch.cat(slots), chunk
                    chunk, slots, room = [], [], limit
        if chunk:
            yield torch.cat(slots), chunk

    def slots(self) -> Iterator[Tensor]:
        """For each patch, the (A, S, C) slots."""
        flat = self._slots.split_with_sizes([patch.count for patch in self._patches])
        return (slots.view(patch.shape) for slots, patch in zip(flat, self._patches, strict=True))


def _grouped(patches: Sequence[Patch]) -> Iterator[tuple[list[Patch], slice]]:
    """Runs of patches with at most SORTED_POINTS points, and where those stand among all."""
    group: list[Patch] = []
    start = end = 0
    for patch in patches:
        if end + patch.count > start + SORTED_POINTS:
            yield group, slice(start, end)
            group, start = [], end
        group.append(patch)
        end += patch.count
    yield group, slice(start, end)


def only(chunk: Chunk, kept: Tensor) -> Chunk:
    """The points of `chunk` at which the mask `kept` holds."""
    masks = kept.split([len(points) for points in chunk])
    parts = (Selection(points.patch, points.positions[mask]) for points, mask in zip(chunk, masks, strict=True))
    return [part for part in parts if len(part)]
