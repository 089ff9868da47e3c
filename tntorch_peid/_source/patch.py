"""Sets of grid points, described by their index sets and not point by point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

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
    def points(cls, points: Tensor) -> Patch:
        return cls(points[:, :-1], points[:, -1:], points[:1, None, :0])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.left), self.middle.shape[1], self.right.shape[1]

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

    def split(self, limit: int) -> Iterator[tuple[Window, Patch]]:
        """Pieces of at most `limit` points, each with its place in this patch."""
        steps = []
        for size in self.shape[::-1]:
            steps.append(max(1, min(size, limit)))
            limit //= max(1, size)
        cuts = (
            [slice(start, start + step) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps[::-1], strict=True)
        )
        for a, s, c in itertools.product(*cuts):
            middle, right = (part if len(part) == 1 else part[a] for part in (self.middle, self.right))
            yield (a, s, c), Patch(self.left[a], middle[:, s], right[:, c])


def spread(left: Tensor, middle: Tensor, right: Tensor, shape: tuple[int, int, int], by_mode: bool = False) -> Tensor:
    """Broadcast the three parts of a patch to a new (count, d) matrix, column-major if `by_mode`."""
    k, d = left.shape[1], left.shape[1] + 1 + right.shape[2]
    full = left.new_empty(d, *shape).permute(1, 2, 3, 0) if by_mode else left.new_empty(*shape, d)
    full[..., :k] = left[:, None, None]
    full[..., k] = middle[:, :, None]
    full[..., k + 1 :] = right[:, None]
    return full.flatten(0, 2)
