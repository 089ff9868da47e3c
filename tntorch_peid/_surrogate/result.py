"""From a solved fit to the error, the stop reason and the warnings that its user gets, and to the surrogate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.linalg import norm
from .._api.call import Call
from .._api.result import at_promised_ranks, failed_arguments, figures, for_gradient
from .._api.run import Result
from .._methods.pace import LEAST_CHECK
from .._methods.stop import Stop
from .._methods.task import Data, Outcome, Task
from . import diagnosis
from .expansion import Expansion, in_own_units
from .layout import Layout, completed
from .points import Given
from .runs import Table, kept_runs
from .solve import Solved, box_source
from .source import BoxSource
from .tails import reach
from .uncertainty import error_state

DATA_RANGE = 10  # times the error, that data can show by chance, since they may lie where it is largest


Make = Callable[[dict[str, Tensor], dict[str, Any], Table | None], Any]  # a surrogate, from its state, info and runs


class Fit(NamedTuple):
    """What `Surrogate.fit` is given besides a call's options."""

    make: Make
    axes_state: dict[str, Tensor]
    by_deviation: bool
    has_function: bool
    data: Given | None
    most_runs: int  # that the surrogate keeps


@dataclass(frozen=True)
class Verified(Outcome):
    """Its error is in the user's measure, and includes what lies between the nodes."""

    solved: Solved = field(kw_only=True)
    warnings: list[str] = field(kw_only=True)
    cause: str | None = field(kw_only=True)  # of a shortfall, where more is known of it than the reason for stopping
    rejects_data: bool = field(kw_only=True)  # whether it follows the function, which contradicts them


def verified(call: Call, fit: Fit, solved: Solved) -> Verified:
    source, outcome, expansion, verdict, allowed, magnification = solved
    grid, layout, reason, warnings = source.grid, Layout.of(completed(fit.axes_state)), outcome.stop_reason, []
    # On given nodes or bits, only the last check or data can show the error between them, or else the last degrees.
    checked = 0 if verdict is None else verdict.checked
    is_unchecked = not grid.domain.is_fine and checked < diagnosis.FEWEST
    is_unknown, modes = is_unchecked and not checked and fit.data is None, zip(grid.axes, grid.modes, strict=True)
    tails = compress(expansion.tails, (axis.adaptive or (is_unknown and not finer) for axis, (_, finer) in modes))
    error = math.hypot(outcome.error, expansion.dropped, *tails)
    if verdict is not None:
        error = math.hypot(max(error, verdict.between), *verdict.ends.values())
    if is_unchecked:  # so few points can be far off, and no error is worth telling from 1
        error = min(error, max(1.0, outcome.error))
    unresolved, evidence = error, outcome.regression
    follows_data = evidence is not None and not evidence.rejects_data
    if verdict is not None and follows_data:
        error = max(error, verdict.data)  # of many rows, it has not seen most
    shown, cause = error * magnification, diagnosis.coordinate_rounding(expansion, source, layout, error)
    if not fit.has_function:
        reason = Stop.DATA
    elif is_unchecked and reason is Stop.EPS:
        reason = Stop.MAX_EVALS
    if (
        verdict is not None
        and unresolved > allowed
        and call.target.promises_eps
        and not (is_unchecked or expansion.is_cut)
    ):
        warnings.append(
            f"eps={call.target.eps:g} does not hold between the nodes, where the error is about {shown:.1e}: "
            f"{cause or diagnosis.unresolved(solved, source, layout, error)}."
        )
        reason = Stop.RESOLUTION if reason is Stop.EPS else reason
    if evidence is None and (heavy := diagnosis.cut_off_tails(expansion, source, layout, error)):
        warnings.append(heavy)
        reason = Stop.RESOLUTION if reason is Stop.EPS else reason
    rejects_data = False
    warnings += [] if fit.data is None else fit.data.warnings
    if evidence is not None and follows_data and fit.data is not None:
        warnings += diagnosis.of_data(evidence, expansion, source, layout, error)
    elif verdict is not None and verdict.data > (0 if evidence else DATA_RANGE * max(error, allowed)):
        rejects_data = True
        warnings.append(
            f"The surrogate misses data by {verdict.data:.1e}, and the function by about {shown:.1e}. It follows "
            f"the function. {diagnosis.CHECK_DATA}"
        )
    if not fit.by_deviation:
        warnings += _lost_variation(solved, fit.data and fit.data.scattered, error)
    fields: dict[str, Any] = vars(outcome) | {"error": shown, "stop_reason": reason}
    return Verified(**fields, solved=solved, warnings=warnings, cause=cause, rejects_data=rejects_data)


