"""Every value that a call knows, and how its point was chosen."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._algebra.indices import distinct
from .._errors import TooManyFailures
from .grid import Grid
from .memo import Memo, grown
from .patch import Patch, Selection

MOST_SAMPLES = 3000  # of a regression, whose work is cubic in them; so the first so many points are listed

Valued = tuple[Tensor, Tensor]  # points, and the tensor's entries there or along their fibres


@dataclass
class _Store:
    """The indices are in the domain's order. The memo has only keys, so the lists are all that can be listed."""

    memo: Memo
    is_cached: bool  # whether the memo is a cache's, and so also holds the values of other calls
    asked: Tensor  # for each slot, whether this call has asked for it
    failed: Tensor
    count: int = 0
    unkept: int = 0  # further points, whose values have passed the memo by
    is_nonzero: bool = False  # whether one of those values was
    first: list[Selection] = field(default_factory=list)
    scattered: list[Valued] = field(default_factory=list)
    spread: list[Tensor] = field(default_factory=list)
    fibres: dict[int, Valued] = field(default_factory=dict)
    failure_rate: tuple[int, int] = (0, 0)  # the failed ones among the evenly spread points, and all of those

    @classmethod
    def empty(cls, grid: Grid, cached: Memo | None = None) -> _Store:
        memo = Memo(grid.domain.shape, grid.device) if cached is None else cached
        asked = torch.zeros(0, dtype=torch.bool, device=memo.device)
        return cls(memo, cached is not None, asked, grid.no_points()[:, : len(grid.order)])


