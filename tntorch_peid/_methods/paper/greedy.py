"""TT-ACA: a cross whose nested pivots are added one at a time, where the error is largest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import block_sizes, empty_prefix, extended, positions, with_point
from ..._algebra.linalg import norm, pseudo_inverse
from ..._algebra.pivots import IndexSets
from ..._algebra.train import Train, left_orthogonal, ranks_of
from ..._errors import OverBudget
from ..._source.budget import Reserve, parameters
from ..._source.patch import Patch
from ..._source.source import VALUE_ROUNDOFFS
from ..check import CHECK_POINTS, Check
from ..misfits import Sampled
from ..search.ascent import SCOUTS, along_fibres, large_value
from ..search.driver import Search
from ..search.scene import Sets
from ..stop import Stop
from ..task import Outcome, Task, entry
from . import par
from .sweep import Bonds, Half, Meeting, column_basis

ROOK_STEPS = 5  # most searches settle in two
SIZE_POINTS = 100  # for the norm that sets the first threshold; a failed check corrects it
YOUNG = 8  # pivots; the error of a smaller cross is too erratic to be called stalled
GAINS = 1.05, 1.21  # by which four times the samples must lower the error: at given ranks, and towards an eps
CHECK_AGAIN = 1.5  # the growth of the largest rank after which a cross that still grows is checked for noise


def least_price(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """About what a cross at these ranks pays: its blocks, as much again for the searches, and a check."""
    return min(2 * parameters(shape, ranks) + sum(shape) + SCOUTS[0] + CHECK_POINTS, math.prod(shape))


class _Cross:
    """Nested sets, with core k's block X[rows[k], :, columns[k]]."""

    def __init__(self, task: Task) -> None:
        self.source, self.sampler, self._task = task.source, task.sampler, task
        point = along_fibres(task, large_value(task, task.hints))[0]
        self.rows = [point[:, :k] for k in range(point.shape[1])]
        self.columns = [point[:, k + 1 :] for k in range(point.shape[1])]
        self.include(torch.cat([point, task.hints]))

    def sampled(self) -> list[Sampled]:
        return list(zip(map(Patch.block, self.rows, self.source.grid.shape, self.columns), self.blocks, strict=True))

    @property
    def pivots(self) -> IndexSets:
        return IndexSets(self.rows[1:], self.columns[:-1])

    @property
    def peak(self) -> float:
        return float(torch.stack([block.abs().max() for block in self.blocks]).max())

    def train(self, ranks: list[int]) -> Train:
        """The cross interpolant, which is PEID-Par without oversampling."""
        bonds = Bonds(self.source.grid.shape, self.rows[1:], self.columns[:-1], [], ranks)
        nothing = Half(bonds.reversed(), [empty_prefix(self.source.grid.device)], [])
        return Meeting(par.SWEEP, Half(bonds, self.rows, self.columns[:-1]), nothing).build(
            self.blocks, self.source.precision.floor
        )

    def outcome(self, train: Train, error: float, reason: Stop, history: Sequence[dict[str, Any]] = ()) -> Outcome:
        return Outcome(self.source.grid, train, error, 1.0, reason, history, self.pivots)

    def include(self, points: Tensor) -> None:
        """Put points into every set, which reaches couplings that no two neighbouring modes show."""
        rows, columns = self.rows, self.columns
        for point in points:
            rows, columns = with_point(rows, columns, point)
        self.blocks = self._task.blocks(list(map(Patch.block, rows, self.source.grid.shape, columns)))
        self.rows, self.columns = rows, columns

    def grow(self, k: int, threshold: float) -> bool:
        """Add a pivot to bond k, if a rook's search over its two modes finds an error above `threshold`."""
        source, (n, m) = self.source, self.source.grid.shape[k : k + 2]
        before, after, held = self.rows[k], self.columns[k + 1], self.rows[k + 1]
        basis = column_basis(self.blocks[k], len(held), source.precision.floor)
        right = pseudo_inverse(basis[positions(held[:, :-1], before), held[:, -1]]) @ self.blocks[k + 1].flatten(1)
        left = basis.flatten(0, 1)

        def prefixes(i: Tensor) -> Tensor:
            return extended(before, i // n, i % n)

        def suffixes(j: Tensor) -> Tensor:
            return torch.cat([j[:, None] // len(after), after[j % len(after)]], 1)

        i, j = self.sampler.uniform([len(left), right.shape[1]], max(len(left), right.shape[1])).T
        errors = source.at(torch.cat([prefixes(i), suffixes(j)], 1), noted=True) - (left[i] * right.T[j]).sum(1)
        j = source.journal.replay(f"column {right.shape[1]}", j[errors.abs().nan_to_num(0.0).argmax(), None])
        for step in range(ROOK_STEPS):
            column = self._task.blocks([Patch.block(before, n, suffixes(j))])[0]
            error, i = (column.flatten(0, 1) - left @ right[:, j]).abs().max(0)
            i = source.journal.replay("row", i)
            row = self._task.blocks([Patch.block(prefixes(i), m, after)])[0]
            better = source.journal.replay("column", (row.flatten(1) - left[i] @ right).abs().argmax(1))
            if step + 1 == ROOK_STEPS or better == j:
                break
            j = better
        known = positions(prefixes(i), held) >= 0 or positions(suffixes(j), self.columns[k]) >= 0
        if error <= threshold or known:
            return False
        self.rows[k + 1], self.columns[k] = torch.cat([held, prefixes(i)]), torch.cat([self.columns[k], suffixes(j)])
        self.blocks[k], self.blocks[k + 1] = (
            torch.cat([self.blocks[k], column], 2),
            torch.cat([self.blocks[k + 1], row]),
        )
        return True


def cross(task: Task, kept: int = 0) -> Outcome:
    """Sweep over the bonds until each is at its rank or shows no error, and fresh points and a search agree.

    Where the budget ends before, it gives the cross so far, checked on what is left besides `kept` points.
    """
    source = task.source
    if not task.target.promises_eps:
        source.memory.require_samples(parameters(source.grid.shape, task.target.ranks), "Lower ranks_tt")
    hinted = block_sizes(source.grid.shape, [len(task.hints)] * (len(source.grid.shape) - 1), source.grid.shape)
    source.memory.require_samples(hinted, "Pass fewer hints")
    state = _Cross(task)
    task.monitor.follow(lambda: state.outcome(state.train(task.target.ranks), math.nan, Stop.RUNNING))
    try:
        return _converge(task, state)
    except OverBudget:
        train = state.train(task.target.ranks)
        count = int(min(CHECK_POINTS, source.budget.available(Reserve(kept, ranks_of(train)))))
        error = Check(task, [train]).extend(count).errors(train)[0] if count > 0 else math.nan
        return state.outcome(train, error, Stop.MAX_EVALS)


def _converge(task: Task, state: _Cross) -> Outcome:
    source, sampler, target = task.source, task.sampler, task.target
    eps, search = target.promises_eps * target.eps, Search(replace(task, least_spread=0))
    history: list[dict[str, Any]] = []
    values = source.at(sampler.uniform(source.grid.shape, SIZE_POINTS), noted=True)
    size = float(norm(values.nan_to_num(0.0))) / math.sqrt(SIZE_POINTS)
    order, spare = list(range(len(target.ranks))), [0] * len(target.ranks)
    earlier: list[int] = []
    looked_at, gained_at, least_error = YOUNG, YOUNG, math.inf
    while True:
        source.memory.require_samples(source.samples.count, "Raise eps, or lower the ranks")
        threshold = max(eps * size, VALUE_ROUNDOFFS * source.precision.eps * state.peak)
        room = [k for k in order if len(state.rows[k + 1]) < target.ranks[k] + spare[k]]
        grew = any([state.grow(k, threshold) for k in room])
        order.reverse()
        most = max(map(len, state.rows))
        if grew and (not target.promises_eps or most < CHECK_AGAIN * looked_at):
            continue
        train, looked_at = state.train(target.ranks), most
        check = Check(task, [train]).of_usual_size()
        error, ranks = check.errors(train)[0], ranks_of(train)
        history.append(entry(source, "check", error, train, "refine" if grew or error > eps else "converged"))
        if error * GAINS[target.promises_eps] < least_error:
            gained_at, least_error = max(YOUNG, most), error
        stalled = most >= 2 * gained_at and not target.may_be_flat(error, most)  # four times the samples
        if grew and not stalled:
            continue
        full = all(rank >= cap for rank, cap in zip(ranks, target.ranks, strict=True))
        # A bond below its rank may need no more, which shows when a pivot at the worst point has not raised it.
        capped = target.capped(ranks, source.grid.shape) and (target.promises_eps or ranks == earlier)
        capped, earlier = capped or (full and not target.promises_eps), ranks
        exact = error <= source.precision.rounding_error()
        finds = train[0].data.new_zeros(0) if capped or stalled or error <= eps or exact else check.worst_points(train)
        final = capped or stalled
        is_whole = check.exact or not ranks  # the block of a single mode is the tensor
        if not len(finds) and not is_whole and (not final or target.is_met_by(error)):
            canonical, ordinary = Canonical.of(left_orthogonal(train)), max(eps, source.precision.rounding_error())
            source.samples.note(check.points, check.values)
            sets = Sets.of(canonical, blocks := state.sampled())
            finds, probe = search.finds(canonical, sets, ordinary, check.spread_values, search.reported, blocks)
            history.append(entry(source, "search", error, train, f"found by {probe}" if len(finds) else "clean"))
            search.taken(finds := finds[:1])
        if final or not len(finds):
            reason = target.verdict(
                math.inf if len(finds) else error, ranks, source.grid.shape, Stop.PRECISION if exact else Stop.STALLED
            )
            return state.outcome(train, error, reason if target.promises_eps else Stop.DONE, history)
        state.include(finds)
        # A pivot that a bond did not need must not use up its rank.
        ranks = ranks_of(state.train(target.ranks))
        spare = [
            len(rows) - rank if rank < cap else 0
            for rows, rank, cap in zip(state.rows[1:], ranks, target.ranks, strict=True)
        ]
        size /= 2
