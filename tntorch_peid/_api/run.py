"""One checked call: set up the source, run the method, and hand the outcome to the report."""

from __future__ import annotations

import functools
import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._adapter.info import Origin
from .._algebra.indices import block_sizes
from .._algebra.linalg import working_device
from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import Train, entries, from_cores
from .._errors import OverBudget, OverMemory
from .._limits import LEAST_FIBRES, Memory, require_fibres
from .._methods import METHODS
from .._methods.paper import greedy
from .._methods.target import Target
from .._methods.task import Interrupted, Outcome, Task
from .._source.budget import parameters
from .._source.direct import DirectSource
from .._source.function import NO_FORWARD_MODE, GridFunction
from .._source.grid import TrainsGrid
from .._source.progress import Progress
from .._source.source import Evaluation, Source
from .._source.state import in_forward_mode, require_no_transform
from .options import Options, checked_seed, optional_number, per_bond, skips_failures
from .remains import Remains
from .report import Report

GREEDY = "greedy"
CHOICES_VERSION = 23  # part of a run's identity: raise it when a method comes to choose differently
FINGERPRINT = 8, 4  # entries of an input, and their digits: they tell inputs apart, but not roundings of one


@dataclass(frozen=True)
class Job:
    origin: Origin
    function: GridFunction
    options: Options
    given: Sequence[Tensor] | None = None  # the input's cores
    pivots: IndexSets | None = None  # the user's
    cross_pivots: IndexSets | None = None
    remains: Remains | None = None  # of the call that made the input

    @property
    def method(self) -> str:
        """The one that runs."""
        return self.options.method_to_run(isinstance(self.function.grid, TrainsGrid))

    @property
    def grid_shape(self) -> list[int]:
        """As the methods see it."""
        return self.function.grid.shape

    @property
    def identity(self) -> str:
        """What else decides the choices of a run."""
        return ""

    def source(self, evaluation: Evaluation, target: Target, hints: Tensor) -> Source:
        kind = DirectSource if self.method == "fast" else Source
        return kind(self.function, None if self.given is None else self.given[0].dtype, evaluation)

    def report(self, task: Task, started: float) -> Report:
        return Report(self.origin, self.options, task, started, self.given)


def run(job: Job) -> Report:
    """Nothing is evaluated before every option is checked."""
    require_no_transform()
    if job.function.skips_failures != (skips := skips_failures(job.options.on_failure)):
        job = replace(job, function=replace(job.function, skips_failures=skips))
    started, options, function, method = time.perf_counter(), job.options, job.function, job.method
    grid_shape, device = job.grid_shape, working_device(function.device)
    shape = [*grid_shape, *function.shape[len(grid_shape) :]]
    own = None if job.given is None else [core.shape[2] for core in job.given[:-1]]
    target, evaluation = options.target(shape, own), options.evaluation()
    extra = None if options.oversampling is None else per_bond(options.oversampling, "oversampling", 0, len(shape) - 1)
    hints = options.hinted(grid_shape, function.outputs, device)
    limits = optional_number(options.max_iter, "max_iter", 1), optional_number(options.val_size, "val_size", 1) or 0
    _require_memory(job, target, extra, limits[1])
    _require_plain_autograd(function, options)
    seed = Sampler(checked_seed(options.seed), device).seed
    start = None if job.given is None else from_cores(job.given, job.given[0].dtype)
    samples = None if options.cache is None else options.cache._open(function.grid)
    if samples is not None:
        hinted = hashlib.sha256(hints.cpu().numpy().tobytes()).hexdigest()
        identity = CHOICES_VERSION, options.method, seed, target, extra, hinted, limits, _fingerprint(start)
        evaluation = replace(
            evaluation, samples=samples, identity=repr((*identity, evaluation.min_batch, job.identity))
        )

    reports: list[Report] = []

    def attempt(evaluation: Evaluation) -> Report:
        remains = job.remains if job.remains is not None and job.remains.suit(function, evaluation) else None
        source = job.source(evaluation, target, hints)
        state = None if remains is None else remains.taken_up(source, target)
        source.journal.branch(f"after {source.used}")
        task = Task(source, Sampler(seed, device), target, hints, start, job.pivots, extra, None, *limits, state)
        task = replace(task, cross_pivots=job.cross_pivots, may_have_moved=state is not None and samples is None)
        reports.append(report := job.report(task, started))
        return report.run(functools.partial(_outcome, method, None if options.callback is None else report.show))

    with closing(Progress(options.verbose, evaluation.max_evals)) as progress:
        evaluation = replace(evaluation, progress=progress)
        try:
            if evaluation.max_evals is not None and samples is not None and len(samples.memo):
                # A plan cut to the budget would pass by samples that the cache holds for free.
                with suppress(OverBudget, OverMemory):
                    report = attempt(replace(evaluation, rehearsal=True, identity=f"{evaluation.identity} None"))
                    if report.outcome.stop_reason != "max_evals":
                        return report.completed()
            return attempt(replace(evaluation, identity=f"{evaluation.identity} {evaluation.max_evals}")).completed()
        except BaseException as error:
            if reports:
                _attach_partial(error, reports[-1])
            raise
        finally:
            for done in reports:  # these closures would keep the samples alive until the next garbage collection
                done.task.latest.result = done.source.failures.guess = None
            if samples is not None and samples.has_unwritten_values:
                samples.flush(last=True)


