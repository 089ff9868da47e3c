"""Sets of grid points, described by their index sets and not point by point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

FEW_NUMBERS = 2**13  # indices; spelling out so many takes less time than the calls that would avoid it

Window = tuple[slice, slice, slice]


@dataclass(frozen=True)
class Patch:
    """The (A, S, C) points whose index is `left[a]`, then `middle[a, s]`, then `right[a, c]`.

    `left` is (A, k), `middle` is (A or 1, S) and `right` is (A or 1, C, d - k - 1).
    """

    left: Tensor
    middle: Tensor
    right: Tensor

    @classmethod
    def block(cls, rows: Tensor, middle: Tensor | int, columns: Tensor) -> Patch:
        """X[rows, middle, columns]; an int stands for a whole mode of that size."""
        if isinstance(middle, int):
            middle = torch.arange(middle, device=rows.device)
        return cls(rows, middle[None], columns[None])

    @classmethod
    def fibres(cls, rows: Tensor, size: int, columns: Tensor) -> Patch:
        """X[rows[a], :, columns[a]] for each a."""
        return cls(rows, torch.arange(size, device=rows.device)[None], columns[:, None])

    @classmethod
    def through(cls, points: Tensor, k: int, size: int) -> Patch:
        """The fibres of mode k through the (count, d) `points`."""
        return cls.fibres(points[:, :k], size, points[:, k + 1 :])

    @classmethod
    def points(cls, points: Tensor) -> Patch:
        return cls(points[:, :-1], points[:, -1:], points[:1, None, :0])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.left.shape[0], self.middle.shape[1], self.right.shape[1]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def mirrored(self) -> Patch:
        """A block or fibres of the reversed tensor, as points of the tensor itself."""
        if self.right.shape[1] == 1 and len(self.right) == len(self.left):
            return Patch(self.right[:, 0].flip(1), self.middle, self.left.flip(1)[:, None])
        return Patch(self.right[0].flip(1), self.middle, self.left.flip(1)[None])

    def indices(self) -> Tensor:
        """Every point in full: (count, d)."""
        return spread(self.left, self.middle, self.right, self.shape)

    def to(self, device: torch.device) -> Patch:
        if self.left.device == device:
            return self
        return Patch(self.left.to(device), self.middle.to(device), self.right.to(device))

    def without_last_mode(self) -> tuple[Patch, Tensor]:
        """The patch over the other modes, and the last index. Both broadcast to this patch's shape."""
        if self.right.shape[2]:
            return Patch(self.left, self.middle, self.right[:, :, :-1]), self.right[:, None, :, -1]
        return Patch.points(self.left), self.middle[:, :, None]

    def window(self, a: slice, s: slice, c: slice) -> Patch:
        middle, right = (part if len(part) == 1 else part[a] for part in (self.middle, self.right))
        return Patch(self.left[a], middle[:, s], right[:, c])

    def split(self, limit: int) -> Iterator[Patch]:
        """Pieces of at most `limit` points, whose points in turn are this patch's."""
        return iter([self]) if self.count <= limit else itertools.starmap(self.window, windows(self.shape, limit))


@dataclass(frozen=True)
class Selection:
    """The points of `patch` at the ascending flat `positions`."""

    patch: Patch
    positions: Tensor

    @classmethod
    def whole(cls, patch: Patch) -> Selection:
        return cls(patch, torch.arange(patch.count, device=patch.left.device))

    def __len__(self) -> int:
        return self.positions.shape[0]

    def cloned(self) -> Selection:
        patch = Patch(self.patch.left.clone(), self.patch.middle.clone(), self.patch.right.clone())
        return Selection(patch, self.positions.clone())

    def to(self, device: torch.device) -> Selection:
        return Selection(self.patch.to(device), self.positions.to(device))

    def trimmed(self) -> Selection:
        """The same points, in no more of the patch than they span."""
        _, s, c = self.patch.shape
        first, last, every = int(self.positions[0]), int(self.positions[-1]), slice(None)
        rows = slice(first // (s * c), last // (s * c) + 1)
        middle = slice(first // c % s, last // c % s + 1) if rows.stop == rows.start + 1 else slice(0, s)
        return Selection(self.patch.window(rows, middle, every), self.positions - (rows.start * s + middle.start) * c)

    def gather(self, left: Tensor, middle: Tensor, right: Tensor, by_mode: bool = False) -> Tensor:
        """`spread` for these points alone, of three arrays shaped like the parts of the patch."""
        _, s, c = shape = self.patch.shape
        if 2 * len(self) >= self.patch.count:  # broadcasting is faster than indexing
            full = spread(left, middle, right, shape, by_mode)
            if len(self) == len(full):
                return full
            return full.T.index_select(1, self.positions).T if by_mode else full.index_select(0, self.positions)
        pairs = self.positions // c
        rows, columns = pairs // s, self.positions % c
        parts = (
            left.index_select(0, rows),
            middle.flatten().index_select(0, pairs if len(middle) > 1 else pairs % s)[:, None],
            right.flatten(0, 1).index_select(0, columns + rows * c if len(right) > 1 else columns),
        )
        return torch.cat([part.T for part in parts]).T if by_mode else torch.cat(parts, 1)

    def indices(self, dtype: torch.dtype = torch.long) -> Tensor:
        """Every point in full: (count, d)."""
        return self.gather(self.patch.left.to(dtype), self.patch.middle.to(dtype), self.patch.right.to(dtype))


def windows(shape: tuple[int, int, int], limit: int) -> Iterator[Window]:
    """Parts of at most `limit` entries, whose entries in turn are those of an array of this shape."""
    cuts = []
    for size in shape[::-1]:
        step = max(1, min(size, limit))
        cuts.append([slice(start, start + step) for start in range(0, size, step)])
        limit //= max(1, size)
    return itertools.product(cuts[2], cuts[1], cuts[0])


def spread(left: Tensor, middle: Tensor, right: Tensor, shape: tuple[int, int, int], by_mode: bool = False) -> Tensor:
    """Broadcast the three parts of a patch to a new (count, d) matrix, column-major if `by_mode`."""
    if shape[1:] == (1, 1) and len(middle) == shape[0] and not (by_mode or right.shape[2]):
        return torch.cat([left, middle], 1)
    k, d = left.shape[1], left.shape[1] + 1 + right.shape[2]
    full = left.new_empty(d, *shape).permute(1, 2, 3, 0) if by_mode else left.new_empty(*shape, d)
    full[..., :k] = left[:, None, None]
    full[..., k] = middle[:, :, None]
    full[..., k + 1 :] = right[:, None]
    return full.flatten(0, 2)
