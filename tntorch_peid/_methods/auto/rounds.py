"""The default method's loop: sweep, round, check on fresh points, and sample more until it is near best."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import torch

from ..._algebra.linalg import ratio
from ..._algebra.rounding import from_dense, rounded
from ..._algebra.train import Train, ranks_of, root_mean_square
from ..._errors import OverBudget, OverMemory
from ..checks.estimate import Check, difference
from ..checks.search import Find, climb, scout
from ..gradient import gradient_cost
from ..task import Outcome, Patience, Task
from .contest import SMALLEST_CHECK, Contest
from .plan import Plan

NEAR = 0.3  # a wide train this far below the rounded one's error adds under 5% to it
NO_WIDER = 0.8  # above this share, the extra rank is fitting noise, and a narrow sweep may do better
CUT = 0.2  # the share of eps by which a candidate is rounded
STALL = 0.9  # at fixed ranks, two rounds that leave this share of the error end the search


def auto(task: Task) -> Outcome:
    source, target = task.source, task.target
    if target.eps is not None:
        source.gradient_cost = gradient_cost(source.shape, list(map(min, ranks_of(task.start), target.ranks)))
    if source.max_evals is not None and source.cached:
        # A plan cut to the budget would pass by samples that the cache holds for free.
        replay = replace(task, sampler=task.sampler.copy())
        with suppress(OverBudget, OverMemory), source.cache_only():
            return _rounds(replay, Contest(replay))
    contest = Contest(task)
    try:
        return _rounds(task, contest)
    except OverBudget:
        return contest.outcome("max_evals")
    except OverMemory:
        if math.isnan(contest.error):
            raise
        return contest.outcome("memory")


def _rounds(task: Task, contest: Contest) -> Outcome:
    source, target, d = task.source, task.target, len(task.start)
    if d == 1:
        return _in_full(task, contest)
    eps, entries, last_error = target.eps or 0.0, math.prod(source.shape), math.inf
    plan, patience = Plan(task), Patience(STALL) if target.eps is None else Patience()
    source.require_room(plan.cost())
    if SMALLEST_CHECK < (source.max_evals or 0) < entries:
        # One value shows whether a gradient has to be paid for too.
        source.at(torch.zeros(1, d, dtype=torch.long, device=source.device))
    while entries > min(source.requested + 2 * (plan.cost() + contest.check_size), source.remaining):
        source.require_room(plan.cost())
        source.reserved = contest.check_size * (1 if target.eps is None else 2)
        wide = plan.sweep()
        train = _cut(wide, task)
        check = contest.challenge(train, difference(train, wide))
        error, wide_error = check.errors(train, wide)
        find = _search(task, wide, check)
        hidden = ratio(find.mass, root_mean_square(wide)) if find else 0.0
        reached = max(eps, min(error, contest.error))
        # Near the precision of the values one more sweep often helps, and a third seldom does.
        floor = source.rounding_error() if last_error <= source.rounding_error() else source.rounding_error(1)
        if (last_error := max(wide_error, hidden)) <= max(NEAR * reached, floor):
            return contest.outcome("converged" if target.eps is None else "precision")
        # With eps, the first sweeps are short of rank, not noisy.
        if wide_error > NO_WIDER * error and plan.sweeps > (1 if target.eps is None else 2):
            error = min(error, _try_narrow(task, contest, plan))
        if patience.exhausted(max(error, min(hidden, 1.0)), ranks_of(wide)):
            return contest.outcome("stalled")
        plan.deepen(wide, wide_error, reached, find)
    return _in_full(task, contest)


def _cut(train: Train, task: Task) -> Train:
    return rounded(train, task.target.ranks, CUT * (task.target.eps or 0) / math.sqrt(len(train)))


def _search(task: Task, wide: Train, check: Check) -> Find | None:
    """The worst error within reach of the check's worst point, if the budget allows a look."""
    source = task.source
    if source.remaining < 2 * sum(source.shape):
        return None
    blank = not check.values.any() and not root_mean_square(wide)
    return climb(source, wide, scout(source, task.sampler) if blank else check.worst_point(wide))


def _try_narrow(task: Task, contest: Contest, plan: Plan) -> float:
    """Enter a narrow sweep of the same samples, and give its error."""
    if task.source.remaining < 0:
        return math.inf
    train = _cut(plan.narrow(), task)
    return contest.challenge(train, train).errors(train)[0]


def _in_full(task: Task, contest: Contest) -> Outcome:
    """TT-SVD of the whole tensor, where that costs about as much as sampling it."""
    source, target = task.source, task.target
    entries = math.prod(source.shape)
    source.require_room(entries * (1 + len(source.shape)))
    check = contest.check([], entries)
    train = rounded(from_dense(check.values, source.shape), target.ranks, source.floor)
    contest.judge(train, check)
    return contest.outcome("converged" if target.eps is None else "precision", check)
