"""The source of a surrogate, whose fibres take only as many nodes as they need."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._algebra.linalg import cutoff
from .._algebra.polynomials import PolynomialRule
from .._errors import OverBudget
from .._methods.pace import AMPLE, LEAST_CHECK, Pace
from .._source.budget import Budget
from .._source.memo_source import MemoSource
from .._source.samples import Samples
from .._source.source import Fibres, Precision
from .box import BoxGrid
from .fibres import FIRST_NODES, Interpolant
from .noise import Noise

AXIS_SHARE = 0.05  # of an axis's share of eps; a coarser fibre would bring false directions into a basis
TRANSFORM_STEPS = 8  # the factorisations' worth of rounding error in a spectrum of a thousand degrees


@dataclass(frozen=True, eq=False)
class BoxSource(MemoSource):
    """An adaptive axis has far more nodes than it is likely to need.

    A fibre is sampled at ever more of them until a polynomial explains it, and is that polynomial at the rest. Every
    other sample is true, and so tests the fibres.
    """

    eps: float
    _pace: Pace
    _hints: Tensor
    _noise: Noise
    _nodes: list[int]  # for each mode of the domain, the most that a fibre has taken; only `_fibres` raises them

    @classmethod
    def around(cls, plain: MemoSource, eps: float, pace: Pace, hints: Tensor) -> BoxSource:
        """In place of a `plain` source that has not been used."""
        grid = BoxGrid.of(plain.function)
        nodes = [FIRST_NODES if axis.adaptive else size for axis, size in zip(grid.axes, grid.sizes, strict=True)]
        budget = Budget(pace.max_evals, plain.runner, nodes.__getitem__, grid.order)
        parts: dict[str, Any] = vars(plain) | {"samples": plain.samples.on(grid), "budget": budget}
        return cls(**parts, eps=eps, _pace=pace, _hints=hints, _noise=Noise(), _nodes=nodes)

    @property
    def grid(self) -> BoxGrid:
        assert isinstance(self.samples.grid, BoxGrid)
        return self.samples.grid

    @property
    def precision(self) -> Precision:
        grid = self.grid
        eps = max(self.runner.eps, torch.finfo(grid.domain.arrays[0].dtype).eps)  # or that of the coordinates
        return Precision(eps * grid.magnification, len(grid.shape), self._noise.level)

    @property
    def negligible(self) -> float:
        """The relative weight of the degrees that one axis may leave out."""
        share = AXIS_SHARE * self.eps / math.sqrt(self.grid.domain.arity)
        return max(share, cutoff(self.precision.eps, TRANSFORM_STEPS))

    def measure_noise(self) -> float:
        return self._noise.measured(self.grid, self.rows)

    def coarsened(self, counts: Sequence[int]) -> BoxSource:
        """For a gradient: on so many Gauss nodes, with the same budget, and with no samples yet."""
        grid = self.grid.coarsened(counts)
        return replace(
            self, function=replace(self.function, domain=grid.domain), samples=Samples.none(grid), cache=None
        )

    def _fibres(self, anchors: Mapping[int, Tensor]) -> dict[int, Fibres]:
        """Where the budget ends before an adaptive fibre is resolved, it stays as it is."""
        grid, growing = self.grid, {}
        for k, points in anchors.items():
            if k < len(grid.axes) and grid.axes[k].adaptive and isinstance(rule := grid.rules[k], PolynomialRule):
                free = min(self._pace.share(len(anchors)), AMPLE * FIRST_NODES)
                count = max(3 * self.budget.fibre_price(k) // 4, free)
                growing[k] = Interpolant(k, points, rule, count, self._tests(points))
        found = super()._fibres({k: points for k, points in anchors.items() if k not in growing})
        # No axis may take so much of a budget that the others cannot be resolved as well.
        most = math.inf if self.budget.limit is None else self.budget.limit / (2 * len(grid.axes) - 1)
        going = self._grown(growing, most) if growing else {}
        with suppress(OverBudget):
            while going:
                going = self._grown(going, most)
        return found | {k: own.fibres(self.negligible, self._noise.level) for k, own in growing.items()}

    def _grown(self, going: dict[int, Interpolant], most: float) -> dict[int, Interpolant]:
        """One request for all. Gives those that need more nodes, and have no more than the `most`."""
        for (k, own), values in zip(going.items(), self.sample([own.patch() for own in going.values()]), strict=True):
            own.take(values[:, :, 0])
            self._nodes[self.grid.order[k]] = max(self.budget.fibre_price(k), own.count)
            if own.has_plateau and not own.has_gaps and own.tail > self.negligible:
                with suppress(OverBudget):
                    self.measure_noise()
        counts = [own.next_count(self.negligible, self._noise.level, most) for own in going.values()]
        counts = self.journal.replay("nodes", torch.tensor(counts, device="cpu")).tolist()
        return {k: own.growing_to(count) for (k, own), count in zip(going.items(), counts, strict=True) if count}

    def _tests(self, anchors: Tensor) -> Tensor:
        """Further indices at which a fibre must be right, if there is no other fibre to show what it has missed."""
        if len(self.grid.rules) > 1:
            return anchors[:0, 0]
        count = int(max(0, min(LEAST_CHECK // 2, self.budget.available() / AMPLE)))
        evenly = (torch.arange(count, dtype=torch.float64, device=anchors.device)[:, None] + 1) / (count + 1)
        return torch.cat([self.grid.measure.quantiles(evenly.expand(-1, len(self.grid.shape))), self._hints])[:, 0]
