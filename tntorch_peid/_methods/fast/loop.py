"""The fast method: sweep until the bonds have columns to spare, check, search, stop. docs/methods.md describes it."""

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
from ..._algebra.train import Train, ranks_of, reverse
from ..._errors import OverBudget, OverMemory
from ..._source.blocks import Blocks
from ..._source.budget import Reserve
from ..._source.direct import DirectSource
from ..check import HALVED, Check
from ..incumbent import Incumbent
from ..sample_log import SampleLog
from ..search.ascent import large_value
from ..task import Action, Outcome, Task, entry, judged, showing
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
CHECK = 256  # points, for an error to within about 10%
BUDGET_CHECKS, FEWEST_POINTS = 20, 16  # a check takes at most one part in so many of a budget, but so many points
NEW_ANCHORS = 4  # from the hints, or from one check


def fast(task: Task) -> Outcome:
    run = Run(task)
    task.latest.result = lambda: run.outcome("running")
    task.source.before_request = showing(task, run.preview)
    try:
        return run.to_the_end()
    except OverBudget:
        return run.cut_short("max_evals")
    except OverMemory:
        if not run.has_train:
            raise
        return run.cut_short("memory")
    finally:
        task.source.before_request = None


class Run:
    """One call. It takes the samples and keeps the history, and `Control` makes the decisions."""

    def __init__(self, task: Task) -> None:
        source = task.source
        assert isinstance(source, DirectSource)
        self._task, self._source, self._target, self._budget = task, source, task.target, source.budget
        self._fusion = Fusion(source.shape, 0 if source.budget.binds else GROUP, source.device)
        self._log, self._incumbent = SampleLog(source), Incumbent.of(task)
        self._check = self._spread = Check(source, task.sampler)  # the latest, and the first
        self._finder = Finder(task, self._log, self._spread, task.start is None and not source.argument_ranks)
        self._best: Candidate | None = None  # among those that were checked
        self._unchecked: Candidate | None = None
        self._hinted: Tensor | None = None  # the values at the hints
        self._history: list[dict[str, Any]] = []
        self._checks = 0

    @property
    def has_train(self) -> bool:
        return self._unchecked is not None or self._best is not None

    def to_the_end(self) -> Outcome:
        source, target = self._source, self._target
        if self._whole_grid_is_within(SMALL_GRID) or len(self._fusion.groups) == 1:
            return self._of_whole_grid()
        anchors = self._first_anchors()
        control = Control.of(target, source.rounding_error(), max(self._fusion.shape), source.argument_ranks)
        with self._keeping(check=True):
            sweeper = Sweeper(self._task, Blocks(source, self._fusion), control, anchors, self._incumbent.input)
        missed = anchors[:0]  # where a check or a search has shown a train to be wrong
        while self._checks != self._task.most_checks:
            with self._keeping(check=True):
                swept = sweeper.next(control)
            self._unchecked = Candidate(self._task, self._fusion, swept.train, swept.chooser.backward)
            scatter = self._scatter if swept.tail and control.tail else 0.0
            control = control.after_sweep(swept.tail, swept.most_columns, scatter)
            if swept.tail:
                continue
            latest, gain = self._measure(self._unchecked)
            anchors = outliers(latest, self._check, NEW_ANCHORS * (not control.oversamples))
            action, control = control.after_check(latest, gain, len(anchors) > 0)
            self._note("check", action.value, latest.train, latest.error)
            if action not in (Action.REFINE, Action.OVERSAMPLE):
                if not len(anchors := self._finds(swept, missed)):
                    return self._finish("precision" if action is Action.CONVERGED else "stalled")
                if control.gives_up(action):
                    return self._finish("stalled", clean=False)
                control = control.after_find()
            if not control.oversamples and self._whole_grid_is_within(WHOLE_GRID * source.used):
                with suppress(OverMemory):
                    return self._of_whole_grid()
            if len(anchors):
                sweeper.anchor(anchors, swept)
                missed = torch.cat([missed, anchors])
        return self.outcome("max_iter")

    def _whole_grid_is_within(self, count: int) -> bool:
        affordable = self._budget.available(Reserve(len(self._task.hints), self._likely_ranks))
        return math.prod(self._source.shape) <= count and math.prod(self._source.grid_shape) <= affordable

    def _of_whole_grid(self) -> Outcome:
        (check, train), hints = whole_grid(self._task), self._task.hints
        incumbent = self._incumbent.challenged(check, train, *check.errors(train.right, size=train.size) * 2)
        self._check, self._incumbent, self._best, self._unchecked = check, incumbent, None, None
        self._note("check", "whole grid", train.left, incumbent.error)
        self._hinted = self._source.at(hints) if len(hints) else None
        return self._finish("precision")

    @property
    def _check_size(self) -> int:
        wanted, limit = max(CHECK, self._task.least_check), self._budget.limit
        return wanted if limit is None else min(wanted, max(FEWEST_POINTS, limit // BUDGET_CHECKS))

    @property
    def _likely_ranks(self) -> list[int]:
        """Those of the result, whose gradient a budget must keep affordable."""
        train = self._task.start
        if self._budget.binds and (latest := self._unchecked or self._best) is not None:
            train = reverse(latest.train) if latest.backward else latest.train
        return self._incumbent.reserved(self._target.likely_ranks(train) or self._target.least_ranks)

    def _keeping(self, check: bool) -> AbstractContextManager[None]:
        """The gradient stays affordable, and perhaps the next check."""
        return self._budget.keeping(self._check_size * check, self._likely_ranks)

    def _first_anchors(self) -> Tensor:
        """The largest of some evenly spread values, which are also the first check; and the largest hints."""
        source, sampler, hints = self._source, self._task.sampler, self._task.hints
        points = source.measure.spread(int(max(1, min(self._check_size, self._budget.available() / 2))), sampler)
        values = self._spread.add(points, points.new_ones(len(points), dtype=torch.float64), 1).values
        self._log.note(points, values)
        anchors = points[values.abs().argmax(), None]
        # The search will compare the train with the entries at which given pivots cross.
        if crossings := list(map(crossed, *self._task.pivots or ([], []))):
            self._log.at(torch.cat(crossings).to(source.device))
        if len(hints):
            self._hinted = self._log.at(hints)
            anchors = torch.cat([anchors, hints[self._hinted.abs().argsort()[-NEW_ANCHORS:]]])
        return large_value(self._log, sampler, anchors) if source.all_zero else anchors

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
        with self._keeping(check=False):
            count = int(max(1, min(self._check_size, self._budget.available())))
            check, latest = checked(latest.with_tolerance(), count)
        self._log.note(check.points, check.values)
        best, gain = self._best, math.inf
        if best is not None and latest.bound > latest.enough and HALVED * latest.error > best.error:
            best = best.judged_by(check)
            gain = best.error / latest.error
        self._best = best = latest if best is None or gain * self._target.worthwhile > 1 else best
        self._check, self._unchecked, self._checks = check, None, self._checks + 1
        self._source.evaluation.progress.show_error(best.error)
        return latest, gain

    def _finds(self, swept: Swept, missed: Tensor) -> Tensor:
        assert self._best is not None
        cut, error = self._best.cut[0], self._best.final_error(self._check)
        with self._budget.keeping(0, self._incumbent.reserved(ranks_of(cut))):
            finds, probe = self._finder.finds(self._best, error, swept, missed)
        self._note("search", f"found by {probe}" if len(finds) else "clean", cut, error)
        return finds

    def _finish(self, otherwise: str, clean: bool = True) -> Outcome:
        return judged(self._task, self.outcome(otherwise), clean)

    def cut_short(self, reason: str) -> Outcome:
        """No verdict, since no search was clean. The last sweep gets the check that was kept affordable."""
        if self._unchecked is not None:
            with suppress(OverBudget, OverMemory):
                latest = self._measure(self._unchecked)[0]
                self._note("check", "last", latest.train, latest.error)
        return self.outcome(reason)

    def preview(self) -> Outcome | None:
        return self.outcome("running") if self.has_train or (self._task.start and len(self._check.values)) else None

    def outcome(self, reason: str) -> Outcome:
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
