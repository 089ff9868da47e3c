"""The default method: a cross, and a regression where a budget, noise or given data let that do better."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.train import Train
from ..._errors import OverBudget, OverMemory
from ..._source.budget import Reserve
from ..check import Check
from ..given import from_input
from ..regression.design import Design
from ..regression.fit import fit
from ..regression.guess import Guess
from ..regression.method import regression, regression_of_noise
from ..regression.rows import MOST_SAMPLES
from ..sample_log import SampleLog
from ..target import SAFE_SHARE
from ..task import Outcome, Task, entry
from .control import NOISY_FIT
from .forecast import Forecast, Trial, error_with, forecast
from .inherited import unless_moved
from .loop import Run
from .reordering import FIRST_LOOK, LOOK_AGAIN, advise_order, worthwhile_order
from .validation import FIRST_POINTS

DESIGN = 4.5, 30, 400  # the most points of a first design: for each root of the budget, for each mode, and in all
AMPLE = 2, 4  # full regressions and crosses of rank 1; a budget for both needs no forecast


def auto(task: Task) -> Outcome:
    task.source.takes_min_batch = True
    log = SampleLog(task.source, task.state.paid if task.state else None)
    if task.spread is not None:
        log.spread(task.spread)
    task.source.failures.guess = Guess(task, log)
    if task.start is None:
        plan = _Plan(task, log)
        outcome = replace(plan.outcome(), spread=plan.spread)
    else:
        run = Run(task, log)
        task.latest.result = lambda: run.outcome("running")
        if (ended := unless_moved(run, task) if task.may_have_moved else run.to_the_end()) is None:
            task.source.forget()
            return from_input(auto, replace(task, state=None, may_have_moved=False))
        outcome = replace(ended, spread=log.paid.spread)
    if not task.source.may_reorder and outcome.regression is None:
        advise_order(task, outcome)
    return outcome


def first_design(budget: float, modes: int) -> int:
    """The evenly spread points that a run with a budget takes before it turns to a cross."""
    return int(min(budget, DESIGN[0] * math.sqrt(budget), DESIGN[1] * modes, DESIGN[2]))


class _Behind(Exception):
    """The cross is about to spend evaluations of which the regression would make more."""


class _Plan:
    """A run from nothing."""

    def __init__(self, task: Task, log: SampleLog) -> None:
        source, self._budget = task.source, task.source.budget
        self._task, self._source, self._log = task, source, log
        self._run, self._design = Run(task, log), Design(task, log)
        self._has_tried_noise = False
        self._trial: Trial | None = None
        is_free = source.may_reorder and len(source.grid_shape) > 2 and task.target.is_free(source.shape)
        self._started_at, self._next_look = 0, FIRST_LOOK if is_free and task.oversampling is None else math.inf
        task.latest.result = self._so_far

    def outcome(self) -> Outcome:
        with suppress(_Behind):
            if math.prod(self._source.grid_shape) <= self._budget.available() or self._is_cross_worthwhile():
                return self._cross()
        self._budget.set_aside *= not self._source.has_fine_grid  # the design is as good as points between the nodes
        self._design.sample(self._budget.available())
        return self._better_than(self._run.outcome("max_evals"))

    @property
    def spread(self) -> list[Tensor]:
        return self._log.paid.spread

    def _cross(self) -> Outcome:
        if self._is_noisy(self._run) and (outcome := self._regression_of_noise()) is not None:
            return outcome
        while (outcome := self._run.advance(self._pauses, self._require_lead)) is None:
            if not self._is_noisy(self._run):
                self._look_at_order()
            elif (outcome := self._regression_of_noise()) is not None:
                return outcome
        if outcome.stop_reason == "stalled" and self._is_noisy(self._run):
            return self._regression_of_noise() or self._better_than(outcome)
        matters = outcome.stop_reason == "max_evals" or (outcome.stop_reason == "stalled" and self._has_tried_noise)
        return self._better_than(outcome) if matters and not self._budget.rehearsal else outcome

    def _pauses(self, run: Run) -> bool:
        return self._is_noisy(run) or self._source.used >= self._next_look

    def _look_at_order(self) -> None:
        """A cross in another order starts anew, but every value so far stays known."""
        source, run, spent = self._source, self._run, self._source.used - self._started_at
        assert run.train is not None
        error = self._spread_error(run.train.left)
        order = worthwhile_order(self._task, run.train, error, spent)
        self._next_look = self._started_at + LOOK_AGAIN * spent
        if not order:
            return
        history = [*run.history, entry(source, "reorder", error, run.train.left, "new order")]
        columns = [*order, *range(len(order), len(source.shape))]
        source.reorder(order)
        self._task, self._log = self._task.reordered(order), self._log.reordered(columns)
        self._design = self._design.reordered(self._task, self._log, columns)
        self._run = Run(self._task, self._log, history)
        self._trial = self._trial and self._trial._replace(forecast=Forecast.least(source))
        source.failures.guess = Guess(self._task, self._log)
        self._started_at, self._next_look = source.used, source.used + max(FIRST_LOOK, spent)

    def _spread_error(self, train: Train) -> float:
        """At the evenly spread points that have values."""
        points = torch.cat([self._task.hints[:0], *self.spread])
        points = points[self._source.knows(points[:, : len(self._source.grid_shape)])]
        return Check(self._source, self._task.sampler).take(points).errors(train)[0] if len(points) else 0.0

    def _is_cross_worthwhile(self) -> bool:
        """Whether the budget is likely to pay for a cross that beats the regression. It takes a first design."""
        source, budget = self._source, self._budget
        total, least = budget.available(), Forecast.least(source).price(source)
        first = first_design(total, len(source.grid_shape))
        if total - first < least + FIRST_POINTS:
            return False
        self._design.sample(first)
        if len(source.grid_shape) == 1 or source.all_zero:
            return True
        likely: Forecast | None = Forecast.least(source)
        if total < AMPLE[0] * MOST_SAMPLES + AMPLE[1] * least:
            with suppress(OverBudget, OverMemory):
                if (found := fit(self._task, self._log)) is not None:
                    likely = forecast(self._task, self._log, found)
            affordable = likely is not None and likely.price(source) <= budget.available(Reserve(0, likely.ranks))
            if not source.journal.decide("cross", affordable):
                return False
        if budget.binds and likely is not None:
            self._trial = Trial.of(likely, source)
        return True

    def _require_lead(self, price: int) -> None:
        """Before each request of the cross. When its trial ends, this raises _Behind unless it is likely to win."""
        trial, rest, spread = self._trial, self._budget.available(Reserve()), self._log.spread_count
        if trial is None or not trial.ends(self._source, price, self._design.room, self._run.has_train):
            return
        self._trial = None
        with suppress(OverMemory):
            if (found := fit(self._task, self._log, most=min(spread, DESIGN[2]))) is not None:
                theirs = error_with(found, spread - found.model.count + rest)
                ours = trial.final_error(self._cross_error(self._run.outcome("running")), rest)
                if not ours <= max(theirs, self._task.target.eps):
                    raise _Behind

    def _cross_error(self, outcome: Outcome) -> float:
        """The last check of a small budget has few points, so the design's count too."""
        if not self._run.has_train or math.isnan(outcome.error):
            return math.inf
        return max(outcome.error, self._spread_error(outcome.train))

    def _better_than(self, outcome: Outcome) -> Outcome:
        """The regression, if it is closer than the cross's `outcome`."""
        return regression(self._task, self._log, outcome, self._cross_error(outcome))

    def _so_far(self) -> Outcome:
        outcome = self._run.outcome("running")
        return self._better_than(outcome) if self._budget.binds or not self._run.has_train else outcome

    def _is_noisy(self, run: Run) -> bool:
        """Whether the function has noise that keeps eps out of reach, and no regression has been tried on it."""
        source, target = self._source, self._task.target
        if self._has_tried_noise or not target.promises_eps:
            return False
        if run.suspects_noise:
            with self._budget.if_affordable():
                source.measure_noise()
        return source.noise > max(SAFE_SHARE * target.eps, source.rounding_error())

    def _regression_of_noise(self) -> Outcome | None:
        """The regression, if little but noise is left of its error."""
        self._has_tried_noise = True
        if (found := regression_of_noise(self._task, self._log, self._run.outcome("stalled"), NOISY_FIT)) is None:
            return None
        outcome, self._source.noise = found
        return outcome
