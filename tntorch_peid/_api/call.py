"""The arguments of one call, all checked before anything is evaluated."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from .._algebra.indices import block_sizes
from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import Train, entries, from_cores
from .._limits import LEAST_FIBRES, Memory, require_fibres
from .._methods.pace import Pace
from .._methods.target import Target
from .._methods.task import Monitor, Task
from .._source.budget import parameters
from .._source.cache import Cache
from .._source.domain import TrainsDomain
from .._source.function import NO_FORWARD_MODE, GridFunction
from .._source.grid import Grid
from .._source.source import Source
from .._source.state import in_forward_mode, require_no_transform
from .options import Options, checked_seed, optional_number, per_bond, skips_failures

CHOICES_VERSION = 32  # part of a run's identity: raise it when a method comes to choose differently
FINGERPRINT = 8, 4  # entries of an input, and their digits: they tell inputs apart, but not roundings of one


@dataclass(frozen=True)
class Call:
    options: Options
    function: GridFunction
    method: str  # the one that runs
    target: Target
    pace: Pace
    hints: Tensor
    oversampling: list[int] | None
    most_checks: int | None
    batch_size: int | None
    seed: int
    cache: Cache | None
    started: float
    given: Sequence[Tensor] | None  # the input's cores
    start: Train | None  # the same as a train
    pivots: IndexSets | None = None  # the user's
    cross_pivots: IndexSets | None = None

    @classmethod
    def checked(cls, options: Options, function: GridFunction, given: Sequence[Tensor] | None = None) -> Call:
        require_no_transform()
        started, grid = time.perf_counter(), Grid.of(function)
        if function.skips_failures != (skips := skips_failures(options.on_failure)):
            function = replace(function, skips_failures=skips)
        method = options.method_to_run(isinstance(function.domain, TrainsDomain))
        target = options.target(grid.shape, None if given is None else [core.shape[2] for core in given[:-1]])
        options.require_objects()
        pace, batch_size = options.pace(), optional_number(options.batch_size, "batch_size", 1)
        extra = options.oversampling
        extra = None if extra is None else per_bond(extra, "oversampling", 0, len(grid.shape) - 1)
        hints = options.hinted(grid.sizes, function.outputs, grid.device)
        most_checks = optional_number(options.max_iter, "max_iter", 1)
        _require_memory(function, target, extra, pace.least_check)
        _require_plain_autograd(function, options)
        seed = Sampler(checked_seed(options.seed), grid.device).seed
        cache = None if options.cache is None else options.cache._open(function.domain)
        start = None if given is None else from_cores(given, given[0].dtype)
        return cls(
            options,
            function,
            method,
            target,
            pace,
            hints,
            extra,
            most_checks,
            batch_size,
            seed,
            cache,
            started,
            given,
            start,
        )

    def task(self, source: Source, monitor: Monitor) -> Task:
        sampler, limits = Sampler(self.seed, source.grid.device), (self.oversampling, self.most_checks)
        task = Task(source, sampler, self.target, self.hints, self.pace, monitor, *limits)
        task = replace(task, least_spread=self.pace.least_check)
        return replace(task, start=self.start, pivots=self.pivots, cross_pivots=self.cross_pivots)

    def identity(self, *further: object) -> str:
        """Equal for calls that make the same choices, if these `further` things are equal too. Only a cache asks."""
        if self.cache is None:
            return ""
        hints = hashlib.sha256(self.hints.cpu().numpy().tobytes()).hexdigest()
        steps = self.target, self.pace, self.oversampling, self.most_checks
        return repr((CHOICES_VERSION, self.options.method, self.seed, steps, hints, _fingerprint(self.start), further))


def _require_memory(function: GridFunction, target: Target, extra: Sequence[int] | None, val_size: int) -> None:
    """Refuse what cannot fit before any of it is made, and name the argument that asks for it."""
    shape, outputs, memory = function.domain.sizes, function.outputs, Memory()
    require_fibres(shape, function.domain.argument)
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


def _fingerprint(train: Train | None) -> list[str]:
    if train is None:
        return []
    points = Sampler(0, train[0].data.device).uniform([core.size for core in train], FINGERPRINT[0])
    ranks = str([core.rank for core in train])
    return [ranks, *(f"{value:.{FINGERPRINT[1]}g}" for value in entries(train, points).abs().tolist())]
