"""Drawing the checks of a run, and estimating an unrounded train's error with its standard error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..._algebra.canonical import Canonical
from ..check import CHECK_SHARE, LEAST_CHECK, MARGIN, Check, Proposal
from ..sample_log import SampleLog
from ..task import Task

FIRST_POINTS = 32  # enough to show the values' kind and to pick a start
BUDGET_CHECKS = 40  # a check takes at most one part in so many of a budget, since a run makes several
MOST_CHECK = 8  # times as many points, where the verdict is in doubt


class Estimate(NamedTuple):
    error: float
    bound: float  # MARGIN standard errors higher


class Validation:
    """Holds the latest `check`, and the points of all earlier ones."""

    def __init__(self, task: Task, log: SampleLog) -> None:
        self._task, self._log, self._source = task, log, task.source
        self.check = Check(task.source, task.sampler)
        self._pooled = Check(task.source, task.sampler)

    @property
    def size(self) -> int:
        """The points of the next check."""
        budget = self._source.budget
        full = min(self._source.evaluation.min_batch, 2 * LEAST_CHECK)
        wanted = max(LEAST_CHECK, full, self._task.least_check, int(CHECK_SHARE * self._source.used))
        return min(wanted, max(FIRST_POINTS, (budget.limit or 0) // BUDGET_CHECKS)) if budget.binds else wanted

    def start(self) -> None:
        """The first check: the evenly spread points that are paid for, or else a few new ones."""
        source, paid = self._source, self._log.paid.spread
        if self._task.state is None and 2 * self._log.spread_count > FIRST_POINTS:
            self.check.take(torch.cat(paid))
            return
        wanted = min(source.evaluation.min_batch, 2 * LEAST_CHECK, source.budget.available() // 4)
        if count := int(min(max(FIRST_POINTS, wanted), source.budget.available())):
            self._extend(self.check, count)

    def estimate(
        self, train: Canonical, proposals: Sequence[Proposal], tolerance: float, count: int | None = None
    ) -> Estimate:
        """On fresh points, which are doubled while they leave open whether the error is below `tolerance`.

        A given `count` is the evaluations to spend, so points that are paid for already come on top.
        """
        check = Check(self._source, self._task.sampler, proposals)
        self._extend(check, count or self.size, unused=count is not None)
        self.check, most = check, MOST_CHECK * len(check.points)
        while True:
            error = check.errors(train.right, size=train.size)[0]
            bound = error * (1 + MARGIN * check.standard_error(train.right))
            more = min(len(check.points), most - len(check.points), self._source.budget.available())
            if not error <= tolerance < bound or more < 1:
                break
            self._extend(check, int(more))
        self._pooled = self._pooled.joined(check)
        # Of many checks, one misses a sparse error by luck. The earlier points can refute that, but prove nothing.
        if bound <= tolerance and len(self._pooled.points) > len(check.points):
            pooled = self._pooled.errors(train.right, size=train.size)[0]
            if pooled > tolerance:
                self.check, error, bound = self._pooled, pooled, pooled
        return Estimate(error, bound)

    def _extend(self, check: Check, count: int, unused: bool = False) -> None:
        held, spread = len(check.points), len(check.spread_points)
        check.extend(count, unused=unused)
        self._log.note(check.points[held:], check.values[held:])
        self._log.paid.spread.append(check.spread_points[spread:])
