"""The first skeleton: from an input train, from one large value, or from an earlier call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import block_sizes
from ..._algebra.rounding import rounded
from ..._algebra.train import Train, feasible_ranks, left_orthogonal, ranks_of, right_orthogonal, shape_of
from ..._errors import OverBudget
from ..._source.budget import NOTHING, Reserve
from ..._source.patch import Patch
from ..checks.estimate import Check
from ..checks.ledger import Ledger
from ..checks.search import along_fibres, large_value
from ..task import Task
from .block import Block
from .growth import Growth
from .modes import Mode, known_fibres, relative
from .skeleton import Skeleton

TYPICAL = 2  # first pivots besides the largest value; a third mostly ends as a row too many
BULK = 3  # typical rows and columns among the first from an input; with fewer, some seeds cost several times more
COARSER = 0.8  # of the largest rank, where no sweep is affordable; it halves the price
SWEEP_SHARE = 0.7  # of a budget, for the first sweep from an input; fibres and a second sweep take the rest


def begin(task: Task, ledger: Ledger, first: Check, reserve: Reserve) -> tuple[Skeleton, Growth]:
    """`first` holds a few values at uniform points."""
    form = None if task.start is None else _canonical(task.start)
    if form is None or not form.size:
        skeleton, growth = _from_a_point(task, ledger, first, reserve)
    elif task.state:
        growth = Growth(task.source, task.target, task.oversampling, form.spectra)
        skeleton = Skeleton.continued(task.state, ledger, task.sampler)
    else:
        skeleton, growth = _from_a_train(task, ledger, form, reserve)
    return skeleton, growth


def _canonical(train: Train) -> Canonical:
    """Ranks that the modes have no room for are dropped on the way."""
    feasible = ranks_of(train) == feasible_ranks(ranks_of(train), shape_of(train))
    return Canonical.of(left_orthogonal(train if feasible else right_orthogonal(train)))


def _skeleton(task: Task, ledger: Ledger, fibres: Sequence[Tensor], level: float, counts: Sequence[int]) -> Skeleton:
    source = task.source
    blocks = [Block(k, Mode.empty(len(known), source.dtype, source.device), known) for k, known in enumerate(fibres)]
    if source.outputs is not None:
        blocks[-1].mode = Mode.whole(torch.arange(source.outputs, device=source.device))
    for block, rows, columns in zip(blocks, [1, *counts], [*counts, 1], strict=True):
        block.recall(level, rows * columns, ledger)
    return Skeleton(ledger, task.sampler, blocks)


def _from_a_point(task: Task, ledger: Ledger, first: Check, reserve: Reserve) -> tuple[Skeleton, Growth]:
    point = large_value(ledger, task.sampler, torch.cat([first.points, task.hints]), NOTHING)
    point, fibres = along_fibres(ledger, point, NOTHING)
    growth = Growth(task.source, task.target, task.oversampling, [[1.0]] * (len(fibres) - 1))
    skeleton = _skeleton(task, ledger, list(map(relative, fibres)), growth.level, [1] * (len(fibres) - 1))
    # The largest value often lies in a corner, where the modes hardly interact.
    typical = torch.cat([task.sampler.choose(relative(fibre).abs().square().T, TYPICAL) for fibre in fibres]).T
    points = torch.cat([point, task.source.journal.settle("typical", typical)])
    for number, (point, value) in enumerate(zip(points, ledger.at(points), strict=True)):
        if not number or skeleton.affords(range(len(fibres)), reserve):
            skeleton.include(point, value[None], range(len(fibres)))
    return skeleton, growth


def _from_a_train(task: Task, ledger: Ledger, form: Canonical, reserve: Reserve) -> tuple[Skeleton, Growth]:
    """Its modes give the bases, and its right side the columns. The first sweep picks the rows."""
    source, d = task.source, len(form.left)
    growth = Growth(source, task.target, task.oversampling, form.spectra)
    own = list(map(min, ranks_of(form.left), task.target.ranks))
    counts = growth.first_counts(own)
    fibres = [known_fibres(centre, source.floor, task.sampler) for centre in form.centres]
    skeleton = _skeleton(task, ledger, fibres, growth.level, counts)
    points = [len(block.mode.points) for block in skeleton.blocks]
    source.memory.require_samples(block_sizes(source.shape, counts, points), "Lower oversampling or the ranks")
    for tenths in range(10, -1, -1):
        fitted = [rank + (count - rank) * tenths // 10 for count, rank in zip(counts, own, strict=True)]
        price = block_sizes(source.shape, fitted, points) + sum(block.mode.tests for block in skeleton.blocks)
        if price <= (SWEEP_SHARE if tenths else 1) * source.budget.available(reserve):
            break
    else:
        if max(own) == 1:
            raise OverBudget
        # A good fit at lower ranks can still beat a poor input. Its pivots are more than those ranks need.
        coarser = rounded(form.left, [min(rank, int(COARSER * max(own))) for rank in own])
        return _from_a_train(replace(task, pivots=None), ledger, Canonical.of(coarser), reserve)
    for backward, sets in enumerate(task.pivots or ()):
        for row in (row for rows in sets for row in rows.to(source.device)):
            point = torch.nn.functional.pad(row, (d - len(row), 0) if backward else (0, d - len(row)))
            skeleton.take(point, bool(backward), len(row))
    for rows, columns in zip(*task.pivots or ([], []), strict=True):
        # A mode's points are chosen from the input, so the blocks lack the very entries at which the pivots cross.
        crossings = Patch(rows[:, :-1], rows[:, -1:], columns[None]).to(source.device)
        ledger.at(crossings.indices(), reserve)
    # Volume alone drifts to the corners over many modes, and a nested set cannot find its way back.
    for point in source.journal.settle("typical", task.sampler.by_magnitude(form.law, BULK)):
        for backward in (False, True):
            skeleton.take(point, backward, d - 1)
    _choose(skeleton, form.mirrored_right, fitted[::-1], backward=True)
    growth.start_with(fitted)
    return skeleton, growth


def _choose(skeleton: Skeleton, train: Train, counts: Sequence[int], backward: bool) -> None:
    frame = train[0].data.new_ones(1, 1)
    for step, (core, count) in enumerate(zip(train, counts, strict=False)):
        points = skeleton.block_at(step, backward).mode.points
        if len(frame) * len(points) < count:  # an outer mode has no more points than the input has rank
            points = torch.arange(core.size, device=points.device)
        frame = skeleton.grow(step, backward, frame, core, points, count, count)
