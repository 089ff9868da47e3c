"""A surrogate's last check, where no node is: between the nodes, towards the ends of each axis, and at the data."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.linalg import norm, ratio
from .._algebra.measure import Measure
from .._algebra.train import Core, from_cores
from .._errors import OverBudget, OverMemory
from .._methods.check import MARGIN, WORST_POINTS, Check
from .._methods.pace import LEAST_CHECK, MOST_CHECK
from .._methods.task import Task
from .._source.cache_file import SHELLS
from .axes import BETWEEN
from .expansion import Expansion
from .source import BoxSource

MOST_POINTS = MOST_CHECK * LEAST_CHECK  # between the nodes
SHARP = 0.2  # the relative standard error at which an error that fails is known well enough to report
FIRST_SHELL = 7  # the first that the points between the nodes leave out
PROBED_SHELL = 22  # the first beyond all nodes
END_SHARE = 0.3  # of the allowed error, from which on an end is integrated


class Verdict(NamedTuple):
    """Relative errors. `suspects` are the (K, modes) places at which they are largest."""

    suspects: Tensor
    checked: int  # points between the nodes
    points: Tensor  # the evenly spread ones among those
    between: float  # less its own uncertainty, unless it fails
    ends: dict[tuple[int, bool], float]  # by the axis, and whether it is the high end
    data: float


def verify(expansion: Expansion, source: BoxSource, task: Task, allowed: float) -> Verdict:
    """An error up to `allowed` passes. A budget may leave out any part."""
    checker = _Checker(expansion, source, task, allowed)
    for step in (checker.between, checker.ends) if any(axis.is_continuous for axis in source.grid.axes) else ():
        with suppress(OverBudget, OverMemory):
            step()
    verdict = checker.verdict
    if (data := task.data) is None:
        return verdict
    values = source.grid.scaled(data.values)
    misses = norm(expansion.at(data.places, source.grid) - values, 1)
    error = ratio(float(norm(misses)), max(float(norm(values)), expansion.size * math.sqrt(values.numel())))
    return verdict._replace(data=error, suspects=torch.cat([verdict.suspects, data.places[_worst(misses)]]))


def _worst(misses: Tensor) -> Tensor:
    return misses.nan_to_num(0.0).topk(min(WORST_POINTS, len(misses))).indices


class _Checker:
    def __init__(self, expansion: Expansion, source: BoxSource, task: Task, allowed: float) -> None:
        self._expansion, self._source, self._task, self._allowed = expansion, source, task, allowed
        nothing, self._modes = source.grid.no_points()[:, : len(source.grid.rules)], source.grid.modes
        self.verdict = Verdict(nothing.double(), 0, nothing, 0.0, {}, 0.0)
        # The modes that have points between their nodes use those, and all others their nodes.
        self._is_last = [
            axis.is_continuous and not finer for axis, (_, finer) in zip(source.grid.axes, self._modes, strict=True)
        ]
        outputs = source.grid.shape[len(source.grid.rules) :]
        pairs = list(zip(source.grid.rules, self._is_last, strict=True))
        self._corner = torch.tensor(
            [len(rule) * last for rule, last in pairs] + [0] * len(outputs), device=source.grid.device
        )
        even = [source.grid.rules[0].weights.new_ones(n) / n for n in (BETWEEN, *outputs)]
        weights = [*(even[0] if last else rule.weights for rule, last in pairs), *even[1:]]
        self._measure = Measure(list(map(len, weights)), None if all(source.grid.domain.bits) else weights)

    def between(self) -> None:
        source, train = self._source, []
        for k, (core, rule, last) in enumerate(
            zip(self._expansion.cores, source.grid.rules, self._is_last, strict=False)
        ):
            if last:
                places = source.grid.domain.places[source.grid.order[k]][len(rule) :][:BETWEEN]
                identity = torch.eye(core.shape[1], dtype=core.dtype, device=core.device)
                q, r = torch.linalg.qr(rule.evaluated(identity, places) / math.sqrt(BETWEEN))
                train.append(Core(r @ core, q * math.sqrt(BETWEEN)))
            else:
                train.append(Core(rule.evaluated(core, rule.nodes) * rule.roots[:, None]))
        train += from_cores(self._expansion.cores[len(train) :], source.dtype)
        check = Check(self._task, [train], self._corner, self._measure)
        fewest = self._task.pace.filled(LEAST_CHECK)
        while (held := len(check.points)) < MOST_POINTS and source.budget.available() >= 1:
            check.extend(int(min(max(fewest, held), MOST_POINTS - held, source.budget.available())))
            if len(check.points) == held:
                break
            error, doubt = check.errors(train)[0], check.standard_error(train)
            least = error / (1 + MARGIN * doubt)
            between, points = error if least > self._allowed else least, check.spread_points + self._corner
            self.verdict = self.verdict._replace(
                between=between, checked=len(check.points), points=points[:, : len(source.grid.rules)]
            )
            if error <= self._allowed or (least > 2 * self._allowed and doubt < SHARP):
                break
        if len(check.points):
            self._suspect(check.worst_points(train, WORST_POINTS) + self._corner)

    def ends(self) -> None:
        """Two points tell whether an end can matter. If so, the error is integrated over its shells.

        The deeper one lies where even an error as large as the function would not matter, or inside the last cell.
        """
        source = self._source
        axes = [(number, axis) for number, axis in enumerate(source.grid.domain.axes) if axis.is_continuous]
        needed = math.ceil(-2 * math.log2(END_SHARE * min(1.0, max(self._allowed, 1e-16))))
        ends, shells, widths = [], [], []
        for number, axis in axes:
            deepest = min(max(needed, axis.bits + 3, PROBED_SHELL + 4), max(0, axis.bits - 1) + SHELLS - 1)
            unseen = 2.0**-FIRST_SHELL if not axis.adaptive else float(axis.rule.weights[:2].sum().clamp_min(2.0**-18))
            ends += [(number, False), (number, True)]
            shells += [[PROBED_SHELL, deepest]] * 2
            widths += [[unseen, 2.0**-PROBED_SHELL]] * 2
        misses, _ = self._misses(ends, torch.tensor(shells, device=source.grid.device))
        bounds = norm(misses * misses.new_tensor(widths).sqrt(), 1)
        for j in source.journal.replay("ends", (bounds > END_SHARE * self._allowed).nonzero()[:, 0]).tolist():
            last = max(0, source.grid.domain.axes[ends[j][0]].bits - 1) + SHELLS
            depths = torch.arange(FIRST_SHELL, last, device=source.grid.device).repeat(2)
            misses, points = self._misses(ends[j : j + 1], depths[None])
            parts = misses[0] * (0.5 ** (depths.double() + 1) / 2).sqrt()
            error = float(norm(parts))
            error /= math.hypot(1, error)  # the function's norm holds what the surrogate lacks
            self.verdict = self.verdict._replace(ends=self.verdict.ends | {ends[j]: error})
            self._suspect(points[_worst(parts)])

    def _suspect(self, points: Tensor) -> None:
        suspects = torch.cat([self.verdict.suspects, self._source.grid.places(points)])
        self.verdict = self.verdict._replace(suspects=suspects)

    def _misses(self, ends: list[tuple[int, bool]], shells: Tensor) -> tuple[Tensor, Tensor]:
        """The relative errors at one point in each of the (ends, count) `shells`, and those points."""
        source = self._source
        points = (self._measure.spread(shells.numel(), self._task.sampler) + self._corner)[:, : len(source.grid.rules)]
        points = source.journal.replay("shells", self._in_shells(points, ends, shells))
        misses = norm(
            (self._expansion.at(source.grid.places(points), source.grid) - source.rows(points)).nan_to_num(0.0), 1
        )
        size = max(self._expansion.size * math.sqrt(source.grid.outputs or 1), torch.finfo(misses.dtype).tiny)
        return (misses / size).clamp_max(1e100).view(shells.shape), points

    def _in_shells(self, points: Tensor, ends: list[tuple[int, bool]], shells: Tensor) -> Tensor:
        """Move one of the `points` into each of the (ends, count) `shells`, in place."""
        owners, high = (shells.new_tensor(part).repeat_interleave(shells.shape[1]) for part in zip(*ends, strict=True))
        depths = shells.flatten()
        for k, ((number, finer), axis) in enumerate(zip(self._modes, self._source.grid.axes, strict=True)):
            level = max(0, axis.bits - 1) - finer  # shell j has j digits of its end, and then the other digit
            if finer:
                index = torch.where(depths > level, high, 1 - high)
            else:
                index = len(axis.rule) + BETWEEN + high * SHELLS + depths - level
            moved = (owners == number) & (depths >= level)
            points[:, k] = torch.where(moved, index, points[:, k])
            if not finer and (own := owners == number).any():
                modes = [j for j, (other, _) in enumerate(self._modes) if other == number]
                points[own, k] = self._source.grid.domain.first_alike(number, points[own][:, modes])
        return points
