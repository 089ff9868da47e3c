"""What a probe may look at."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, leverage_scale
from ..._algebra.linalg import squared_lengths, widened
from ..._algebra.sampling import Sampler
from ..._algebra.train import shape_of
from ..._source.domain import TrainsDomain
from ..._source.patch import Selection
from ..._source.source import Source
from ..misfits import Sampled
from ..pace import CHECK_SHARE, LEAST_CHECK
from ..target import SURPRISE
from ..task import Task

CONCENTRATED = 3e-3  # the median of |f| over its root mean square, below which most of the grid shows nothing
WIDE_SPREAD = 1536  # evenly spread points; they miss a feature in 0.3% of the grid once in 100 runs
FURTHER = 1 / 3  # of the other samples
LAGGING_DIGITS = 1 / 3  # the share of the ordinary error's digits that a smooth function's worst entries may lack
MOST_INDICES = 2**24  # points times modes of one probe, which bounds its memory
LONE = 0.9  # of a direction of its block, that one fibre holds by itself


class Sets(NamedTuple):
    """Where the samples behind a train lie. Each list has an entry for each mode."""

    rows: Sequence[Tensor]  # prefixes, by falling leverage
    columns: Sequence[Tensor]  # suffixes, likewise
    counts: Sequence[int]  # the samples between them
    peak: float  # the largest magnitude among those
    lone: Sequence[Tensor] = ()  # see `_lone_fibres`

    @classmethod
    def of(cls, train: Canonical, blocks: Sequence[Sampled]) -> Sets:
        """From the block behind each core."""
        rows, columns = [patch.left for patch, _ in blocks], [patch.right[0] for patch, _ in blocks]
        lefts, rights = zip(*train.interfaces(rows, columns), strict=True)
        peak = max(float(values.abs().nan_to_num(0.0).max()) for _, values in blocks)
        counts = [patch.count for patch, _ in blocks]
        lone = list(map(_lone_fibres, blocks, shape_of(train.left), lefts, rights))
        return cls(list(map(_by_leverage, rows, lefts)), list(map(_by_leverage, columns, rights)), counts, peak, lone)


def _lone_fibres(block: Sampled, size: int, left: Tensor, right: Tensor) -> Tensor:
    """A point on each fibre that is unlike all others of its block, if that has only some of the mode's `size` indices.

    Such a fibre has a leverage near 1 in the block, so that the others say nothing of how well it is interpolated.
    """
    patch, values = block
    if values.shape[1] == size:
        return Selection(patch, patch.left.new_zeros(0)).indices()
    weighted = values.nan_to_num(0.0) / (leverage_scale(left)[:, None, None] * leverage_scale(right))
    leverage = squared_lengths(torch.linalg.qr(weighted.mT.flatten(0, 1)).Q).view(len(left), -1)
    row, column = (leverage > LONE).nonzero().T
    return Selection(patch, row * values[0].numel() + column).indices()


def _by_leverage(rows: Tensor, interface: Tensor) -> Tensor:
    return rows[leverage_scale(interface).argsort(descending=True, stable=True)]


@dataclass(frozen=True)
class Scene:
    task: Task
    train: Canonical
    sets: Sets
    ordinary: float  # the relative error that is no sign of a missed feature
    spread_values: Tensor  # some values at evenly spread points
    pivots: Tensor  # that were made because the train was wrong there
    is_wary: bool  # whether there has been a miss, or the method always looks as if there had
    worst_miss: float  # in ordinary errors
    scale: float  # the number of samples of which a probe takes its share

    @property
    def source(self) -> Source:
        return self.task.source

    @property
    def sampler(self) -> Sampler:
        return self.task.sampler

    @property
    def shape(self) -> list[int]:
        return self.source.grid.shape

    @functools.cached_property
    def inputs(self) -> list[list[Tensor]]:
        """The plain cores of each of `tensors=`. They are constant along the outputs, if those are a mode."""
        grid = self.source.grid
        if not isinstance(grid.domain, TrainsDomain):
            return []
        trains = [[widened(core.detach()) for core in cores] for cores in grid.domain.trains]
        return [[*cores, *(cores[0].new_ones(1, n, 1) for n in grid.shape[len(cores) :])] for cores in trains]

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For a probe that needs values to choose its points: those that were taken, and the values there."""
        if not len(points := self.source.journal.replay("probe", points)):
            return points, points.new_zeros(0, dtype=torch.float64)
        return points, self.source.at(points).nan_to_num(0.0)

    @property
    def has_missed(self) -> bool:
        return self.is_wary and len(self.pivots) > 0

    @property
    def has_feature(self) -> bool:
        """Whether a miss has shown more than the tail of ordinary errors, or the bulk of a smooth peak.

        A smooth function's corners converge at a lower rate than its norm, so that tail grows with the digits.
        """
        is_large = self.worst_miss > SURPRISE**2 and self.worst_miss * self.ordinary**LAGGING_DIGITS > 1
        return self.has_missed if self.is_exact else is_large and not self.is_concentrated

    @property
    def brief(self) -> int:
        """The points of a short probe."""
        return max(LEAST_CHECK // 2, int(CHECK_SHARE * self.scale))

    @property
    def further(self) -> int:
        """The points of a long probe. How long the finds took tells how long to look for one more (Good and Turing)."""
        samples = self.source.samples
        count = min(int(FURTHER * (samples.count - samples.spread_count)), MOST_INDICES // len(self.shape))
        return count if self.has_feature else 0

    @property
    def lacking(self) -> int:
        """The evenly spread points that the run has promised, and not yet taken."""
        return (
            max(self.task.least_spread, WIDE_SPREAD * self.has_feature, self.further) - self.source.samples.spread_count
        )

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
