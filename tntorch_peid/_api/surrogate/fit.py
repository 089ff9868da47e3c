"""From a train on a box's weighted grid to Chebyshev coefficients that are checked between the nodes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._algebra import polynomials
from ..._algebra.canonical import Canonical
from ..._algebra.linalg import needed, norm
from ..._algebra.train import Core, Train, from_cores, left_orthogonal
from ..._methods.check import Check
from ..._methods.gradient import cores_with_graph, require_fresh_cache
from ..._methods.target import Target
from ..._methods.task import Outcome, Task
from ..._source.box import BoxSource
from ..._source.grid import BoxGrid
from ..._source.patch import Patch
from ..._source.source import Evaluation, Source
from ..remains import WITNESSES
from ..report import Report
from ..run import Job

BETWEEN_CHECK = 128, 1024  # points; more than the fewest only while the verdict is in doubt
BLAME = 0.3  # of the roughest axis's tail, from which on a warning names an axis

Build = Callable[[list[Tensor], dict[str, Any]], Any]  # a Surrogate, from its coefficients and its info


@dataclass(frozen=True)
class FitJob(Job):
    build: Build = field(kw_only=True)

    @property
    def grid_shape(self) -> list[int]:
        assert isinstance(self.function.grid, BoxGrid)
        return list(map(len, self.function.grid.rules))

    def source(self, evaluation: Evaluation, target: Target, hints: Tensor) -> Source:
        set_aside = min(BETWEEN_CHECK[0], (evaluation.max_evals or 0) // 20)
        return BoxSource(self.function, evaluation, target.eps, hints, set_aside)

    def report(self, task: Task, started: float) -> Report:
        return FitReport(self, task, started)


class FitReport(Report):
    source: BoxSource

    def __init__(self, job: FitJob, task: Task, started: float) -> None:
        super().__init__(job.origin, job.options, task, started)
        self._build, self._grid = job.build, self.source.grid
        self._rough_axes: list[int] = []

    def completed(self) -> Report:
        outcome, budget = self.outcome, self.source.budget
        budget.set_aside = 0
        plain, tails = self._coefficients(outcome.train)
        self.cores = self._with_graph(plain) if budget.owes_gradient else plain
        error = math.hypot(outcome.error, *tails) if self._grid.adaptive else outcome.error
        allowed = (
            self.target.eps if self._met else max(self.target.eps, self.source.rounding_error(), 2 * outcome.error)
        )
        if outcome.stop_reason != "callback":
            error = max(error, self._least_error_between(plain, allowed))
        if error > allowed and self.target.promises_eps:
            self._rough_axes = [axis for axis, tail in enumerate(tails) if tail >= BLAME * max(tails)]
        reason = "resolution" if self._rough_axes and self._met else outcome.stop_reason
        self.outcome = replace(outcome, error=error, stop_reason=reason)
        self.source.evaluation.progress.show_error(error)
        return self

    def shortfalls(self) -> list[str]:
        if not self._rough_axes:
            return super().shortfalls()
        grid, names = self._grid, " and ".join(f"axis {axis}" for axis in self._rough_axes)
        if grid.adaptive:
            remedy = f"{len(grid.rules[0])} nodes, as at a kink, a jump or a pole. Pass bits=40 or so, or split the box"
        elif any(grid.bits):
            remedy = "these bits. Raise bits="
        else:
            remedy = "these nodes. Raise nodes= or leave it out; for a kink or a jump, pass bits="
        return [
            f"eps={self.target.eps:g} does not hold between the nodes, where the error is about "
            f"{self.outcome.error:.1e}: the function is not resolved on {names} by {remedy}.",
            *super().shortfalls(),
        ]

    @property
    def _met(self) -> bool:
        return self.outcome.stop_reason == "eps"

    def _preview(self, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
        info = self._figures(outcome)
        return self._build(self._padded(self._coefficients(outcome.train)[0]), info), info

    def _cores(self, outcome: Outcome, graph: bool) -> list[Tensor]:
        return self._coefficients(outcome.train)[0]

    def _result(self) -> Any:
        surrogate = self._build(self._padded(self.cores), self._figures(self.outcome) | self._record())
        return (surrogate, surrogate.info) if self.options.return_info else surrogate

    def _coefficients(self, train: Train) -> tuple[list[Tensor], list[float]]:
        """The cores, and for each axis the relative weight of its highest degrees. Outputs stay as they are."""
        canonical, grid = Canonical.of(left_orthogonal(train)), self._grid
        cores, tails = [], [0.0] * grid.arity
        for core, centre, rule, (axis, _) in zip(
            canonical.left, canonical.centres, grid.rules, grid.modes, strict=False
        ):
            shares = (norm(_spectrum(centre, rule).transpose(0, 1).flatten(1), 1) / (canonical.size or 1)).tolist()
            # Where degrees decay as slowly as at a kink, the last eighth holds about half of what is beyond them.
            tails[axis] = 2 * math.hypot(*shares[-max(min(2, len(rule) - 1), len(rule) // 8, 1) :])
            count = needed(shares, self.source.negligible) if grid.adaptive else len(rule)
            cores.append(rule.coefficients(_spectrum(core, rule)[:, :count]))
        return [*cores, *(core.slices() for core in canonical.left[len(cores) :])], tails

    def _least_error_between(self, cores: list[Tensor], allowed: float) -> float:
        """On points that are no nodes, less the estimate's own uncertainty."""
        source, grid = self.source, self._grid
        places = [
            rule.nodes if finer else grid.between for rule, (_, finer) in zip(grid.rules, grid.modes, strict=True)
        ]
        train = from_cores([*map(polynomials.evaluated, cores, places), *cores[len(places) :]], source.dtype)
        corner = [whole - core.size for whole, core in zip(source.function.shape, train, strict=True)]
        check = Check(source, self.task.sampler, [train], torch.tensor(corner, device=source.device))
        least, (fewest, most) = 0.0, BETWEEN_CHECK
        while count := int(min(max(fewest, len(check.points)), most - len(check.points), source.budget.available())):
            error = check.extend(count).errors(train)[0]
            least = error / (1 + 2 * check.standard_error(train))
            if error <= allowed or least > 2 * allowed:
                break
        return least

    def _with_graph(self, cores: list[Tensor]) -> list[Tensor]:
        """On no more nodes than the fibres have needed."""
        source = self.source
        if source.grid.adaptive:
            if self.outcome.state is not None and source.evaluation.samples is not None:
                witnesses = [Patch.points(self.outcome.state.paid.witnesses(WITNESSES))]
                require_fresh_cache(source, witnesses, source.sample_anew(witnesses))
            source = source.coarsened([core.shape[1] for core in cores])
        rules = source.grid.rules
        train = [Core(polynomials.evaluated(c, r.nodes) * r.roots[:, None]) for c, r in zip(cores, rules, strict=False)]
        found = cores_with_graph([*train, *from_cores(cores[len(rules) :], source.dtype)], source)
        spectra = (rule.spectrum(core / math.sqrt(len(rule))) for core, rule in zip(found, rules, strict=False))
        return [*map(polynomials.Rule.coefficients, rules, spectra), *found[len(rules) :]]


def _spectrum(core: Core, rule: polynomials.Rule) -> Tensor:
    if core.basis is None:
        return rule.spectrum(core.data)
    return rule.spectrum(core.basis / math.sqrt(core.size)) @ core.data
