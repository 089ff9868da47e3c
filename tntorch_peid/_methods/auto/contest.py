"""Keeping the best train so far, judged on fresh points."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._algebra.rounding import rounded, smallest_within
from ..._algebra.train import Train, ranks_of
from ..checks.estimate import CHECK_POINTS, Check, difference
from ..task import Outcome, Task

MARGIN = 2.0  # standard errors by which the input must be beaten
SMALLEST_CHECK = 30
ROUNDING_SHARE = 0.9  # of eps; the rest is for the check's own uncertainty


class Contest:
    """`holder` starts as the input, cut to the target's ranks if it has more."""

    def __init__(self, task: Task) -> None:
        self._task = task
        fits = all(rank <= cap for rank, cap in zip(ranks_of(task.start), task.target.ranks, strict=True))
        self.holder = self._first = task.start if fits else rounded(task.start, task.target.ranks)
        self.error = self._before = math.nan
        budget = task.source.remaining
        self.check_size = int(min(CHECK_POINTS, max(SMALLEST_CHECK, budget / 20)))

    def check(self, guides: Sequence[Train], count: int | None = None) -> Check:
        """Fresh points, paid from the source's reserve."""
        source = self._task.source
        reserved, source.reserved = source.reserved, 0
        try:
            return Check(source, self._task.sampler, guides, count or self.check_size)
        finally:
            source.reserved = reserved

    def challenge(self, train: Train, guide: Train) -> Check:
        """Let `train` replace the holder if it is better. `guide` is large where the train may be wrong."""
        check = self.check([guide, difference(train, self.holder)])
        self.judge(train, check)
        return check

    def judge(self, train: Train, check: Check) -> None:
        if math.isnan(self._before):
            self._before = check.errors(self._task.start, train)[0]
        errors = check.errors(train, self.holder)
        wins = check.advantage(train, self.holder) > (MARGIN if self.holder is self._first else 0)
        self.holder, self.error = (train, errors[0]) if wins else (self.holder, errors[1])
        self._task.source.progress.show_error(self.error)

    def outcome(self, reason: str, exact: Check | None = None) -> Outcome:
        """The holder, at the smallest ranks that meet eps. `exact` is a check of the whole grid, if there is one.

        With eps, `reason` stands only where neither the error nor the ranks explain the stop.
        """
        source, target = self._task.source, self._task.target
        source.reserved = 0
        affordable = int(min(self.check_size, source.remaining))
        if math.isnan(self.error):
            if affordable > 0:
                self.judge(self.holder, self.check([self.holder], affordable))
            return Outcome(self.holder, self.error, self._before, reason)
        if target.eps is not None and (reason != "max_evals" or self.error <= target.eps):
            reason = target.verdict(self.error, ranks_of(self.holder), source.shape, reason)
        if target.eps is not None and self.error < target.eps and (exact or affordable > 0):
            slack = ROUNDING_SHARE * target.eps * math.sqrt(1 - (self.error / target.eps) ** 2)
            smaller = smallest_within(self.holder, target.ranks, slack)
            if ranks_of(smaller) != ranks_of(self.holder):
                check = exact or self.check([difference(smaller, self.holder)], affordable)
                self.holder, self.error = smaller, check.errors(smaller)[0]
        before = self.error if self.holder is self._task.start else self._before
        return Outcome(self.holder, self.error, before, reason)
