"""The paper's six methods: Par or Seq, run from one side, from two, or twice and averaged."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from torch import Tensor

from ..._algebra.indices import block_sizes
from ..._algebra.pivots import pivots_of
from ..._algebra.rounding import rounded
from ..._algebra.train import add, ranks_of, scaled
from ..._errors import OverBudget
from ..checks.estimate import Check, check_cost, difference
from ..checks.search import large_value
from ..gradient import gradient_cost
from ..task import Outcome, Task
from .sweep import Bonds, Meeting, Sweep

ALPHA = 3.0
DEEPEST = 5  # the paper stops at d = 10; beyond it, its schedule would cost d^3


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
    """The mean of one train for each middle core, checked on fresh points but never replaced by the input."""
    source, target, d = task.source, task.target, len(task.start)
    bonds = _bonds(task)
    counts = [bonds.total(k, max(a, b, key=len)) for k, (a, b) in enumerate(zip(bonds.left, bonds.right, strict=True))]
    source.require_room(len(middles(d)) * block_sizes(source.shape, counts, source.shape))
    if target.eps is not None:
        source.gradient_cost = gradient_cost(source.shape, list(map(min, counts, target.ranks)))

    def sampled(bonds: Bonds) -> tuple[list[Meeting], list[Tensor]]:
        meetings = [Meeting.draw(sweep, bonds, middle, task.sampler) for middle in middles(d)]
        return meetings, source.sample([patch for meeting in meetings for patch in meeting.patches()])

    source.reserved = check_cost(source.shape)
    meetings, blocks = sampled(bonds)
    if not all(block.any() for block in blocks):
        # One block of zeros makes the train zero, so a pivot is needed where the function is not.
        with suppress(OverBudget):
            meetings, blocks = sampled(bonds.including(large_value(source, task.sampler)))
    source.reserved = 0

    tolerance = max(source.floor, (target.eps or 0) / math.sqrt(max(1, d - 1)))
    trains = [meeting.build(blocks[n * d : (n + 1) * d], tolerance) for n, meeting in enumerate(meetings)]
    train = trains[0]
    if len(trains) > 1:
        train = rounded(scaled(functools.reduce(add, trains), 1 / len(trains)), target.ranks, tolerance)

    error, before = Check(source, task.sampler, [difference(train, task.start), train]).errors(train, task.start)
    return Outcome(train, error, before, target.verdict(error, ranks_of(train), source.shape, "oversampling"))


def _bonds(task: Task) -> Bonds:
    pivots, shape = task.pivots or pivots_of(task.start), task.source.shape
    left, right = ([rows.to(task.source.device) for rows in side] for side in (pivots.left, pivots.right))
    extra = schedule(shape) if task.oversampling is None else task.oversampling
    ranks = task.target.ranks
    if task.target.eps is None:
        # Ranks above the number of pivots need that many more indices.
        short = [max(0, rank - min(len(a), len(b))) for rank, a, b in zip(ranks, left, right, strict=True)]
        extra = [p + missing for p, missing in zip(extra, short, strict=True)]
    return Bonds(shape, left, right, extra, ranks)
