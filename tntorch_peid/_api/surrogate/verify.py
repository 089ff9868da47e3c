"""A surrogate's last check, where no node is: between the nodes, towards the ends of each axis, and at the data."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._algebra.linalg import norm, ratio
from ..._algebra.measure import Measure
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, from_cores
from ..._errors import OverMemory
from ..._methods.check import LEAST_CHECK, MARGIN, Check
from ..._methods.task import Data
from ..._source.axes import BETWEEN, SHELLS
from ..._source.box import BoxSource
from .expansion import Expansion

MOST_POINTS = 8 * LEAST_CHECK  # between the nodes; more than the fewest only while the verdict or the error is in doubt
SHARP = 0.2  # the relative standard error at which an error that fails is known well enough to report
FIRST_SHELL, PROBED_SHELL = (
    7,
    22,
)  # the first that the points between the nodes leave out, and the first beyond all nodes
END_SHARE = 0.3  # of the allowed error, from which on an end is integrated
SUSPECTS = 4  # the worst points of each kind of check


@dataclass
class Verdict:
    """Relative errors. `suspects` are the (K, modes) places at which they are largest."""

    suspects: Tensor
    points: Tensor  # evenly spread ones that were evaluated
    between: float = 0.0  # less its own uncertainty, unless it fails
    ends: dict[tuple[int, bool], float] = field(default_factory=dict)  # by the axis, and whether it is the high end
    data: float = 0.0


def verify(expansion: Expansion, source: BoxSource, sampler: Sampler, allowed: float, data: Data | None) -> Verdict:
    """`allowed` is the error that would be no news. A budget may leave out any part."""
    nothing = torch.zeros(0, len(source.rules), dtype=torch.long, device=source.device)
    verdict, checker = Verdict(nothing.double(), nothing), _Checker(expansion, source, sampler, allowed)
    for step in (checker.between, checker.ends) if any(axis.is_continuous for axis in source.axes) else ():
        with source.budget.if_affordable(), suppress(OverMemory):
            step(verdict)
    if data is not None:
        values = source.normalised(data.values)
        misses = norm(expansion.at(data.places, source) - values, 1)
        verdict.data = ratio(float(norm(misses)), max(float(norm(values)), expansion.size * math.sqrt(values.numel())))
        verdict.suspects = torch.cat([verdict.suspects, data.places[_worst(misses)]])
    return verdict


def _worst(misses: Tensor) -> Tensor:
    return misses.nan_to_num(0.0).topk(min(SUSPECTS, len(misses))).indices


class _Checker:
    def __init__(self, expansion: Expansion, source: BoxSource, sampler: Sampler, allowed: float) -> None:
        self._expansion, self._source, self._sampler, self._allowed = expansion, source, sampler, allowed
        self._modes = [source.grid.modes[k] for k in source.order]
        # The modes that have points between their nodes use those, and all others their nodes.
        self._is_last = [
            axis.is_continuous and not finer for axis, (_, finer) in zip(source.axes, self._modes, strict=True)
        ]
        outputs = source.shape[len(source.rules) :]
        pairs = list(zip(source.rules, self._is_last, strict=True))
        self._corner = torch.tensor(
            [len(rule) * last for rule, last in pairs] + [0] * len(outputs), device=source.device
        )
        even = [source.rules[0].weights.new_ones(n) / n for n in (BETWEEN, *outputs)]
        weights = [*(even[0] if last else rule.weights for rule, last in pairs), *even[1:]]
        self._measure = Measure(list(map(len, weights)), None if all(source.grid.bits) else weights)

    def between(self, verdict: Verdict) -> None:
        source, train = self._source, []
        for k, (core, rule, last) in enumerate(zip(self._expansion.cores, source.rules, self._is_last, strict=False)):
            if last:
                places = source.grid.places[source.order[k]][len(rule) :][:BETWEEN]
                identity = torch.eye(core.shape[1], dtype=core.dtype, device=core.device)
                q, r = torch.linalg.qr(rule.evaluated(identity, places) / math.sqrt(BETWEEN))
                train.append(Core(r @ core, q * math.sqrt(BETWEEN)))
            else:
                train.append(Core(rule.evaluated(core, rule.nodes) * rule.roots[:, None]))
        train += from_cores(self._expansion.cores[len(train) :], source.dtype)
        check = Check(source, self._sampler, [train], self._corner, self._measure)
        fewest = max(LEAST_CHECK, source.evaluation.min_batch)
        while (held := len(check.points)) < MOST_POINTS and source.budget.available() >= 1:
            check.extend(int(min(max(fewest, held), MOST_POINTS - held, source.budget.available())))
            if len(check.points) == held:
                break
            error, doubt = check.errors(train)[0], check.standard_error(train)
            least = error / (1 + MARGIN * doubt)
            verdict.between = error if least > self._allowed else least
            verdict.points = (check.spread_points + self._corner)[:, : len(source.rules)]
            if error <= self._allowed or (least > 2 * self._allowed and doubt < SHARP):
                break
        if len(check.points):
            verdict.suspects = source.places(check.worst_points(train, SUSPECTS) + self._corner)

    def ends(self, verdict: Verdict) -> None:
        """Two points tell whether an end can matter. If so, the error is integrated over its shells.

        The deeper one lies where even an error as large as the function would not matter, or inside the last cell.
        """
        source = self._source
        axes = [(number, axis) for number, axis in enumerate(source.grid.axes) if axis.is_continuous]
        needed = math.ceil(-2 * math.log2(END_SHARE * min(1.0, max(self._allowed, 1e-16))))
        ends, shells, widths = [], [], []
        for number, axis in axes:
            deepest = min(max(needed, axis.bits + 3, PROBED_SHELL + 4), max(0, axis.bits - 1) + SHELLS - 1)
            unseen = 2.0**-FIRST_SHELL if not axis.adaptive else float(axis.rule.weights[:2].sum().clamp_min(2.0**-18))
            ends += [(number, False), (number, True)]
            shells += [[PROBED_SHELL, deepest]] * 2
            widths += [[unseen, 2.0**-PROBED_SHELL]] * 2
        misses, _ = self._misses(ends, torch.tensor(shells, device=source.device))
        bounds = norm(misses * misses.new_tensor(widths).sqrt(), 1)
        for j in source.journal.replay("ends", (bounds > END_SHARE * self._allowed).nonzero()[:, 0]).tolist():
            last = max(0, source.grid.axes[ends[j][0]].bits - 1) + SHELLS
            depths = torch.arange(FIRST_SHELL, last, device=source.device).repeat(2)
            misses, points = self._misses(ends[j : j + 1], depths[None])
            parts = misses[0] * (0.5 ** (depths.double() + 1) / 2).sqrt()
            error = float(norm(parts))
            verdict.ends[ends[j]] = error / math.hypot(1, error)  # the function's norm holds what the surrogate lacks
            verdict.suspects = torch.cat([verdict.suspects, source.places(points[_worst(parts)])])

    def _misses(self, ends: list[tuple[int, bool]], shells: Tensor) -> tuple[Tensor, Tensor]:
        """The relative errors at one point in each of the (ends, count) `shells`, and those points."""
        source = self._source
        points = (self._measure.spread(shells.numel(), self._sampler) + self._corner)[:, : len(source.rules)]
        owners, high = (shells.new_tensor(part).repeat_interleave(shells.shape[1]) for part in zip(*ends, strict=True))
        depths = shells.flatten()
        for k, ((number, finer), axis) in enumerate(zip(self._modes, source.axes, strict=True)):
            level = max(0, axis.bits - 1) - finer  # shell j has j digits of its end, and then the other digit
            if finer:
                index, applies = torch.where(depths > level, high, 1 - high), depths >= level
            else:
                index, applies = len(axis.rule) + BETWEEN + high * SHELLS + depths - level, depths >= level
            points[:, k] = torch.where((owners == number) & applies, index, points[:, k])
        points = source.journal.replay("shells", points)
        misses = norm((self._expansion.at(source.places(points), source) - source.rows(points)).nan_to_num(0.0), 1)
        size = max(self._expansion.size * math.sqrt(source.outputs or 1), torch.finfo(misses.dtype).tiny)
        return (misses / size).clamp_max(1e100).view(shells.shape), points
