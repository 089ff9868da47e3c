"""The scattered points at which a regression samples."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.indices import positions
from ..._algebra.spacing import continued, design_fractions
from ..._errors import OverBudget
from ..._source.samples import MOST_SAMPLES
from ..._source.source import Source
from ..gradient.counts import least_price
from ..pace import FIRST_POINTS
from ..task import Task
from .rows import cached_points


def design_points(task: Task, count: int, outlying: bool = False) -> Tensor:
    """The nodes at so many `design_fractions`."""
    return task.source.journal.replay("design", _drawn(task, count, outlying))


def next_points(task: Task) -> Tensor:
    """The hints, and then more of one sequence than the budget pays for, away from the user's data."""
    source, runs = task.source, task.runs
    grid, count = source.grid, int(min(source.budget.available(), MOST_SAMPLES))
    # The same seed gives the points of an earlier call again.
    skipped = 0 if task.earlier is None else source.samples.spread_count
    taken = task.hints[:0, : len(grid.sizes)] if runs is None else grid.from_domain(runs.points)
    wanted = min(source.journal.cached_before, MOST_SAMPLES) + 2 * count
    points = _drawn(task, skipped + len(taken) + wanted)[skipped:]
    probabilities, modes = grid.measure.probabilities, len(grid.sizes)
    points = torch.cat([task.hints, points[continued(probabilities(points[:, :modes]), probabilities(taken), count)]])
    return source.journal.replay("design", points[positions(points[:, :modes], taken) < 0][: len(task.hints) + wanted])


def _drawn(task: Task, count: int, outlying: bool = False) -> Tensor:
    measure = task.source.grid.measure
    return measure.trimmed(measure.quantiles(design_fractions(task.sampler, count, len(measure.shape), outlying)))


def sample_evenly(source: Source, points: Tensor) -> None:
    """Evaluate points that the measure has drawn, and list them as such."""
    values = source.at(points, noted=True)
    source.samples.note_spread(points)
    source.samples.require_mostly_working(values)


class Design:
    """The `next_points`, which a run pays for in parts."""

    def __init__(self) -> None:
        self._coming: Tensor | None = None  # in the domain's order, since a run may change its own
        self._cached: Tensor | None = None  # likewise: the scattered points that a cache has of earlier calls

    def sample(self, task: Task, count: float) -> None:
        """Up to so many next points, and no more than a regression has `room` for."""
        source = task.source
        grid, samples, budget = source.grid, source.samples, source.budget
        before, count = samples.count, min(count, self.room(task))
        if count < 1:
            return
        self._coming = self._next(task)
        half = math.ceil(min(budget.available() / 2, MOST_SAMPLES))  # what a gradient leaves
        while len(self._coming):
            asked = samples.count - before
            rest = min(count - asked, half - asked, budget.available()) if budget.owes_gradient else count - asked
            if rest < 1:
                return
            # Only values can show that a gradient is owed, so the first ones must leave room for it.
            # Later requests double the samples, so that an interruption loses no more than half.
            first = min(half, FIRST_POINTS, budget.available() - least_price(task))
            size = task.pace.filled(max(FIRST_POINTS - samples.count, samples.count) if samples.count else first)
            size = size if samples.count else _all_or_half(size, rest, half)
            taken = samples.first_unused(grid.from_domain(self._coming), int(min(rest, size)))
            self._coming = self._coming[len(taken) :]
            try:
                sample_evenly(source, taken)
            except OverBudget:
                return

    def spend(self, task: Task) -> None:
        """`sample` for the rest of the budget. It passes by the points of a cache, which the regression has anyway."""
        if min(task.source.budget.available(), self.room(task)) >= 1:
            self._coming = task.source.grid.to_domain(self._new(task))
            self.sample(task, task.source.budget.available())

    def first_new(self, task: Task, count: float) -> Tensor:
        """The points that `spend` would begin with, up to so many, for a caller that evaluates them itself."""
        available = task.source.budget.available()
        count = int(min(_all_or_half(count, available, available / 2), available, self.room(task)))
        return task.source.samples.first_unused(self._new(task), count) if count > 0 else task.hints[:0]

    def count(self, task: Task) -> int:
        """The scattered points that a regression has. The user's data get up to half of its room."""
        source = task.source
        if self._cached is None:
            self._cached = source.grid.to_domain(cached_points(task, source.cached(source.journal.cached_before))[0])
        cached = int(source.samples.is_unasked(source.grid.from_domain(self._cached)).sum())
        given = 0 if task.data is None else min(len(task.data.values), MOST_SAMPLES // 2)
        return given + cached + source.samples.spread_count

    def room(self, task: Task) -> int:
        """The further points that it could use."""
        return max(0, MOST_SAMPLES - self.count(task))

    def _new(self, task: Task) -> Tensor:
        coming = task.source.grid.from_domain(self._next(task))
        return task.source.journal.replay("new", coming[task.source.samples.is_lacking(coming)])

    def _next(self, task: Task) -> Tensor:
        if self._coming is None or not len(self._coming):
            self._coming = task.source.grid.to_domain(next_points(task))
        return self._coming


def _all_or_half(size: float, wanted: float, half: float) -> float:
    """Of a first request. It leaves `half` of the budget for a gradient, unless that would cost one more request."""
    return size if size >= wanted else min(size, half)
