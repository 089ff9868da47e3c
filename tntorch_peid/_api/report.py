"""From a method's outcome to what the user gets: the tensor, its info, and any warning."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._adapter.formats import write_train
from .._adapter.info import Origin, SourcedInfo, write_info
from .._algebra.pivots import pivots_of
from .._algebra.train import Core, constant, padded, ranks_of
from .._errors import OverBudget
from .._methods.gradient.blocks import sampled_anew
from .._methods.gradient.sweep import cores_with_graph
from .._methods.sample_log import REPEATED
from .._methods.task import Interrupted, Outcome, Task, entry
from .._source.patch import Patch, Selection
from .._source.state import plain_algebra
from .options import Options
from .remains import Remains
from .shortfalls import shortfalls, warn


class Report:
    outcome: Outcome
    cores: list[Tensor]
    cause: str | None = None  # of a shortfall, where more is known of it than the reason for stopping

    def __init__(
        self, origin: Origin, options: Options, task: Task, started: float, given: Sequence[Tensor] | None = None
    ) -> None:
        self.origin, self.options, self.task, self.started, self.given = origin, options, task, started, given
        self.source, self.target, self.start = task.source, task.target, task.start

    def run(self, method: Callable[[Task], Outcome]) -> Report:
        return self.of(method(self.task))

    def of(self, outcome: Outcome) -> Report:
        unseen = self.source.all_zero and self.source.used < math.prod(self.source.grid_shape)
        self.outcome = replace(outcome, stop_reason="zero") if unseen and outcome.stop_reason == "eps" else outcome
        return self

    def completed(self) -> Report:
        """With the cores, and their graph if the values have one."""
        self.cores = self._cores(self.outcome, self.source.budget.owes_gradient)
        self.source.evaluation.progress.show_error(self.outcome.error)
        return self

    def show(self, outcome: Outcome) -> None:
        """Hand a train to the callback, and raise Interrupted if that wants to stop."""
        with plain_algebra():
            shown = self._preview(outcome)
        with self.source.function.state.applied(own_process=True):
            if self.options.callback(*shown):
                raise Interrupted(replace(outcome, stop_reason="callback"))

    def partial(self) -> Any:
        """What the call would return if it had to end now. It takes no sample, so the cores have no graph."""
        if hasattr(self, "outcome"):
            outcome = self.outcome
        elif self.task.latest.result is not None:
            with torch.inference_mode():
                outcome = self.task.latest.result()
        else:
            train = self.start or constant(self.source.shape, 0, self.source.dtype, self.source.device)
            outcome = Outcome(train, math.nan, math.nan, "running")
        self.outcome = replace(outcome, stop_reason="interrupted")
        self.cores = self._cores(self.outcome, graph=False)
        return self._result()

    def deliver(self) -> Any:
        """Called by an entry point."""
        outcome = self.outcome
        self.source.evaluation.progress.summarise(
            f"PEID ({self.options.method}): error {outcome.error_before:.2e} -> {outcome.error:.2e} in "
            f"{self.source.budget.spent:,} evaluations; stop_reason {outcome.stop_reason!r}"
        )
        with plain_algebra():
            warn(self.shortfalls(), self.options, stacklevel=4)
            return self._result()

    def shortfalls(self) -> list[str]:
        kept = self.outcome.train is self.start
        messages = shortfalls(
            self.outcome, self.source, self.target, self.options, self.origin.domain, kept, self.cause
        )
        if count := len(self.failed_points()):
            messages.append(
                f"The function failed at {count:,} points, which were left out and are in info['failed']. The error "
                "is for where it works; where it fails, the result is an extrapolation."
            )
        return messages

    def failed_points(self) -> Tensor:
        """The function's (K, arity) arguments there."""
        points = self.source.failures.points.to(self.source.function.device).clone()
        if not len(points):
            return self.source.function.no_arguments()
        return self.source.function.arguments([Selection.whole(Patch.points(points))]).detach()

    def _preview(self, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
        cores = self._cores(outcome, graph=False)
        return write_train(cores), self._info(outcome, cores)

    def _result(self) -> Any:
        if not self.options.return_info:
            return write_train(self.cores)
        info = self._info(self.outcome, self.cores)
        info.update(self._record())
        info.remains = Remains.of(self.source, self.target, self.outcome)
        return write_train(self.cores), info

    def _record(self) -> dict[str, Tensor]:
        record = self.source.evaluation.record
        if record is None:
            return {}
        empty = self.source.function.no_arguments(), self.cores[0].new_zeros(0, 1)
        positions, values = map(torch.cat, zip(*record, strict=True)) if record else empty
        return {"sample_positions": positions, "sample_values": values if self.source.outputs else values[:, 0]}

    def _cores(self, outcome: Outcome, graph: bool) -> list[Tensor]:
        if graph:
            self._require_fresh_cache(outcome)
            cores = cores_with_graph(outcome.train, self.task, outcome.spectra)
        elif self.given is not None and outcome.train is self.start:
            cores = [core.detach().clone() for core in self.given]
        else:
            cores = [core.slices() for core in outcome.train]
        return [self.source.as_result(core) for core in self._padded(cores)]

    def _require_fresh_cache(self, outcome: Outcome) -> None:
        """A gradient's blocks may hold no cached point, so some are evaluated again if the budget has room."""
        source, state = self.source, outcome.state
        if source.evaluation.samples is not None and (state is not None or outcome.spread):
            points = outcome.spread[0][:REPEATED] if state is None else state.paid.witnesses()
            with suppress(OverBudget), source.budget.keeping(0, ranks_of(outcome.train)):
                if len(points := points[source.knows(points[:, : len(source.grid_shape)])]):
                    sampled_anew(source, [Patch.points(points)])

    def _padded(self, cores: list[Tensor]) -> list[Tensor]:
        """To the promised ranks."""
        return cores if self.target.promises_eps else padded(cores, self.target.ranks)

    def _info(self, outcome: Outcome, cores: Sequence[Tensor]) -> SourcedInfo:
        """With the method's own pivots if they match the ranks."""
        ranks, pivots, source = [core.shape[2] for core in cores[:-1]], outcome.pivots, self.source
        if pivots is None or any(list(map(len, side)) != ranks for side in pivots):
            data = padded([core.data for core in outcome.train], ranks)
            pivots = pivots_of(list(map(Core.holding, outcome.train, data)))
        figures = self._figures(outcome)
        figures["val_epss"] = list(map(np.float64, figures["val_epss"]))
        return write_info(*pivots, source.shape, self.origin, **figures)

    def _figures(self, outcome: Outcome) -> dict[str, Any]:
        checks = [item["error"] for item in outcome.history if item["step"] == "check"]
        return {
            "nsamples": self.source.budget.spent,
            "eval_time": self.source.seconds,
            "total_time": time.perf_counter() - self.started,
            "val_eps": outcome.error,
            "val_epss": [*checks[:-1], outcome.error],
            "history": [*outcome.history, entry(self.source, "end", outcome.error, outcome.train, outcome.stop_reason)],
            "val_eps_before": outcome.error_before,
            "reduction_factor": _reduction(outcome),
            "stop_reason": outcome.stop_reason,
            "method": self.options.method,
            **({"failed": self.failed_points()} if self.source.function.skips_failures else {}),
        }


def _reduction(outcome: Outcome) -> float:
    if outcome.error == outcome.error_before or math.isnan(outcome.error):
        return 1.0
    return outcome.error_before / outcome.error if outcome.error else math.inf
