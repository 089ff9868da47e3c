"""The cross of the default method: sweep, check, search, stop. See docs/algorithms.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.train import Train, ranks_of
from ..._errors import OverBudget, OverMemory
from ..._source.budget import Reserve
from ..allowance import OverAllowance
from ..check import Proposal, difference, least_error
from ..incumbent import Incumbent
from ..misfits import Sampled
from ..search.driver import Search
from ..search.scene import Sets
from ..stop import Stop
from ..target import LEAST_SAMPLES, SURPRISE
from ..task import Action, Outcome, Task, entry, judged
from ..whole_grid import whole_grid
from . import stopping
from .control import Control
from .pivoting import Pivoting
from .skeleton import Skeleton
from .start import begin
from .stopping import Record
from .sweep import allows_one_request, plan_request, request, sweep
from .validation import Estimate, Validation


class Run:
    """One call. It takes the samples and keeps the history; the parts that it holds make the decisions."""

    _skeleton: Skeleton
    _control: Control
    _pivoting: Pivoting
    _at_once: bool  # whether a sweep may be one request

    def __init__(self, task: Task, history: Sequence[dict[str, Any]] = ()) -> None:
        self._task, self._source, self._target, self._budget = task, task.source, task.target, task.source.budget
        self._validation = Validation(task)
        self._search = Search(task, done=task.state.probes_done if task.state else ())
        self._incumbent, self._state = Incumbent.of(task), stopping.State()
        self._baselines: dict[int, Train] = {}  # the best train at each check that stopping may ask for
        self._train: Canonical | None = None  # the last sweep's, unrounded
        self._guide: Canonical | None = None  # the train that the first sweep starts from
        self._previous: Train | None = None
        self._hinted: Tensor | None = None  # the values at the hints
        self.history = list(history)
        self._sweeps = self._checks = 0

    def advance(self, pause: Callable[[], bool | None]) -> Outcome | None:
        """To the end; or None if `pause` holds after a sweep, and then it can be called again."""
        try:
            return self._loop(pause)
        except OverAllowance:
            return self.outcome(Stop.STALLED)
        except OverBudget:
            return self._cut_short(Stop.MAX_EVALS)
        except OverMemory:
            if self._train is None:
                if self._guide is None or not self._budget.spent:  # nothing is lost by a refusal
                    raise
                self._train = self._validation.check.fitted(self._guide)
            return self._cut_short(Stop.MEMORY)

    def _loop(self, pause: Callable[[], bool | None]) -> Outcome | None:
        while not self._whole_grid_is_near():
            if self._train is not None and pause():
                return None
            if not self._sweep():
                continue
            record = self._check()
            action, self._state = stopping.after_check(self._state, record, self._target)
            self._note("check", action.value)
            if self._follow_hints(record):
                self._state = stopping.after_find(self._state)
            elif self._favours_fit(record) and action is Action.REFINE:
                return self.outcome(Stop.STALLED)
            elif action in (Action.REFINE, Action.OVERSAMPLE):
                self._refine(record)
            elif action is Action.STALLED_AGAIN:
                # A search always finds something in noise. That is not followed up, but it rules out "eps".
                clean = self._target.is_met_by(self._incumbent.error) and not len(self._finds(record))
                return self._finish(Stop.STALLED, clean)
            elif len(finds := self._finds(record)):
                with self._keeping(check=True):
                    self._search.taken(self._pivoting.add(finds, self._unrounded, record.tolerance))
                self._state = stopping.after_find(self._state)
            else:
                is_noisy = self._source.precision.noise > record.rounding_error
                return self._finish(Stop.PRECISION if action is Action.CONVERGED and not is_noisy else Stop.STALLED)
            self._control.oversample(
                self._skeleton.widths if self._state.oversampling else None, self._state.least_error
            )
            if self._checks == self._task.most_checks:
                return self._cut_short(Stop.MAX_ITER)
        if self._train is not None and self._task.allowance is not None and self._task.allowance.rules_out_whole_grid:
            return self.outcome(Stop.STALLED)
        self._take_whole_grid()
        return self._finish(Stop.PRECISION)

    @property
    def suspects_noise(self) -> bool:
        return self._state.suspects_noise or self._state.oversampling

    @property
    def has_train(self) -> bool:
        return self._train is not None or self._incumbent.train is not None

    @property
    def train(self) -> Canonical | None:
        """The last sweep's, unrounded."""
        return self._train

    @property
    def blocks(self) -> list[Sampled]:
        return [] if self._train is None else self._skeleton.sampled()

    @property
    def _unrounded(self) -> Canonical:
        assert self._train is not None
        return self._train

    @property
    def _is_checked(self) -> bool:
        return self._train is None or self._incumbent.unrounded is self._train

    @property
    def _likely_ranks(self) -> list[int] | None:
        ranks = self._target.likely_ranks(self._task.start if self._train is None else self._train.left)
        return ranks and self._incumbent.reserved(ranks)

    def _keeping(self, check: bool) -> AbstractContextManager[None]:
        """The gradient stays affordable, and perhaps the next check. So does a scattered fit, after the first sweep."""
        allowance, size = self._task.allowance, self._validation.size
        fit = allowance.kept_at_first if allowance is not None and self._train is None else 0
        return self._budget.keeping(size * check + fit, self._likely_ranks)

    def _whole_grid_is_near(self) -> bool:
        """Whether the rest of the grid costs no more than what was spent, or than a check and a search would."""
        used, affordable = self._source.samples.count, self._budget.available(Reserve(0, self._likely_ranks))
        near = math.prod(self._source.grid.sizes) <= min(max(LEAST_SAMPLES // 2, 2 * used), used + affordable)
        return near or len(self._source.grid.shape) == 1

    def _sweep(self) -> bool:
        """Sweeps alternate in direction. Gives whether a check is due."""
        task, first = self._task, self._train is None
        if first:
            self._validation.start()
            self._hinted = self._source.at(task.hints, noted=True) if len(task.hints) else None
            self._at_once = allows_one_request(self._validation.check, task)
        with self._keeping(check=True):
            if first:
                self._skeleton, self._control, self._guide = begin(task, self._validation.check, self._at_once)
                self._pivoting = Pivoting(self._skeleton)
            before = self._skeleton.extent
            known = self._train or self._guide
            assert known is not None
            counts = plan_request(self._skeleton, self._control) if self._at_once else None
            if counts is not None:
                request(self._skeleton, self._control, known, counts)
            swept = sweep(self._skeleton, self._control, self._sweeps % 2 == 1, requested=counts is not None)
            if first and task.start is not None and task.state is None:
                self._skeleton.weigh(swept.train, anew=True)  # the input may be nothing like the function
            self._previous, self._train = None if first else self._unrounded.left, swept.train
            self._sweeps += 1
            self._control.after_sweep(swept.train.spectra, swept.cut_off, self._skeleton.extent / before)
        if swept.budget_bound and self._control.idle > 1:
            raise OverBudget
        due, self._state = stopping.after_sweep(
            self._state, self._source.samples.count, self._control.tail, self._control.settled
        )
        due = due or (task.allowance is not None and task.allowance.is_due)
        return due and not (first and counts is not None and task.start is None)  # its rows were chosen blind

    def _estimate(self, count: int | None = None) -> Estimate:
        """Check the unrounded train on fresh points, and let its rounding challenge the incumbent."""
        train, tolerance = self._unrounded, self._control.tolerance
        cut, _ = self._target.cut(train, tolerance)
        # What a train lacks is much like its weakest directions, and like its last change.
        proposals: list[Proposal] = [train, difference(cut, train.right)]
        if self._incumbent.input is not None:
            proposals.append(difference(cut, self._incumbent.input))
        if self._previous is not None:
            proposals.insert(0, difference(train.right, self._previous))
        with self._budget.keeping(0, self._incumbent.reserved(ranks_of(cut))):
            estimate = self._validation.estimate(train, proposals, tolerance, count)
        self._incumbent = self._incumbent.challenged(self._validation.check, train, *estimate)
        self._task.monitor.show_error(self._incumbent.error)
        return estimate

    def _check(self) -> Record:
        estimate, control = self._estimate(), self._control
        check, incumbent = self._validation.check, self._incumbent
        assert incumbent.train is not None
        self._checks += 1
        kept = {number: self._baselines[number] for number in self._state.baselines}
        self._baselines = kept | {self._checks: incumbent.train}
        return Record(
            self._checks,
            self._source.samples.count,
            *estimate,
            control.tolerance,
            rounding_error=self._source.precision.rounding_error(),
            gain=incumbent.gain,
            settled=control.settled,
            unresolved=control.unresolved,
            dense=self._validation.is_dense,
            rows=max(self._skeleton.widths),
            comparisons={number: incumbent.compared_with(check, train) for number, train in kept.items()},
        )

    def _favours_fit(self, record: Record) -> bool:
        allowance, tolerance = self._task.allowance, self._target.tolerance(self._unrounded.spectra)
        return allowance is not None and allowance.favours_fit(record.error, tolerance)

    def _follow_hints(self, record: Record) -> bool:
        with self._keeping(check=True):
            return self._pivoting.add_hints(self._task.hints, self._unrounded, max(record.tolerance, record.error))

    def _refine(self, record: Record) -> None:
        with self._keeping(check=True):
            if self._control.after_failed_check(record.error):
                if record.error > max(SURPRISE * record.tolerance, record.unresolved) and not record.dense:
                    self._search.missed(record.error / record.tolerance)
                worst = self._validation.check.worst_points(self._unrounded.right, self._pivoting.capacity)
                with suppress(OverBudget):  # single rows can still be affordable where a pivot of every bond is not
                    self._pivoting.add(worst, self._unrounded, record.tolerance)

    def _finds(self, record: Record) -> Tensor:
        """What a search finds, or else the earlier finds that are still wrong."""
        # Spectra that go on leave errors with long tails, which matter little beside the error that the ranks force.
        forced = self._incumbent.error / 2 if record.unresolved else 0.0
        # Rounding errors gather in corners, where no pivot mends them.
        rounding = min(SURPRISE * record.rounding_error, self._target.eps or math.inf)
        ordinary, train = max(record.tolerance, record.error, forced, rounding), self._unrounded
        with self._keeping(check=False):
            blocks, spread = self._skeleton.sampled(), self._validation.check.spread_values
            sets = Sets.of(train, blocks)
            finds, probe = self._search.finds(train, sets, ordinary, spread, self._pivoting.made, blocks)
        if not len(finds):
            finds, probe = self._pivoting.still_wrong(self._search.reported, train, ordinary), "earlier finds"
        self._note("search", f"found by {probe}" if len(finds) else "clean")
        return finds

    def _take_whole_grid(self) -> None:
        (check, train), hints = whole_grid(self._task), self._task.hints
        self._hinted = self._source.at(hints) if len(hints) else None
        self._incumbent = Incumbent.of(self._task).challenged(check, train, *check.errors(train.right) * 2)
        self._train = self._train and train
        self._validation.take_exact(check)
        self._note("check", "whole grid")

    def _finish(self, otherwise: Stop, clean: bool = True) -> Outcome:
        """`otherwise` is the reason for stopping, unless the target is met and the search was `clean`."""
        if not self._validation.check.exact:
            self._incumbent = self._incumbent.trimmed(self._validation.check)
        return judged(self._task, self.outcome(otherwise), clean)

    def _cut_short(self, reason: Stop) -> Outcome:
        """No verdict, since no search was clean. What is left of a budget goes into the last check."""
        left, size = self._budget.available(Reserve(0, self._likely_ranks)), self._validation.size
        count = left if reason is Stop.MAX_EVALS else min(left, size * (not self._is_checked))
        if self._train is not None and count >= (size if self._is_checked else 1):
            with suppress(OverMemory):
                self._estimate(int(count))
                self._note("check", "last")
        return self.outcome(reason)

    def outcome(self, reason: Stop) -> Outcome:
        """It takes no sample and no random draw, and changes nothing. An unchecked train competes on the old points."""
        check, incumbent, finds = self._validation.check, self._incumbent, self._search.reported
        if not self._is_checked and len(check.values):
            train = self._unrounded
            incumbent = incumbent.challenged(check, train, *check.errors(train.right, size=train.size) * 2)
        outcome = incumbent.outcome(check, reason)
        best, error = outcome.train, outcome.error
        if self._hinted is not None:
            best = self._target.pinned(best, self._task.hints, self._hinted)
        if len(finds):
            error = max(error, least_error(best, finds, self._source.at(finds)))
        state = None if self._train is None else self._skeleton.state(self._search.done)
        return replace(outcome, train=best, error=error, history=list(self.history), state=state)

    def _note(self, step: str, result: str) -> None:
        assert self._incumbent.train is not None
        self.history.append(entry(self._source, step, self._incumbent.error, self._incumbent.train, result))
