"""A function on a box, as a tensor whose Frobenius norm is the function's L2 norm."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.linalg import cutoff, norm, ratio
from .._algebra.measure import Measure
from .._algebra.polynomials import PolynomialRule, chebyshev
from .._errors import OverBudget
from .axes import BETWEEN, Axis, check_probabilities
from .budget import Budget
from .fibres import FIRST_NODES, Fibres
from .function import GridFunction
from .grid import BoxGrid
from .patch import Patch
from .source import Evaluation, Source

AXIS_SHARE = 0.05  # of an axis's share of eps; a coarser fibre would bring false directions into a basis
TRANSFORM_STEPS = 8  # the factorisations' worth of rounding error in a spectrum of a thousand degrees
LINE_WITNESSES = 64  # for a function of one variable, where no other fibre can show what one has missed
NOISE_LINES, NOISE_POINTS, NOISE_DEGREE = (0.31, 0.52, 0.73), 14, 6  # where on the axes, how long, and the smooth part
FLAT = 4  # the most by which the lower degrees of noise exceed the higher, but for bad luck
MOST_NOISE = 0.3  # a larger rest is more likely a wave that these nodes do not resolve


class BoxSource(Source):
    """The values times the square roots of their quadrature weights.

    An adaptive axis has far more nodes than it is likely to need. A fibre is sampled at ever more of them until a
    polynomial explains it, and is that polynomial at the rest. Every other sample is true, and so tests the fibres.

    The methods' mode k is the grid's mode `order[k]`. The memo, the cache and the function know only the grid's.
    """

    def __init__(self, function: GridFunction, evaluation: Evaluation, eps: float, set_aside: int = 0) -> None:
        super().__init__(function, None, evaluation)
        assert isinstance(function.grid, BoxGrid)
        self.grid, self.eps = function.grid, eps
        self.witnesses: Tensor | None = None  # indices of a single axis, at which its fibre must be right
        self.order = list(range(len(self.grid.rules)))
        self.degrees = [FIRST_NODES if a.adaptive else len(r) for a, r in zip(self.axes, self.grid.rules, strict=True)]
        owed, self.budget = self.budget.owes_gradient, Budget(evaluation.max_evals, self.degrees, evaluation.rehearsal)
        self.budget.owes_gradient, self.budget.set_aside = owed, set_aside
        self._values_eps = max(self._values_eps, torch.finfo(self.grid.arrays[0].dtype).eps)  # of the coordinates
        self.shift: Tensor | None = None  # the methods see (value - shift) / scale, for each output
        self.scale: Tensor | None = None
        self._unresolved: dict[int, float] = {}  # the tail of the last fibre, by the grid's mode
        self._magnified, self._has_measured_noise = 1.0, False
        self.may_reorder = not any(self.grid.bits)
        self.has_fine_grid = all(axis.adaptive or not axis.is_continuous for axis in self.grid.axes)
        self.reorder(self.order)

    @torch.inference_mode(False)  # a graph may need the weights later
    def reorder(self, permutation: Sequence[int]) -> None:
        self.order = [self.order[k] for k in permutation]
        self.degrees[:] = [self.degrees[k] for k in permutation]  # in place, since the budget prices a gradient by it
        self.rules = [self.grid.rules[k] for k in self.order]
        self.grid_shape = list(map(len, self.rules))
        self.shape = [*self.grid_shape, *self.function.shape[len(self.rules) :]]
        outputs = [self.rules[0].weights.new_ones(n) / n for n in self.shape[len(self.rules) :]]
        weights = [*(rule.weights for rule in self.rules), *outputs]
        self.measure = Measure(self.shape, None if all(self.grid.bits) else weights)
        moved = self.order != sorted(self.order)
        self._inverse = torch.tensor(self.order, device=self.device).argsort() if moved else None

    @property
    def axes(self) -> list[Axis]:
        """Of each mode."""
        return [self.grid.axes[self.grid.modes[k][0]] for k in self.order]

    @torch.inference_mode(False)
    def standardise(self, shift: Tensor, scale: Tensor, size: Tensor) -> None:
        """Before any method runs. `size` is each output's magnitude, to which its rounding errors are relative."""
        self.shift, self.scale = shift.clone(), scale.clone()
        self._magnified = max(1.0, float(norm(size / scale)) / math.sqrt(len(scale)))

    @property
    def own_precision(self) -> float:
        """Of the values in their own units."""
        return super().precision

    @property
    def precision(self) -> float:
        return self.own_precision * self._magnified

    @property
    def negligible(self) -> float:
        """The relative weight of the degrees that one axis may leave out."""
        return max(AXIS_SHARE * self.eps / math.sqrt(self.grid.arity), cutoff(self.precision, TRANSFORM_STEPS))

    def normalised(self, rows: Tensor) -> Tensor:
        return rows if self.shift is None or self.scale is None else (rows - self.shift) / self.scale

    def nodes(self) -> list[Tensor]:
        return [rule.nodes for rule in self.rules]

    def first_points(self) -> Tensor:
        points = super().first_points()[:, self.order]
        return points[(points < points.new_tensor(self.grid_shape)).all(1)]

    def places(self, points: Tensor) -> Tensor:
        """Each mode's coordinate at (P, modes of the grid) indices, which may lie beyond the nodes."""
        return torch.stack([self.grid.places[k][index] for k, index in zip(self.order, points.T, strict=False)], 1)

    def coarsened(self, least: Sequence[int]) -> BoxSource:
        """With as many Gauss nodes on an adaptive axis as its fibres needed, or the `least`. The budget is shared."""
        axes = list(self.grid.axes)
        for k, count in zip(self.order, map(max, self.degrees, least), strict=True):
            if axes[number := self.grid.modes[k][0]].adaptive:
                axes[number] = axes[number].coarsened(count)
        function = replace(self.function, grid=BoxGrid(axes, self.grid.arrays[0].dtype, self.function.device))
        twin = BoxSource(function, replace(self.evaluation, samples=None), self.eps)
        twin.reorder(self.order)
        twin.budget, twin._dtype, twin._values_eps = self.budget, self._dtype, self._values_eps
        twin.shift, twin.scale, twin._magnified = self.shift, self.scale, self._magnified
        return twin

    def fibre_price(self, k: int) -> int:
        return self.degrees[k] if k < len(self.degrees) else 1

    def fibre_error(self, k: int) -> float:
        return self._unresolved.get(self.order[k], 0.0) if k < len(self.order) else 0.0

    def fibres_of(self, anchors: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Where the budget ends before an adaptive fibre is resolved, it stays as it is."""
        axes, growing = self.axes, {}
        for k, points in anchors.items():
            if k < len(axes) and axes[k].adaptive and isinstance(rule := self.rules[k], PolynomialRule):
                count = max(3 * self.degrees[k] // 4, min(self.evaluation.min_batch // len(anchors), 4 * FIRST_NODES))
                growing[k] = Fibres(k, points, rule, count, self._witnesses(points))
        found = super().fibres_of({k: points for k, points in anchors.items() if k not in growing})
        # No axis may take so much of a budget that the others cannot be resolved as well.
        going, first, most = (
            dict(growing),
            True,
            (self.budget.limit or 0) / (2 * len(axes) - 1) if self.budget.binds else math.inf,
        )
        while going:
            try:
                sampled = self.sample_with_gaps([fibres.patch() for fibres in going.values()])
            except OverBudget:
                if first or self.budget.rehearsal:
                    raise
                break
            for (k, fibres), values in zip(going.items(), sampled, strict=True):
                fibres.take(values[:, :, 0])
                self.degrees[k] = max(self.degrees[k], fibres.count)
                if fibres.has_plateau and not fibres.has_gaps and fibres.tail > self.negligible:
                    with self.budget.if_affordable():
                        self.measure_noise()
            counts = torch.tensor(
                [f.next_count(self.negligible, self.noise, most) for f in going.values()], device="cpu"
            )
            for fibres, count in zip(going.values(), self.journal.replay("nodes", counts).tolist(), strict=True):
                fibres.count = count
            going, first = {k: fibres for k, fibres in going.items() if fibres.count}, False
        for k, fibres in growing.items():
            self._unresolved[self.order[k]] = fibres.tail * (fibres.tail > self.negligible and not fibres.has_gaps)
        return found | {k: fibres.values(self.noise) for k, fibres in growing.items()}

    def measure_noise(self) -> None:
        """From short diagonals of neighbouring points, on which all but noise is a polynomial of low degree.

        The median over the diagonals leaves out one that meets a kink.
        """
        moving = [axis.is_continuous and not axis.bits for axis in self.axes]
        if self._has_measured_noise or not any(moving):
            return
        fractions = torch.tensor(NOISE_LINES, dtype=torch.float64, device=self.device)[:, None]
        starts, steps = (
            self.measure.quantiles(fractions.expand(-1, len(self.shape))),
            torch.arange(NOISE_POINTS, device=self.device),
        )
        points = starts[:, None, : len(moving)].repeat(1, NOISE_POINTS, 1)
        fine = [axis.adaptive for axis in self.axes]
        for k in (k for k in range(len(moving)) if moving[k] and fine[k] == any(fine)):
            points[:, :, k] = steps + (
                points[:, :, k] if fine[k] else len(self.rules[k]) + (fractions * BETWEEN).long()
            )
        values = self.rows(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        self._has_measured_noise = True
        # The points between the nodes are not equidistant, but alike in probability on every axis.
        along = steps.double().expand(len(points), -1) if any(fine) else _probabilities(fractions, steps)
        along = (along - along[:, :1]) / (along[:, -1:] - along[:, :1]) * 2 - 1
        basis = torch.linalg.qr(chebyshev(along.flatten(), NOISE_POINTS).unflatten(0, along.shape)).Q.to(values.dtype)
        # Noise is as large in every degree, where a smooth function's coefficients still fall.
        lower, upper = (
            norm(part.flatten(1), 1) / math.sqrt(part.shape[1])
            for part in (basis.mT @ values)[:, NOISE_DEGREE:].chunk(2, 1)
        )
        rests = torch.hypot(lower, upper) / math.sqrt(2) * (lower.nanmedian() < FLAT * upper.nanmedian())
        size = float(norm(values.nan_to_num(0.0))) / math.sqrt(len(points) * NOISE_POINTS)
        noise = ratio(float(rests.nanmedian().nan_to_num(0.0)), max(size, float(self.shift is not None)))
        self.noise = noise if noise < MOST_NOISE else 0.0

    def _witnesses(self, anchors: Tensor) -> Tensor:
        if len(self.rules) > 1:
            return anchors[:0, 0]
        count = int(min(LINE_WITNESSES, self.budget.available() // 4))
        evenly = (torch.arange(count, dtype=torch.float64, device=self.device)[:, None] + 1) / (count + 1)
        indices = self.measure.quantiles(evenly.expand(-1, len(self.shape)))[:, 0]
        return indices if self.witnesses is None else torch.cat([indices, self.witnesses])

    def _on_grid(self, run: Patch) -> Patch:
        return run if self._inverse is None else Patch.points(run.indices()[:, self._inverse])

    def _finished(self, values: Tensor, patch: Patch) -> Tensor:
        if self.shift is not None and self.scale is not None:
            output = 0 if self.outputs is None else patch.without_last_mode()[1]
            values = (values - self.shift[output]) / self.scale[output]
        return super()._finished(values, patch)


def _probabilities(fractions: Tensor, steps: Tensor) -> Tensor:
    return check_probabilities(steps.device)[0][(fractions * BETWEEN).long() + steps]
