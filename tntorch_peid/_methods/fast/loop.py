"""The fast method: sweep until the bonds have columns to spare, check, search, stop. See docs/algorithms.md."""

from __future__ import annotations

import functools
import math
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._algebra.fusion import Fusion
from ..._algebra.indices import crossed
from ..._algebra.linalg import norm, ratio
from ..._algebra.train import Train, ranks_of
from ..._errors import OverBudget, OverMemory
from ..._source.blocks import Blocks
from ..._source.budget import Reserve, parameters
from ..._source.direct import DirectSource
from ..._source.domain import TrainsDomain
from ..allowance import OverAllowance
from ..check import HALVED, WORST_POINTS, Check
from ..incumbent import Incumbent
from ..pace import MOST_SCALE
from ..search.ascent import large_value
from ..stop import Stop
from ..target import WORTHWHILE
from ..task import Action, Outcome, Task, entry, judged
from ..whole_grid import whole_grid
from .candidate import Candidate
from .checking import checked, outliers
from .control import Control
from .finder import Finder
from .sweep import Swept
from .sweeper import Sweeper

SMALL_GRID = 2**14  # entries; TT-SVD of so many takes no longer than a sweep and a search
WHOLE_GRID = 4  # times the samples so far, which is about the time of one more sweep and search
GROUP = 8  # points of neighbouring modes that are swept as one; more cost more in values than they save in steps


def fast(task: Task) -> Outcome:
    run = Run(task)
    task.monitor.follow(run.preview)
    try:
        return run.to_the_end()
    except OverAllowance:
        return run.outcome(Stop.STALLED)
    except OverBudget:
        return run.cut_short(Stop.MAX_EVALS)
    except OverMemory:
        if not run.has_train:
            raise
        return run.cut_short(Stop.MEMORY)