class Samples:
    """The samples of one call and of those that it continues, as they look on one `grid`.

    Methods count the points that were asked for, and not those that were paid for, so that a cache changes no decision.
    """

    def __init__(self, grid: Grid, store: _Store) -> None:
        self.grid, self._store = grid, store

    @classmethod
    def none(cls, grid: Grid, cached: Memo | None = None) -> Samples:
        """With the memo of a cache, the values go there."""
        return cls(grid, _Store.empty(grid, cached))

    def on(self, grid: Grid) -> Samples:
        """The same samples in another order of the modes. What either learns, both know."""
        return Samples(grid, self._store)

    def continued(self, grid: Grid, cached: Memo | None) -> Samples:
        """A copy for another call, which has no cache or the one that holds these values."""
        old = self._store
        lists = {name: copy.copy(getattr(old, name)) for name in ("first", "scattered", "spread", "fibres")}
        memo = copy.copy(old.memo) if cached is None else cached
        return Samples(grid, replace(old, memo=memo, is_cached=cached is not None, asked=old.asked.clone(), **lists))

    def forget(self) -> None:
        """Drop every value, since the function has changed. Not with a cache."""
        self._store = _Store.empty(self.grid)

    # What is known.

    @property
    def count(self) -> int:
        """The distinct points that were asked for. The fast method does not know which are distinct, and counts all."""
        return self._store.count + self._store.unkept

    @property
    def all_zero(self) -> bool:
        """Whether there are values, and every one is zero."""
        store = self._store
        return (store.memo.dtype is not None or store.unkept > 0) and not (store.is_nonzero or store.memo.any())

    @property
    def failed(self) -> Tensor:
        """The (K, modes of the domain) indices at which the function has failed."""
        return self._store.failed

    @property
    def has_failures(self) -> bool:
        return len(self._store.failed) > 0

    @property
    def is_cached(self) -> bool:
        return self._store.is_cached

    def known(self, points: Tensor) -> Tensor:
        """Those of the (P, modes) `points` at which this call has a finite value."""
        if not len(points):
            return points
        slots, new, inverse = self._slots_of(Patch.points(points[:, : len(self.grid.order)]))
        has_value = self.memo.read(slots).isfinite() & (~new | (not self._store.is_cached))
        return points[has_value[inverse].to(points.device)]

    def is_unasked(self, points: Tensor) -> Tensor:
        """For each of the (P, modes of the grid) `points`, whether this call has yet to ask for it."""
        if not len(points):
            return points.new_zeros(0, dtype=torch.bool)
        _, new, inverse = self._slots_of(Patch.points(points))
        return new[inverse].to(points.device)

    def is_lacking(self, points: Tensor) -> Tensor:
        """For each of the (P, modes) `points`, whether it would take an evaluation."""
        return self.rows(points[:, : len(self.grid.order)], width=1)[:, 0].isnan()

    def rows(self, points: Tensor, width: int | None = None) -> Tensor:
        """As `held`, at (P, modes of the grid) points: all outputs, or the first `width`. None counts as asked for."""
        memo, width = self.memo, width or self.grid.outputs or 1
        if not len(points):
            return memo.values.new_zeros(0, width).to(points.device)
        slots, _, inverse = self._slots_of(Patch.points(points))
        columns = torch.arange(
            min(width, memo.values.shape[1]), device=memo.device
        )  # one, while every point has failed
        return memo.read(slots[inverse, None], columns).expand(-1, width).to(points.device)

    def first_unused(self, points: Tensor, count: int) -> Tensor:
        """The longest head of `points` that holds at most `count` points which this call has not asked for."""
        if self._store.unkept:
            return points[:count]
        _, new, inverse = self._slots_of(self.grid.runs(Patch.points(points))[0])
        order = torch.arange(len(points), device=inverse.device)
        first = torch.full_like(new, len(points), dtype=torch.long).scatter_reduce_(0, inverse, order, "amin")
        arrivals = first[new].sort().values
        return points if len(arrivals) <= count else points[: int(arrivals[count])]

    def held(self, patch: Patch) -> Tensor:
        """The function's own (A, S, C) values on `patch`: NaN where it has none, and inf where it has failed."""
        run, outputs = self.grid.runs(patch)
        slots, _, inverse = self._slots_of(run)
        column = 0 if outputs is None else outputs.to(slots.device)
        return self.memo.read(slots[inverse].view(run.shape), column).to(self.grid.device)

    # The lists, by how their points were chosen.

    def first(self) -> Tensor:
        """The first nodes that were asked for, up to MOST_SAMPLES: (P, modes of the grid)."""
        nothing = self._store.failed[:0]
        points = torch.cat([nothing, *(own.indices().to(nothing.device) for own in self._store.first if len(own))])
        return self.grid.nodes_among(points)

    def spread(self) -> Tensor:
        """The (P, d) points that were drawn by the measure alone."""
        return self.grid.from_domain(torch.cat([self.grid.no_points(), *self._store.spread]))

    @property
    def spread_count(self) -> int:
        return sum(map(len, self._store.spread))

    def scattered(self, since: int = 0) -> Valued:
        """The int32 points that were noted one by one, and their entries; with `since`, those after that `position`."""
        nothing = self.grid.no_points().int()
        parts = self._store.scattered[since:] or [(nothing, nothing.sum(1).double())]
        points, values = map(torch.cat, zip(*parts, strict=True))
        return self.grid.from_domain(points), values

    @property
    def position(self) -> int:
        return len(self._store.scattered)

    def fibres(self) -> dict[int, Valued]:
        """For some modes, (count, d) points and the (count, n) entries along the fibres through them."""
        modes = {mode: k for k, mode in enumerate([*self.grid.order, len(self.grid.order)])}
        return {modes[k]: (self.grid.from_domain(points), values) for k, (points, values) in self._store.fibres.items()}

    def note(self, points: Tensor, values: Tensor) -> None:
        """List the entries at single points, so that a search compares its train with them."""
        works = ~values.isnan() if self.has_failures else slice(None)
        self._store.scattered.append((self.grid.to_domain(points[works].int()), values[works]))

    def note_spread(self, points: Tensor) -> None:
        self._store.spread.append(self.grid.to_domain(points))

    def note_fibres(self, k: int, anchors: Tensor, values: Tensor) -> None:
        if not self.has_failures:  # or else they may have gaps
            mode, anchors = self.grid.order[k] if k < len(self.grid.order) else k, self.grid.to_domain(anchors)
            held = self._store.fibres.get(mode, (anchors[:0], values[:0]))
            self._store.fibres[mode] = torch.cat([held[0], anchors]), torch.cat([held[1], values])

    def require_mostly_working(self, values: Tensor) -> None:
        """Take in the values at evenly spread points. Raises an error once clearly more than half have failed."""
        failed, count = self._store.failure_rate
        failed, count = self._store.failure_rate = failed + int(values.isnan().sum()), count + len(values)
        if failed - count / 2 > math.sqrt(count):  # two standard deviations
            raise TooManyFailures(f"function failed at most points: at {failed} of {count} that were spread evenly.")

    # For the source alone. These patches and points are on the domain.

    @property
    def memo(self) -> Memo:
        return self._store.memo

    def look_up(self, patches: Sequence[Patch]) -> tuple[Tensor, Tensor, Tensor]:
        """The slots of the distinct points, whether each is new to this call, and for each point which it is."""
        memo = self.memo
        keys, inverse = torch.cat([memo.keys(patch) for patch in patches]).unique(return_inverse=True)
        slots = memo.slots(keys)
        if (length := self._store.asked.shape[0]) < memo.size:
            self._store.asked = torch.nn.functional.pad(self._store.asked, (0, grown(length, memo.size) - length))
        return slots, ~self._store.asked.index_select(0, slots), inverse

    def mark(self, slots: Tensor, asked: bool) -> None:
        with torch.inference_mode():  # in which the flags may have been made
            self._store.asked[slots] = asked
        self._store.count += len(slots) if asked else -len(slots)

    def add_first(self, fresh: Iterable[Selection], before: int) -> None:
        """The points that were asked for since `count` was `before`."""
        if before < min(self.count, MOST_SAMPLES):
            self._store.first += (Selection(own.patch, own.positions[: MOST_SAMPLES - before]) for own in fresh)

    def add_failed(self, points: Tensor) -> None:
        self._store.failed = distinct(torch.cat([self._store.failed, points.to(self.grid.device)]))

    def add_given(self, points: Tensor, values: Tensor) -> None:
        """Keep the user's `values` where there are none of the function's, after some of those. NaN is a failure."""
        slots, _, inverse = self.look_up([Patch.points(points)])
        slots, works, dtype = slots[inverse], values.isfinite().all(1), self.memo.dtype
        assert dtype is not None
        lacking = self.memo.lacks(slots)
        if (lacking & ~works).any():
            self.memo.fail(slots[lacking & ~works])
        self.memo.fill(slots[lacking & works], values[lacking & works], dtype, differentiable=False)

    def add_unkept(self, values: Tensor) -> None:
        """Count evaluations whose `values` pass the memo by."""
        self._store.unkept += len(values)
        self._store.is_nonzero = self._store.is_nonzero or bool(values.any())

    def _slots_of(self, run: Patch) -> tuple[Tensor, Tensor, Tensor]:
        return self.look_up([self.grid.on_domain(run).to(self.memo.device)])
