"""The best rounded train so far. Each method takes the check to judge by, and evaluates nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._algebra.canonical import Canonical
from .._algebra.rounding import rounded, truncated
from .._algebra.train import Train, constant, highest_rank, ranks_of, right_orthogonal
from .._source.budget import Reserve
from .check import MARGIN, Check
from .stop import Stop
from .target import SAFE_SHARE
from .task import Outcome, Task

CANCELLED = 0.85  # of a cut's squared distance; if the error grows by less, the cut also drops error


class Comparison(NamedTuple):
    """The best train against that of an earlier check, on the latest check's points."""

    gain: float  # the earlier error over the present one
    standard_error: float  # of `gain`


@dataclass(frozen=True)
class Incumbent:
    """The input competes only in `outcome`."""

    task: Task
    input: Train | None  # at no more than the target's ranks
    train: Train | None = None
    error: float = math.nan
    gain: float = math.inf  # the factor by which the last challenger lowered the error
    unrounded: Canonical | None = None  # the last challenger

    @classmethod
    def of(cls, task: Task) -> Incumbent:
        return cls(task, task.start and _within(task.start, task.target.ranks))

    def reserved(self, ranks: Sequence[int]) -> list[int]:
        """The ranks whose gradient must stay affordable: these, and the input's, since that may come back."""
        return list(map(max, ranks, ranks_of(self.input) if self.input else ranks))

    def challenged(self, check: Check, unrounded: Canonical, unrounded_error: float, bound: float) -> Incumbent:
        """The rounding of the later train has seen more, rare features too, so it wins unless it is clearly worse."""
        cut, distance = self.task.target.cut(unrounded, bound)
        error = check.error_after(unrounded.right, unrounded_error, cut, distance, unrounded.size)
        if self.train is None:
            return replace(self, train=cut, error=error, unrounded=unrounded)
        ours, held = check.errors(cut, self.train)
        holds = error > self.task.target.eps and check.z_score(self.train, cut) >= MARGIN
        # The points may all miss the incumbent's error, but its exact distance from a far closer train shows it.
        if holds and not check.exact and unrounded_error < ours / 2:
            holds = check.z_score_beside(unrounded.right, self.train, cut) >= MARGIN
        if holds:
            return replace(self, error=held, gain=1.0, unrounded=unrounded)
        return replace(self, train=cut, error=error, gain=held / ours if ours else 1.0, unrounded=unrounded)

    def compared_with(self, check: Check, earlier: Train) -> Comparison:
        assert self.train is not None
        before, now = check.errors(earlier, self.train)
        gain, z_score = before / now if now else 1.0, abs(check.z_score(self.train, earlier))
        return Comparison(gain, abs(gain - 1) / z_score if z_score else 0.0)

    def trimmed(self, check: Check) -> Incumbent:
        """At lower ranks while the check finds room: what is dropped can be the unrounded train's own error."""
        target, unrounded, best = self.task.target, self.unrounded, self
        assert unrounded is not None and self.train is not None
        least = check.errors(unrounded.right, size=unrounded.size)[0]
        for cut, distance in target.bolder_cuts(unrounded, least, ranks_of(self.train)):
            error = check.error_after(unrounded.right, least, cut, distance, unrounded.size)
            mostly_error = error**2 - least**2 < CANCELLED * distance**2
            if not mostly_error or error * (1 + check.standard_error(cut)) > SAFE_SHARE * target.eps:
                break
            best = replace(self, train=cut, error=error)
        return best

    def outcome(self, check: Check, reason: Stop) -> Outcome:
        """The best train, or the input unless that is clearly beaten."""
        task, source, best, error = self.task, self.task.source, self.train, self.error
        before, has_points = float(not source.samples.all_zero), len(check.values) > 0
        if best is None:
            best = self._uncut() or self.input or constant(source.grid.shape, 0, source.dtype, source.grid.device)
            error = check.errors(best)[0] if has_points else math.nan
        else:
            best, lost = with_affordable_gradient(task, best)
            error, reason = math.hypot(error, lost), reason if best is self.train else Stop.MAX_EVALS
        if task.start is not None and self.input is not None:
            before = error
            if has_points:
                size = None if self.unrounded is None else self.unrounded.size
                inputs = self._rivals(reason)
                before, _, *held = check.errors(task.uncut or task.start, best, *inputs, size=size)
                for given, its_error in zip(inputs, held, strict=True):
                    if not task.target.is_met_by(error) and not self._beats_input(check, best, given):
                        best, error = given, its_error
        return Outcome(
            source.grid, best, error, before, reason, spectra=() if self.unrounded is None else self.unrounded.spectra
        )

    def _rivals(self, reason: Stop) -> list[Train]:
        """The forms of the input that may come back in place of the best train.

        Values with a graph are being trained, and a result that stood still would hide their change from the loss. So
        then there is none, unless the budget allowed no sweep at the input's ranks.
        """
        assert self.input is not None
        is_coarser = self.unrounded is None or highest_rank(self.unrounded.left) < highest_rank(self.input)
        if self.task.source.budget.owes_gradient and not (reason is Stop.MAX_EVALS and is_coarser):
            return []
        return [self.input, uncut] if (uncut := self._uncut()) else [self.input]

    def _uncut(self) -> Train | None:
        return self.task.uncut and _within(self.task.uncut, self.task.target.ranks)

    def _beats_input(self, check: Check, train: Train, given: Train) -> bool:
        z_score = check.z_score(train, given)
        if abs(z_score) <= MARGIN and self.unrounded is not None and not check.exact:
            error, held = check.errors(self.unrounded.right, given)
            z_score = check.z_score_beside(self.unrounded.right, train, given) if error < held / 2 else z_score
        return z_score > MARGIN


def _within(train: Train, ranks: Sequence[int]) -> Train:
    return rounded(train, ranks) if any(map(int.__gt__, ranks_of(train), ranks)) else train


def with_affordable_gradient(task: Task, train: Train) -> tuple[Train, float]:
    """The train at ranks whose gradient the budget can pay for, and the relative error of that rounding.

    For an eps, the ranks that the budget has kept a gradient's price for are only a forecast.
    """
    held = ranks = ranks_of(train)
    while (
        task.target.promises_eps and task.source.budget.available(Reserve(0, ranks)) < 0 and max(ranks, default=1) > 1
    ):
        ranks = [min(rank, max(ranks) - 1) for rank in ranks]
    return (train, 0.0) if ranks == held else truncated(right_orthogonal(train), ranks)
