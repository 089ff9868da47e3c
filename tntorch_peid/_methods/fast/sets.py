"""Choosing the rows of one bond after another, with the anchors and a cross's pivots among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.indices import positions
from ..._algebra.oversampling import Oversampled
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train
from ..._source.blocks import Blocks, Rows


class Side(NamedTuple):
    """The rows of a bond. For a sweep in the other direction they are its columns."""

    rows: Rows
    chosen: Oversampled
    anchors: Tensor  # (K,): which of the rows belongs to each anchor


@dataclass(frozen=True)
class Chooser:
    """For one direction. Each of the (K, groups) `anchors` gives a row to every bond."""

    blocks: Blocks
    sampler: Sampler
    anchors: Tensor
    backward: bool

    def group(self, k: int) -> int:
        """The one that comes k-th in this direction."""
        return len(self.blocks.fusion.groups) - 1 - k if self.backward else k

    def first(self) -> Side:
        first = Oversampled.first(self.blocks.source.dtype, self.anchors.device)
        return Side(self.blocks.root, first, self.anchors.new_zeros(len(self.anchors)))

    def following(self, side: Side, k: int, data: Tensor, count: int, pivots: Tensor | None = None) -> Side:
        """`count` rows after the orthonormal (r, n, r') `data` of core k. Given `pivots` take the place of LU's."""
        g = self.group(k)
        anchors = self.anchors.select(1, g).add(side.anchors, alpha=data.shape[1])
        places = None if pivots is None else self._places(side, g, pivots)
        chosen = side.chosen.following(data, count, self.sampler, anchors, places)
        rows = self.blocks.extended(side.rows, g, chosen.picks, self.backward)
        return Side(rows, chosen, torch.searchsorted(chosen.picks, anchors))

    def along(self, train: Train, counts: Sequence[int], pivots: Sequence[Tensor] | None = None) -> list[Side]:
        """The side before each core of a left-orthogonal train of the groups. All lists are in this direction's order.

        `pivots` are nested suffixes, for the backward direction.
        """
        sides = [self.first()]
        for k, count in enumerate(counts):
            sides.append(self.following(sides[-1], k, train[k].data, count, None if pivots is None else pivots[k]))
        return sides

    def _places(self, side: Side, g: int, pivots: Tensor) -> Tensor:
        """Where the suffixes `pivots` stand among the extensions of `side` by group g, if their parents are rows."""
        fusion, group = self.blocks.fusion, self.blocks.fusion.groups[g]
        own = fusion.joined(torch.nn.functional.pad(pivots, (group.start, 0)))[:, g]
        parents = positions(pivots[:, len(group) :], side.rows.indices)
        return own.add(parents, alpha=fusion.shape[g])[parents >= 0]
