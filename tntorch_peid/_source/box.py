"""A function on a box, as a tensor whose Frobenius norm is the function's L2 norm."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._algebra import polynomials
from .._algebra.linalg import cutoff, norm
from .._algebra.measure import Measure
from .budget import Budget
from .function import GridFunction
from .grid import BoxGrid
from .patch import Patch
from .source import Evaluation, Source

FIRST_LEVEL = 7  # nodes; with fewer, a small last coefficient is too often chance
AXIS_SHARE = 0.05  # of an axis's share of eps; a coarser fibre would bring false directions into a basis
TRANSFORM_STEPS = 8  # the factorisations' worth of rounding error in a spectrum of a thousand degrees
TAIL_PARTS = 8  # the last eighth of a spectrum is its tail: a few coefficients can vanish by symmetry
AMPLIFIED = 4  # about the Lebesgue constant, by which an interpolant can miss more than its tail
PLATEAU = 0.3  # of eps; a tail below it that more nodes do not halve is the function's own noise
LINE_WITNESSES = 64  # for a function of one variable, where no other fibre can show what one has missed


class BoxSource(Source):
    """The values times the square roots of their quadrature weights.

    An adaptive axis has far more nodes than it is likely to need. A fibre is sampled at ever more of them until a
    polynomial explains it, and is that polynomial at the rest. Every other sample is true, and so tests the fibres.
    """

    def __init__(
        self, function: GridFunction, evaluation: Evaluation, eps: float, hints: Tensor, set_aside: int = 0
    ) -> None:
        super().__init__(function, None, evaluation)
        assert isinstance(function.grid, BoxGrid)
        self.grid, self._eps, self._hints = function.grid, eps, hints
        self.grid_shape = list(map(len, self.grid.rules))
        self.shape = [*self.grid_shape, *function.shape[len(self.grid_shape) :]]
        self.levels = [FIRST_LEVEL if self.grid.adaptive else size for size in self.grid_shape]  # the most nodes needed
        owed, self.budget = self.budget.owes_gradient, Budget(evaluation.max_evals, self.levels, evaluation.rehearsal)
        self.budget.owes_gradient, self.budget.set_aside = owed, set_aside
        self._values_eps = torch.finfo(self.grid.arrays[0].dtype).eps  # that of the coordinates
        # Points between the nodes, and outputs, have no weight.
        scales = [rule.roots * math.sqrt(len(rule)) for rule in self.grid.rules]
        self.measure = Measure(self.shape)
        if not any(self.grid.bits):
            outputs = [torch.ones(n, dtype=torch.float64, device=self.device) / n for n in self.shape[len(scales) :]]
            self.measure = Measure(self.shape, [*(rule.weights for rule in self.grid.rules), *outputs])
        scales += [scales[0][:0]] * (self.outputs is not None)
        padded = (
            torch.nn.functional.pad(s, (0, n - len(s)), value=1) for s, n in zip(scales, function.shape, strict=True)
        )
        self._scales = torch.cat(list(padded))
        self._starts = torch.tensor([0, *itertools.accumulate(function.shape[:-1])], device=self.device)

    def coarsened(self, least: Sequence[int]) -> BoxSource:
        """On as many Gauss nodes as the fibres have needed, or the `least`. It spends from the same budget."""
        rules = [polynomials.gauss(max(pair), self.device) for pair in zip(self.levels, least, strict=False)]
        function = replace(self.function, grid=BoxGrid(self.grid.arrays[0], self.grid.bits, rules, adaptive=False))
        twin = BoxSource(function, replace(self.evaluation, samples=None), self._eps, self._hints)
        twin.budget, twin._dtype, twin._values_eps = self.budget, self._dtype, self._values_eps
        return twin

    def _finished(self, values: Tensor, patch: Patch) -> Tensor:
        k, scales, starts = patch.left.shape[1], self._scales, self._starts
        left, right = scales[patch.left + starts[:k]].prod(1), scales[patch.right + starts[k + 1 :]].prod(2)
        return values * (left[:, None] * scales[patch.middle + starts[k]])[:, :, None] * right[:, None]

    def fibre_price(self, k: int) -> int:
        return self.levels[k] if k < len(self.levels) else 1

    def fibres(self, k: int, anchors: Tensor) -> Tensor:
        if not self.grid.adaptive or k == len(self.levels):
            return super().fibres(k, anchors)
        size, fine = self.shape[k], self.grid.rules[k]
        witnesses = torch.cat([anchors[:, k, None], self._witnesses(size).expand(len(anchors), -1)], 1)
        going, count = torch.arange(len(anchors), device=self.device), max(FIRST_LEVEL, self.levels[k] // 2)
        found, earlier = [], torch.full((len(anchors),), math.inf, dtype=torch.float64, device=self.device)
        while len(going):
            stride, rule = (size + 1) // (count + 1), polynomials.nested(count, self.device)
            places = torch.arange(stride - 1, size, stride, device=self.device)
            middle = torch.cat([places.expand(len(going), -1), witnesses[going]], 1)
            values = self.sample([Patch(anchors[going, :k], middle, anchors[going, None, k + 1 :])])[0][:, :, 0]
            spectrum = rule.spectrum(values[:, :count].T * (rule.roots / fine.roots[places])[:, None])
            whole = polynomials.evaluated(rule.coefficients(spectrum), fine.nodes).T * fine.roots
            misses = (whole.gather(1, witnesses[going]) - values[:, count:]).abs().amax(1) * math.sqrt(size)
            tails = torch.maximum(norm(spectrum[-max(2, count // TAIL_PARTS) :], 0), misses / AMPLIFIED)
            tails = (tails / norm(spectrum, 0)).nan_to_num(0.0)
            resolved = (tails <= self.negligible) | ((tails <= PLATEAU * self._eps) & (tails > earlier[going] / 2))
            earlier[going], self.levels[k] = tails, max(self.levels[k], count)
            found.append((going, whole if count < size else values[:, :count]))
            going, count = self.journal.replay("unresolved", going[~resolved & (count < size)]), 2 * count + 1
        fibres = found[0][1]
        for which, finer in found[1:]:
            fibres[which] = finer
        return fibres

    @property
    def negligible(self) -> float:
        """The relative weight of the degrees that one axis may leave out."""
        return max(AXIS_SHARE * self._eps / math.sqrt(self.grid.arity), cutoff(self.precision, TRANSFORM_STEPS))

    def _witnesses(self, size: int) -> Tensor:
        """Indices, besides its anchor's, at which a fibre must be right."""
        if len(self.levels) > 1:
            return self._hints[:0, 0]
        evenly = torch.linspace(-1, 1, LINE_WITNESSES + 2, dtype=torch.float64, device=self.device)[1:-1]
        return torch.cat([torch.searchsorted(self.grid.rules[0].nodes, evenly), self._hints[:, 0]])