def as_surrogate(call: Call, fit: Fit, task: Task, outcome: Outcome, with_graph: bool) -> Result:
    if isinstance(outcome, Verified):
        source, own, expansion, verdict, _, magnification = outcome.solved
        error, data = outcome.error / magnification, None if outcome.rejects_data else fit.data
    else:
        source, own, verdict = box_source(task).on(outcome.grid), outcome, None
        expansion, error, data = Expansion.of(outcome.train, source), outcome.error, fit.data
    limits, radius = reach(expansion.cores, source.grid, error)
    trust = error_state(expansion, source, own, error, verdict) | {"reach": limits, "radius": limits.new_tensor(radius)}
    cores, failed = [core.clone() for core in expansion.cores], []
    if with_graph:
        source = for_gradient(call, source, expansion.gradient_price(source))
        nodes = expansion.gradient_nodes(source)
        coarse = source if nodes == source.grid.sizes else source.coarsened(nodes)
        cores = expansion.with_graph(coarse, task, outcome.spectra)
        failed = [] if coarse is source else [failed_arguments(coarse)]
    failed = [failed_arguments(source), *failed]
    failed = failed if fit.data is None else [fit.data.failed.to(failed[0]), *failed]
    state = _state(fit, source, at_promised_ranks(call, in_own_units(cores, source.grid)), outcome.error, trust)
    runs = kept_runs(source, data and data.table, fit.most_runs)
    surrogate = fit.make(state, figures(call, source, outcome, torch.cat(failed)), runs)
    return Result(surrogate, lambda: surrogate.info)


def _state(
    fit: Fit, source: BoxSource, cores: list[Tensor], error: float, trust: dict[str, Tensor]
) -> dict[str, Tensor]:
    state = {name: value.clone() for name, value in fit.axes_state.items()}
    bounds, flat = state["bounds"], torch.cat([core.flatten() for core in cores])
    accuracy = 0.0 if math.isnan(error) else max(error, source.eps) / 10
    for name, value in trust.items():
        state[name] = value.to(bounds.dtype if value.is_floating_point() else value.dtype).to(bounds.device).clone()
    return state | {
        "coefficients": flat.to(bounds.dtype.to_complex() if flat.is_complex() else bounds.dtype).to(bounds.device),
        "shapes": torch.tensor([core.shape for core in cores], device=bounds.device),
        "order": torch.tensor(source.grid.order[: len(bounds)], device=bounds.device),
        "accuracy": bounds.new_tensor(accuracy / source.grid.magnification),
    }


def _lost_variation(solved: Solved, data: Data | None, error: float) -> list[str]:
    source, grid = solved.source, solved.source.grid
    if solved.verdict is None:
        return []
    points = torch.cat([solved.verdict.points, source.samples.spread()[:, : len(grid.rules)]])
    points = source.samples.known(points[: 2 * LEAST_CHECK])
    places, truth = grid.places(points), source.rows(points)
    if data is not None and not len(points):
        places, truth = grid.from_domain(data.places[: 2 * LEAST_CHECK]), data.values[: 2 * LEAST_CHECK]
    if not len(truth):
        return []
    misses = norm(solved.expansion.at(places, grid) - truth, 0) / math.sqrt(len(truth))
    if (evidence := solved.outcome.regression) is not None:  # these are its own samples
        misses = torch.maximum(misses, evidence.errors)
    message = diagnosis.lost_variation(truth, misses, source, error)
    return [] if message is None else [message]
