"""How much each sweep samples: its tolerance and oversampling, fitted to the budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from operator import mul

from torch import Tensor

from ..._algebra.indices import block_sizes
from ..._algebra.pivots import closed, mirrored
from ..._algebra.train import Train, left_orthogonal, ranks_of, reverse, right_orthogonal
from ..._errors import OverBudget
from ..checks.search import Find
from ..gradient import gradient_cost
from ..task import Task
from .modes import Mode, known_fibres
from .skeleton import Skeleton
from .sweep import narrow_sweep, wide_sweep

FIRST_EXTRA = 8  # the first oversampling, plus a third of the rank
GROWTH = 1.5
DEPTH = 0.05  # a sweep keeps directions down to this share of the error aimed at
FIRST_DEPTH = 0.003  # the same, as a share of the input's last singular values
SPARE_RANK = 3
SPARE_POINTS = 2, 12
SWEEP_SHARE = 0.8  # of the budget; the rest is for fibres that complete the mode bases


class Plan:
    """The first sweep is planned from the input alone, each later one from how the last did.

    Lists here are in the order of the unturned tensor's bonds.
    """

    def __init__(self, task: Task) -> None:
        self._task, target = task, task.target
        self._start = right_orthogonal(task.start)
        self._own = list(map(min, ranks_of(self._start), target.ranks))
        ranks = target.ranks if target.eps is None else self._own
        self._extra = task.oversampling or [FIRST_EXTRA + rank // 3 for rank in ranks]
        self._wanted = [rank + p for rank, p in zip(ranks, self._extra, strict=True)]
        self._least = [0] * len(ranks)
        fibres, spectra = known_fibres(self._start, task.source.floor, task.sampler)
        last = sorted(float(values[:rank][-1]) for values, rank in zip(spectra, self._own, strict=True))
        self._tolerance = self._per_bond(
            FIRST_DEPTH * last[len(last) // 2] if target.eps is None else DEPTH * target.eps
        )
        self._last_error = math.inf
        self._modes, ends = [], [1, *self._wanted, 1]
        for k, known in enumerate(fibres):
            # Spare points reveal a fibre outside the basis, and cost little where a block is small.
            spare = min(max(SPARE_POINTS[0], len(known) // (ends[k] * ends[k + 1])), SPARE_POINTS[1])
            self._modes.append(Mode(known, spare, task.sampler))
            self._modes[k].resolve(self._tolerance)
        self._skeleton = Skeleton(task.source, task.sampler, self._modes)
        self.sweeps = 0

    def _per_bond(self, error: float) -> float:
        return max(self._task.source.floor, error / math.sqrt(len(self._own)))

    def _oriented(self, values: list[int]) -> list[int]:
        return values[::-1] if self._skeleton.turned else values

    def cost(self, counts: list[int] | None = None) -> int:
        """About what the next sweep evaluates with `counts` rows at each bond; by default, those it wants."""
        counts = counts or self._wanted
        if self.sweeps:
            return self._skeleton.cost(self._oriented(counts))
        shape, gains = self._task.source.shape, [0, *(max(0, a - b) for a, b in zip(counts, self._own, strict=True)), 0]
        fibres = [mode.likely_growth(max(pair)) for mode, pair in zip(self._modes, pairwise(gains), strict=True)]
        points = [len(mode.points) + count for mode, count in zip(self._modes, fibres, strict=True)]
        return block_sizes(shape, counts, points) + sum(map(mul, fibres, shape))

    def _most_rows(self) -> list[int]:
        """The most rows that the budget allows. Raises OverBudget if those could not improve anything."""
        source, target = self._task.source, self._task.target
        if source.remaining == math.inf:
            return [2**62] * len(self._own)
        fewest = self._oriented([len(rows) for rows in self._skeleton.rows[1:]]) if self.sweeps else self._own
        set_aside = source.gradient_cost
        for twentieths in (60, 40, 30, *range(20, -1, -1)):
            counts = [a + max(0, b - a) * twentieths // 20 for a, b in zip(fewest, self._wanted, strict=True)]
            source.gradient_cost = max(set_aside, gradient_cost(source.shape, list(map(min, counts, target.ranks))))
            if self.cost(counts) <= SWEEP_SHARE * source.remaining and (counts != fewest or twentieths == 60):
                return counts
        source.gradient_cost = set_aside
        raise OverBudget

    def sweep(self) -> Train:
        most = self._most_rows()
        if not self.sweeps:
            self._choose_columns(list(map(min, most, self._wanted)))
        self.sweeps += 1
        target = self._task.target
        least_ranks = [rank + SPARE_RANK if target.eps is None else 1 for rank in target.ranks]
        sizes = map(self._oriented, (least_ranks, self._extra, self._least, most))
        return wide_sweep(self._skeleton, self._tolerance, *sizes)

    def _choose_columns(self, counts: Sequence[int]) -> None:
        """The first columns, which suit the input's right factors, and any pivots that the user gave."""
        skeleton, pivots = self._skeleton, self._task.pivots
        if pivots:
            self._take_in(left_orthogonal(self._start), pivots.left)
        skeleton.turn()
        train = reverse(self._start)
        if pivots:
            self._take_in(train, mirrored(pivots.right))
        frame = train[0].data.new_ones(1, 1)
        for k, (core, count) in enumerate(zip(train, counts[::-1], strict=False)):
            frame = skeleton.grow(k, frame, core, count)
        skeleton.turn()

    def _take_in(self, train: Train, prefixes: Sequence[Tensor]) -> None:
        """Make rows and mode points of `prefixes`, weighted by where they lie in the left-orthogonal `train`."""
        skeleton, frame = self._skeleton, train[0].data.new_ones(1, 1)
        for k, (core, given) in enumerate(zip(train, closed(prefixes), strict=False)):
            index = given.to(frame.device)
            skeleton.rows[k + 1].include(skeleton.rows[k], index, frame.real.new_zeros(len(index)))
            skeleton.modes[k].include(index[:, -1])
            frame = skeleton.grow(k, frame, core, None)

    def narrow(self) -> Train:
        target = self._task.target
        return narrow_sweep(
            self._skeleton, self._oriented(target.ranks) if target.eps is None else [1] * len(self._own)
        )

    def deepen(self, wide: Train, wide_error: float, aim: float, find: Find | None) -> None:
        """Plan a larger sweep in the other direction, which resolves the error `aim` and takes in `find`."""
        task, skeleton = self._task, self._skeleton
        # Rough data can give blocks of low rank that say little about the rest, so a slow gain forces growth.
        slow = wide_error > self._last_error / 2 and task.oversampling is None
        self._last_error = wide_error
        # At fixed ranks, the second sweep gains enough from its better columns.
        settled = self.sweeps > 1 or task.target.eps is not None
        if settled and task.oversampling is None:
            self._extra = [math.ceil(GROWTH * p) for p in self._extra]
        sides = zip(skeleton.rows[1:], skeleton.columns, strict=False)
        counts = self._oriented([max(map(len, side)) for side in sides])
        self._least = [count + p // 2 if slow else 0 for count, p in zip(counts, self._extra, strict=True)]
        self._wanted = [max(n, r + 2 * p) for n, r, p in zip(self._least, ranks_of(wide), self._extra, strict=True)]
        lower = self._tolerance / (2 if slow or (self.sweeps > 1 and task.target.eps is None) else 1)
        self._tolerance = max(task.source.floor, min(lower, self._per_bond(DEPTH * aim)))
        for mode in self._modes:
            mode.resolve(self._tolerance)
            if slow:
                mode.spare *= 2
                mode.choose_points()
        if find:
            skeleton.include(find.point, find.peakedness)
        skeleton.turn()
