"""From patches to the chunks of their points that have no value yet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .function import Chunk
from .memo import Memo
from .patch import Patch, Selection

PIECE = 2**16  # points whose keys are sorted at once; that takes 50 bytes each


class Piece(NamedTuple):
    patch: Patch
    slots: Tensor  # of each point
    wanted: Tensor  # whether a point is the one at which a missing value is to be evaluated


class Visits:
    """Which slots of a memo a call has asked for, with the calls that it continues.

    Methods count these, so that a cache changes no decision.
    """

    def __init__(self, memo: Memo) -> None:
        self.memo, self.count = memo, 0
        self._seen = torch.zeros(0, dtype=torch.bool, device=memo.device)

    def continued(self, memo: Memo) -> Visits:
        """For another call, on this memo or a copy of it."""
        twin = Visits(memo)
        twin.count, twin._seen = self.count, self._seen.clone()
        return twin

    def unseen(self, patches: Sequence[Patch]) -> tuple[Tensor, Tensor, Tensor]:
        """The slots of the distinct points, whether each is new to this call, and for each point which it is."""
        keys, inverse = torch.cat([self.memo.keys(patch) for patch in patches]).unique(return_inverse=True)
        slots = self.memo.slots(keys)
        if len(self._seen) < len(self.memo.values):
            self._seen = torch.nn.functional.pad(self._seen, (0, len(self.memo.values) - len(self._seen)))
        return slots, ~self._seen.index_select(0, slots), inverse

    def mark(self, slots: Tensor, seen: bool) -> None:
        with torch.inference_mode():  # in which the flags may have been made
            self._seen[slots] = seen
        self.count += len(slots) if seen else -len(slots)


class Request:
    """Patches with the slot of each point. No value is wanted twice, and none that the memo has."""

    def __init__(self, visits: Visits, patches: Sequence[Patch]) -> None:
        self._visits, self._memo = visits, visits.memo
        self._marked: list[Tensor] = []
        self.price = 0
        split = [list(patch.to(self._memo.device).split(PIECE)) for patch in patches]
        pieces = (
            piece for group in _grouped([part for parts in split for part in parts]) for piece in self._look_up(group)
        )
        self._pieces = [[next(pieces) for _ in parts] for parts in split]
        self._shapes = [patch.shape for patch in patches]

    def _look_up(self, group: Sequence[Patch]) -> Iterator[Piece]:
        slots, new, inverse = self._visits.unseen(group)
        self._marked.append(slots.masked_select(new))
        self._visits.mark(self._marked[-1], True)
        missing = new & self._memo.lacks(slots)
        self.price += int(missing.sum())
        if len(slots) == len(inverse):
            wanted = missing.take(inverse)
        else:
            order = torch.arange(len(inverse), device=inverse.device)
            first = torch.full_like(slots, len(order), dtype=torch.long).scatter_reduce_(0, inverse, order, "amin")
            wanted = torch.zeros_like(order, dtype=torch.bool).put_(first, missing)
        counts = [patch.count for patch in group]
        return map(Piece, group, slots.take(inverse).split_with_sizes(counts), wanted.split_with_sizes(counts))

    def withdraw(self) -> None:
        """Forget that these points were asked for."""
        for slots in self._marked:
            self._visits.mark(slots, False)

    def chunks(self, limit: int) -> Iterator[tuple[Tensor, Chunk]]:
        """The wanted points, `limit` at a time, with their slots."""
        chunk: list[Selection] = []
        slots, room = [], limit
        for piece in (piece for pieces in self._pieces for piece in pieces):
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
        for pieces, shape in zip(self._pieces, self._shapes, strict=True):
            yield (pieces[0].slots if len(pieces) == 1 else torch.cat([piece.slots for piece in pieces])).view(shape)


def _grouped(patches: Sequence[Patch]) -> Iterator[list[Patch]]:
    group: list[Patch] = []
    room = PIECE
    for patch in patches:
        if patch.count > room:
            yield group
            group, room = [], PIECE
        group.append(patch)
        room -= patch.count
    yield group


def only(chunk: Chunk, kept: Tensor) -> Chunk:
    """The points of `chunk` at which the mask `kept` holds."""
    masks = kept.split([len(points) for points in chunk])
    parts = (Selection(points.patch, points.positions[mask]) for points, mask in zip(chunk, masks, strict=True))
    return [part for part in parts if len(part)]
