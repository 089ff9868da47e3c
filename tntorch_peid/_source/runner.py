"""Calls the function in chunks, and keeps the accounts: evaluations, seconds, and the kind of its values."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

import torch
from torch import Tensor

from .dispatch import Label, Workers
from .function import Chunk, GridFunction
from .numbers import is_inexact, joint_dtype
from .progress import Progress
from .state import require_no_transform

CHUNK_POINTS = 2**15  # larger calls fall out of the processor's cache
CHUNK_NUMBERS = 2**19  # the same for points of many coordinates
TRIP_POINTS = 1000  # what makes another round trip to a worker worth the better balance
MOST_TRIPS = 4  # beyond it the balance gains little


class Runner:
    """One for each call. `dtype` is that of the result; with None it follows from the values."""

    def __init__(
        self,
        function: GridFunction,
        dtype: torch.dtype | None = None,
        batch_size: int | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
        most_recorded: float = 0,
    ) -> None:
        require_no_transform()
        self.batch_size, self.workers = batch_size, Workers(function, executor)
        self.spent, self.seconds = 0, 0.0
        self.replayed = 0  # evaluations that an earlier call has made for this very run
        self.has_graph = function.plainly_differentiable()  # otherwise only values can show it
        # All arguments and values, until they are more than the `most_recorded` points.
        self.record: list[tuple[Tensor, Tensor]] | None = [] if most_recorded else None
        self._most_recorded = most_recorded
        self._function, self._dtype, self._values_eps = function, dtype, 0.0
        self._values_dtype: torch.dtype | None = None  # of all so far
        self._is_given = self._is_settled = dtype is not None
        self._progress = progress or Progress()

    @property
    def result_dtype(self) -> torch.dtype:
        return self._dtype or self._function.domain.arrays[0].dtype

    @property
    def eps(self) -> float:
        """The machine epsilon of the values or of the result, whichever is coarser."""
        return max(self._values_eps, torch.finfo(self.result_dtype).eps)

    @property
    def gradient_passes(self) -> int:
        """How often a point of a gradient may be evaluated: once more if another in its chunk fails."""
        return 1 + self._function.skips_failures

    def as_result(self, x: Tensor) -> Tensor:
        return x.to(self.result_dtype).to(self._function.device)

    def chunk_size(self, total: int) -> int:
        """For a request of `total` points."""
        if self.batch_size is not None:
            return self.batch_size
        width = max(self._function.domain.arity, self._function.outputs or 1)
        limit = max(1, min(CHUNK_POINTS, CHUNK_NUMBERS // width))
        if not self.workers.count:
            return limit
        share = total / self.workers.count
        return min(limit, max(1, math.ceil(share / min(MOST_TRIPS, 1 + share // TRIP_POINTS))))

    def run(
        self,
        function: GridFunction,
        chunks: Iterable[tuple[Label, Chunk]],
        receive: Callable[[Label, Chunk, Tensor], None],
        salvage: bool = False,
    ) -> None:
        """As `Workers.run`. The `function` is the call's, perhaps on another domain."""

        def counted(label: Label, chunk: Chunk, values: Tensor) -> None:
            self._count(values)
            if self.spent > self._most_recorded:
                self.record = None
            if self.record is not None:
                self.record.append((function.arguments(chunk).detach(), values.detach()))
            receive(label, chunk, values)

        started = time.perf_counter()
        self.workers.run(function, chunks, counted, salvage)
        self.seconds += time.perf_counter() - started

    def at(self, arguments: Callable[[], Tensor]) -> Tensor:
        """As `BlackBox.at`, for a call without an executor or a record."""
        started = time.perf_counter()
        values = self._function.at(arguments)
        self.seconds += time.perf_counter() - started
        self._count(values)
        return values

    def note_kind(self, dtype: torch.dtype, has_graph: bool) -> None:
        """Of values that have arrived, from the function or from a cache."""
        self.has_graph |= has_graph
        if is_inexact(dtype):
            self._values_eps = max(self._values_eps, torch.finfo(dtype).eps)
        if dtype.is_complex and self._is_settled and not self.result_dtype.is_complex:
            remedy = "Start from a complex tensor" if self._is_given else "Return complex values at every point"
            raise TypeError(
                f"function returned {dtype} values, but the tensor is {self.result_dtype}, which would lose their "
                f"imaginary parts. {remedy}, or return real values."
            )
        if dtype != self._values_dtype and not self._is_given:
            self._values_dtype = joint = joint_dtype(self._values_dtype, dtype)
            self._dtype = torch.promote_types(joint if is_inexact(joint) else self.result_dtype, torch.float32)

    def settle(self) -> None:
        """At the end of a request. A method then works with the values, so a real result cannot turn complex."""
        self._is_settled = self._dtype is not None

    def count_replayed(self, count: int) -> None:
        self.replayed += count

    def _count(self, values: Tensor) -> None:
        self.spent += len(values)
        if not self._function.skips_failures or values.isfinite().any():  # a gap may have any dtype
            self.note_kind(values.dtype, values.requires_grad)
        self._progress.count(len(values))
