"""From an outcome to what the user gets. The figures of the info are the same for a tensor and for a surrogate."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._adapter.formats import write_train
from .._adapter.info import Origin, SourcedInfo, write_info
from .._algebra.indices import distinct
from .._algebra.pivots import pivots_of
from .._algebra.train import Core, padded, ranks_of
from .._errors import OverBudget
from .._methods.auto.inherited import REPEATED
from .._methods.gradient.sweep import cores_with_graph
from .._methods.stop import Stop
from .._methods.task import Outcome, Task, entry
from .._source.budget import parameters
from .._source.patch import Patch, Selection
from .._source.source import AnySource, BaseSource
from .call import Call
from .checkpoint import Checkpoint
from .run import Result, source_of


def as_tensor(call: Call, origin: Origin, task: Task, outcome: Outcome, with_graph: bool) -> Result:
    source = source_of(task)
    if with_graph:
        source = for_gradient(call, source, parameters([*source.grid.sizes, 1], ranks_of(outcome.train)))
        cores = cores_with_graph(outcome.train, replace(task, source=source), outcome.spectra)
    elif call.given is not None and outcome.train is call.start:
        cores = [core.detach().clone() for core in call.given]
    else:
        cores = [core.slices() for core in outcome.train]
    cores = list(map(source.runner.as_result, at_promised_ranks(call, cores)))
    return Result(write_train(cores), lambda: _info(call, origin, source, outcome, cores))


def at_promised_ranks(call: Call, cores: list[Tensor]) -> list[Tensor]:
    return cores if call.target.promises_eps else padded(cores, call.target.ranks)


def for_gradient(call: Call, source: AnySource, price: int) -> AnySource:
    """With the call's budget, which a run from the cache alone has not had. Raises ValueError if that cache is stale.

    A gradient's blocks may hold no cached point. So the largest, and some from all stages, are evaluated again,
    if that leaves the gradient's least `price`.
    """
    source = replace(source, budget=source.budget.limited_to(call.pace.max_evals))
    if call.cache is None:
        return source
    points, values = source.samples.scattered()
    largest = values.abs().topk(min(REPEATED // 2, len(values))).indices
    points = distinct(torch.cat([points[largest], points[:: 1 + len(points) // (REPEATED // 2)]]).long())
    with suppress(OverBudget), source.budget.keeping_gradient(price):
        if len(points := source.samples.known(points)):
            source.sample_anew([Patch.points(points)])
    return source


def figures(call: Call, source: BaseSource, outcome: Outcome, failed: Tensor) -> dict[str, Any]:
    """The keys of an info that are not TnTorch's pivots. `failed` are arguments of the function."""
    runner, reason = source.runner, outcome.stop_reason.value
    checks = [item["error"] for item in outcome.history if item["step"] == "check"]
    found = {
        "nsamples": runner.spent,
        "eval_time": runner.seconds,
        "total_time": time.perf_counter() - call.started,
        "val_eps": outcome.error,
        "val_epss": [*checks[:-1], outcome.error],
        "history": [*outcome.history, entry(source, "end", outcome.error, outcome.train, reason)],
        "val_eps_before": outcome.error_before,
        "reduction_factor": _reduction(outcome),
        "stop_reason": reason,
        "method": call.options.method,
    }
    if call.function.skips_failures:
        found["failed"] = failed
    if call.options.record_samples and outcome.stop_reason is not Stop.RUNNING:
        empty = call.function.no_arguments(), runner.as_result(failed.new_zeros(0, 1))
        positions, values = map(torch.cat, zip(*runner.record, strict=True)) if runner.record else empty
        found |= {"sample_positions": positions, "sample_values": values if source.grid.outputs else values[:, 0]}
    return found


def failed_arguments(source: BaseSource) -> Tensor:
    """(K, arity)."""
    if not source.samples.has_failures:
        return source.function.no_arguments()
    points = source.samples.failed.to(source.function.device).clone()
    return source.function.arguments([Selection.whole(Patch.points(points))]).detach()


def _info(call: Call, origin: Origin, source: BaseSource, outcome: Outcome, cores: Sequence[Tensor]) -> SourcedInfo:
    """With the method's own pivots if they match the ranks."""
    ranks, pivots = [core.shape[2] for core in cores[:-1]], outcome.pivots
    if pivots is None or any(list(map(len, side)) != ranks for side in pivots):
        data = padded([core.data for core in outcome.train], ranks)
        pivots = pivots_of(list(map(Core.holding, outcome.train, data)))
    found = figures(call, source, outcome, failed_arguments(source))
    found["val_epss"] = list(map(np.float64, found["val_epss"]))
    return write_info(*pivots, source.grid.shape, origin, Checkpoint.of(call, source, outcome), **found)


def _reduction(outcome: Outcome) -> float:
    if outcome.error == outcome.error_before or math.isnan(outcome.error):
        return 1.0
    return outcome.error_before / outcome.error if outcome.error else math.inf
