"""The scattered points at which a regression samples."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.sampling import arcsine
from ..._errors import OverBudget
from ..._source.budget import Reserve
from ..._source.samples import MOST_SAMPLES
from ..._source.source import Source
from ..gradient.counts import least_price
from ..pace import FIRST_POINTS
from ..task import Task


def design_points(task: Task, count: int, outlying: bool = False) -> Tensor:
    """Sobol points, moved halfway towards the arcsine law, since polynomials are least certain at the ends.

    `outlying` ones are moved all the way, twice, and so lie near the corners.
    """
    fractions = task.sampler.sobol(count, len(task.source.grid.shape))
    moved = arcsine(fractions)
    points = task.source.grid.measure.quantiles(arcsine(moved) if outlying else (fractions + moved) / 2)
    points = task.source.grid.measure.trimmed(points)
    return task.source.journal.replay("design", points)


def sample_evenly(source: Source, points: Tensor) -> None:
    """Evaluate points that the measure has drawn, and list them as such."""
    values = source.at(points, noted=True)
    source.samples.note_spread(points)
    source.samples.require_mostly_working(values)


class Design:
    """The hints and then one sequence of `design_points`, which a run pays for in parts."""

    def __init__(self) -> None:
        self._coming: Tensor | None = None  # in the domain's order, since a run may change its own

    def sample(self, task: Task, count: float) -> None:
        """Up to so many next points, and no more than a regression has `room` for."""
        source = task.source
        grid, samples, budget = source.grid, source.samples, source.budget
        before, count = samples.count, min(count, room(task))
        if count < 1:
            return
        if self._coming is None or not len(self._coming):
            known = 0 if task.earlier is None else samples.spread_count  # the same seed would give them again
            drawn = design_points(task, known + 2 * int(min(budget.available(), MOST_SAMPLES)))[known:]
            self._coming = grid.to_domain(torch.cat([task.hints, drawn]))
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
            taken = samples.first_unused(grid.from_domain(self._coming), int(min(rest, size)))
            self._coming = self._coming[len(taken) :]
            try:
                sample_evenly(source, taken)
            except OverBudget:
                return

    def spend(self, task: Task) -> None:
        """`sample` for the rest of the budget, and again for what a cache has saved of it."""
        samples, budget = task.source.samples, task.source.budget
        while True:
            before, available = samples.count, budget.available(Reserve())
            self.sample(task, budget.available())
            if samples.count - before <= available - budget.available(Reserve()):
                return


def room(task: Task) -> int:
    """The further points that a regression could use. The user's data get up to half of all."""
    given = 0 if task.data is None else min(len(task.data.values), MOST_SAMPLES // 2)
    return max(0, MOST_SAMPLES - given - task.source.samples.spread_count)
