"""The default method: a cross, and a regression where a budget, noise or given data let that do better."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from ..._algebra.train import ranks_of, root_mean_square
from ..._errors import OverBudget, OverMemory
from ..._source.budget import Reserve
from ..._source.samples import MOST_SAMPLES
from ..check import difference
from ..given import from_input
from ..pace import AMPLE, FIRST_POINTS
from ..regression.design import Design
from ..regression.fit import confirms_data, fit
from ..regression.guess import with_guess
from ..regression.method import regression_of_noise
from ..stop import Stop
from ..target import SAFE_SHARE
from ..task import Outcome, Task, entry
from .best import Best, assessed, spread_error
from .control import NOISY_FIT
from .forecast import Forecast, Trial, error_with, forecast
from .inherited import unless_moved
from .loop import Run
from .reordering import FIRST_LOOK, LOOK_AGAIN, advise_order, worthwhile_order

DESIGN = 4.5, 30, 400  # the most points of a first design: for each root of the budget, for each mode, and in all


def auto(task: Task) -> Outcome:
    return unless_moved(_auto, partial(from_input, auto), task)


def _auto(task: Task, confirm: Callable[[Run], None]) -> Outcome:
    """`confirm` is called after each sweep, and at the end."""
    if task.start is None:
        outcome = _Plan(task, task.earlier, confirm).outcome()
    elif (rival := _earlier_regression(task)) is not None:
        # Its ranks and pivots are no guide for a cross, unless one was under way.
        outcome = _Plan(task if task.state else replace(task, start=None, uncut=None), rival, confirm).outcome()
        outcome = replace(outcome, error_before=rival.error)
    else:
        outcome = _refined(with_guess(task), confirm)
    if not outcome.grid.domain.may_reorder and outcome.regression is None:
        advise_order(task, outcome)
    return outcome


def _refined(task: Task, confirm: Callable[[Run], None]) -> Outcome:
    run = Run(task)
    task.monitor.follow(lambda: run.outcome(Stop.RUNNING))
    outcome = run.advance(partial(confirm, run))
    assert outcome is not None
    confirm(run)
    return outcome


def _earlier_regression(task: Task) -> Outcome | None:
    """The input as the outcome that it was, if that is a regression's and the budget may again call for one."""
    earlier, start = task.earlier, task.start
    if earlier is None or earlier.regression is None or start is None or not task.pace.sees_the_budget(task.source):
        return None
    dense = [[core.projected(None) for core in train] for train in (start, earlier.train)]
    is_same = root_mean_square(difference(*dense)) <= earlier.error * root_mean_square(start)
    fits = all(map(int.__le__, ranks_of(start), task.target.ranks))
    return replace(earlier, train=start) if is_same and fits else None


def first_design(budget: float, modes: int) -> int:
    """The evenly spread points that a run with a budget takes before it turns to a cross."""
    return int(min(budget, DESIGN[0] * math.sqrt(budget), DESIGN[1] * modes, DESIGN[2]))


class _Behind(Exception):
    """The cross is about to spend evaluations of which the regression would make more."""


