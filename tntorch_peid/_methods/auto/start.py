"""The first skeleton: from an input train, from one large value, or from an earlier call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import block_sizes, crossed
from ..._algebra.pivots import IndexSets
from ..._algebra.rounding import rounded
from ..._algebra.train import Core, Train, feasible_ranks, left_orthogonal, ranks_of, right_orthogonal, shape_of
from ..._errors import OverBudget
from ..check import Check
from ..sample_log import SampleLog
from ..search.ascent import along_fibres, large_value
from ..task import Task
from .block import Block
from .control import Control
from .modes import Mode, known_fibres, relative
from .skeleton import Skeleton

TYPICAL = 2  # first pivots that are drawn by the function's square; a third mostly ends as a row too many
WHOLE_MODES = 16  # fibres; if min_batch holds so many, testing a basis would cost more requests than it saves
COARSER = 0.8  # of the largest rank, where no sweep is affordable; it halves the price
SWEEP_SHARE = 0.7  # of a budget, for the first sweep from an input; fibres and a second sweep take the rest


def begin(task: Task, log: SampleLog, first: Check, at_once: bool) -> tuple[Skeleton, Control, Canonical]:
    """`first` holds a few values at evenly spread points. Also gives a first train: the input, or one of rank 1.

    With `at_once`, the first fibres are one request.
    """
    canonical = None if task.start is None else _canonical(task.start)
    if canonical is None or not canonical.size:
        return _from_a_point(task, log, first, at_once)
    if not task.state:
        return _from_a_train(task, log, canonical)
    control = Control(task.source, task.target, task.oversampling, canonical.spectra)
    return Skeleton.continued(task.state, log, task.sampler), control, canonical


def _canonical(train: Train) -> Canonical:
    """Ranks that the modes have no room for are dropped on the way."""
    feasible = ranks_of(train) == feasible_ranks(ranks_of(train), shape_of(train))
    return Canonical.of(left_orthogonal(train if feasible else right_orthogonal(train)))


def _skeleton(
    task: Task,
    log: SampleLog,
    fibres: Sequence[Tensor],
    tolerance: float,
    counts: Sequence[int],
    gaps: Sequence[Tensor | None] = (),
) -> Skeleton:
    source = task.source
    blocks = [Block(k, Mode.empty(len(known), source.dtype, source.device), known) for k, known in enumerate(fibres)]
    for block in blocks:
        if block.mode.size <= source.evaluation.min_batch / WHOLE_MODES and not source.budget.binds:
            block.mode = Mode.whole(torch.arange(block.mode.size, device=source.device))
    if source.outputs is not None:
        blocks[-1].mode = Mode.whole(torch.arange(source.outputs, device=source.device))
    for block, rows, columns in zip(blocks, [1, *counts], [*counts, 1], strict=True):
        block.recall(tolerance, rows * columns, log, gaps[block.k] if gaps else None)
    return Skeleton(log, task.sampler, blocks)


def _from_a_point(task: Task, log: SampleLog, first: Check, at_once: bool) -> tuple[Skeleton, Control, Canonical]:
    with task.source.budget.keeping():  # without these there is no train at all
        point, fibres, gaps = along_fibres(
            log, large_value(log, task.sampler, torch.cat([first.points, task.hints])), at_once
        )
    control = Control(task.source, task.target, task.oversampling, [[1.0]] * (len(fibres) - 1))
    skeleton = _skeleton(task, log, list(map(relative, fibres)), control.bond_tolerance, [1] * (len(fibres) - 1), gaps)
    # The largest value often lies in a corner, where the modes hardly interact.
    count = 1 if at_once else TYPICAL  # a request of all blocks draws its own
    typical = torch.cat([task.sampler.choose(relative(fibre).abs().square().T, count) for fibre in fibres]).T
    points = torch.cat([point, task.source.journal.replay("typical", typical)])
    for number, (point, value) in enumerate(zip(points, log.at(points), strict=True)):
        if not number or (not value.isnan() and skeleton.affords(range(len(fibres)))):
            skeleton.include(point, value[None], range(len(fibres)))
    return skeleton, control, Canonical.of([Core(relative(fibre)[None]) for fibre in fibres])


def _from_a_train(task: Task, log: SampleLog, canonical: Canonical) -> tuple[Skeleton, Control, Canonical]:
    """Its modes give the bases, and its right side the columns. The first sweep adds rows to the given ones."""
    source, d = task.source, len(canonical.left)
    control = Control(source, task.target, task.oversampling, canonical.spectra)
    own = list(map(min, ranks_of(canonical.left), task.target.ranks))
    control.skip_descent()
    counts = control.first_counts(own)
    fibres = [known_fibres(centre, source.floor, task.sampler) for centre in canonical.centres]
    skeleton = _skeleton(task, log, fibres, control.bond_tolerance, counts)
    points = [len(block.mode.points) for block in skeleton.blocks]
    source.memory.require_samples(block_sizes(source.shape, counts, points), "Lower oversampling or the ranks")
    for tenths in range(10, -1, -1):
        fitted = [rank + (count - rank) * tenths // 10 for count, rank in zip(counts, own, strict=True)]
        price = block_sizes(source.shape, fitted, points) + sum(block.mode.tests for block in skeleton.blocks)
        if price <= (SWEEP_SHARE if tenths else 1) * source.budget.available():
            break
    else:
        if max(own) == 1:
            raise OverBudget
        # A good fit at lower ranks can still beat a poor input. Its pivots are more than those ranks need.
        coarser = rounded(canonical.left, [min(rank, int(COARSER * max(own))) for rank in own])
        return _from_a_train(replace(task, pivots=None, cross_pivots=None), log, Canonical.of(coarser))
    # Where the budget leaves few spare rows, a cross's pivots would take the places of better ones.
    if (given := task.pivots or (task.cross_pivots if fitted == counts else None)) is not None:
        pivots = IndexSets(*([rows.to(source.device) for rows in side] for side in given))
        skeleton.hold(pivots)
        # A mode's points are chosen from the input, so the blocks lack the very entries at which the pivots cross.
        log.at(torch.cat(list(map(crossed, *pivots))))
    # Volume alone drifts to the corners over many modes, and a nested set cannot find its way back.
    for point in source.journal.replay("typical", task.sampler.by_magnitude(canonical.normalised, TYPICAL)):
        for backward in (False, True):
            skeleton.take(point, backward, d - 1)
    skeleton.choose(canonical.mirrored_right, fitted[::-1], backward=True)
    control.start_with(fitted)
    return skeleton, control, canonical
