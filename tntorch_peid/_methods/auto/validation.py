"""Drawing the checks of a run, and estimating an unrounded train's error with its standard error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._algebra.canonical import Canonical
from ..check import MARGIN, Check, Proposal
from ..pace import FIRST_POINTS, MOST_CHECK
from ..task import Task

DENSE = 0.15  # the median error over the root mean square: 0.67 for Gaussian noise, less where its level varies


class Estimate(NamedTuple):
    error: float
    bound: float  # MARGIN standard errors higher


class Validation:
    """Holds the latest `check`, and the points of all earlier ones."""

    def __init__(self, task: Task) -> None:
        self._task, self._source = task, task.source
        self.check = Check(task)
        self._pooled = Check(task)
        self._sizes: list[tuple[float, float]] = []  # the median and the root mean square of each check's errors

    @property
    def size(self) -> int:
        """The points of the next check."""
        return self._task.pace.check(self._source.samples.count)

    def start(self) -> None:
        """The first check: the evenly spread points that are paid for; or a few new ones, which no input has seen."""
        source, samples = self._source, self._source.samples
        if self._task.start is None and 2 * samples.spread_count > FIRST_POINTS:
            self.check.take(samples.spread())
        elif (count := self._task.pace.first_points(source.budget.available())) > 0:
            self._extend(self.check, count)

    def take_exact(self, check: Check) -> None:
        """A check of the whole grid takes the place of all others."""
        self.check = check

    def estimate(
        self, train: Canonical, proposals: Sequence[Proposal], tolerance: float, count: int | None = None
    ) -> Estimate:
        """On fresh points, which are doubled while they leave open whether the error is below `tolerance`.

        A given `count` is the evaluations to spend, so points that are paid for already come on top.
        """
        check = Check(self._task, proposals)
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
        self._sizes.append(self.check.median_and_norm(train.right))
        return Estimate(error, bound)

    @property
    def is_dense(self) -> bool:
        """Whether the error of the latest train is spread over the points as noise is, and not held by a few.

        Least squares spread a sparse error too. But noise bounds every median from below, so the least so far must
        also be near the least error so far, which stands for the noise.
        """
        medians, errors = zip(*self._sizes, strict=True)
        return all(median > DENSE * error for median, error in [self._sizes[-1], (min(medians), min(errors))])

    def _extend(self, check: Check, count: int, unused: bool = False) -> None:
        held = len(check.points)
        check.extend(count, unused=unused).note(held)
