"""A run at given ranks: sweeps while they converge, and then the scattered fit. See docs/algorithms.md."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

import torch

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import norm, ratio
from ..._algebra.rounding import nearest, rounded
from ..._algebra.train import Core, Train, feasible_ranks, left_orthogonal, padded, ranks_of, root_mean_square
from ..._errors import OverBudget, OverMemory
from ..allowance import Allowance, OverAllowance, Terms
from ..check import CHECK_POINTS, Check, difference
from ..incumbent import Incumbent
from ..regression.guess import with_guess
from ..search.driver import Search
from ..stop import Stop
from ..target import SAFE_SHARE
from ..task import Action, Method, Outcome, Task, entry
from ..whole_grid import whole_grid
from .als import fitted, require_memory
from .design import Batch, sampled
from .features import MOST_SCALE, with_features

EXCESS_ON_BUDGET = 0.005  # over the best error, at which a fit with `max_evals` may end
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
    is_open = swept.stop_reason in (Stop.STALLED, Stop.MAX_EVALS) and swept.regression is None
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
        self._allowance, self._swept, self._has_budget = allowance, swept, task.pace.max_evals is not None
        self._excess = EXCESS_ON_BUDGET if self._has_budget else allowance.terms.excess
        self._history, self._check, self._best = list(swept.history), Check(task), Incumbent.of(task)

    def to_the_end(self) -> Stop:
        """Fit, and search. Fit again while the features that were found lower the error. Return why that has ended."""
        task, source, allowance = self._task, self._source, self._allowance
        if math.prod(source.grid.sizes) <= min(allowance.affordable, allowance.for_fit):
            self._check, train = whole_grid(with_guess(task))
            self._challenge(train, nearest(train.right, self._ranks), self._swept.train, "whole grid")
            return Stop.CONVERGED
        search, start = Search(task, at_once=True), [core.projected(None) for core in self._swept.train]
        while True:
            rival = self._best.train or self._swept.train
            train, cut, reason = self._fit(start, rival)
            error, before = self._check.errors(cut, rival)
            is_idle = len(search.reported) > 0 and error * (1 + self._excess) > before
            if not allowance.affords_fit or source.journal.decide("idle", is_idle):
                return reason
            try:
                with nullcontext() if self._has_budget else source.budget.watched_by(allowance.require):
                    start, probe = with_features(task, search, train, error, self._check)
            except (OverAllowance, OverBudget):
                return reason
            gain = _gain(cut, nearest(start, self._ranks), start, error * train.size) if probe else 0.0
            is_feature = source.journal.decide("feature", gain > self._excess)
            self._note("search", f"found by {probe}" if is_feature else "clean")
            if not is_feature:
                return reason
            allowance.renew()

    def _fit(self, start: Train, rival: Train) -> tuple[Canonical, Train, Stop]:
        """Double the points and add a direction to each bond, until that gains little.

        Return the last fit, the nearest train of the target's ranks, and the reason for stopping.
        """
        task, source, allowance = self._task, self._source, self._allowance
        pace = replace(task.pace, least_check=max(task.pace.least_check, CHECK_POINTS))
        checked = int(min(pace.check(min(4 * allowance.first_round, MOST_SCALE)), allowance.affordable / 4))
        allowed = allowance.affordable - checked if self._has_budget else FOR_POINTS * allowance.for_fit
        batches: list[Batch] = []
        gains: list[float] = []
        cut, held = nearest(start, self._ranks), 0
        while True:
            wanted = pace.filled(max(held, allowance.first_round, allowance.terms.least_round))
            count = int(max(1, min(wanted, allowed - held)))
            guide = self._widened(start, [rank + len(gains) for rank in self._ranks])
            require_memory(source, ranks_of(guide.left), held + count)
            batches += sampled(task, guide, count)
            start, residual, worst = fitted(guide.right, batches)
            source.at(source.journal.replay("worst", worst), noted=True)  # for the search
            train, earlier, cut = Canonical.of(left_orthogonal(start)), cut, nearest(start, self._ranks)
            if not held:  # the check is no part of the fit, so it serves every round
                self._check = Check(task, [train, difference(cut, rival)]).extend(checked - len(worst))
                self._check.note()
            self._challenge(train, cut, rival, Action.FIT.value)
            error = math.hypot(residual, root_mean_square(difference(cut, start)))
            gains.append(_gain(earlier, cut, start, error) * max(1, held / count))
            is_enough = self._best.error <= max(SAFE_SHARE * task.target.eps, source.precision.rounding_error())
            if source.journal.decide("fitted", is_enough or remaining_excess(gains) <= self._excess):
                return train, cut, Stop.CONVERGED
            held += count
            if self._has_budget:
                allowed = held + allowance.affordable - len(worst)  # points that were known have cost nothing
            if allowed - held < LEAST_GROWTH * held:
                return train, cut, Stop.MAX_EVALS if self._has_budget else Stop.STALLED

    def _widened(self, train: Train, ranks: list[int]) -> Canonical:
        """Return the same tensor at no less than these `ranks`. New directions are random, and of negligible weight."""
        ranks = feasible_ranks(list(map(max, ranks, ranks_of(train))), self._source.grid.shape)
        cores = []
        for data in padded([core.data for core in rounded(train, ranks)], ranks):
            noise = self._task.sampler.gaussian(*data.shape, dtype=data.dtype) / math.sqrt(data.numel())
            cores.append(Core(data + noise * (torch.finfo(torch.float64).eps * norm(data))))
        return Canonical.of(left_orthogonal(cores))

    def _challenge(self, train: Canonical, cut: Train, rival: Train, result: str) -> None:
        """Keep the `cut` of the fitted `train`, unless the `rival` is closer at the check's points."""
        ours, theirs = self._check.errors(cut, rival)
        self._best = replace(
            self._best, train=cut if ours <= theirs else rival, error=min(ours, theirs), unrounded=train
        )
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


def _gain(earlier: Train, later: Train, train: Train, error: float) -> float:
    """Return the share of the absolute `error` that `later` removes, from the distances of both to a closer `train`."""
    far, near = (ratio(root_mean_square(difference(own, train)), error) for own in (earlier, later))
    return (far * far - near * near) / 2