class _Plan:
    """A run in which a cross and the regression compete, with each other and with an earlier `rival`."""

    def __init__(self, task: Task, rival: Outcome | None, confirm: Callable[[Run], None]) -> None:
        grid, self._task, self._confirm = task.source.grid, with_guess(task), confirm
        self._run, self._design, self._best = Run(self._task), Design(), Best(rival)
        self._has_tried_noise = False
        self._trial: Trial | None = None
        is_free = grid.domain.may_reorder and len(grid.sizes) > 2 and task.target.is_free(grid.shape)
        self._started_at, self._next_look = 0, FIRST_LOOK if is_free and task.oversampling is None else math.inf
        task.monitor.follow(
            lambda: self._best.so_far(self._task, self._run.outcome(Stop.RUNNING)),
            lambda: self._best.preview(self._task, self._run.outcome(Stop.RUNNING)),
        )

    def outcome(self) -> Outcome:
        try:
            outcome = self._cross() if self._is_cross_worthwhile() else self._regression()
        except _Behind:
            outcome = self._regression()
        self._confirm(self._run)
        return outcome

    def _regression(self) -> Outcome:
        """It gets the rest of the budget."""
        task, budget = self._task, self._task.source.budget
        # On a fine grid its design is as good as a last check between the nodes.
        with budget.setting_aside(0) if task.source.grid.domain.is_fine else nullcontext():
            self._design.spend(task)
            return replace(self._best.final(task, self._run.outcome(Stop.MAX_EVALS)), is_complete=True)

    def _cross(self) -> Outcome:
        if self._is_noisy() and (outcome := self._regression_of_noise()) is not None:
            return outcome
        while (outcome := self._advance()) is None:
            if not self._is_noisy():
                self._look_at_order()
            elif (outcome := self._regression_of_noise()) is not None:
                return outcome
        reason = outcome.stop_reason
        if reason is Stop.STALLED and self._is_noisy():
            return self._regression_of_noise() or self._best.final(self._task, outcome)
        if reason in (Stop.MAX_EVALS, Stop.MEMORY) or (reason is Stop.STALLED and self._has_tried_noise):
            return self._best.final(self._task, outcome)
        return self._best.or_rival(self._task, outcome) if reason is Stop.MAX_ITER else outcome

    def _advance(self) -> Outcome | None:
        with self._task.source.budget.watched_by(self._require_lead):
            return self._run.advance(self._pauses)

    def _pauses(self) -> bool:
        self._confirm(self._run)
        return self._is_noisy() or self._task.source.samples.count >= self._next_look

    def _look_at_order(self) -> None:
        """A cross in another order starts anew, but every value so far stays known."""
        task, run, count = self._task, self._run, self._task.source.samples.count
        assert run.train is not None
        spent, error = count - self._started_at, spread_error(task, run.train.left)
        order = worthwhile_order(task, run.train, error, spent)
        self._next_look = self._started_at + LOOK_AGAIN * spent
        if not order:
            return
        self._best.keep(task, run.outcome(Stop.RUNNING))
        history = [*run.history, entry(task.source, "reorder", error, run.train.left, "new order")]
        task = with_guess(task.on(task.source.grid.reordered(order)))
        self._task, self._run = task, Run(task, history)
        self._trial = self._trial and self._trial._replace(forecast=Forecast.least(task.source))
        self._started_at, self._next_look = count, count + max(FIRST_LOOK, spent)

    def _is_cross_worthwhile(self) -> bool:
        """Whether the budget is likely to pay for a cross that beats the regression. It may take a first design."""
        task, source = self._task, self._task.source
        budget, sizes = source.budget, source.grid.sizes
        if math.prod(sizes) <= (total := max(0, budget.available())):
            return True
        if task.pace.rules_out_a_cross(source):
            return False
        likely: Forecast | None = Forecast.least(source)
        if task.pace.sees_the_budget(source) and not task.state:
            least, first = Forecast.least(source).price(source), first_design(total, len(sizes))
            if total - first < least + FIRST_POINTS:
                return False
            self._design.sample(task, first)
            self._adopt_data()
            if len(sizes) == 1 or source.samples.all_zero:
                return True
            # A budget for two full regressions and some crosses of rank 1 needs no forecast.
            if total < 2 * MOST_SAMPLES + AMPLE * least:
                with suppress(OverBudget, OverMemory):
                    if (found := fit(task)) is not None:
                        likely = forecast(task, found)
                affordable = likely is not None and likely.price(source) <= budget.available(Reserve(0, likely.ranks))
                if not source.journal.decide("cross", affordable):
                    return False
        self._trial = likely and Trial.of(likely, source)
        return True

    def _adopt_data(self) -> None:
        """Rows of the user's that are at nodes spare the cross those evaluations, if the first design confirms them.

        Not where the values have parameters: those are there to be moved.
        """
        task, runs = self._task, self._task.runs
        if runs is None or not runs.is_exact.any() or task.source.budget.owes_gradient or not confirms_data(task):
            return
        task.source.adopt(runs.points[runs.is_exact], runs.values[runs.is_exact])
        # The checks must see the function itself, so they may not repeat the draws of the run that made the data.
        task.sampler.fractions(len(runs.points))

    def _require_lead(self, price: int) -> None:
        """Before each request of the cross. When its trial ends, this raises _Behind unless it is likely to win."""
        task, source, trial = self._task, self._task.source, self._trial
        if trial is None or not trial.ends(source, price, self._design.room(task), self._run.has_train):
            return
        rest, spread = source.budget.available(Reserve()), self._design.count(task)
        self._trial, is_behind = None, False
        with suppress(OverMemory):
            if (found := fit(task, most=min(spread, DESIGN[2]))) is not None:
                theirs = error_with(found, spread - found.model.count + rest)
                ours = trial.final_error(assessed(task, self._run.outcome(Stop.RUNNING)), rest)
                is_behind = not ours <= max(theirs, task.target.eps)
        if source.journal.decide("behind", is_behind):
            raise _Behind

    def _is_noisy(self) -> bool:
        """Whether the function has noise that keeps eps out of reach, and no regression has been tried on it."""
        source, target = self._task.source, self._task.target
        if self._has_tried_noise or not target.promises_eps:
            return False
        if self._run.suspects_noise:
            with suppress(OverBudget):
                source.measure_noise()
        return source.precision.noise > max(SAFE_SHARE * target.eps, source.precision.rounding_error())

    def _regression_of_noise(self) -> Outcome | None:
        """The regression, if little but noise is left of its error."""
        self._has_tried_noise = True
        return regression_of_noise(self._task, self._run.outcome(Stop.STALLED), NOISY_FIT)
