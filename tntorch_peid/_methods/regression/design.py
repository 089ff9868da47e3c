"""The scattered points at which a regression samples."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.sampling import arcsine
from ..sample_log import SampleLog
from ..task import Task
from .rows import MOST_SAMPLES

FIRST_VALUES = 32  # enough to show whether most points fail, and whether a gradient is owed


def design_points(task: Task, count: int, outlying: bool = False) -> Tensor:
    """Sobol points, moved halfway towards the arcsine law, since polynomials are least certain at the ends.

    `outlying` ones are moved all the way, twice, and so lie near the corners.
    """
    fractions = task.sampler.sobol(count, len(task.source.shape))
    moved = arcsine(fractions)
    points = task.source.measure.quantiles(arcsine(moved) if outlying else (fractions + moved) / 2)
    points = task.source.measure.trimmed(points)
    return task.source.journal.replay("design", points)


class Design:
    """The hints and then one sequence of `design_points`, which a run pays for in parts."""

    def __init__(self, task: Task, log: SampleLog, coming: Tensor | None = None) -> None:
        self._task, self._log, self._coming = task, log, coming

    def reordered(self, task: Task, log: SampleLog, columns: Sequence[int]) -> Design:
        return Design(task, log, None if self._coming is None else self._coming[:, list(columns)])

    @property
    def room(self) -> int:
        """The further points that a regression could use. The user's data get up to half of all."""
        given = 0 if self._task.data is None else min(len(self._task.data.values), MOST_SAMPLES // 2)
        return max(0, MOST_SAMPLES - given - self._log.spread_count)

    def sample(self, count: float) -> None:
        """Up to so many next points."""
        task, source = self._task, self._task.source
        budget, used, count = source.budget, source.used, min(count, self.room)
        if count < 1:
            return
        if self._coming is None:
            self._coming = torch.cat([task.hints, design_points(task, 2 * int(min(budget.available(), MOST_SAMPLES)))])
        half = math.ceil(min(budget.available() / 2, MOST_SAMPLES))  # what a gradient leaves
        first = min(count, max(source.evaluation.min_batch, min(half, FIRST_VALUES)))
        for part in (count,) if used else (first, count):
            part = min(part, half) if budget.owes_gradient else part
            taken = source.first_unused(self._coming, max(0, int(part) - (source.used - used)))
            if len(taken):
                with budget.if_affordable():
                    self._log.spread(taken)
            self._coming = self._coming[len(taken) :] if len(taken) < len(self._coming) else self._coming[-1:]
