"""The nested index sets of all bonds, and the blocks sampled at them so far."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, prominence
from ..._algebra.linalg import apply_left
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core
from ..._source.budget import Reserve
from ..._source.patch import Patch
from ..checks.ledger import Ledger, Paid, Sampled
from .block import Block
from .rows import Rows, widest

LEAST_FIBRES = 8  # that a visit may add to a mode; beyond it a basis at most doubles, which bounds the cost of noise
ROWS_PER_FIND = 32  # so finds that repeat each other waste little of a block
INHERITED = 0.03  # of a parent's prominence; with all of it, smooth functions take up to a fifth more samples
SLACK = 8  # evaluations of a budget, for the tests that a grown block adds beyond its forecast
TEMPER = 0.9  # of the rows' weights; with all of them no corner would stand out, and with none it would take every row


class State(NamedTuple):
    """What lets another call go on from a skeleton. It holds neither the function nor an executor."""

    blocks: list[Block]
    rows: list[Rows]
    mirrored_columns: list[Rows]
    paid: Paid


class Skeleton:
    """Core k is sampled at `rows[k]`, its mode's points and `columns[k]`. No set shrinks, so no sample is lost.

    `side(backward)` gives either kind of set as the rows of a sweep, so one code serves both directions.
    """

    def __init__(self, ledger: Ledger, sampler: Sampler, blocks: list[Block]) -> None:
        self.ledger, self.source, self.sampler, self.blocks = ledger, ledger.source, sampler, blocks
        self.rows = [Rows.none(k, self.source.device, False) for k in range(len(blocks))]
        self._mirrored_columns = [Rows.none(k, self.source.device, True) for k in range(len(blocks))]

    def state(self) -> State:
        return State(self.blocks, self.rows, self._mirrored_columns, self.ledger.paid)

    @classmethod
    def continued(cls, state: State, ledger: Ledger, sampler: Sampler) -> Skeleton:
        """For another call. `state` stays as it is."""
        skeleton = cls(ledger, sampler, list(map(copy.copy, state.blocks)))
        skeleton.rows, skeleton._mirrored_columns = list(state.rows), list(state.mirrored_columns)
        return skeleton

    def side(self, backward: bool) -> list[Rows]:
        return self._mirrored_columns if backward else self.rows

    def around(self, k: int) -> tuple[Rows, Rows]:
        return self.rows[k], self._mirrored_columns[-1 - k]

    def block_at(self, step: int, backward: bool) -> Block:
        return self.blocks[-1 - step if backward else step]

    @property
    def extent(self) -> int:
        """The entries of all blocks, sampled or not."""
        return sum(math.prod(map(len, self.around(b.k))) * len(b.mode.points) for b in self.blocks)

    @property
    def widths(self) -> list[int]:
        """For each bond, its rows or its columns, whichever are more."""
        return [max(len(a), len(b)) for a, b in zip(self.rows[1:], self._mirrored_columns[:0:-1], strict=True)]

    @property
    def stride(self) -> int:
        """The finds that one bond takes at once. Some may show the same fault, which matters less at high ranks."""
        return 1 + max(self.widths) // ROWS_PER_FIND

    def owed(self) -> int:
        """At most what the next sweep pays for the sets as they are."""
        return sum(block.owed(*map(len, self.around(block.k))) for block in self.blocks)

    def spare(self, reserve: Reserve) -> int:
        """What a binding budget has left for larger sets."""
        return max(0, int(self.source.budget.available(reserve)) - self.owed() - SLACK)

    def sampled(self) -> list[Sampled]:
        sets = ((block, *self.around(block.k)) for block in self.blocks)
        return [(Patch.block(r.index, block.mode.points, c.index), block.values) for block, r, c in sets]

    def core(self, block: Block, level: float, reserve: Reserve) -> Core:
        """The block's weighted samples, in a basis that has taken in fibres until it passes its tests at `level`."""
        (rows, columns), source = self.around(block.k), self.source
        allowance = max(LEAST_FIBRES, len(block.mode.points))
        while True:
            self._require_memory()
            block.sample(rows, columns, self.ledger, self.sampler, reserve)
            core = block.fit(rows, columns)
            most = allowance
            if source.budget.binds and core.basis is not None:
                price = source.fibre_price(block.k) + len(rows) * len(columns)
                most = min(most, self.spare(reserve) // price)
            taken = block.widen(core, rows, columns, level, most, self.ledger, reserve)
            if not taken:
                return core
            allowance -= taken

    def _require_memory(self) -> None:
        """A core has about as many parameters as its block has entries, but no more than its neighbours can fill."""
        counts = [[*map(len, self.around(block.k)), len(block.mode.points)] for block in self.blocks]
        ranks = [1, *(min(after[0], before[1]) for before, after in itertools.pairwise(counts)), 1]
        parameters = sum(
            a * points * b for (a, b), (_, _, points) in zip(itertools.pairwise(ranks), counts, strict=True)
        )
        self.source.memory.hold(
            "Raise eps, or lower the ranks", entries=sum(map(math.prod, counts)), parameters=parameters
        )

    def grow(
        self, step: int, backward: bool, frame: Tensor, core: Core, points: Tensor, count: int, most: int
    ) -> Tensor:
        """Bring the rows after a sweep's `core` up to `count`, or up to `most` while a direction is weak.

        New rows end in one of `points`. `frame` is the product of the earlier cores at the rows before. Gives the
        frame at the rows after.
        """
        side = self.side(backward)
        before, rows = side[step : step + 2]
        held = core.advance(frame.index_select(0, rows.parents), rows.newest)
        # A child's frame carries the errors of its parent's, so far below a corner it must not count as a typical row.
        least = INHERITED * before.prominence
        rows = side[step + 1] = rows.weighed(prominence(held).maximum(least[rows.parents]))
        pool = apply_left(frame, core.slices(points)).flatten(0, 1)
        standing = prominence(pool).maximum(least.repeat_interleave(len(points)))
        free = torch.ones(len(before), len(points), dtype=torch.bool, device=pool.device)
        place = points.new_full((core.size,), -1).index_copy_(
            0, points, torch.arange(len(points), device=points.device)
        )
        taken = (place[rows.newest] >= 0).nonzero()[:, 0]
        free[rows.parents[taken], place[rows.newest[taken]]] = False
        free, family = free.view(-1), self._family(backward)
        while len(rows) < most:
            # A point that few rows use yet shows more of its mode than one more use of a worn point.
            uses = rows.newest.bincount(minlength=core.size)[points]
            worn = (standing**TEMPER).view(-1, len(points)) * (uses - (uses.min() - 1))
            tempered = held / rows.prominence[:, None] ** TEMPER, pool / worn.view(-1, 1)
            wanted, allowed = min(count, most) - len(rows), most - len(rows) if family == 1 else 1
            picks = points.new_tensor(widest(*tempered, free, wanted, allowed))
            picks = self.source.journal.settle(f"rows {step} {len(pool)}", picks)
            if not len(picks):
                break
            if family > 1:
                picks = self._with_siblings(step, picks, len(points))
            rows = side[step + 1] = rows.joined(
                before, picks // len(points), points[picks % len(points)], standing[picks]
            )
            held, free = torch.cat([held, pool[picks]]), free.index_fill(0, picks, False)
            if family == 1:
                break
        return held

    def _family(self, backward: bool) -> int:
        """How many rows come together. A column comes with those that differ in the output alone, which are free."""
        return (self.source.outputs or 1) if backward else 1

    def _with_siblings(self, step: int, pick: Tensor, width: int) -> Tensor:
        """The family of one place in a pool that has `width` children for each parent."""
        members = torch.arange(self._family(True), device=pick.device)
        return (pick // width // len(members) * len(members) + members) * width + pick % width if step else members

    def depth(self, point: Tensor, backward: bool) -> int:
        """The length of the longest prefix of a (d,) `point` that is held. So are all shorter ones."""
        return bisect.bisect(self.side(backward), False, 1, key=lambda rows: not rows.matching(point).any()) - 1

    def doubted(self, point: Tensor) -> range:
        """The modes between the longest row and the longest column that `point` has. Its error arises among them."""
        first, last = self.depth(point, False), len(self.blocks) - 1 - self.depth(point, True)
        return range(min(first, last), max(first, last) + 1)

    def include(self, point: Tensor, value: Tensor, modes: range) -> None:
        """Make `point` an entry of the blocks of these `modes`, and a test of their bases."""
        d = len(self.blocks)
        rows, columns = self.take(point, False, modes[-1]), self.take(point, True, d - 1 - modes[0])
        for k in modes:
            self.blocks[k].watch(point.new_tensor([[rows[k], point[k], columns[d - 1 - k]]]), value)

    def take(self, point: Tensor, backward: bool, length: int) -> list[int]:
        """Make rows of the prefixes of `point` up to `length`. Gives the rows of all its prefixes that are held."""
        side, family = self.side(backward), self._family(backward)
        held = side[: self.depth(point, backward) + 1]
        path = [int(held[-1].matching(point).nonzero()[0])]
        for rows in held[:0:-1]:
            path.insert(0, int(rows.parents[path[0]]))
        index = point.flip(0) if backward else point
        members = torch.arange(family, device=point.device)
        for step in range(len(path) - 1, length):
            own = int(index[0]) if family > 1 else 0
            parents, newest = members + (path[-1] - own), index[step].expand(family)
            if family > 1 and not step:
                parents, newest = members * 0, members
            path.append(len(side[step + 1]) + own)
            side[step + 1] = side[step + 1].joined(side[step], parents, newest, members.double() * 0 + 1)
        return path

    def absorb(self, finds: Tensor, reserve: Reserve, everywhere: bool = False) -> Tensor:
        """Include each find whose modes in doubt worse ones have not used up, if it is affordable. Gives those.

        With `everywhere`, all modes are in doubt.
        """
        claimed: Counter[int] = Counter()
        taken, stride = [], self.stride
        for number, point in enumerate(finds[: 2 * stride * len(self.blocks)]):
            modes = range(len(self.blocks)) if everywhere else self.doubted(point)
            if all(claimed[k] < stride for k in modes) and self.affords(modes, reserve):
                self.include(point, self.source.at(point[None]), modes)
                claimed.update(modes)
                taken.append(number)
        return finds[taken]

    def weigh(self, form: Canonical, anew: bool = False) -> None:
        """Raise each row's prominence to that in `form`, or set it `anew`. A corner taken for typical spoils a fit."""
        columns = self._mirrored_columns[::-1]
        frames = form.frames([rows.index for rows in self.rows], [rows.index for rows in columns])
        for k, (left, right) in enumerate(frames):
            self.rows[k] = self.rows[k].weighed(prominence(left), anew)
            self._mirrored_columns[-1 - k] = columns[k].weighed(prominence(right), anew)

    def affords(self, modes: Sequence[int], reserve: Reserve) -> bool:
        """Whether the budget has a sweep left, once the blocks of these `modes` have another row and column."""
        sets, family = ((self.blocks[k], *self.around(k)) for k in modes), self._family(True)
        price = sum(block.owed(len(rows) + 1, len(columns) + family) for block, rows, columns in sets)
        return price + self.owed() <= self.source.budget.available(reserve)