def _require_memory(job: Job, target: Target, extra: Sequence[int] | None, val_size: int) -> None:
    """Refuse what cannot fit before any of it is made, and name the argument that asks for it."""
    shape, outputs, memory = job.grid_shape, job.function.outputs, Memory()
    require_fibres(shape, job.function.grid.argument)
    if outputs is not None:
        values = outputs * LEAST_FIBRES * len(shape)
        memory.require("Lower outputs", values=values, entries=values)
        shape = [*shape, outputs]
    memory.require("Lower val_size", indices=val_size * len(shape))
    if not target.promises_eps:
        memory.require_samples(parameters(shape, target.ranks), "Lower ranks_tt")
    if extra is not None:
        memory.require_samples(block_sizes(shape, extra, [1] * len(shape)), "Lower oversampling")


def _require_plain_autograd(function: GridFunction, options: Options) -> None:
    """Values that come from a cache or from another process cannot show that they would have had a tangent."""
    if in_forward_mode() and not function.detached and (options.cache is not None or options.executor is not None):
        raise ValueError(NO_FORWARD_MODE)


def _attach_partial(error: BaseException, report: Report) -> None:
    """Give the exception that ends a run what the call would have returned."""
    if isinstance(error, OverBudget | OverMemory) and not report.source.budget.spent:
        return  # a refusal
    note = (
        f"The best result after {report.source.budget.spent:,} evaluations is in this exception's attribute "
        "`partial`; at an interactive prompt, in sys.last_value.partial."
    )
    with suppress(Exception):  # the first failure is the one to report
        error.partial = report.partial()  # type: ignore[attr-defined]
        error.__notes__ = [*getattr(error, "__notes__", []), note]


def _outcome(method: str, show: Callable[[Outcome], None] | None, task: Task) -> Outcome:
    task = replace(task, show=show)
    try:
        with torch.inference_mode():  # the methods make many small arrays, for which autograd's records cost a tenth
            outcome = (greedy.cross if method == GREEDY else METHODS[method])(task)
        if task.show is not None and not (outcome.stop_reason == "max_evals" and task.source.budget.rehearsal):
            task.show(outcome)
    except Interrupted as interruption:
        return interruption.outcome
    return outcome


def _fingerprint(train: Train | None) -> list[str]:
    if train is None:
        return []
    points = Sampler(0, train[0].data.device).uniform([core.size for core in train], FINGERPRINT[0])
    ranks = str([core.rank for core in train])
    return [ranks, *(f"{value:.{FINGERPRINT[1]}g}" for value in entries(train, points).abs().tolist())]