class Run:
    """One call. It takes the samples and keeps the history, and `Control` makes the decisions."""

    def __init__(self, task: Task) -> None:
        source = task.source
        assert isinstance(source, DirectSource)
        self._task, self._source, self._target, self._budget = task, source, task.target, source.budget
        shape, domain = source.grid.shape, source.grid.domain
        first_sweep = parameters(shape, ranks_of(task.start) if task.start else task.target.least_ranks)
        self._fusion = Fusion(shape, 0 if task.pace.sees_the_budget(source, first_sweep) else GROUP, source.grid.device)
        self._incumbent = Incumbent.of(task)
        self._check = self._spread = Check(task)  # the latest, and the first
        trains = domain.trains if isinstance(domain, TrainsDomain) else []  # whose entries are the arguments
        self._argument_ranks = [max(map(len, cores)) for cores in trains]
        self._finder = Finder(task, self._spread, task.start is None and not trains)
        self._best: Candidate | None = None  # among those that were checked
        self._unchecked: Candidate | None = None
        self._hinted: Tensor | None = None  # the values at the hints
        self._history: list[dict[str, Any]] = []
        self._checks = 0

    @property
    def has_train(self) -> bool:
        return self._unchecked is not None or self._best is not None

    def to_the_end(self) -> Outcome:
        source, target, allowance = self._source, self._target, self._task.allowance
        if self._whole_grid_is_within(SMALL_GRID) or len(self._fusion.groups) == 1:
            return self._of_whole_grid()
        anchors = self._first_anchors()
        control = Control.of(target, source.precision.rounding_error(), max(self._fusion.shape), self._argument_ranks)
        with self._keeping(check=True):
            sweeper = Sweeper(self._task, Blocks(source, self._fusion), control, anchors, self._incumbent.input)
        missed = anchors[:0]  # where a check or a search has shown a train to be wrong
        while self._checks != self._task.most_checks:
            with self._keeping(check=True):
                swept = sweeper.next(control)
            self._unchecked = Candidate(self._task, self._fusion, swept.train, swept.chooser.backward)
            if allowance is None:
                scatter = self._scatter if swept.tail and control.tail else 0.0
                control = control.after_sweep(swept.tail, swept.most_columns, scatter)
            if swept.tail and not (allowance and allowance.is_due):
                continue
            latest, gain = self._measure(self._unchecked)
            anchors = outliers(latest, self._check, WORST_POINTS * (not control.oversamples))
            action, control = control.after_check(latest, gain, len(anchors) > 0)
            self._note("check", action.value, latest.train, latest.error)
            if allowance and allowance.favours_fit(latest.error, latest.enough) and action is Action.REFINE:
                return self.outcome(Stop.STALLED)
            if action not in (Action.REFINE, Action.OVERSAMPLE):
                if not len(anchors := self._finds(swept, missed)):
                    return self._finish(Stop.PRECISION if action is Action.CONVERGED else Stop.STALLED)
                if control.gives_up(action):
                    return self._finish(Stop.STALLED, clean=False)
                control = control.after_find()
            if not control.oversamples and self._whole_grid_is_within(WHOLE_GRID * source.samples.count):
                with suppress(OverMemory):
                    return self._of_whole_grid()
            if len(anchors):
                sweeper.anchor(anchors, swept)
                missed = torch.cat([missed, anchors])
        return self.outcome(Stop.MAX_ITER)

    def _whole_grid_is_within(self, count: int) -> bool:
        affordable = self._budget.available(Reserve(len(self._task.hints), self._likely_ranks))
        return math.prod(self._source.grid.shape) <= count and math.prod(self._source.grid.sizes) <= affordable

    def _of_whole_grid(self) -> Outcome:
        (check, train), hints = whole_grid(self._task), self._task.hints
        incumbent = self._incumbent.challenged(check, train, *check.errors(train.right, size=train.size) * 2)
        self._check, self._incumbent, self._best, self._unchecked = check, incumbent, None, None
        self._note("check", "whole grid", train.left, incumbent.error)
        self._hinted = self._source.at(hints) if len(hints) else None
        return self._finish(Stop.PRECISION)

    @property
    def _likely_ranks(self) -> list[int]:
        """Those of the result, whose gradient a budget must keep affordable."""
        train = self._task.start
        is_owed = self._budget.limit is not None and self._budget.owes_gradient
        if is_owed and (latest := self._unchecked or self._best) is not None:
            train = latest.unrounded.left
        return self._incumbent.reserved(self._target.likely_ranks(train) or self._target.least_ranks)

    def _keeping(self, check: bool) -> AbstractContextManager[None]:
        """The gradient stays affordable, and perhaps the next check."""
        return self._budget.keeping(self._task.pace.fast_check * check, self._likely_ranks)

    def _first_anchors(self) -> Tensor:
        """The largest of some evenly spread values, which are also the first check; and the largest hints."""
        source, sampler, hints = self._source, self._task.sampler, self._task.hints
        points = source.grid.measure.spread(
            int(max(1, min(self._task.pace.fast_check, self._budget.available() / 2))), sampler
        )
        values = self._spread.add(points, points.new_ones(len(points), dtype=torch.float64), 1).values
        source.samples.note(points, values)
        anchors = points[values.abs().argmax(), None]
        # The search will compare the train with the entries at which given pivots cross.
        if crossings := list(map(crossed, *self._task.pivots or ([], []))):
            source.at(torch.cat(crossings).to(source.grid.device), noted=True)
        if len(hints):
            self._hinted = source.at(hints, noted=True)
            anchors = torch.cat([anchors, hints[self._hinted.abs().argsort()[-WORST_POINTS:]]])
        return large_value(self._task, anchors) if source.samples.all_zero else anchors

    @functools.cached_property
    def _scatter(self) -> float:
        """The relative change of the first values, when they are taken again."""
        with self._keeping(check=True):
            again = self._source.at(self._spread.points)
        return ratio(float(norm(again - self._spread.values)), float(norm(again)))

    def _measure(self, latest: Candidate) -> tuple[Candidate, float]:
        """With its error; and the error of the best train before, over its own, on the same points.

        It has seen more than that train, rare features too, so it takes its place unless it is clearly worse.
        """
        pace, count = self._task.pace, self._task.pace.fast_check
        # After a failed check, what is left of a jump's error lies at few points. Missing those would skip the fit.
        if self._task.allowance is not None and self._best is not None:
            count = max(count, pace.check(min(self._source.samples.count, MOST_SCALE)))
        with self._keeping(check=False):
            count = int(max(1, min(count, self._budget.available())))
            check, latest = checked(latest.with_tolerance(), count)
        self._source.samples.note(check.points, check.values)
        best, gain = self._best, math.inf
        if best is not None and latest.bound > latest.enough and HALVED * latest.error > best.error:
            best = best.judged_by(check)
            gain = best.error / latest.error
        self._best = best = latest if best is None or gain * WORTHWHILE > 1 else best
        self._check, self._unchecked, self._checks = check, None, self._checks + 1
        self._task.monitor.show_error(best.error)
        return latest, gain

    def _finds(self, swept: Swept, missed: Tensor) -> Tensor:
        assert self._best is not None
        cut, error = self._best.cut[0], self._best.final_error(self._check)
        with self._budget.keeping(0, self._incumbent.reserved(ranks_of(cut))):
            finds, probe = self._finder.finds(self._best, error, swept, missed)
        self._note("search", f"found by {probe}" if len(finds) else "clean", cut, error)
        return finds

    def _finish(self, otherwise: Stop, clean: bool = True) -> Outcome:
        return judged(self._task, self.outcome(otherwise), clean)

    def cut_short(self, reason: Stop) -> Outcome:
        """No verdict, since no search was clean. The last sweep gets the check that was kept affordable."""
        if self._unchecked is not None:
            with suppress(OverBudget, OverMemory):
                latest = self._measure(self._unchecked)[0]
                self._note("check", "last", latest.train, latest.error)
        return self.outcome(reason)

    def preview(self) -> Outcome | None:
        return self.outcome(Stop.RUNNING) if self.has_train or (self._task.start and len(self._check.values)) else None

    def outcome(self, reason: Stop) -> Outcome:
        """It takes no sample and no random draw, and changes nothing. An unchecked train competes on the old points."""
        incumbent, best = self._incumbent, self._best
        if self._unchecked is not None:
            latest = self._unchecked.judged_by(self._check)
            best = latest if best is None or latest.error < best.error else best
        if best is not None:
            error = best.final_error(self._check)
            incumbent = replace(incumbent, train=best.cut[0], error=error, unrounded=best.unrounded)
        outcome = incumbent.outcome(self._check, reason)
        train = outcome.train
        if self._hinted is not None:
            train = self._target.pinned(train, self._task.hints, self._hinted)
        error = max(outcome.error, self._finder.least_error(train))
        return replace(outcome, train=train, error=error, history=list(self._history))

    def _note(self, step: str, result: str, train: Train, error: float) -> None:
        self._history.append(entry(self._source, step, error, train, result))
