"""The job of fitting a surrogate, and its report."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._algebra.linalg import norm
from ..._methods.check import LEAST_CHECK
from ..._methods.target import Target
from ..._methods.task import Data, Outcome, Task
from ..._source.box import BoxSource
from ..._source.grid import BoxGrid
from ..._source.source import Evaluation, Source
from ..report import Report
from ..run import Job
from . import diagnosis
from .expansion import Expansion, in_own_units
from .layout import Layout, completed
from .solve import Solved, solve

LEAST_SPREAD = 920  # evenly spread points miss a feature in half a percent of the box once in 100 runs
DATA_RANGE = 10  # times the error, that data can show by chance, since they may lie where it is largest


@dataclass(frozen=True)
class FitJob(Job):
    make: Callable[[dict[str, Tensor], dict[str, Any]], Any] = field(kw_only=True)  # from a state and an info
    axes_state: dict[str, Tensor] = field(kw_only=True)
    by_deviation: bool = field(kw_only=True)
    data: Data | None = field(kw_only=True)
    failed_data: Tensor | None = field(kw_only=True)

    @property
    def grid_shape(self) -> list[int]:
        assert isinstance(self.function.grid, BoxGrid)
        return list(map(len, self.function.grid.rules))

    @property
    def identity(self) -> str:
        return f"{self.by_deviation} {0 if self.data is None else len(self.data.values)}"

    def source(self, evaluation: Evaluation, target: Target, hints: Tensor) -> Source:
        last_check = LEAST_CHECK + 4 * self.function.grid.arity
        source = BoxSource(self.function, evaluation, target.eps, min(last_check, (evaluation.max_evals or 0) // 20))
        source.witnesses = hints[:, 0]
        if self.data is not None and self.data.values.is_complex():
            source.note_dtype(self.function.grid.arrays[0].dtype.to_complex())
        return source

    def report(self, task: Task, started: float) -> Report:
        spread = max(LEAST_SPREAD, task.least_check) - LEAST_CHECK // 2  # the last check brings the rest
        return FitReport(self, replace(task, data=self.data, least_spread=spread), started)


class FitReport(Report):
    source: BoxSource

    def __init__(self, job: FitJob, task: Task, started: float) -> None:
        super().__init__(job.origin, job.options, task, started)
        self._job, self._layout = job, Layout.of(completed(job.axes_state))
        self._solved: Solved | None = None
        self._messages: list[str] = []

    def run(self, method: Callable[[Task], Outcome]) -> Report:
        with torch.inference_mode():
            self._solved = solve(method, self.task, self._job.by_deviation, self.options.method == "auto")
        return self.of(self._solved.outcome)

    def completed(self) -> Report:
        outcome, solved, source = self.outcome, self._solved, self.source
        assert solved is not None
        expansion, verdict = solved.expansion, solved.verdict
        tails = [tail for tail, axis in zip(expansion.tails, source.axes, strict=True) if axis.adaptive]
        error, reason = math.hypot(outcome.error, expansion.dropped, *tails), outcome.stop_reason
        if verdict is not None:
            error = math.hypot(max(error, verdict.between), *verdict.ends.values())
        unresolved, evidence = error, outcome.regression
        follows_data = evidence is not None and not evidence.rejects_data
        if verdict is not None and follows_data:
            error = max(error, verdict.data)  # of many rows, it has not seen most
        shown, eps = error * solved.magnification, self.target.eps
        self.cause = diagnosis.coordinate_rounding(expansion, source, self._layout, error)
        if verdict is not None and unresolved > solved.allowed and self.target.promises_eps:
            cause = self.cause or diagnosis.unresolved(solved, source, self._layout, error)
            self._messages.append(
                f"eps={eps:g} does not hold between the nodes, where the error is about {shown:.1e}: {cause}."
            )
            reason = "resolution" if reason == "eps" else reason
        if evidence is not None and follows_data and self._job.data is not None:
            self._messages += diagnosis.of_data(evidence, expansion, source, self._layout, error)
        elif verdict is not None and verdict.data > (0 if evidence else DATA_RANGE * max(error, solved.allowed)):
            self._messages.append(
                f"The surrogate misses data by {verdict.data:.1e}, and the function by about {shown:.1e}. It follows "
                f"the function. {diagnosis.CHECK_DATA}"
            )
        if not self._job.by_deviation and verdict is not None:
            self._messages += self._lost_variation(solved, error)
        self.outcome = replace(outcome, error=shown, stop_reason=reason)
        self.cores = in_own_units(
            self._with_graph(expansion) if source.budget.owes_gradient else [c.clone() for c in expansion.cores], source
        )
        source.evaluation.progress.show_error(shown)
        return self

    def shortfalls(self) -> list[str]:
        return [*self._messages, *super().shortfalls()]

    def failed_points(self) -> Tensor:
        own, given = super().failed_points(), self._job.failed_data
        return own if given is None else torch.cat([given.to(own), own])

    def _lost_variation(self, solved: Solved, error: float) -> list[str]:
        source, data = self.source, self._job.data
        assert solved.verdict is not None
        points = torch.cat([solved.verdict.points, *(part[:, : len(source.rules)] for part in solved.outcome.spread)])
        points = points[: 2 * LEAST_CHECK][source.knows(points[: 2 * LEAST_CHECK])]
        places, truth = source.places(points), source.rows(points)
        if data is not None and not len(points):
            places, truth, _ = data.take(slice(2 * LEAST_CHECK))
        if not len(truth):
            return []
        misses = norm(solved.expansion.at(places, source) - truth, 0) / math.sqrt(len(truth))
        if (evidence := solved.outcome.regression) is not None:  # these are its own samples
            misses = torch.maximum(misses, evidence.errors)
        message = diagnosis.lost_variation(truth, misses, source, error)
        return [] if message is None else [message]

    def _with_graph(self, expansion: Expansion) -> list[Tensor]:
        self._require_fresh_cache(self.outcome)
        own = expansion._replace(cores=[core.clone() for core in expansion.cores])
        return own.with_graph(self.source, self.task, self.outcome.spectra)

    def _preview(self, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
        info = self._figures(outcome)
        return self._surrogate(self._cores(outcome, graph=False), outcome, info), info

    def _cores(self, outcome: Outcome, graph: bool) -> list[Tensor]:
        return in_own_units(Expansion.of(outcome.train, self.source).cores, self.source)

    def _result(self) -> Any:
        surrogate = self._surrogate(self.cores, self.outcome, self._figures(self.outcome) | self._record())
        return (surrogate, surrogate.info) if self.options.return_info else surrogate

    def _surrogate(self, cores: list[Tensor], outcome: Outcome, info: dict[str, Any]) -> Any:
        cores, state = self._padded(cores), {name: value.clone() for name, value in self._job.axes_state.items()}
        bounds, flat, source = state["bounds"], torch.cat([core.flatten() for core in cores]), self.source
        state["coefficients"] = flat.to(bounds.dtype.to_complex() if flat.is_complex() else bounds.dtype).to(
            bounds.device
        )
        state["shapes"] = torch.tensor([core.shape for core in cores], device=bounds.device)
        state["order"] = torch.tensor(source.order[: len(bounds)], device=bounds.device)
        accuracy = 0.0 if math.isnan(outcome.error) else max(outcome.error, source.eps) / 10
        state["accuracy"] = bounds.new_tensor(accuracy * source.own_precision / source.precision)
        return self._job.make(state, info)
