"""Running a checked call: with its cache, its callback, and the result that an exception must not lose."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from .._errors import OverBudget, OverMemory, add_note
from .._methods import METHODS
from .._methods.paper import greedy
from .._methods.stop import Stop
from .._methods.task import Method, Monitor, Outcome, Task, unimproved
from .._source.progress import Progress, log
from .._source.runner import Runner
from .._source.source import BaseSource
from .._source.state import plain_algebra
from .call import Call
from .failures import explaining_failures
from .monitor import CallMonitor

GREEDY = "greedy"
IDLE_WORKERS = 8  # batches, from which on an executor would mostly wait


class Result(NamedTuple):
    value: Any  # a tensor or a surrogate
    info: Callable[[], Any]

    def returned(self, call: Call) -> Any:
        return (self.value, self.info()) if call.options.return_info else self.value


class Finished(NamedTuple):
    source: BaseSource
    outcome: Outcome
    result: Result


# What differs between a tensor and a surrogate.
MakeTask = Callable[[Call, Runner, Monitor], Task]
Solve = Callable[[Method, Task], Outcome]
Present = Callable[[Task, Outcome, bool], Result]  # the last argument says whether to attach a gradient


class _NotCached(Exception):
    """A run that was to pay nothing has come to a point that the cache lacks."""


def _directly(method: Method, task: Task) -> Outcome:
    return method(task)


def run(
    call: Call,
    dtype: torch.dtype | None,
    make_task: MakeTask,
    present: Present,
    solve: Solve = _directly,
    most_recorded: float = 0,
) -> Finished:
    """`dtype` is the result's, if it is known before any value. `most_recorded` is as in `Runner`."""
    options, cache = call.options, call.cache
    most_recorded = math.inf if options.record_samples else most_recorded
    with ExitStack() as stack:
        progress = stack.enter_context(closing(Progress(options.verbose, call.pace.max_evals)))
        runner = Runner(call.function, dtype, call.batch_size, options.executor, progress, most_recorded)
        monitor = CallMonitor(runner, progress)
        stack.callback(monitor.follow, lambda: None)  # or else the samples would live until a garbage collection
        if cache is not None:
            stack.callback(cache.close)
        _advise_min_batch(call, runner)

        def solved(task: Task) -> Outcome:
            method = greedy.cross if call.method == GREEDY else METHODS[call.method]
            if options.callback is not None:
                method = partial(monitor.showing, method, partial(_shown, call, present, task))
            # The methods make many small arrays, whose records would cost a tenth outside inference mode.
            with torch.inference_mode(), explaining_failures(task, runner):
                return _unless_zero(task, solve(method, task))

        task = make_task(call, runner, monitor)
        try:
            outcome = None
            if call.pace.max_evals is not None and cache is not None and len(cache.memo):
                # A plan cut to the budget would pass by samples that a run without one has left in the cache.
                free = make_task(replace(call, pace=replace(call.pace, max_evals=None)), runner, monitor)
                with suppress(_NotCached, OverMemory), free.source.budget.watched_by(_refuse):
                    found = solved(free)
                    if not found.is_fitted or call.pace.max_evals < free.source.samples.count:
                        outcome, task = found, free
            if outcome is None:
                monitor.follow(lambda: None)
                outcome = solved(task)
                if outcome.stop_reason is Stop.MAX_EVALS and not outcome.is_complete and runner.spent + runner.replayed:
                    task.source.journal.note_exhausted()
            monitor.follow(lambda: outcome)
            result = present(task, outcome, runner.has_graph)
        except BaseException as error:
            if runner.spent or not isinstance(error, OverBudget | OverMemory):  # or else it is a refusal
                _attach_partial(error, runner.spent, partial(_interrupted, call, present, task, monitor))
            raise
        progress.show_error(outcome.error)
    progress.summarise(
        f"PEID ({options.method}): error {outcome.error_before:.2e} -> {outcome.error:.2e} in "
        f"{runner.spent:,} evaluations; stop_reason {outcome.stop_reason.value!r}"
    )
    return Finished(source_of(task).on(outcome.grid), outcome, result)


def source_of(task: Task) -> BaseSource:
    """With the parts that the methods do not see."""
    assert isinstance(task.source, BaseSource)
    return task.source


def _refuse(price: int) -> None:
    raise _NotCached


def _unless_zero(task: Task, outcome: Outcome) -> Outcome:
    """Nothing but zeros is no evidence of eps, unless they are the whole grid."""
    samples = task.source.samples
    is_unseen = outcome.stop_reason is Stop.EPS and samples.all_zero and samples.count < math.prod(outcome.grid.sizes)
    return replace(outcome, stop_reason=Stop.ZERO) if is_unseen else outcome


def _shown(call: Call, present: Present, task: Task, outcome: Outcome) -> bool:
    """Whether the callback wants to stop at this outcome."""
    with plain_algebra():
        result = present(task, outcome, False)
        info = result.info()
    with call.function.state.applied(own_process=True):
        return bool(call.options.callback(result.value, info))


def _interrupted(call: Call, present: Present, task: Task, monitor: CallMonitor) -> Any:
    """What the call would return if it had to end now. It takes no sample, so the cores have no graph."""
    outcome = monitor.best() or unimproved(task, Stop.RUNNING)
    return present(task, replace(outcome, stop_reason=Stop.INTERRUPTED), False).returned(call)


def _attach_partial(error: BaseException, spent: int, returned: Callable[[], Any]) -> None:
    note = (
        f"The best result after {spent:,} evaluations is in this exception's attribute "
        "`partial`; at an interactive prompt, in sys.last_value.partial."
    )
    with suppress(Exception):  # the first failure is the one to report
        error.partial = returned()  # type: ignore[attr-defined]
        add_note(error, note)


def _advise_min_batch(call: Call, runner: Runner) -> None:
    if call.method == "auto" and (workers := runner.workers.count) >= IDLE_WORKERS * call.pace.filled(2):
        log.warning(
            "The executor has %d workers. Pass min_batch=%d, so that most requests keep them all busy.",
            workers,
            workers,
        )
