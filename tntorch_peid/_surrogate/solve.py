"""Running a method for a surrogate until its last check agrees."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra import anova
from .._algebra.indices import distinct, positions
from .._algebra.linalg import norm
from .._algebra.train import entries
from .._api.call import Call
from .._errors import OverBudget
from .._methods.pace import AMPLE, LEAST_CHECK
from .._methods.regression.design import Design
from .._methods.regression.rows import cached_points
from .._methods.stop import Stop
from .._methods.target import SAFE_SHARE, SURPRISE
from .._methods.task import Method, Outcome, Task
from .._source.budget import Reserve
from .._source.grid import Scaling
from .._source.source import VALUE_ROUNDOFFS
from .expansion import Expansion
from .points import nearest_indices
from .source import BoxSource
from .verify import Verdict, verify

MOST_ROUNDS = 4  # of the method; an error that is left after so many is one that these nodes cannot resolve


class Solved(NamedTuple):
    source: BoxSource  # on the outcome's grid, for the last round's eps
    outcome: Outcome  # whose error is the method's own
    expansion: Expansion
    verdict: Verdict | None
    allowed: float  # the largest error that passes the last check
    magnification: float  # from errors in what the methods see to the user's measure


def solve(method: Method, task: Task, call: Call, by_deviation: bool) -> Solved:
    """`by_deviation` is `relative_to="std"`."""
    eps, budget, varying, earlier = task.target.eps, task.source.budget, None, None
    last_check = min(LEAST_CHECK + 4 * task.source.grid.domain.arity, (budget.limit or 0) // 20)
    if in_batches := _is_regression_in_batches(task, call):
        last_check = 0  # it would be one more request
    if by_deviation:
        task, varying = _standardised(task, call, last_check)
    for round_ in range(MOST_ROUNDS):
        task = replace(task, source=(source := replace(box_source(task), eps=task.target.eps)))
        with source.budget.setting_aside(last_check):
            outcome = method(task)
        if earlier is not None:
            outcome = replace(outcome, error_before=earlier.error_before, history=[*earlier.history, *outcome.history])
        source = box_source(task := task.on(outcome.grid))
        budget, expansion = source.budget, _expansion(outcome, source)
        if expansion.is_cut and outcome.stop_reason is not Stop.CALLBACK:
            outcome = replace(outcome, stop_reason=Stop.MAX_EVALS)
        earlier, met = outcome, outcome.stop_reason is Stop.EPS
        magnification = 1.0 if varying is None else _magnification(expansion, source, varying, met)
        least = max(task.target.eps, source.precision.rounding_error(), 2 * outcome.error)
        allowed = eps / magnification if met else least
        if outcome.stop_reason is Stop.CALLBACK or math.isnan(outcome.error):
            return Solved(source, outcome, expansion, None, allowed, magnification)
        spare = budget.available(Reserve()) if in_batches else 0
        with budget.keeping_gradient(expansion.gradient_price(source)), budget.setting_aside(int(spare)):
            verdict = verify(expansion, source, task, allowed)
            if not (met and call.method == "auto") or round_ + 1 == MOST_ROUNDS or budget.available() < 2 * LEAST_CHECK:
                break
            if verdict.between > allowed and _shows_noise(source, allowed):
                # A train on all nodes fits the noise too, and shows none. So the next round starts anew.
                task = replace(task, start=None, earlier=replace(outcome, error=verdict.between))
                continue
            hints = _wrong_nodes(verdict, outcome, task, source, allowed, expansion.size)
        if not len(hints) and outcome.error <= allowed:
            break
        tighter = min(task.target.eps, SAFE_SHARE * allowed if outcome.error > allowed else math.inf)
        target, hints = replace(task.target, eps=tighter), distinct(torch.cat([task.hints, hints]))
        task = replace(task, target=target, hints=hints, start=outcome.train, earlier=outcome)
    return Solved(source, outcome, expansion, verdict, allowed, magnification)


def box_source(task: Task) -> BoxSource:
    assert isinstance(task.source, BoxSource)
    return task.source


def _is_regression_in_batches(task: Task, call: Call) -> bool:
    """Whether auto will spend the whole budget on a regression's design, in a few requests."""
    return call.method == "auto" and task.pace.rules_out_a_cross(task.source)


def _expansion(outcome: Outcome, source: BoxSource) -> Expansion:
    return Expansion.of(
        outcome.train, source, source.budget.gradient_points if source.budget.owes_gradient else math.inf
    )


def _shows_noise(source: BoxSource, allowed: float) -> bool:
    """Whether noise that was not known before keeps this error out of reach."""
    with suppress(OverBudget):
        return not source.precision.noise and source.measure_noise() > SAFE_SHARE * allowed
    return False


