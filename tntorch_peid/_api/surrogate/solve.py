"""Running a method for a surrogate until its last check agrees."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra import anova
from ..._algebra.indices import distinct, positions
from ..._algebra.linalg import norm
from ..._algebra.train import entries
from ..._methods.check import LEAST_CHECK
from ..._methods.target import SAFE_SHARE, SURPRISE
from ..._methods.task import Outcome, Task
from ..._source.box import BoxSource
from ..._source.source import VALUE_ROUNDOFFS
from .expansion import Expansion
from .points import nearest_indices
from .verify import Verdict, verify

MOST_ROUNDS = 4  # of the method; what so many have not mended lies between the nodes


class Solved(NamedTuple):
    outcome: Outcome  # whose error is the method's own
    expansion: Expansion
    verdict: Verdict | None
    allowed: float  # the error of the last check that is no news
    magnification: float  # from errors in what the methods see to the user's measure


def solve(method: Callable[[Task], Outcome], task: Task, by_deviation: bool, can_resume: bool) -> Solved:
    """`by_deviation` is `relative_to="std"`."""
    source, eps = task.source, task.target.eps
    assert isinstance(source, BoxSource)
    varying = None
    if by_deviation:
        task, varying = _standardised(task, source)
    set_aside, first = source.budget.set_aside, None
    for round_ in range(MOST_ROUNDS):
        source.eps, source.budget.set_aside = task.target.eps, set_aside
        given, outcome = source.order, method(task)
        if source.order != given:
            task = task.reordered([given.index(k) for k in source.order])
        if first is not None:
            outcome = replace(outcome, error_before=first.error_before, history=[*first.history, *outcome.history])
        first, met, source.budget.set_aside = outcome, outcome.stop_reason == "eps", 0
        expansion = Expansion.of(outcome.train, source)
        magnification = 1.0 if varying is None else _magnification(expansion, source, varying, met)
        allowed = eps / magnification if met else max(task.target.eps, source.rounding_error(), 2 * outcome.error)
        if outcome.stop_reason == "callback" or math.isnan(outcome.error):
            return Solved(outcome, expansion, None, allowed, magnification)
        with source.budget.keeping(0, [core.shape[2] for core in expansion.cores[:-1]]):
            verdict = verify(expansion, source, task.sampler, allowed, task.data)
            if not (met and can_resume) or round_ + 1 == MOST_ROUNDS or source.budget.available() < 2 * LEAST_CHECK:
                break
            if verdict.between > allowed and not source.noise:
                with source.budget.if_affordable():
                    source.measure_noise()
                if source.noise > SAFE_SHARE * allowed:  # a train on all nodes fits the noise too, and shows none
                    task = replace(task, start=None, state=None)
                    continue
            hints = _wrong_nodes(verdict, outcome, task, source, allowed, expansion.size)
        if not len(hints) and outcome.error <= allowed:
            break
        target = replace(
            task.target, eps=min(task.target.eps, SAFE_SHARE * allowed if outcome.error > allowed else math.inf)
        )
        task = replace(
            task,
            target=target,
            start=outcome.train,
            state=outcome.state,
            hints=distinct(torch.cat([task.hints, hints])),
            spread=None,
        )
    return Solved(outcome, expansion, verdict, allowed, magnification)


def _wrong_nodes(
    verdict: Verdict, outcome: Outcome, task: Task, source: BoxSource, allowed: float, size: float
) -> Tensor:
    """If the last check has failed, the nodes beside its worst points at which the train is far off too."""
    if not max(verdict.between, verdict.data, *verdict.ends.values()) > allowed:
        return task.hints[:0]
    nodes = distinct(source.journal.replay("suspects", nearest_indices(verdict.suspects, source.rules)))
    with source.budget.if_affordable():
        if source.outputs is not None:
            every = torch.arange(source.outputs, device=source.device).repeat(len(nodes))
            nodes = torch.cat([nodes.repeat_interleave(source.outputs, 0), every[:, None]], 1)
        misses = ((entries(outcome.train, nodes) - source.at(nodes)).abs() / source.measure.roots(nodes)).nan_to_num(
            0.0
        )
        worst, output = misses.view(-1, source.outputs or 1).max(1)
        nodes = nodes.unflatten(0, (len(worst), -1))[torch.arange(len(worst), device=source.device), output]
        return source.journal.replay(
            "wrong", nodes[(worst > SURPRISE * allowed * size) & (positions(nodes, task.hints) < 0)]
        )
    return task.hints[:0]


def _standardised(task: Task, source: BoxSource) -> tuple[Task, Tensor]:
    """Let the methods see each output less its mean, over its standard deviation. Also gives which outputs vary.

    Both are estimated on a few points. All outputs share one error, so each of m is safe only at eps / sqrt(m).
    """
    count = int(min(LEAST_CHECK // 2, source.budget.available() // 4))
    points = source.journal.replay("pilot", source.measure.spread(count, task.sampler)) if count else task.hints[:0]
    values = source.rows(points[:, : len(source.rules)])
    source.failures.count_spread(values[:, 0])
    values = torch.cat([values[~values[:, 0].isnan()], *([] if task.data is None else [task.data.values])])
    if not len(values):
        return task, torch.ones(source.outputs or 1, dtype=torch.bool, device=source.device)
    mean, size = values.mean(0), norm(values, 0) / math.sqrt(len(values))
    deviation = norm(values - mean, 0) / math.sqrt(len(values))
    varying = deviation > VALUE_ROUNDOFFS * source.precision * size
    scale = torch.where(varying, deviation, size.masked_fill(size == 0, 1))
    # A shift adds one to each rank, for which given ranks have no room.
    is_free = task.target.is_free(source.shape)
    source.standardise(mean * is_free, scale, size)
    spread = float(norm(size / scale)) if not is_free else math.sqrt(len(scale))
    return replace(
        task, target=replace(task.target, eps=SAFE_SHARE * task.target.eps / spread), spread=points if count else None
    ), varying


def _magnification(expansion: Expansion, source: BoxSource, varying: Tensor, for_certain: bool) -> float:
    """The largest output's error over its standard deviation, if the methods' relative error is 1.

    `for_certain` lets one output hold all of the error, where else each holds as much.
    """
    cores, rules = expansion.cores, source.rules
    centred = []
    for core, rule, axis in zip(cores, rules, source.axes, strict=False):
        small = axis.small_rule(core.shape[1]) if axis.adaptive else rule
        centred.append(anova.centred(small.evaluated(core, small.nodes), small.weights))
    every = torch.ones(1, len(rules), dtype=torch.bool, device=source.device)
    variances = anova.variances(
        [*centred, *(cores[len(rules) :] or [cores[0].new_ones(1, 1, 1)])], every, ~every[:, 0]
    )[0]
    # An output that looked constant counts once it shows a variation above the error.
    variances = variances[varying | (variances > (SURPRISE * source.eps * expansion.size) ** 2 * len(variances))]
    if not len(variances) or not variances.min() > 0:
        return 1.0
    return expansion.size * math.sqrt((len(varying) if for_certain else 1) / float(variances.min()))
