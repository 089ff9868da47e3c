"""The best result of a run, among its cross, the regression, and what it had before a new start."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._algebra.train import Train, entries
from ..check import Check, least_error
from ..regression.method import regression
from ..task import Outcome, Task


class Best:
    """Nothing here takes a sample or a random draw. The `rival` is an outcome from before this run, if there is one."""

    def __init__(self, rival: Outcome | None = None) -> None:
        self._rival = rival
        self._regression: Outcome | None = None  # the last one that `so_far` has given, while it leads
        self._has_fitted = False

    def keep(self, task: Task, outcome: Outcome) -> None:
        """Before a new start, which may take long to do as well."""
        self._rival = self.or_rival(task, outcome)

    def or_rival(self, task: Task, outcome: Outcome) -> Outcome:
        return closer(task, outcome, self._rival)

    def final(self, task: Task, cross: Outcome) -> Outcome:
        """For a `cross` that has not met its target."""
        return self.or_rival(task, regression(task, cross, assessed(task, cross)))

    def so_far(self, task: Task, cross: Outcome, refits: bool = True) -> Outcome:
        """`final`, and no worse than it has been. Unless it `refits`, only the first regression is made."""
        is_first = not self._has_fitted and task.source.samples.spread_count > 0
        self._has_fitted |= is_first
        best = self.final(task, cross) if refits or is_first else self.or_rival(task, cross)
        best = closer(task, best, self._regression)
        self._regression = None if best.regression is None else best
        return best

    def preview(self, task: Task, cross: Outcome) -> Outcome:
        """A regression takes seconds. So it is made again only while it leads, and where it may be the result."""
        may_win = task.data is not None or task.pace.sees_the_budget(task.source)
        return self.so_far(task, cross, refits=may_win and (self._regression is not None or not self._has_fitted))


def closer(task: Task, outcome: Outcome, rival: Outcome | None) -> Outcome:
    """The `outcome`, or the train of an earlier `rival` in its place if the samples show that to be closer."""
    if rival is None or not (error := assessed(task, rival)) < assessed(task, outcome):
        return outcome
    return replace(rival, error=error, stop_reason=outcome.stop_reason, history=outcome.history)


def assessed(task: Task, outcome: Outcome) -> float:
    """Its own estimate of its error may rest on few points, or on old ones. So all that are known count too."""
    if math.isnan(outcome.error) or not all(core.data.any() for core in outcome.train):
        return math.inf
    task, train = task.on(outcome.grid), outcome.train
    points, values = task.source.samples.scattered()
    if not len(points):
        return outcome.error
    worst = (entries(train, points := points.long()) - values).abs().argmax(0, keepdim=True)
    return max(outcome.error, spread_error(task, train), least_error(train, points[worst], values[worst]))


def spread_error(task: Task, train: Train) -> float:
    """At the evenly spread points that have values."""
    points = task.source.samples.known(task.source.samples.spread())
    return Check(task).take(points).errors(train)[0] if len(points) else 0.0
