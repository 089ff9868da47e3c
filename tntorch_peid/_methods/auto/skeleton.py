"""The nested index sets of all bonds, and the blocks sampled at them so far."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, leverage_scale
from ..._algebra.indices import crossed, distinct, positions
from ..._algebra.linalg import apply_left
from ..._algebra.pivots import IndexSets, closed, mirrored
from ..._algebra.train import Core, Train
from ..._source.patch import Patch
from ..misfits import Sampled
from ..pace import FIBRES_PER_BATCH
from ..task import Task
from .block import Block
from .modes import LEAST_TESTS
from .rows import Rows, rectangular_maxvol

ROWS_PER_FIND = 32  # so finds that repeat each other waste little of a block
INHERITED = 0.03  # of a parent's leverage scale; with all of it, smooth functions take up to a fifth more samples


class State(NamedTuple):
    """What lets another call go on from a skeleton. It holds neither the function nor an executor."""

    blocks: list[Block]
    rows: list[Rows]
    mirrored_columns: list[Rows]
    probes_done: frozenset[str]  # as `Search.done`


class Skeleton:
    """Core k is sampled at `rows[k]`, its mode's points and `columns[k]`. No set shrinks, so no sample is lost.

    `side(backward)` gives either kind of set as the rows of a sweep, so one code serves both directions.
    """

    def __init__(self, task: Task, blocks: list[Block], state: State | None = None) -> None:
        self.task, self.source, self.blocks, device = task, task.source, blocks, task.source.grid.device
        self.rows = list(state.rows) if state else [Rows.none(k, device, False) for k in range(len(blocks))]
        self._mirrored_columns = (
            list(state.mirrored_columns) if state else [Rows.none(k, device, True) for k in range(len(blocks))]
        )

    def state(self, probes_done: frozenset[str]) -> State:
        return State(list(map(copy.copy, self.blocks)), list(self.rows), list(self._mirrored_columns), probes_done)

    @classmethod
    def continued(cls, task: Task) -> Skeleton:
        """From `task.state`, which stays as it is."""
        return cls(task, list(map(copy.copy, task.state.blocks)), task.state)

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

    def spare(self) -> float:
        """What the budget has left for larger sets."""
        available = self.source.budget.available()
        return available if available == math.inf else max(0, available - self.owed() - LEAST_TESTS)

    def sampled(self) -> list[Sampled]:
        """The part of each block that has values. That is all of it after a sweep."""
        found = []
        for block in self.blocks:
            (rows, columns), (a, s, c) = self.around(block.k), block.values.shape
            found.append((Patch.block(rows.index[:a], block.mode.points[:s], columns.index[:c]), block.values))
        return found

    def sample(self, blocks: Sequence[Block], tolerance: float, fit: Callable[[Block], Core]) -> None:
        """Bring the blocks up to their sets, and widen each basis by fibres until it passes its tests at `tolerance`.

        The blocks share their requests. A basis at most doubles, which bounds the cost of noise.
        """
        source = self.source
        at_once = 1 if len(blocks) == 1 else max(2, self.task.pace.share(FIBRES_PER_BATCH * len(blocks)))
        allowances = {block.k: max(LEAST_TESTS, len(block.mode.points), at_once) for block in blocks}
        while blocks:
            self._require_memory()
            orders = [block.order(*self.around(block.k), self.task) for block in blocks]
            if patches := [patch for order in orders for patch in order.patches]:
                sampled = iter(source.sample(patches))
                for block, order in zip(blocks, orders, strict=True):
                    if order.patches:
                        block.receive(order, [next(sampled) for _ in order.patches], source)
            failures, spare = {}, self.spare()
            for block in blocks:
                rows, columns = self.around(block.k)
                price = source.budget.fibre_price(block.k) + len(rows) * len(columns)
                most = int(min(at_once, allowances[block.k], spare / price))
                if (
                    most
                    and block.needs_test(tolerance)
                    and (failed := block.test(fit(block), rows, columns, tolerance, most, source))
                ):
                    failures[block.k], spare = failed, spare - price * len(failed.tests)
                    allowances[block.k] -= len(failed.tests)
            fibres = self.task.fibres({k: failed.anchors for k, failed in failures.items()}) if failures else {}
            blocks = [
                self.blocks[k] for k, failed in failures.items() if self.blocks[k].widen(failed, fibres[k], source)
            ]

    def choose(self, train: Train, counts: Sequence[int], backward: bool, drawn: bool = False) -> None:
        """Bring the rows of all bonds up to `counts`, from a left-orthogonal train. It evaluates nothing.

        With `drawn`, those beyond the train's ranks are random: its volume says nothing of directions that it lacks.
        """
        interface = train[0].data.new_ones(1, 1)
        for step, (core, count) in enumerate(zip(train, counts, strict=False)):
            points, held = self.block_at(step, backward).mode.points, len(self.side(backward)[step + 1])
            if len(interface) * len(points) < count or (drawn and len(points) < min(count, core.rank + 2)):
                points = torch.arange(core.size, device=points.device)  # a basis may still have too few
            interface = self.grow(
                step,
                backward,
                interface,
                core,
                points,
                min(count, max(core.rank, (held + count) // 2 * (held < 2 * core.rank))) if drawn else count,
                count,
                drawn,
            )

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
        self,
        step: int,
        backward: bool,
        interface: Tensor,
        core: Core,
        points: Tensor,
        count: int,
        most: int,
        drawn: bool = False,
    ) -> Tensor:
        """Bring the rows after a sweep's `core` up to `count`, or up to `most` while a direction is weak.

        With `drawn`, leverage sampling fills up to `most`. New rows end in one of `points`.
        `interface` is the product of the earlier cores at the rows before. Gives the interface at the rows after.
        """
        side = self.side(backward)
        before, rows = side[step : step + 2]
        held = core.advance(interface.index_select(0, rows.parents), rows.newest)
        # A child's interface carries the errors of its parent's, so below a corner it is no typical row.
        least = INHERITED * before.leverage_scale
        rows = side[step + 1] = rows.weighed(leverage_scale(held).maximum(least[rows.parents]))
        if len(rows) >= most:
            return held
        pool = apply_left(interface, core.slices(points)).flatten(0, 1)
        scale = leverage_scale(pool).maximum(least.repeat_interleave(len(points)))
        free = torch.ones(len(before), len(points), dtype=torch.bool, device=pool.device)
        place = points.new_full((core.size,), -1).index_copy_(
            0, points, torch.arange(len(points), device=points.device)
        )
        taken = (place[rows.newest] >= 0).nonzero()[:, 0]
        free[rows.parents[taken], place[rows.newest[taken]]] = False
        free, family = self.block_at(step, backward).working(free, backward).view(-1), self._family(backward)
        while len(rows) < most:
            # An index that few rows end in is preferred, since it shows a new part of its mode.
            uses = rows.newest.bincount(minlength=core.size)[points]
            divisor = scale.view(-1, len(points)) * (uses - (uses.min() - 1))
            weighted = held / rows.leverage_scale[:, None], pool / divisor.view(-1, 1)
            wanted, allowed = min(count, most) - len(rows), most - len(rows) if family == 1 else 1
            picks = points.new_tensor(rectangular_maxvol(*weighted, free, wanted, allowed))
            # Maxvol takes no row on which the train is zero, but a bond without spare rows is damped in every sweep.
            lacking = (allowed if drawn else min(wanted, allowed)) - len(picks)
            if lacking > 0 and int(free.sum()) > len(picks):
                odds = (scale.pow(3) / divisor.flatten()).mul_(free).index_fill_(0, picks, 0)
                keys, order = odds.div_(-self.task.sampler.fractions(len(odds)).log_()).topk(min(lacking, len(odds)))
                picks = torch.cat([picks, order[keys > 0]])
            picks = self.source.journal.replay(f"rows {step} {len(pool)}", picks)
            if not len(picks):
                break
            if family > 1:
                picks = self._with_siblings(step, picks, len(points))
            rows = side[step + 1] = rows.joined(before, picks // len(points), points[picks % len(points)], scale[picks])
            held, free = torch.cat([held, pool[picks]]), free.index_fill(0, picks, False)
            if family == 1:
                break
        return held

    def _family(self, backward: bool) -> int:
        """How many rows come together. A column comes with those that differ in the output alone, which are free."""
        return (self.source.grid.outputs or 1) if backward else 1

    def _with_siblings(self, step: int, pick: Tensor, width: int) -> Tensor:
        """The family of one place in a pool that has `width` children for each parent."""
        members = torch.arange(self._family(True), device=pick.device)
        return (pick // width // len(members) * len(members) + members) * width + pick % width if step else members

    def depth(self, point: Tensor, backward: bool) -> int:
        """The length of the longest prefix of a (d,) `point` that is held. So are all shorter ones."""
        return bisect.bisect(self.side(backward), False, 1, key=lambda rows: not rows.matching(point).any()) - 1

    def suspect_modes(self, point: Tensor) -> range:
        """The modes between the longest row and the longest column that `point` has. Its error arises among them."""
        first, last = self.depth(point, False), len(self.blocks) - 1 - self.depth(point, True)
        return range(min(first, last), max(first, last) + 1)

    def include(self, point: Tensor, value: Tensor, modes: range) -> None:
        """Make `point` an entry of the blocks of these `modes`, and a test of their bases."""
        d, index = len(self.blocks), point.tolist()
        rows, columns = self.take(point, False, modes[-1]), self.take(point, True, d - 1 - modes[0])
        for k in modes:
            self.blocks[k].watch(point.new_tensor([[rows[k], index[k], columns[d - 1 - k]]]), value)

    def hold(self, pivots: IndexSets) -> None:
        """Make these the first rows and columns, with their ancestors. Only before there are any others."""
        for backward, sets in enumerate([pivots.left, mirrored(pivots.right)]):
            side, family = self.side(bool(backward)), self._family(bool(backward))
            before = side[0].index
            for step, rows in enumerate(closed(sets)):
                if family > 1:
                    rows = crossed(distinct(rows[:, 1:]), torch.arange(family, device=rows.device)[:, None]).roll(1, 1)
                parents, ones = positions(rows[:, :-1], before), rows.new_ones(len(rows), dtype=torch.float64)
                side[step + 1], before = side[step + 1].joined(side[step], parents, rows[:, -1], ones), rows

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

    def absorb(self, finds: Tensor, everywhere: bool = False) -> Tensor:
        """Include each affordable find, unless enough worse ones share its suspect modes. Gives those.

        With `everywhere`, all modes are suspect.
        """
        claimed: Counter[int] = Counter()
        taken, stride = [], self.stride
        for number, point in enumerate(finds[: 2 * stride * len(self.blocks)]):
            modes = range(len(self.blocks)) if everywhere else self.suspect_modes(point)
            if all(claimed[k] < stride for k in modes) and self.affords(modes):
                self.include(point, self.source.at(point[None]), modes)
                claimed.update(modes)
                taken.append(number)
        return finds[taken]

    def weigh(self, canonical: Canonical, anew: bool = False) -> None:
        """Raise each row's leverage scale to that in `canonical`, or set it `anew`."""
        columns = self._mirrored_columns[::-1]
        interfaces = canonical.interfaces([rows.index for rows in self.rows], [rows.index for rows in columns])
        for k, (left, right) in enumerate(interfaces):
            self.rows[k] = self.rows[k].weighed(leverage_scale(left), anew)
            self._mirrored_columns[-1 - k] = columns[k].weighed(leverage_scale(right), anew)

    def affords(self, modes: Sequence[int]) -> bool:
        """Whether the budget has a sweep left, once the blocks of these `modes` have another row and column."""
        sets, family = ((self.blocks[k], *self.around(k)) for k in modes), self._family(True)
        price = sum(block.owed(len(rows) + 1, len(columns) + family) for block, rows, columns in sets)
        return price + self.owed() <= self.source.budget.available()
