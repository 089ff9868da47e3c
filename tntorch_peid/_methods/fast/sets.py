"""Choosing the rows of one bond after another: the pivots of an LU factorisation, and then draws by leverage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import leverage_scale
from ..._algebra.indices import positions
from ..._algebra.linalg import strong_rows
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train
from ..._source.blocks import Blocks, Rows


class Side(NamedTuple):
    """The rows of a bond. For a sweep in the other direction they are its columns."""

    rows: Rows
    interface: Tensor  # (count, rank): the train's orthonormal basis there
    weights: Tensor  # (count,): one over the largest leverage scale of a row and of its ancestors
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
        one = torch.ones(1, 1, dtype=self.blocks.source.dtype, device=self.anchors.device)
        return Side(self.blocks.root, one, one.real[0], self.anchors.new_zeros(len(self.anchors)))

    def following(self, side: Side, k: int, data: Tensor, count: int, pivots: Tensor | None = None) -> Side:
        """`count` rows after the orthonormal (r, n, r') `data` of core k. Given `pivots` take the place of LU's."""
        (_, size, rank), g = data.shape, self.group(k)
        candidates = ((side.interface * math.sqrt(size)) @ data.flatten(1)).view(-1, rank)
        own, parents = leverage_scale(candidates).reciprocal_().view(-1, size), side.weights.unsqueeze(1)
        # A row inherits the fit's error at its parent, which is as large as the parent's leverage. With the weight of
        # an ordinary row, it would spread that error over the whole tensor.
        weights = torch.minimum(own, parents).view(-1)
        anchors = self.anchors.select(1, g).add(side.anchors, alpha=size)
        if count >= candidates.shape[0]:
            picks = torch.arange(candidates.shape[0], device=data.device)
            return Side(self.blocks.extended(side.rows, g, picks, self.backward), candidates, weights, anchors)
        strong = strong_rows(candidates * weights.unsqueeze(1)) if pivots is None else self._places(side, g, pivots)
        # The odds of a row are its leverage over that of its parent, which was drawn by that already. The largest of
        # log(U) / odds, for uniform U, are a draw without replacement. They are all below 0.
        keys = own.div_(parents).square_().view(-1).mul_(self.sampler.fractions(weights.shape[0]).log_())
        keys.index_fill_(0, strong, 1.0).index_fill_(0, anchors, 2.0)
        picks = keys.topk(count, sorted=False).indices.sort().values
        rows = self.blocks.extended(side.rows, g, picks, self.backward)
        return Side(
            rows, candidates.index_select(0, picks), weights.index_select(0, picks), torch.searchsorted(picks, anchors)
        )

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
