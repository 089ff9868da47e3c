"""The samples behind one core, and the few single entries that test its mode's basis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import norm
from ..._algebra.train import Core
from ..._source.patch import Patch
from ..._source.source import Fibres, Source
from ..task import Task
from .gaps import completed, mostly_working, spare_rows
from .modes import Mode
from .rows import Rows

MODE_SHARE = 0.5  # of a bond's tolerance, so that the modes add little to the error
DILUTION = 16  # tests, over which a miss is averaged at most; among more, a narrow feature's would vanish
AMPLIFIED = 2  # interpolation amplifies the values' errors by about this factor


class Order(NamedTuple):
    """The points that bring a block to `shape`. The last patch holds the `tests`, if there are any."""

    shape: tuple[int, int, int]
    parts: list[tuple[slice, slice, slice]]
    patches: list[Patch]
    tests: Tensor | None


class Failed(NamedTuple):
    """The worst tests of a basis."""

    tests: Tensor
    anchors: Tensor  # their points
    scale: Tensor  # of their rows and columns
    allowed: float  # the miss that would have passed


class Block:
    """X[rows, mode.points, columns] for core k, in the tensor's own direction. It only grows."""

    def __init__(self, k: int, mode: Mode, known: Tensor, fibre_error: float = 0.0) -> None:
        """`known` are fibres that cost nothing, strongest first. `fibre_error` is as in `Fibres`."""
        self.k, self.mode, self._known, self._fibre_error = k, mode, known, fibre_error
        self.values = known.new_zeros(0, 0, 0)
        self._tests = mode.points.new_zeros(0, 3)  # row, index, column
        self._truth = known.new_zeros(0)
        self._passed = math.inf  # the tolerance at which the tests passed, since the last one came
        self._may_have_gaps = False  # whether any point had failed when the last values came

    @property
    def exhausted(self) -> bool:
        """Whether the basis is as large as the block has fibres, so that more of those may show more directions."""
        return self.mode.basis is not None and len(self.mode.points) >= self.values.shape[0] * self.values.shape[2]

    def owed(self, rows: int, columns: int) -> int:
        """At most what `sample` pays."""
        missing = rows * len(self.mode.points) * columns - self.values.numel()
        return missing + self.mode.tests * (missing > 0 and self.mode.basis is not None)

    def recall(self, tolerance: float, price: int, source: Source, gaps: Tensor | None = None) -> None:
        """Take in the input's directions that matter at this `tolerance`, unless a point costs more than a fibre.

        A point costs `price`. The cheaper it is beside a fibre, the weaker the directions that are worth a try.
        """
        if self.mode.size < price and len(self.mode.points):
            return
        least = max(MODE_SHARE * tolerance * min(1.0, price / self.mode.size), source.precision.floor)
        strong = int((norm(self._known, 0) > least).sum()) if self._known.shape[1] else 0
        strong = max(strong, not len(self.mode.points))
        if strong:
            self.mode = self.mode.extended(
                self._known[:, :strong], 0.0 if not len(self.mode.points) else least, source.journal, gaps
            )
            self._known = self._known[:, strong:]

    def watch(self, place: Tensor, value: Tensor) -> None:
        """Make a test of a known entry at the (1, 3) row, index and column."""
        if self.mode.basis is None:
            return
        self._tests, self._truth = torch.cat([self._tests, place]), torch.cat([self._truth, value])
        self._passed = math.inf

    def order(self, rows: Rows, columns: Rows, task: Task) -> Order:
        """What the sets have gained, and some new tests."""
        source, sampler, points = task.source, task.sampler, self.mode.points
        (a, s, c), shape = self.values.shape, (len(rows), len(points), len(columns))
        parts = [(slice(a, None), slice(None), slice(None))] if a < shape[0] else []
        parts += [(slice(a), slice(s, None), slice(None))] if a and s < shape[1] else []
        parts += [(slice(a), slice(s), slice(c, None))] if a and c < shape[2] else []
        patches = [Patch.block(rows.index[i], points[j], columns.index[m]) for i, j, m in parts]
        if not parts or self.mode.basis is None:
            return Order(shape, parts, patches, None)
        # All but one lie in the new rows and columns, if there are any.
        count = max(self.mode.tests, min(task.pace.share(4 * len(source.grid.shape)), DILUTION))
        skipped, places = points.new_tensor([a % shape[0], 0, c % shape[2]]), sampler.uniform(shape, count)
        places[1:] = places[1:] % (points.new_tensor(shape) - skipped) + skipped
        places[:, 1] = self.mode.draw(count, sampler)
        places = source.journal.replay(f"tests {shape}", places)
        return Order(shape, parts, [*patches, Patch.points(_points(places, rows, columns))], places)

    def receive(self, order: Order, sampled: Sequence[Tensor], source: Source) -> None:
        if order.tests is not None:
            source.samples.note(order.patches[-1].indices(), sampled[-1].flatten())
            self.watch(order.tests, sampled[-1].flatten())
        self._may_have_gaps = source.samples.has_failures
        (a, s, c), new = self.values.shape, self.values.new_empty(order.shape)
        new[:a, :s, :c] = self.values
        for part, values in zip(order.parts, sampled, strict=False):
            new[part] = values
        self.values = new  # last, so that Ctrl-C leaves a block from which a later call can go on

    def spare_rows(self, backward: bool) -> int:
        """That a sweep needs before this block, to make up for its failed entries."""
        return spare_rows(self._gaps(backward)) if self._may_have_gaps else 0

    def working(self, rows: Tensor, backward: bool) -> Tensor:
        """The (a, s) mask `rows`, without those of its own that have failed too often to become pivots."""
        if not self._may_have_gaps or (gaps := self._gaps(backward)).shape[:2] != rows.shape:
            return rows
        return rows & mostly_working(gaps)

    def _gaps(self, backward: bool) -> Tensor:
        """Which entries have failed, with the rows of a sweep first."""
        return self.values.isnan().permute(2, 1, 0) if backward else self.values.isnan()

    def fit(
        self, rows: Rows, columns: Rows, task: Task, interface: Tensor | None = None, backward: bool = False
    ) -> Core:
        """The samples over their rows' and columns' leverage scales, in the mode's basis.

        The sweep's damped `interface` fills the gaps. A column that it cannot fill is zero, if enough others remain.
        """
        scales = rows.leverage_scale[:, None, None] * columns.leverage_scale
        if not self._may_have_gaps or not (gaps := self._gaps(backward)).any():
            return self.mode.fit(self.values / scales)
        values = task.filled(self.values, Patch.block(rows.index, self.mode.points, columns.index)) / scales
        if interface is None:
            return self.mode.fit(values)
        values, doubtful = completed(values.permute(2, 1, 0) if backward else values, gaps, interface)
        # At given ranks the scattered fit follows, which finds a lost direction more easily than it removes a guess.
        if int(doubtful.sum()) <= len(doubtful) * (1 / 2 if task.target.promises_eps else 3 / 4):
            values[:, :, doubtful] = 0
        return self.mode.fit(values.permute(2, 1, 0) if backward else values)

    def needs_test(self, tolerance: float) -> bool:
        return self.mode.basis is not None and len(self._tests) > 0 and tolerance < self._passed

    def test(self, core: Core, rows: Rows, columns: Rows, tolerance: float, most: int, source: Source) -> Failed | None:
        """If `core` misses its tests by more than `tolerance`: the worst, one for each digit missed, up to `most`."""
        basis = self.mode.basis
        assert basis is not None
        a, i, c = self._tests.unbind(1)
        scale, at_tests = rows.leverage_scale[a] * columns.leverage_scale[c], basis.index_select(0, i)
        fibres = core.data.mT.flatten(0, 1).index_select(0, a * core.rank + c)
        misses = (fibres.mul_(at_tests).sum(1) - self._truth / scale).abs() / self.mode.scale[i]
        if self._may_have_gaps:  # a test tells nothing if it has failed, or if its fibre has gaps or was dropped
            dropped = (core.data == 0).all(1) & (self.values != 0).any(1)
            misses = misses.nan_to_num_(0.0) * ~(self.values.isnan().any(1) | dropped)[a, c]
        typical = float(norm(core.data)) / math.sqrt(len(rows) * len(columns))
        allowed = (
            max(
                MODE_SHARE * tolerance,
                AMPLIFIED * max(source.precision.floor, AMPLIFIED * source.precision.noise, self._fibre_error),
            )
            * typical
        )
        miss, worst = float(norm(misses)) / math.sqrt(min(len(misses), DILUTION)), self._tests[:0, 0]
        if miss > allowed:
            count = 1 + int(math.log10(miss / allowed)) if allowed else most
            worst = misses.topk(min(count, most, len(misses))).indices
        worst = source.journal.replay(f"fibres {len(misses)}", worst)
        if not len(worst):
            self._passed = tolerance
            return None
        return Failed(worst, _points(self._tests[worst], rows, columns), scale[worst], allowed)

    def widen(self, failed: Failed, fibres: Fibres, source: Source) -> bool:
        """Take the `fibres` through the tests that have `failed` into the basis. Whether that has grown."""
        before, least = self.mode, failed.allowed * math.sqrt(self.mode.size) / 2
        self.mode = before.extended(fibres.values.T / failed.scale, least, source.journal, fibres.gaps)
        self._fibre_error = fibres.error
        kept = torch.ones_like(self._truth, dtype=torch.bool).index_fill_(0, failed.tests, False)
        self._tests, self._truth = self._tests[kept], self._truth[kept]
        return self.mode is not before


def _points(places: Tensor, rows: Rows, columns: Rows) -> Tensor:
    a, i, c = places.unbind(1)
    return torch.cat([rows.index.index_select(0, a), i[:, None], columns.index.index_select(0, c)], 1)
