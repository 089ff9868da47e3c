"""The default method: a cross, and a regression where a budget, noise or given data let that do better."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import left_singular, needed, rank_within
from ..._algebra.train import left_orthogonal
from ..._errors import OverMemory
from ..._source.budget import Reserve, parameters
from ..._source.source import Source
from ..check import Check
from ..given import from_input
from ..incumbent import with_affordable_gradient
from ..regression.features import Features
from ..regression.model import MOST_SAMPLES, Model
from ..regression.samples import Guess, design, regression
from ..regression.train import SHARE, task_for
from ..sample_log import SampleLog
from ..target import SAFE_SHARE
from ..task import Outcome, Task, entry
from .control import NOISY_FIT
from .inherited import unless_moved
from .loop import Run
from .modes import LEAST_TESTS
from .reordering import FIRST_LOOK, LOOK_AGAIN, advise_order, worthwhile_order
from .validation import FIRST_POINTS

NOISE_SAMPLES = 1500  # enough for a regression to come closer to a smooth function than its noise is
OUTLYING = 5  # one in so many of those lies near a corner, where the noise is amplified most
DESIGN = 6, 30, 400  # the most points of a first design: for each root of the budget, for each mode, and in all
OVERRUN = 1.5  # times its forecast price, or half of the rest, for a cross to catch up with the regression
HOPELESS = 100  # all samples do not lower the error of a regression on the first few hundred by this factor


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
    if not task.source.may_reorder and not outcome.is_regression:
        advise_order(task, outcome)
    return outcome


def first_design(budget: float, modes: int) -> int:
    """The evenly spread points that a run with a budget takes before it turns to a cross."""
    return int(min(budget, DESIGN[0] * math.sqrt(budget), DESIGN[1] * modes, DESIGN[2]))


def cross_price(source: Source, ranks: Sequence[int], dimensions: Sequence[int]) -> int:
    """About what a cross pays for these ranks and `dimensions` of the modes: its blocks, fibres, tests and a check."""
    counts = [rank + 1 for rank in ranks]
    fibres = (
        min(size, 2 * source.fibre_price(k)) * s
        for k, (size, s) in enumerate(zip(source.grid_shape, dimensions, strict=False))
    )
    return (
        parameters(dimensions[: len(source.grid_shape)], counts)
        + sum(fibres)
        + 2 * LEAST_TESTS * len(ranks)
        + FIRST_POINTS
    )


class _Plan:
    """A run from nothing."""

    def __init__(self, task: Task, log: SampleLog) -> None:
        source, self._budget = task.source, task.source.budget
        self._task, self._source, self._log = task, source, log
        self._run = Run(task, log)
        self._has_tried_noise = False
        self._deadline = self._first_error = math.inf  # the samples by which a cross must beat this error
        self._design: Tensor | None = None  # its points that are still to come
        is_free = source.may_reorder and len(source.grid_shape) > 2 and task.target.is_free(source.shape)
        self._started_at, self._next_look = 0, FIRST_LOOK if is_free and task.oversampling is None else math.inf
        task.latest.result = self._so_far

    def outcome(self) -> Outcome:
        if math.prod(self._source.grid_shape) > self._budget.available() and not self._is_cross_worthwhile():
            return self._regression_alone()
        if self._is_noisy(self._run) and (outcome := self._regression_of_noise()) is not None:
            return outcome
        while (outcome := self._run.advance(self._pauses)) is None:
            if self._is_behind(self._run):
                return self._regression_alone()
            if not self._is_noisy(self._run):
                self._look_at_order()
            elif (outcome := self._regression_of_noise()) is not None:
                return outcome
        if outcome.stop_reason == "stalled" and self._is_noisy(self._run):
            return self._regression_of_noise() or self._better_than(outcome)
        matters = outcome.stop_reason == "max_evals" or (outcome.stop_reason == "stalled" and self._has_tried_noise)
        return self._better_than(outcome) if matters and not self._budget.rehearsal else outcome

    @property
    def spread(self) -> list[Tensor]:
        return self._log.paid.spread

    def _pauses(self, run: Run) -> bool:
        return self._is_noisy(run) or self._is_behind(run) or self._source.used >= self._next_look

    def _look_at_order(self) -> None:
        """A cross in another order starts anew, but every value so far stays known."""
        source, run, spent = self._source, self._run, self._source.used - self._started_at
        assert run.train is not None
        order = worthwhile_order(self._task, run.train, self._spread_error(run.train), spent)
        self._next_look = self._started_at + LOOK_AGAIN * spent
        if not order:
            return
        history = [*run.history, entry(source, "reorder", self._spread_error(run.train), run.train.left, "new order")]
        columns = [*order, *range(len(order), len(source.shape))]
        source.reorder(order)
        self._task, self._log = self._task.reordered(order), self._log.reordered(columns)
        self._design = None if self._design is None else self._design[:, columns]
        self._run = Run(self._task, self._log, history)
        source.failures.guess = Guess(self._task, self._log)
        self._started_at, self._next_look = source.used, source.used + max(FIRST_LOOK, spent)

    def _spread_error(self, train: Canonical) -> float:
        return Check(self._source, self._task.sampler).take(torch.cat(self.spread)).errors(train.left)[0]

    def _regression_alone(self) -> Outcome:
        self._budget.set_aside *= not self._source.has_fine_grid  # the design is as good as points between the nodes
        self._sample_design(self._budget.available())
        return self._better_than(self._run.outcome("max_evals"))

    def _is_behind(self, run: Run) -> bool:
        """Whether the cross has had its forecast price and more, and is still no closer than the first regression."""
        if self._source.used < self._deadline or run.train is None:
            return False
        is_behind = self._spread_error(run.train) > self._first_error
        if not self._source.journal.decide("behind", is_behind):
            self._deadline = math.inf
        return self._deadline < math.inf

    def _so_far(self) -> Outcome:
        outcome = self._run.outcome("running")
        return self._better_than(outcome) if self._budget.binds or not self._run.has_train else outcome

    def _is_cross_worthwhile(self) -> bool:
        """Whether the budget pays for a cross as close as the regression on a first design, which this takes.

        A cross gains little more unless it can afford more rank, but it is exact at once where the ranks end.
        """
        source, total = self._source, self._budget.available()
        first, ones = first_design(total, len(source.grid_shape)), [1] * len(source.shape)
        if total - first < min(2, len(ones)) * cross_price(source, ones[1:], ones):
            return False
        self._sample_design(first)
        if total > MOST_SAMPLES or len(ones) == 1 or source.all_zero:
            return True
        worthwhile = True
        with suppress(OverMemory):
            if (found := regression(self._task, self._log, [])) is not None:
                rough = Canonical.of(left_orthogonal(self._train_of(*found, share=1.0).train))
                tolerance = max(found[0].error, self._task.target.eps) / math.sqrt(len(ones))
                fibres = (left_singular(centre.data.transpose(0, 1).flatten(1))[1] for centre in rough.centres)
                ranks, dimensions = (
                    [needed(s, tolerance) for s in rough.spectra],
                    [rank_within(s, tolerance) for s in fibres],
                )
                price, self._first_error = cross_price(source, ranks, dimensions), found[0].error
                self._deadline = source.used + max(OVERRUN * price, self._budget.available() / 2)
                worthwhile = price <= self._budget.available(Reserve(0, ranks))
        return source.journal.decide("cross", worthwhile)

    def _sample_design(self, count: float) -> None:
        """The hints, and the design's next points."""
        source, budget, used = self._source, self._budget, self._source.used
        if count < 1:
            return
        if self._design is None:
            self._design = torch.cat(
                [self._task.hints, design(self._task, 2 * int(min(budget.available(), max(count, MOST_SAMPLES))))]
            )
        # The first values show whether most points fail, and whether a gradient is owed, which gets half of the budget.
        half = math.ceil(budget.available() / 2)
        first = min(count, max(source.evaluation.min_batch, min(half, FIRST_POINTS)))
        for part in (count,) if used else (first, count):
            part = min(part, half) if budget.owes_gradient else part
            taken = source.first_unused(self._design, max(0, int(part) - (source.used - used)))
            if len(taken):
                with budget.if_affordable():
                    self._log.spread(taken)
            self._design = self._design[len(taken) :] if len(taken) < len(self._design) else self._design[-1:]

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
        source, self._has_tried_noise = self._source, True
        if (count := int(min(NOISE_SAMPLES - self._log.spread_count, self._budget.available() / 2))) > 0:
            with self._budget.if_affordable():
                self._log.spread(design(self._task, count - count // OUTLYING))
                self._log.at(design(self._task, count // OUTLYING + 1, outlying=True))
        with suppress(OverMemory):
            found = regression(self._task, self._log, self._run.blocks, HOPELESS * source.noise)
            if found is not None and self._task.target.eps < found[0].error <= NOISY_FIT * min(
                found[0].noise, 2 * source.noise
            ):
                source.noise = found[0].noise
                return self._as_outcome(*found, self._run.outcome("stalled"))
        return None

    def _better_than(self, outcome: Outcome) -> Outcome:
        """The regression, if it is closer than the cross's `outcome`."""
        error = outcome.error if self._run.has_train and not math.isnan(outcome.error) else math.inf
        with suppress(OverMemory):
            found = (
                None if self._source.all_zero else regression(self._task, self._log, self._run.blocks, HOPELESS * error)
            )
            if found is not None and not found[0].error > error:
                return self._as_outcome(*found, outcome)
        return outcome

    def _train_of(self, model: Model, features: Features, share: float) -> Outcome:
        inner = task_for(model, features, self._task, share)
        return Run(inner, SampleLog(inner.source)).to_the_end()

    def _as_outcome(self, model: Model, features: Features, outcome: Outcome) -> Outcome:
        crossed = self._train_of(model, features, SHARE)
        train, lost = with_affordable_gradient(self._task, crossed.train)
        error = math.hypot(model.error, crossed.error, lost)
        history = [*outcome.history, entry(self._source, "regression", error, train, f"on {model.count} points")]
        return replace(outcome, train=train, error=error, history=history, is_regression=True)
