"""Keeping the best train so far, judged on fresh points."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import norm, ratio
from ..._algebra.rounding import rounded
from ..._algebra.train import Train, constant, ranks_of, root_mean_square
from ..._source.budget import Reserve
from ..checks.estimate import Check, Guide, difference, least_error
from ..checks.ledger import Ledger
from ..target import SAFE_SHARE
from ..task import Outcome, Task

FIRST_POINTS = 32  # enough to show the values' kind and to pick a start
CHECK_SHARE = 0.01  # of the samples so far
LEAST_CHECK = 128  # points, for an error to within about 10%
MOST_CHECK = 8  # times as many, where the verdict is in doubt
BUDGET_CHECKS = 40  # a check takes at most one part in so many of a budget, since a run makes several
CANCELLED = 0.85  # of a cut's squared distance; if the error grows by less, the cut also drops error
MARGIN = 2.0  # standard errors, by which the aim must be met and the input be beaten


class Score(NamedTuple):
    wide_error: float
    bound: float  # on `wide_error`, but for bad luck
    gain: float  # the factor by which the best train's error fell


class Contest:
    """The latest check, and the best train that has been offered. The input competes only at the end."""

    def __init__(self, task: Task, ledger: Ledger) -> None:
        self._task, self._ledger = task, ledger
        self.check = Check(task.source, task.sampler)
        self._all_checks = Check(task.source, task.sampler)
        self.history: list[float] = []
        self._best: Train | None = None
        self._wide: Canonical | None = None  # the last that was offered
        self._input = task.start
        if task.start is not None and any(map(int.__gt__, ranks_of(task.start), task.target.ranks)):
            self._input = rounded(task.start, task.target.ranks)
        self._hinted: Tensor | None = None  # the values at the hints

    @property
    def size(self) -> int:
        """The points of the next check."""
        source = self._task.source
        wanted = max(LEAST_CHECK, self._task.least_check, int(CHECK_SHARE * source.used))
        most = max(FIRST_POINTS, (source.budget.limit or 0) // BUDGET_CHECKS)
        return min(wanted, most) if source.budget.binds else wanted

    @property
    def best(self) -> Train:
        assert self._best is not None
        return self._best

    def gain_over(self, earlier: Train) -> tuple[float, float]:
        """The factor by which the best train is closer on the same points, and its standard error."""
        before, now = self.check.errors(earlier, self.best)
        gain, sureness = before / now if now else 1.0, abs(self.check.advantage(self.best, earlier))
        return gain, abs(gain - 1) / sureness if sureness else 0.0

    def move_from(self, earlier: Train) -> float:
        """The best train's exact distance from an `earlier` one, over its error."""
        return ratio(root_mean_square(difference(self.best, earlier)), float(norm(self.check.residual(self.best))))

    def look(self) -> None:
        """The first few values."""
        count = int(min(FIRST_POINTS, self._task.source.budget.available()))
        if count:
            self._draw(self.check, count, Reserve())
        if len(self._task.hints):
            self._hinted = self._ledger.at(self._task.hints)

    def judge(self, form: Canonical, earlier: Train | None, aim: float, count: int | None = None) -> Score:
        """Check a wide train on fresh points, and offer its cut. `earlier` is the sweep before.

        A given `count` is the evaluations to spend, so points that are paid for already come on top.
        """
        task, wide = self._task, form.right
        cut, _ = task.target.cut(form, aim)
        guides: list[Guide] = [form, difference(cut, wide)]  # what a train lacks is much like its weakest directions
        if self._input is not None:
            guides.append(difference(cut, self._input))
        if earlier is not None:
            guides.insert(0, difference(wide, earlier))
        check, reserve = Check(task.source, task.sampler, guides), Reserve(0, ranks_of(cut))
        self._draw(check, count or self.size, reserve, unused=count is not None)
        self.check, count = check, len(check.points)
        while True:
            error = check.errors(wide, size=form.size)[0]
            bound = error * (1 + MARGIN * check.doubt(wide))
            more = min(len(check.points), task.source.budget.available(reserve))
            if not error <= aim < bound or len(check.points) >= MOST_CHECK * count or more < 1:
                break
            self._draw(check, int(more), reserve)
        self._all_checks = self._all_checks.joined(check)
        if bound <= aim and len(self._all_checks.points) > len(check.points):
            # Of many checks, one misses a sparse error by luck. The earlier points can refute that, but prove nothing.
            pooled = self._all_checks.errors(wide, size=form.size)[0]
            if pooled > aim:
                self.check, error, bound = self._all_checks, pooled, pooled
        return Score(error, bound, self.offer(form, error, bound))

    def judge_exactly(self, check: Check, form: Canonical) -> None:
        self.check, self._best = check, None
        self._hinted = self._task.source.at(self._task.hints) if len(self._task.hints) else None
        self.offer(form, *check.errors(form.right) * 2)

    def offer(self, form: Canonical, wide_error: float, bound: float) -> float:
        """Gives the factor by which the cut of `form` lowers the best error."""
        cut, distance = self._task.target.cut(form, bound)
        error = self.check.error_after(form.right, wide_error, cut, distance, form.size)
        gain, held, self._wide = math.inf, math.inf, form
        if self._best is not None:
            ours, held = self.check.errors(cut, self._best)
            gain = held / ours if ours else 1.0
        # The later train has seen more, rare features too, so it stands unless it is clearly worse.
        if self._best is None or error <= self._task.target.eps or not self._holder_wins(cut, form, wide_error):
            self._best, held = cut, error
        else:
            gain = 1.0
        self.history.append(held)
        self._task.source.evaluation.progress.show_error(held)
        return gain

    def _holder_wins(self, cut: Train, form: Canonical, wide_error: float) -> bool:
        """Whether the best train so far is clearly closer than the cut of `form`."""
        check = self.check
        if check.advantage(self.best, cut) < MARGIN:
            return False
        # The points can all miss where the holder is wrong. Its distance from a far closer train cannot.
        is_sharp = not check.exact and wide_error < check.errors(cut)[0] / 2
        return not is_sharp or check.advantage_beside(form.right, self.best, cut) >= MARGIN

    def trim(self, form: Canonical) -> None:
        """Lower the ranks while the check finds room: what is dropped can be the wide train's error itself."""
        target, check = self._task.target, self.check
        wide_error = check.errors(form.right, size=form.size)[0]
        for cut, distance in target.bolder_cuts(form, wide_error, ranks_of(self.best)):
            error = check.error_after(form.right, wide_error, cut, distance, form.size)
            mostly_error = error**2 - wide_error**2 < CANCELLED * distance**2
            if not mostly_error or error * (1 + check.doubt(cut)) > SAFE_SHARE * target.eps:
                break
            self._best, self.history[-1] = cut, error

    def outcome(self, reason: str, unchecked: Canonical | None = None, suspects: Tensor | None = None) -> Outcome:
        """The best train, or the input unless that is clearly beaten. It takes no sample, and changes nothing.

        An `unchecked` train competes on the points in hand. The error is at least that at the paid `suspects`.
        """
        task, source, check = self._task, self._task.source, self.check
        best, history = self._best, self.history
        if unchecked is not None and len(check.values):
            twin = copy.copy(self)
            twin.history = history = list(history)
            twin.offer(unchecked, *check.errors(unchecked.right, size=unchecked.size) * 2)
            best = twin._best
        error, before = history[-1] if history else math.nan, float(not source.all_zero)
        if best is None:
            best = self._input or constant(source.shape, 0, source.dtype, source.device)
            error = check.errors(best)[0] if len(check.values) else math.nan
        elif (cheaper := self._with_affordable_gradient(best)) is not best:
            best, error, reason = cheaper, max(error, check.errors(cheaper, best)[0]), "max_evals"
        if task.start is not None and self._input is not None:
            before = error
            if len(check.values):
                before, held, _ = check.errors(task.start, self._input, best)
                if not task.target.is_met_by(error) and not self._beats_input(best, unchecked):
                    best, error = self._input, held
        if self._hinted is not None:
            best = task.target.pinned(best, task.hints, self._hinted)
        if suspects is not None and len(suspects):
            error = max(error, least_error(best, suspects, source.at(suspects)))
        return Outcome(best, error, before, reason, history[:-1])

    def _with_affordable_gradient(self, train: Train) -> Train:
        """For an eps, the ranks that the budget has kept a gradient's price for are only a forecast."""
        if not self._task.target.promises_eps:
            return train
        held = ranks = ranks_of(train)
        while self._task.source.budget.available(Reserve(0, ranks)) < 0 and max(ranks, default=1) > 1:
            ranks = [min(rank, max(ranks) - 1) for rank in ranks]
        return train if ranks == held else rounded(train, ranks)

    def _beats_input(self, train: Train, unchecked: Canonical | None) -> bool:
        assert self._input is not None
        advantage, wide = self.check.advantage(train, self._input), unchecked or self._wide
        if abs(advantage) <= MARGIN and wide is not None and not self.check.exact:
            error, held = self.check.errors(wide.right, self._input)
            advantage = self.check.advantage_beside(wide.right, train, self._input) if error < held / 2 else advantage
        return advantage > MARGIN

    def _draw(self, check: Check, count: int, reserve: Reserve, unused: bool = False) -> None:
        held = len(check.points)
        check.extend(count, reserve, unused=unused)
        self._ledger.note(check.points[held:], check.values[held:])
