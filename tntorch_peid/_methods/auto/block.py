"""The samples behind one core, and the few single entries that test its mode's basis."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.linalg import norm
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core
from ..._source.patch import Patch
from ..._source.source import Source
from ..sample_log import SampleLog
from .gaps import completed
from .modes import Mode
from .rows import Rows

MODE_SHARE = 0.5  # of a bond's tolerance, so that the modes add little to the error
DILUTION = 16  # tests; one miss among more than these still counts, since it can be a narrow feature's
NOISE = 2  # roundoffs; interpolation amplifies the values' rounding errors to about this much


class Block:
    """X[rows, mode.points, columns] for core k, in the tensor's own direction. It only grows."""

    def __init__(self, k: int, mode: Mode, known: Tensor) -> None:
        """`known` are fibres of the input, strongest first, which cost nothing."""
        self.k, self.mode, self._known = k, mode, known
        self.values = known.new_zeros(0, 0, 0)
        self._tests = mode.points.new_zeros(0, 3)  # row, index, column
        self._truth = known.new_zeros(0)
        self._passed = math.inf  # the tolerance at which the tests passed, since the last one came

    @property
    def exhausted(self) -> bool:
        """Whether the basis is as large as the block has fibres, so that more of those may show more directions."""
        return self.mode.basis is not None and len(self.mode.points) >= self.values.shape[0] * self.values.shape[2]

    def owed(self, rows: int, columns: int) -> int:
        """At most what `sample` pays."""
        missing = rows * len(self.mode.points) * columns - self.values.numel()
        return missing + self.mode.tests * (missing > 0 and self.mode.basis is not None)

    def recall(self, tolerance: float, price: int, log: SampleLog, gaps: Tensor | None = None) -> None:
        """Take in the input's directions that matter at this `tolerance`, unless a fibre is cheaper than a vain point.

        A point costs `price`. The cheaper it is beside a fibre, the weaker the directions that are worth a try.
        """
        if self.mode.size < price and len(self.mode.points):
            return
        least = max(MODE_SHARE * tolerance * min(1.0, price / self.mode.size), log.source.floor)
        strong = int((norm(self._known, 0) > least).sum()) if self._known.shape[1] else 0
        strong = max(strong, not len(self.mode.points))
        if strong:
            self.mode = self.mode.extended(
                self._known[:, :strong], 0.0 if not len(self.mode.points) else least, log.source.journal, gaps
            )
            self._known = self._known[:, strong:]

    def watch(self, place: Tensor, value: Tensor) -> None:
        """Make a test of a known entry at the (1, 3) row, index and column."""
        self._tests, self._truth = torch.cat([self._tests, place]), torch.cat([self._truth, value])
        self._passed = math.inf

    def sample(self, rows: Rows, columns: Rows, log: SampleLog, sampler: Sampler) -> None:
        """Evaluate what the sets have gained, and some new tests, in one request."""
        old, points = self.values, self.mode.points
        (a, s, c), shape = old.shape, (len(rows), len(points), len(columns))
        if old.shape == shape:
            return
        parts = [(slice(a, None), slice(None), slice(None))] if a < shape[0] else []
        parts += [(slice(a), slice(s, None), slice(None))] if a and s < shape[1] else []
        parts += [(slice(a), slice(s), slice(c, None))] if a and c < shape[2] else []
        patches = [Patch.block(rows.index[i], points[j], columns.index[m]) for i, j, m in parts]
        if self.mode.basis is not None:
            # All but one lie in the new rows and columns, if there are any.
            skipped = points.new_tensor([a % shape[0], 0, c % shape[2]])
            places = sampler.uniform(shape, self.mode.tests)
            places[1:] = places[1:] % (points.new_tensor(shape) - skipped) + skipped
            places[:, 1] = self.mode.draw(self.mode.tests, sampler)
            places = log.source.journal.replay(f"tests {shape}", places)
            tests = _points(places, rows, columns)
            patches.append(Patch.points(tests))
        sampled = log.source.sample_with_gaps(patches)
        if len(patches) > len(parts):
            log.note(tests, sampled[-1].flatten())
            self.watch(places, sampled[-1].flatten())
        new = old.new_empty(shape)
        new[:a, :s, :c] = old
        for part, values in zip(parts, sampled, strict=False):
            new[part] = values
        self.values = new  # last, so that Ctrl-C leaves a block from which a later call can go on

    def gaps(self, backward: bool) -> Tensor:
        """Which entries have failed, with the rows of a sweep first."""
        return self.values.isnan().permute(2, 1, 0) if backward else self.values.isnan()

    def fit(self, rows: Rows, columns: Rows, source: Source, interface: Tensor, backward: bool) -> Core:
        """The samples over their rows' and columns' leverage scales, in the mode's basis.

        The sweep's weighted `interface` fills the gaps. A column that it cannot fill is zero, if enough others remain.
        """
        scales = rows.leverage_scale[:, None, None] * columns.leverage_scale
        if not source.failures or not (gaps := self.gaps(backward)).any():
            return self.mode.fit(self.values / scales)
        values = source.filled(self.values, Patch.block(rows.index, self.mode.points, columns.index)) / scales
        values, doubtful = completed(values.permute(2, 1, 0) if backward else values, gaps, interface)
        if 2 * int(doubtful.sum()) <= len(doubtful):
            values[:, :, doubtful] = 0
        return self.mode.fit(values.permute(2, 1, 0) if backward else values)

    def widen(self, core: Core, rows: Rows, columns: Rows, tolerance: float, log: SampleLog) -> bool:
        """If `core` misses its tests by more than `tolerance`, add the fibre of the worst. Whether that helped."""
        source, basis = log.source, self.mode.basis
        if basis is None or not len(self._tests) or tolerance >= self._passed:
            return False
        a, i, c = self._tests.unbind(1)
        scale, at_tests = rows.leverage_scale[a] * columns.leverage_scale[c], basis[i]
        misses = ((core.data[a, :, c] * at_tests).sum(1) - self._truth / scale).abs() / self.mode.scale[i]
        if source.failures:  # a test tells nothing if it has failed, or if its row or column has gaps
            gaps = self.values.isnan()
            misses = misses.nan_to_num_(0.0) * (~gaps.any(1) & (core.data != 0).any(1))[a, c]
        typical = float(norm(core.data)) / math.sqrt(len(rows) * len(columns))
        allowed = (
            max(MODE_SHARE * tolerance, NOISE * max(source.floor, NOISE * source.noise, source.fibre_error(self.k)))
            * typical
        )
        miss, worst = float(norm(misses)) / math.sqrt(min(len(misses), DILUTION)), self._tests[:0, 0]
        if miss > allowed:
            worst = misses.argmax()[None]
        worst = source.journal.replay(f"fibres {len(misses)}", worst)
        if not len(worst):
            self._passed = tolerance
            return False
        anchors = _points(self._tests[worst], rows, columns)
        fibres = log.fibres(self.k, anchors).T / scale[worst]
        before, self.mode = (
            self.mode,
            self.mode.extended(
                fibres, allowed * math.sqrt(self.mode.size) / 2, source.journal, source.gaps(self.k, anchors)
            ),
        )
        kept = torch.ones_like(misses, dtype=torch.bool).index_fill_(0, worst, False)
        self._tests, self._truth = self._tests[kept], self._truth[kept]
        return self.mode is not before


def _points(places: Tensor, rows: Rows, columns: Rows) -> Tensor:
    a, i, c = places.unbind(1)
    return torch.cat([rows.index.index_select(0, a), i[:, None], columns.index.index_select(0, c)], 1)
