"""What a probe may look at."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._algebra.canonical import Canonical, leverage_scale
from ..._algebra.sampling import Sampler
from ..._source.source import Source
from ..sample_log import Sampled
from ..target import SURPRISE

CONCENTRATED = 3e-3  # the median of |f| over its root mean square, below which most of the grid shows nothing


class Side(NamedTuple):
    """The rows, or the mirrored columns, of one block, and the train's orthonormal interface matrix at them."""

    rows: Tensor
    interface: Tensor

    def by_leverage(self) -> Tensor:
        return self.rows[leverage_scale(self.interface).argsort(descending=True, stable=True)]


@dataclass(frozen=True)
class Scene:
    source: Source
    sampler: Sampler
    train: Canonical
    blocks: Sequence[Sampled]  # the samples behind its cores
    ordinary: float  # the relative error that is no sign of a missed feature
    spread_values: Tensor  # some values at evenly spread points
    pivots: Tensor  # that were made because the train was wrong there
    has_found: bool  # whether an earlier search has
    lacking: int  # evenly spread points, that the run has promised and not yet taken
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]  # pays at once, and gives the points taken with their values

    @property
    def shape(self) -> list[int]:
        return self.source.shape

    @functools.cached_property
    def sides(self) -> tuple[list[Side], list[Side]]:
        """The rows and the mirrored columns of each block."""
        rows, columns = [patch.left for patch, _ in self.blocks], [patch.right[0] for patch, _ in self.blocks]
        lefts, rights = zip(*self.train.interfaces(rows, columns), strict=True)
        return list(map(Side, rows, lefts)), list(map(Side, (index.flip(1) for index in columns), rights))

    @functools.cached_property
    def rows(self) -> list[Tensor]:
        """Of each block, by falling leverage."""
        return [side.by_leverage() for side in self.sides[0]]

    @functools.cached_property
    def columns(self) -> list[Tensor]:
        return [side.by_leverage().flip(1) for side in self.sides[1]]

    @functools.cached_property
    def is_concentrated(self) -> bool:
        return float(self.spread_values.abs().nanmedian()) <= CONCENTRATED * self.train.size

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether every spectrum ends far above the ordinary error, so that the train has dropped nothing."""
        return min(values[-1] for values in self.train.spectra) >= SURPRISE * self.ordinary