def _wrong_nodes(
    verdict: Verdict, outcome: Outcome, task: Task, source: BoxSource, allowed: float, size: float
) -> Tensor:
    """If the last check has failed, the nodes beside its worst points at which the train is far off too."""
    if not max(verdict.between, verdict.data, *verdict.ends.values()) > allowed:
        return task.hints[:0]
    nodes = distinct(source.journal.replay("suspects", nearest_indices(verdict.suspects, source.grid.rules)))
    with suppress(OverBudget):
        if source.grid.outputs is not None:
            every = torch.arange(source.grid.outputs, device=source.grid.device).repeat(len(nodes))
            nodes = torch.cat([nodes.repeat_interleave(source.grid.outputs, 0), every[:, None]], 1)
        misses = (
            (entries(outcome.train, nodes) - source.at(nodes)).abs() / source.grid.measure.roots(nodes)
        ).nan_to_num(0.0)
        worst, output = misses.view(-1, source.grid.outputs or 1).max(1)
        nodes = nodes.unflatten(0, (len(worst), -1))[torch.arange(len(worst), device=source.grid.device), output]
        return source.journal.replay(
            "wrong", nodes[(worst > SURPRISE * allowed * size) & (positions(nodes, task.hints) < 0)]
        )
    return task.hints[:0]


def _standardised(task: Task, call: Call, last_check: int) -> tuple[Task, Tensor]:
    """Let the methods see each output less its mean, over its standard deviation. Also gives which outputs vary.

    Both are estimated on a few points. All outputs share one error, so each of m is safe only at eps / sqrt(m).
    """
    source = box_source(task)
    points = _pilot(task, call, last_check)
    values = source.rows(points[:, : len(source.grid.rules)])
    source.samples.require_mostly_working(values[:, 0])
    cached = source.samples.rows(cached_points(task, source.cached(source.journal.cached_before))[0]).to(values.dtype)
    values = torch.cat([values[~values[:, 0].isnan()], cached, *([] if task.data is None else [task.data.values])])
    if not len(values):
        return task, torch.ones(source.grid.outputs or 1, dtype=torch.bool, device=source.grid.device)
    mean, size = values.mean(0), norm(values, 0) / math.sqrt(len(values))
    deviation = norm(values - mean, 0) / math.sqrt(len(values))
    varying = deviation > VALUE_ROUNDOFFS * source.precision.eps * size
    scale = torch.where(varying, deviation, size.masked_fill(size == 0, 1))
    # A shift adds one to each rank, for which given ranks or a cap may have no room. It would leave nothing of a
    # constant, and the search of a function that looks like zero is long.
    wider = call.options.target(shape := [size + 1 for size in source.grid.shape], None)
    is_free = task.target.is_free(source.grid.shape) and not wider.capped(task.target.ranks, shape)
    with torch.inference_mode(False):  # a graph may need them later
        magnification = max(1.0, float(norm(size / scale)) / math.sqrt(len(scale)))
        source = source.on(
            replace(source.grid, scaling=Scaling((mean * (varying & is_free)).clone(), scale.clone(), magnification))
        )
    if len(points):
        source.at(points, noted=True)
        source.samples.note_spread(points)
    eps = SAFE_SHARE * task.target.eps / (math.sqrt(len(scale)) if is_free else float(norm(size / scale)))
    return replace(task, source=source, target=replace(task.target, eps=eps)), varying


def _pilot(task: Task, call: Call, last_check: int) -> Tensor:
    """The first evenly spread points. They are the start of the design where they fill a batch, or must avoid data."""
    source = task.source
    count = int(min(LEAST_CHECK // 2, (source.budget.available() - last_check) / AMPLE))
    if _is_regression_in_batches(task, call):
        return Design().first_new(task, task.pace.filled(count))
    if task.data is not None:
        return Design().first_new(task, count)
    return source.journal.replay("pilot", source.grid.measure.spread(count, task.sampler)) if count else task.hints[:0]


def _magnification(expansion: Expansion, source: BoxSource, varying: Tensor, for_certain: bool) -> float:
    """The largest output's error over its standard deviation, if the methods' relative error is 1.

    `for_certain` lets one output hold all of the error, where else each holds as much.
    """
    cores, rules = expansion.cores, source.grid.rules
    centred = []
    for core, rule, axis in zip(cores, rules, source.grid.axes, strict=False):
        small = axis.small_rule(core.shape[1]) if axis.adaptive else rule
        centred.append(anova.centred(small.evaluated(core, small.nodes), small.weights))
    every = torch.ones(1, len(rules), dtype=torch.bool, device=source.grid.device)
    variances = anova.variances(
        [*centred, *(cores[len(rules) :] or [cores[0].new_ones(1, 1, 1)])], every, ~every[:, 0]
    )[0]
    # An output that looked constant counts once it shows a variation above the error.
    variances = variances[varying | (variances > (SURPRISE * source.eps * expansion.size) ** 2 * len(variances))]
    if not len(variances) or not variances.min() > 0:
        return 1.0
    return expansion.size * math.sqrt((len(varying) if for_certain else 1) / float(variances.min()))
