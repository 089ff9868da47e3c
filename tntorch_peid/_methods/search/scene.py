"""What a probe may look at."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, leverage_scale
from ..._algebra.sampling import Sampler
from ..._source.source import Source
from ..misfits import Sampled
from ..target import SURPRISE

CONCENTRATED = 3e-3  # the median of |f| over its root mean square, below which most of the grid shows nothing


class Sets(NamedTuple):
    """Where the samples behind a train lie. Each list has an entry for each mode."""

    rows: Sequence[Tensor]  # prefixes, by falling leverage
    columns: Sequence[Tensor]  # suffixes, likewise
    counts: Sequence[int]  # the samples between them
    peak: float  # the largest magnitude among those

    @classmethod
    def of(cls, train: Canonical, blocks: Sequence[Sampled]) -> Sets:
        """From the block behind each core."""
        rows, columns = [patch.left for patch, _ in blocks], [patch.right[0] for patch, _ in blocks]
        lefts, rights = zip(*train.interfaces(rows, columns), strict=True)
        peak = max(float(values.abs().nan_to_num(0.0).max()) for _, values in blocks)
        counts = [patch.count for patch, _ in blocks]
        return cls(list(map(_by_leverage, rows, lefts)), list(map(_by_leverage, columns, rights)), counts, peak)


def _by_leverage(rows: Tensor, interface: Tensor) -> Tensor:
    return rows[leverage_scale(interface).argsort(descending=True, stable=True)]


@dataclass(frozen=True)
class Scene:
    source: Source
    sampler: Sampler
    train: Canonical
    sets: Sets
    ordinary: float  # the relative error that is no sign of a missed feature
    spread_values: Tensor  # some values at evenly spread points
    pivots: Tensor  # that were made because the train was wrong there
    has_found: bool  # whether an earlier search has
    scale: float  # the number of samples of which a probe takes its share
    lacking: int  # evenly spread points, that the run has promised and not yet taken

    @property
    def shape(self) -> list[int]:
        return self.source.grid.shape

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For a probe that needs values to choose its points: those that were taken, and the values there."""
        if not len(points := self.source.journal.replay("probe", points)):
            return points, points.new_zeros(0, dtype=torch.float64)
        return points, self.source.at(points).nan_to_num(0.0)

    @property
    def least_find(self) -> float:
        """No smaller error is a find, whatever the point's leverage."""
        return SURPRISE * self.ordinary * self.train.size / 2

    @functools.cached_property
    def is_concentrated(self) -> bool:
        return float(self.spread_values.abs().nanmedian()) <= CONCENTRATED * self.train.size

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether every spectrum ends far above the ordinary error, so that the train has dropped nothing."""
        return min(values[-1] for values in self.train.spectra) >= SURPRISE * self.ordinary
