"""A run at given ranks: sweeps while they converge, and then the scattered fit. See docs/algorithms.md."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import ratio
from ..._algebra.rounding import nearest
from ..._algebra.train import Train, left_orthogonal, ranks_of
from ..._errors import OverBudget, OverMemory
from ..allowance import Allowance, OverAllowance, Terms
from ..check import CHECK_POINTS, Check, difference
from ..incumbent import Incumbent
from ..pace import MOST_SCALE
from ..regression.guess import with_guess
from ..search.driver import Search
from ..stop import Stop
from ..target import SAFE_SHARE
from ..task import Action, Method, Outcome, Task, entry
from ..whole_grid import whole_grid
from .als import Fit, require_memory
from .design import Batch, sampled
from .failures import cut_on_the_points, gain_on_new_points
from .features import with_finds, with_outliers
from .ranks import Cut, cut_on_the_grid, gain, widened

FOR_POINTS = 0.85  # of the fit's allowance; its check and its search take the rest
DIRECTIONS = 4  # times the rank; about so many would bring the sweeps near the best train of a ReLU network
LEAST_GROWTH = 0.1  # of the points so far, for which another round is made


def within_allowance(method: Method, terms: Terms, task: Task) -> Outcome:
    """Return the outcome of `method`. At given ranks, the scattered fit goes on where that has not converged."""
    source, ranks = task.source, task.target.ranks
    if task.target.promises_eps:
        return method(task)
    allowance = Allowance(source, ranks, task.pace, terms, len(task.hints) + task.least_spread)
    with source.budget.watched_by(allowance.require_for_sweeps):
        swept = method(replace(task, allowance=allowance))
    # Where the function fails, the sweeps' train can be anything, and its rounding may spend ranks on that.
    is_converged = swept.stop_reason is Stop.CONVERGED
    is_doubtful = is_converged and source.samples.has_failures and not _is_enough(task, swept.error)
    is_open = (is_doubtful or swept.stop_reason in (Stop.STALLED, Stop.MAX_EVALS)) and swept.regression is None
    if not is_open or not allowance.affords_fit:
        return swept
    run = _Run(task, allowance, swept)
    task.monitor.follow(lambda: run.outcome(Stop.RUNNING))
    try:
        with source.budget.keeping(0, ranks):
            return run.outcome(run.to_the_end())
    except OverBudget:
        return run.outcome(Stop.MAX_EVALS)
    except OverMemory:
        return run.outcome(Stop.MEMORY)


def remaining_excess(gains: list[float]) -> float:
    """Return what further rounds would gain, from the shares of the error that each doubling so far has removed.

    The sampling error halves with each, so that as much is left as the last has gained. Gains that fall faster come
    from the iteration, and are extrapolated.
    """
    rate = min(max(ratio(gains[-1], gains[-2]), 1 / 4), 1 / 2) if len(gains) > 2 else 1 / 2
    return gains[-1] * rate / (1 - rate)


class _Run:
    """The fit after the sweeps of one call, whose outcome it holds until it has a closer train."""

    def __init__(self, task: Task, allowance: Allowance, swept: Outcome) -> None:
        self._task, self._source, self._ranks = task, task.source, task.target.ranks
        self._allowance, self._swept = allowance, swept
        self._history, self._check, self._best = list(swept.history), Check(task), Incumbent.of(task)
        self._cut = swept.train  # the train of the target's ranks that is nearest to the latest fit

    def to_the_end(self) -> Stop:
        """Fit, and search. Fit again while the features that were found lower the error. Return why that has ended."""
        task, source, allowance = self._task, self._source, self._allowance
        is_small = math.prod(source.grid.sizes) <= min(allowance.affordable, allowance.for_fit)
        if is_small and not allowance.rules_out_whole_grid:
            self._check, train = whole_grid(with_guess(task))
            self._cut = nearest(train.right, self._ranks)
            self._challenge(train, self._swept.train, "whole grid")
            return Stop.CONVERGED
        search, start = Search(task, at_once=True), [core.projected(None) for core in self._swept.train]
        while True:
            rival = self._best.train or self._swept.train
            start, reason = self._fit(start, rival)
            if reason is not Stop.RUNNING:
                error, before = self._check.errors(self._cut, rival)
                is_idle = len(search.reported) > 0 and error * (1 + allowance.excess()) > before
                if not allowance.may_renew or source.journal.decide("idle", is_idle):
                    return reason
                if (richer := self._searched(search, start, error)) is None:
                    return reason
                start = richer
            allowance.renew()

    def _fit(self, train: Train, rival: Train) -> tuple[Train, Stop]:
        """Double the points and add a direction to each bond, until that gains little. Return the fit, and why it ends.

        The reason is RUNNING if a point has met a feature. The fit then starts anew, since it has too few points there.
        """
        task, source, allowance = self._task, self._source, self._allowance
        pace = replace(task.pace, least_check=max(task.pace.least_check, CHECK_POINTS))
        checked = int(min(pace.check(min(4 * allowance.first_round, MOST_SCALE)), allowance.affordable / 4))
        allowed, since = FOR_POINTS * allowance.for_fit, source.samples.count
        batches: list[Batch] = []
        gains: list[float] = []
        self._cut, held = nearest(train, self._ranks), 0
        while True:
            kept = 1 + checked * (not held)  # for the worst point, and for the check
            spent = max(held, source.samples.count - since)
            left = allowance.affordable - kept if allowance.has_budget else allowed - spent
            wanted = pace.filled(max(held, allowance.first_round, allowance.terms.least_round))
            if (count := int(min(wanted, left))) < LEAST_GROWTH * held:
                return train, Stop.MAX_EVALS if allowance.has_budget else Stop.STALLED
            guide = widened(train, [rank + len(gains) for rank in self._ranks], task.sampler)
            require_memory(source, ranks_of(guide.left), held + count)
            batches += sampled(task, guide, count)
            fit = Fit.of(guide.right, batches)
            with source.budget.keeping(kept, self._ranks):
                richer = with_outliers(task, fit)
                if richer is not fit and self._is_feature(fit.train, richer.train, richer.size):
                    # Points are sparse beside failures, so one can dominate a precise fit without any feature.
                    if allowance.may_renew and not source.samples.has_failures:
                        return richer.train, Stop.RUNNING
                    fit = richer
                if source.samples.has_failures:
                    cut = cut_on_the_points(task, fit, self._cut, len(gains))
                else:
                    cut = cut_on_the_grid(fit, self._ranks, self._cut)
            self._take(cut, rival, kept - 1)
            gains.append(cut.gain * max(1, held / count))
            train, held = cut.fit.train, held + count
            is_fitted = _is_enough(task, self._best.error) or remaining_excess(gains) <= allowance.excess(len(gains))
            if source.journal.decide("fitted", is_fitted):
                return train, Stop.CONVERGED

    def _take(self, cut: Cut, rival: Train, checked: int) -> None:
        """Check a round's `cut`, and keep it unless the `rival` is closer.

        The check gets `checked` new points, if any. They are no part of the fit, so they serve the later rounds too.
        """
        source, self._cut = self._source, cut.train
        source.at(source.journal.replay("worst", cut.fit.worst()[0]), noted=True)  # for the search
        train = Canonical.of(left_orthogonal(cut.fit.train))
        if checked:
            self._check = Check(self._task, [train, difference(cut.train, rival)]).extend(checked)
            self._check.note()
        self._challenge(train, rival, Action.FIT.value)

    def _searched(self, search: Search, fit: Train, error: float) -> Train | None:
        """Return the `fit` with the features that a search finds, or None if it finds none, or cannot be afforded."""
        train, budget = Canonical.of(left_orthogonal(fit)), self._source.budget
        try:
            with nullcontext() if self._allowance.has_budget else budget.watched_by(self._allowance.require):
                richer, probe = with_finds(self._task, search, train, error, self._check)
        except (OverAllowance, OverBudget):
            return None
        is_feature = bool(probe) and self._is_feature(fit, richer, self._check.errors(fit)[0] * train.size)
        self._note("search", f"found by {probe}" if is_feature else "clean")
        return richer if is_feature and self._allowance.affords_fit else None

    def _is_feature(self, train: Train, richer: Train, residual: float) -> bool:
        """Return whether the terms that `richer` adds to `train` would move its cut, beside its absolute `residual`."""
        source, cuts = self._source, (nearest(train, self._ranks), nearest(richer, self._ranks))
        share = gain_on_new_points(self._task, *cuts) if source.samples.has_failures else gain(*cuts, richer, residual)
        return source.journal.decide("feature", share > self._allowance.excess())

    def _challenge(self, train: Canonical, rival: Train, result: str) -> None:
        """Keep the cut of the fitted `train`, unless the `rival` is closer at the check's points."""
        ours, theirs = self._check.errors(self._cut, rival)
        closer = self._cut if ours <= theirs else rival
        self._best = replace(self._best, train=closer, error=min(ours, theirs), unrounded=train)
        self._task.monitor.show_error(self._best.error)
        self._note("check", result)

    def _note(self, step: str, result: str) -> None:
        assert self._best.train is not None
        self._history.append(entry(self._source, step, self._best.error, self._best.train, result))

    def outcome(self, reason: Stop) -> Outcome:
        """Return the best result so far. It takes no sample and no random draw, and changes nothing."""
        outcome = replace(self._swept, stop_reason=reason, history=list(self._history))
        if self._best.train is None:
            return outcome
        best = self._best.outcome(self._check, reason)
        # The sweeps' checks were drawn where the input is wrong, so their estimate of its error is the sharper one.
        before = best.error_before if best.train is self._best.input else outcome.error_before
        # The gradient takes its rows by the spectra, and those of the sweeps have ended too soon.
        spectra = [[1.0] * (DIRECTIONS * rank) for rank in self._ranks]
        return replace(outcome, train=best.train, error=best.error, error_before=before, spectra=spectra)


def _is_enough(task: Task, error: float) -> bool:
    """Return whether this `error` meets the target's eps, or is that of rounding."""
    return error <= max(SAFE_SHARE * task.target.eps, task.source.precision.rounding_error())
