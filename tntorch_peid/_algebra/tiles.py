"""Points that are grouped by their index in one mode, so that products with a core's slices are batched."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

RADIX_SORT = 2**15  # integers, from which on torch sorts them by radix; that is up to seven times as fast


class Tiles(NamedTuple):
    """The points of each index fill some tiles of equal height. Point 0 pads the last tile of each index."""

    indices: Tensor  # (tiles,)
    points: Tensor  # (tiles * height,): the point at each place
    places: Tensor  # (P,): the place of each point
    present: Tensor  # (distinct indices,), in rising order
    counts: Tensor  # (distinct indices,): the tiles of each

    @classmethod
    def of(cls, index: Tensor, most_height: int) -> Tiles:
        """Return the tiles of points that have the (P,) `index`. They are low enough to add little padding."""
        padding = RADIX_SORT - len(index) if RADIX_SORT // 4 < len(index) < RADIX_SORT else 0
        padded = torch.cat([index, index.new_full((padding,), torch.iinfo(index.dtype).max)])
        ordered, order = (part[: len(index)] for part in padded.sort(stable=True))
        present, counts = ordered.unique_consecutive(return_counts=True)
        height = max(1, min(most_height, len(index) // len(present) // 4))
        tiles = (counts + height - 1) // height
        gaps = tiles * height - counts
        places = torch.arange(len(index), device=index.device) + (gaps.cumsum(0) - gaps).repeat_interleave(counts)
        present = present.long()
        indices = present.repeat_interleave(tiles)
        points = order.new_zeros(len(indices) * height).scatter_(0, places, order)
        return cls(indices, points, torch.empty_like(places).scatter_(0, order, places), present, tiles)

    def add_to(self, totals: Tensor, terms: Tensor) -> None:
        """Add the term of each tile to the total of its index. On a GPU, `index_add_` alone would add in any order."""
        real = torch.view_as_real(terms) if terms.is_complex() else terms
        sums = torch.segment_reduce(real, "sum", lengths=self.counts, unsafe=True)
        totals.index_add_(0, self.present, torch.view_as_complex(sums) if terms.is_complex() else sums)
