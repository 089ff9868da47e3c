"""The paper's six methods: Par or Seq, run from one side, from two, or twice and averaged."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from ..._algebra.indices import block_sizes
from ..._algebra.pivots import pivots_of
from ..._algebra.rounding import rounded
from ..._algebra.train import Train, add, ranks_of, scaled
from ..._errors import OverBudget
from ..._source.budget import Reserve
from ..auto.inherited import unless_moved
from ..check import CHECK_POINTS, Check, check_cost, difference
from ..gradient import counts as gradient
from ..incumbent import with_affordable_gradient
from ..regression.design import Design
from ..regression.guess import with_guess
from ..regression.method import regression
from ..search.ascent import along_fibres, large_value
from ..stop import Stop
from ..task import Outcome, Task, unimproved
from . import greedy
from .sweep import Bonds, Meeting, Sweep

ALPHA = 3.0  # the paper gives none; more than this doubles the cost for little gain
DEEPEST = 5  # the paper stops at d = 10; beyond it, its schedule would cost d^3
SMALLER = "Lower oversampling or the ranks"


def one_sided(d: int) -> list[int]:
    return [d - 1]


def two_sided(d: int) -> list[int]:
    return [d // 2]


def averaged(d: int) -> list[int]:
    return [d - 1, 0]


def schedule(shape: Sequence[int], alpha: float = ALPHA) -> list[int]:
    """The paper's p_i = alpha log(n_i) min(i, d - i)."""
    d = len(shape)
    return [math.ceil(alpha * math.log(max(shape[i - 1], 2)) * min(i, d - i, DEEPEST)) for i in range(1, d)]


def run(sweep: Sweep, middles: Callable[[int], list[int]], task: Task) -> Outcome:
    """One of the six methods: from the task's input, or from a start that TT-ACA makes."""
    method = functools.partial(_within_budget, sweep, middles)
    return unless_moved(lambda task, _: method(task), method, task)


def _within_budget(sweep: Sweep, middles: Callable[[int], list[int]], task: Task) -> Outcome:
    """A budget that is too small is refused, but only while nothing is paid."""
    task, budget = with_guess(task), task.source.budget
    with budget.keeping_gradient(gradient.least_price(task)):
        try:
            if task.start is None:
                return _from_nothing(sweep, middles, task)
            return _refine(sweep, middles, task, task.start)
        except OverBudget:
            if not budget.spent:
                raise
        if task.start is not None:
            return unimproved(task, Stop.MAX_EVALS)
        # Not even the first pivots were affordable.
        Design().spend(task)
        return regression(task, replace(unimproved(task, Stop.MAX_EVALS), error_before=1.0), math.inf)


def _from_nothing(sweep: Sweep, middles: Callable[[int], list[int]], task: Task) -> Outcome:
    source, target, passes = task.source, task.target, len(middles(len(task.source.grid.shape)))
    ranks = [1] * len(target.ranks) if target.promises_eps else target.ranks
    counts = [rank + p for rank, p in zip(ranks, task.oversampling or schedule(source.grid.shape), strict=True)]
    blocks = passes * block_sizes(source.grid.shape, counts, source.grid.shape)
    source.memory.require_samples(blocks, SMALLER)
    reserve = Reserve()
    if not target.promises_eps and source.budget.limit is not None:
        # The start gets what the method leaves, so the need that a refusal names is always enough.
        reserve = Reserve(min(blocks + CHECK_POINTS, math.prod(source.grid.sizes)), ranks)
    with source.budget.keeping(*reserve):
        source.budget.require(greedy.least_price(source.grid.shape, ranks) if reserve.points else 0)
        start = greedy.cross(task, reserve.points)
    task.monitor.follow(lambda: start)
    try:
        return _refine(sweep, middles, replace(task, pivots=start.pivots), start.train)
    except OverBudget:
        train, lost = with_affordable_gradient(task, start.train)
        reason = Stop.EPS if start.stop_reason is Stop.EPS and train is start.train else Stop.MAX_EVALS
        return replace(start, train=train, error=math.hypot(start.error, lost), stop_reason=reason)


def _refine(sweep: Sweep, middles: Callable[[int], list[int]], task: Task, start: Train) -> Outcome:
    """The mean of one train for each middle core, checked on fresh points but never replaced by the input."""
    source, target, d = task.source, task.target, len(start)
    source.memory.require_samples(
        block_sizes(source.grid.shape, [len(task.hints)] * (d - 1), source.grid.shape), "Pass fewer hints"
    )
    bonds = functools.reduce(Bonds.including, task.hints, _bonds(task, start))
    counts = [bonds.total(k, max(a, b, key=len)) for k, (a, b) in enumerate(zip(bonds.left, bonds.right, strict=True))]
    source.memory.require_samples(len(middles(d)) * block_sizes(source.grid.shape, counts, source.grid.shape), SMALLER)
    ranks = list(map(min, counts, target.ranks))

    def sampled(bonds: Bonds) -> tuple[list[Meeting], list[Tensor]]:
        meetings = [Meeting.draw(sweep, bonds, middle, task.sampler) for middle in middles(d)]
        return meetings, task.blocks([patch for meeting in meetings for patch in meeting.patches()])

    with source.budget.keeping(check_cost(source.grid.sizes), ranks):
        meetings, blocks = sampled(bonds)
        if not all(block.any() for block in blocks):
            # One block of zeros makes the train zero, so a pivot is needed where the function is not.
            with suppress(OverBudget):
                point = large_value(task, task.hints)
                meetings, blocks = sampled(bonds.including(along_fibres(task, point)[0][0]))

    tolerance = max(source.precision.floor, target.promises_eps * target.eps / math.sqrt(max(1, d - 1)))
    trains = [meeting.build(blocks[n * d : (n + 1) * d], tolerance) for n, meeting in enumerate(meetings)]
    train = trains[0]
    if len(trains) > 1:
        train = rounded(scaled(functools.reduce(add, trains), 1 / len(trains)), target.ranks, tolerance)

    with source.budget.keeping(0, ranks):
        check = Check(task, [difference(train, start), train]).of_usual_size()
    error, before = check.errors(train, start)
    reason = target.verdict(error, ranks_of(train), source.grid.shape, Stop.OVERSAMPLING)
    check.note()
    return Outcome(source.grid, train, error, before, reason)


def _bonds(task: Task, start: Train) -> Bonds:
    source = task.source
    left, right = (
        [source.journal.replay(f"pivots {rows.shape}", rows.to(source.grid.device)) for rows in side]
        for side in task.pivots or task.cross_pivots or pivots_of(start)
    )
    extra, ranks = task.oversampling or schedule(source.grid.shape), task.target.ranks
    if not task.target.promises_eps:
        # Ranks above the number of pivots need that many more indices.
        short = [max(0, rank - min(len(a), len(b))) for rank, a, b in zip(ranks, left, right, strict=True)]
        extra = [p + missing for p, missing in zip(extra, short, strict=True)]
    return Bonds(source.grid.shape, left, right, extra, ranks)
