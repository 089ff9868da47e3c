"""The nested index sets of all bonds, and the blocks sampled at them so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.indices import empty_prefix, extended, positions
from ..._algebra.linalg import apply_left
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core
from ..._source.patch import Patch
from ..._source.source import Source
from .modes import Mode
from .selection import more_rows, prominence


@dataclass
class Rows:
    """Prefixes that each extend a row of the bond before.

    A row keeps the highest `prominence` it ever had. A pivot that was picked for lying in a corner
    would otherwise stand for many rows in a basis that cannot describe it, and spoil the fit.
    """

    index: Tensor  # (count, k)
    parents: Tensor
    prominence: Tensor

    def __len__(self) -> int:
        return len(self.index)

    @property
    def weights(self) -> Tensor:
        return 1 / (self.prominence * math.sqrt(len(self)))

    def append(self, before: Rows, parents: Tensor, last: Tensor, prominence: Tensor) -> None:
        self.index = torch.cat([self.index, extended(before.index, parents, last)])
        self.parents = torch.cat([self.parents, parents])
        self.prominence = torch.cat([self.prominence, prominence])

    def include(self, before: Rows, index: Tensor, prominence: Tensor) -> None:
        """Add those of the distinct rows `index` that are new. Their prefixes must be in `before`."""
        new = positions(index, self.index) < 0
        self.append(before, positions(index[new, :-1], before.index), index[new, -1], prominence[new])


def _no_rows(d: int, like: Tensor) -> list[Rows]:
    root = empty_prefix(like.device)
    empty = [Rows(root.new_zeros(0, k), root.new_zeros(0), like.new_zeros(0)) for k in range(1, d)]
    return [Rows(root, root.new_zeros(1), like.new_ones(1)), *empty]


class Skeleton:
    """Core k is sampled at `rows[k]`, `modes[k].points` and `columns[k]`. No set shrinks, so no block is lost.

    `turn` reverses the tensor, so that every sweep runs from left to right. Columns are stored as
    the rows of the reversed tensor.
    """

    def __init__(self, source: Source, sampler: Sampler, modes: list[Mode]) -> None:
        self.source, self.sampler, self.modes = source, sampler, modes
        self.rows = _no_rows(len(modes), modes[0].weights)
        self.columns = _no_rows(len(modes), modes[0].weights)[::-1]
        self.turned = False
        self._blocks = [torch.zeros(0, 0, 0, dtype=source.dtype, device=source.device)] * len(modes)

    def turn(self) -> None:
        self.rows, self.columns, self.modes = self.columns[::-1], self.rows[::-1], self.modes[::-1]
        self._blocks = [block.permute(2, 1, 0) for block in self._blocks[::-1]]
        self.turned = not self.turned

    def block(self, k: int) -> Tensor:
        """The samples of core k, evaluating only what the sets have gained."""
        rows, points, columns = self.rows[k].index, self.modes[k].points, self.columns[k].index.flip(1)
        old, shape = self._blocks[k], (len(rows), len(points), len(columns))
        if old.shape == shape:
            return old
        held = sum(block.numel() for block in self._blocks)
        self.source.require_room(held + math.prod(shape) - old.numel())
        a, s, c = old.shape
        parts = [
            (slice(a, None), slice(None), slice(None)),
            (slice(a), slice(s, None), slice(None)),
            (slice(a), slice(s), slice(c, None)),
        ]
        block = old.new_empty(shape)
        block[:a, :s, :c] = old
        parts = [part for part in parts if block[part].numel()]
        patches = [Patch.block(rows[i], points[j], columns[m]) for i, j, m in parts]
        sampled = self.source.sample([patch.mirrored() for patch in patches] if self.turned else patches)
        for part, values in zip(parts, sampled, strict=True):
            block[part] = values.permute(2, 1, 0) if self.turned else values
        self._blocks[k] = block
        return block

    def fibres(self, k: int, pairs: Tensor) -> Tensor:
        """Whole fibres of core k's block, (n, count), for flat indices into its rows and columns."""
        rows, columns = self.rows[k].index, self.columns[k].index.flip(1)
        patch = Patch.fibres(rows[pairs // len(columns)], self.modes[k].size, columns[pairs % len(columns)])
        return self.source.sample([patch.mirrored() if self.turned else patch])[0][:, :, 0].T

    def grow(self, k: int, frame: Tensor, core: Core, count: int | None) -> Tensor:
        """Bring the rows after core k up to `count`, or leave them with None. Gives the frame at those rows.

        `frame` is the product of the earlier cores at `rows[k]`.
        """
        before, rows, mode = self.rows[k], self.rows[k + 1], self.modes[k]
        held = core.advance(frame[rows.parents], rows.index[:, -1])
        rows.prominence = torch.maximum(rows.prominence, prominence(held))
        if count is None:
            return held
        pool = core.holding(apply_left(frame, core.data)).slices(mode.points).flatten(0, 1)
        weights = before.weights[:, None] * mode.weights
        pool_prominence = prominence(pool)
        odds = (weights * pool_prominence.view_as(weights)).clamp_min(torch.finfo(weights.dtype).tiny)
        taken, point = (rows.index[:, -1:] == mode.points).nonzero().T
        odds[rows.parents[taken], point] = 0
        picks = more_rows(
            held / rows.prominence[:, None], pool * weights.view(-1, 1), odds, count - len(rows), self.sampler
        )
        rows.append(before, picks // len(mode.points), mode.points[picks % len(mode.points)], pool_prominence[picks])
        return torch.cat([held, pool[picks]])

    def include(self, point: Tensor, peakedness: Tensor) -> None:
        """Put a point of the unturned tensor into every set.

        `peakedness[k]` says how far the error there stands out along mode k, as a ratio of root mean squares.
        """
        for side in range(2):
            flipped = self.turned
            index, standing = (point.flip(0), peakedness.flip(0)) if flipped else (point, peakedness)
            standing = standing.cumprod(0).clamp_max(torch.finfo(standing.dtype).max ** 0.5)
            for k in range(1, len(self.modes)):
                self.rows[k].include(self.rows[k - 1], index[None, :k], prominence(standing[k - 1 : k, None]))
            if side == 0:
                for mode, i in zip(self.modes, index[:, None], strict=True):
                    mode.include(i)
            self.turn()

    def cost(self, rows: Sequence[int], first: int = 0) -> int:
        """The evaluations that the blocks from `first` on still need, if each bond gets this many rows."""
        total, count = 0, len(self.rows[first])
        for k in range(first, len(self.modes)):
            points = len(self.modes[k].points)
            total += count * points * len(self.columns[k]) - self._blocks[k].numel()
            if k < len(rows):
                count = max(len(self.rows[k + 1]), min(rows[k], count * points))
        return total
