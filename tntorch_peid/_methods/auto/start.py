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
from ..._source.budget import parameters
from ..._source.source import Fibres
from ..check import Check
from ..pace import FIBRES_PER_BATCH
from ..search.ascent import along_fibres, large_value
from ..task import Task
from .block import Block
from .control import Control
from .modes import Mode, known_fibres, relative
from .skeleton import Skeleton

TYPICAL = 2  # first pivots that are drawn by the function's square; a third mostly ends as a row too many
COARSER = 0.8  # of the largest rank, where no sweep is affordable; it halves the price
SWEEP_SHARE = 0.7  # of a budget, for the first sweep from an input; fibres and a second sweep take the rest


def begin(task: Task, first: Check, at_once: bool) -> tuple[Skeleton, Control, Canonical]:
    """`first` holds a few values at evenly spread points. Also gives a first train: the input, or one of rank 1.

    With `at_once`, the first fibres are one request.
    """
    canonical = None if task.start is None else _canonical(task.start)
    if canonical is None or not canonical.size:
        return _from_a_point(task, first, at_once)
    if not task.state:
        return _from_a_train(task, canonical)
    control = Control(task, canonical.spectra)
    return Skeleton.continued(task), control, canonical


def _canonical(train: Train) -> Canonical:
    """Ranks that the modes have no room for are dropped on the way."""
    feasible = ranks_of(train) == feasible_ranks(ranks_of(train), shape_of(train))
    return Canonical.of(left_orthogonal(train if feasible else right_orthogonal(train)))


def _skeleton(
    task: Task, known: Sequence[Tensor], tolerance: float, counts: Sequence[int], sampled: Sequence[Fibres] = ()
) -> Skeleton:
    """Each mode's basis starts from its `known` fibres, which are the input's or the `sampled` ones."""
    source, grid, blocks = task.source, task.source.grid, []
    is_free = not task.pace.sees_the_budget(source, parameters(grid.shape, counts))
    longest = task.pace.share(FIBRES_PER_BATCH) if is_free else 0  # up to this size, a mode is sampled in full
    for k, (size, rows, columns) in enumerate(zip(grid.shape, [1, *counts], [*counts, 1], strict=True)):
        is_whole = size <= longest or k == len(grid.sizes)
        mode = (
            Mode.whole(torch.arange(size, device=grid.device))
            if is_whole
            else Mode.empty(size, source.dtype, grid.device)
        )
        _, gaps, error = sampled[k] if sampled else Fibres(known[k])
        blocks.append(Block(k, mode, known[k], error))
        blocks[k].recall(tolerance, rows * columns, source, gaps)
    return Skeleton(task, blocks)


def _from_a_point(task: Task, first: Check, at_once: bool) -> tuple[Skeleton, Control, Canonical]:
    with task.source.budget.keeping():  # without these there is no train at all
        point, sampled = along_fibres(task, large_value(task, torch.cat([first.points, task.hints])), at_once)
    fibres = [own.values[0] for own in sampled]
    control = Control(task, [[1.0]] * (len(fibres) - 1))
    skeleton = _skeleton(task, list(map(relative, fibres)), control.bond_tolerance, [1] * (len(fibres) - 1), sampled)
    # The largest value often lies in a corner, where the modes hardly interact.
    count = 1 if at_once else TYPICAL  # a request of all blocks draws its own
    typical = torch.cat([task.sampler.choose(relative(fibre).abs().square().T, count) for fibre in fibres]).T
    points = torch.cat([point, task.source.journal.replay("typical", typical)])
    for number, (point, value) in enumerate(zip(points, task.source.at(points, noted=True), strict=True)):
        if not number or (not value.isnan() and skeleton.affords(range(len(fibres)))):
            skeleton.include(point, value[None], range(len(fibres)))
    return skeleton, control, Canonical.of([Core(relative(fibre)[None]) for fibre in fibres])


def _from_a_train(task: Task, canonical: Canonical) -> tuple[Skeleton, Control, Canonical]:
    """Its modes give the bases, and its right side the columns. The first sweep adds rows to the given ones."""
    source, d = task.source, len(canonical.left)
    control = Control(task, canonical.spectra)
    own = list(map(min, ranks_of(canonical.left), task.target.ranks))
    control.skip_descent()
    counts = control.first_counts(own)
    fibres = [known_fibres(centre, source.precision.floor, task.sampler) for centre in canonical.centres]
    skeleton = _skeleton(task, fibres, control.bond_tolerance, counts)
    points = [len(block.mode.points) for block in skeleton.blocks]
    source.memory.require_samples(block_sizes(source.grid.shape, counts, points), "Lower oversampling or the ranks")
    for tenths in range(10, -1, -1):
        fitted = [rank + (count - rank) * tenths // 10 for count, rank in zip(counts, own, strict=True)]
        price = block_sizes(source.grid.shape, fitted, points) + sum(block.mode.tests for block in skeleton.blocks)
        if price <= (SWEEP_SHARE if tenths else 1) * source.budget.available():
            break
    else:
        if max(own) == 1:
            raise OverBudget
        # A good fit at lower ranks can still beat a poor input. Its pivots are more than those ranks need.
        coarser = rounded(canonical.left, [min(rank, int(COARSER * max(own))) for rank in own])
        return _from_a_train(replace(task, pivots=None, cross_pivots=None), Canonical.of(coarser))
    # Where the budget leaves few spare rows, a cross's pivots would take the places of better ones.
    if (given := task.pivots or (task.cross_pivots if fitted == counts else None)) is not None:
        pivots = IndexSets(*([rows.to(source.grid.device) for rows in side] for side in given))
        skeleton.hold(pivots)
        # A mode's points are chosen from the input, so the blocks lack the very entries at which the pivots cross.
        source.at(torch.cat(list(map(crossed, *pivots))), noted=True)
    # Over many modes, maxvol picks only corners, and nested sets cannot leave them. So some rows are typical points.
    for point in source.journal.replay("typical", task.sampler.by_magnitude(canonical.normalised, TYPICAL)):
        for backward in (False, True):
            skeleton.take(point, backward, d - 1)
    skeleton.choose(canonical.mirrored_right, fitted[::-1], backward=True)
    control.start_with(fitted)
    return skeleton, control, canonical
