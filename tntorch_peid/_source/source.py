"""The tensor that the methods sample: chunks, count, budget, cache and executor in one place."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from typing import Any

import torch
from torch import Tensor

from .._algebra.linalg import norm, working_dtype
from .._errors import OverBudget, require_memory
from . import dispatch
from .cache import SampleCache, Samples
from .function import GridFunction
from .patch import Patch
from .progress import Progress

CHUNK_POINTS = 2**15  # larger calls fall out of the processor's cache
CHUNK_NUMBERS = 2**20
TRIP_POINTS = 1000  # what makes another round trip to a worker worth the better balance
MOST_TRIPS = 4


class Source:
    """Values of a grid function, detached and in the working dtype.

    `dtype` is that of the result. With None it is taken from the first values.
    """

    def __init__(
        self,
        function: GridFunction,
        dtype: torch.dtype | None = None,
        *,
        max_evals: int | None = None,
        batch_size: int | None = None,
        executor: Executor | None = None,
        cache: SampleCache | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.shape, self.device = function.grid.shape, function.device
        self.max_evals = max_evals
        self.progress = progress or Progress(verbose=False)
        self.evaluations = 0
        self.requested = 0  # values handed out, cached ones too
        self.seconds = 0.0
        self.reserved = 0  # evaluations of the budget that are set aside for later
        self.gradient_cost = 0  # set aside too, once the values turn out to carry a graph
        self.differentiable = function.plainly_differentiable()
        self._function, self._batch_size, self._executor = function, batch_size, executor
        self._dtype = dtype
        self._frozen = False
        self._values_eps = 0.0
        self._samples: Samples | None = None if cache is None else cache._open(function.grid)
        if self._samples is not None and self._samples.dtype is not None:
            self._note_dtype(self._samples.dtype)
            self.differentiable |= self._samples.differentiable and torch.is_grad_enabled()

    @property
    def result_dtype(self) -> torch.dtype:
        return self._dtype or self._function.grid.arrays[0].dtype

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.result_dtype, self.device)

    @property
    def precision(self) -> float:
        """The machine epsilon of the values or of the result, whichever is coarser."""
        return max(self._values_eps, torch.finfo(self.result_dtype).eps)

    @property
    def floor(self) -> float:
        """The relative size below which a singular direction is rounding error, of the values or of factoring."""
        return max(self.precision, 4 * torch.finfo(self.dtype).eps)

    def rounding_error(self, roundoffs: float = 8) -> float:
        """The relative error that rounding can cause in a train: that of the values, or that of d solves in a row."""
        d = len(self.shape)
        return max(roundoffs * math.sqrt(d) * self.precision, 100 * d * torch.finfo(torch.float64).eps)

    @property
    def cached(self) -> int:
        return 0 if self._samples is None else len(self._samples)

    @contextmanager
    def cache_only(self) -> Iterator[None]:
        """Hide the budget from plans, and raise OverBudget at the first point that is not cached."""
        saved = self.max_evals, self.reserved, self.requested
        self.max_evals, self._frozen = None, True
        try:
            yield
        finally:
            (self.max_evals, self.reserved, self.requested), self._frozen = saved, False

    @property
    def remaining(self) -> float:
        """Evaluations that may still be spent."""
        if self.max_evals is None:
            return math.inf
        return self.max_evals - self.evaluations - self.reserved - self.differentiable * self.gradient_cost

    def require_room(self, samples: int, remedy: str = "Lower oversampling or the ranks") -> None:
        require_memory(samples, self.dtype.itemsize, remedy)

    def sample(self, patches: Sequence[Patch]) -> list[Tensor]:
        """The (A, S, C) values of each patch. Raises OverBudget rather than pass the budget."""
        self.requested += sum(patch.count for patch in patches)
        if self._samples is None:
            return self._evaluate(patches, keep_graph=False)
        missing = self._samples.missing(patches)
        for (_, window), values in self._arrivals([Patch.points(missing)]):
            self._samples.store(missing[window[0]], values)
        return [self._samples.values(patch, self.dtype) for patch in patches]

    def at(self, points: Tensor) -> Tensor:
        """The values at (P, d) `points`: (P,)."""
        return self.sample([Patch.points(points)])[0].flatten()

    def sample_with_graph(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`sample` with gradients, paid from `gradient_cost`. A cache holds no graphs, so it is passed by."""
        self.gradient_cost = 0
        blocks = self._evaluate(patches, keep_graph=True)
        if self._samples is not None:
            for patch, block in zip(patches, blocks, strict=True):
                fresh = block.detach()
                if norm(self._samples.values(patch, self.dtype, fresh) - fresh) > self.precision**0.75 * norm(fresh):
                    raise ValueError(
                        "cache holds other values than the function now returns, as happens when its parameters "
                        "have moved. Use a new SampleCache, or a new name, for each set of parameters."
                    )
        return blocks

    def _afford(self, count: int) -> None:
        if count and self._frozen:
            raise OverBudget
        if count and count > self.remaining:
            needed = (self.max_evals or 0) - self.remaining + count
            raise OverBudget(
                f"max_evals={self.max_evals} is too small: this call needs at least {needed:.0f} evaluations. "
                "Raise max_evals, or ask for lower ranks or less oversampling."
            )

    def _evaluate(self, patches: Sequence[Patch], keep_graph: bool) -> list[Tensor]:
        blocks: dict[int, Tensor] = {}
        for (number, window), values in self._arrivals(patches):
            if number not in blocks:
                blocks[number] = torch.empty(patches[number].shape, dtype=self.dtype, device=self.device)
            shape = blocks[number][window].shape
            blocks[number][window] = (values if keep_graph else values.detach()).view(shape).to(self.dtype)
        return [blocks[number] for number in range(len(patches))]

    def _arrivals(self, patches: Sequence[Patch]) -> Iterator[tuple[Any, Tensor]]:
        total = sum(patch.count for patch in patches)
        self._afford(total)
        workers = 0 if self._executor is None else dispatch.count_workers(self._executor)
        limit = self._batch_size or self._chunk_size(total, workers)
        chunks = (((n, window), part) for n, patch in enumerate(patches) for window, part in patch.split(limit))
        started = time.perf_counter()
        with closing(dispatch.run(self._function, chunks, self._executor, workers)) as arrivals:
            for label, values in arrivals:
                self.evaluations += len(values)
                self.differentiable |= values.requires_grad
                self._note_dtype(values.dtype)
                self.progress.count(len(values))
                yield label, values
                # Again, since only values can show that a gradient has to be paid for too.
                total -= len(values)
                self._afford(total)
        self.seconds += time.perf_counter() - started

    def _chunk_size(self, total: int, workers: int) -> int:
        limit = max(1, min(CHUNK_POINTS, CHUNK_NUMBERS // self._function.grid.arity))
        if not workers:
            return limit
        share = total / workers
        return min(limit, max(1, math.ceil(share / min(MOST_TRIPS, 1 + share // TRIP_POINTS))))

    def _note_dtype(self, dtype: torch.dtype) -> None:
        inexact = dtype.is_floating_point or dtype.is_complex
        if inexact:
            self._values_eps = max(self._values_eps, torch.finfo(dtype).eps)
        if self._dtype is None:
            self._dtype = torch.promote_types(dtype if inexact else self.result_dtype, torch.float32)
        if dtype.is_complex and not self._dtype.is_complex:
            raise TypeError(
                f"function returned {dtype} values, but the tensor is {self._dtype}, which would lose their imaginary "
                "parts. Start from a complex tensor, or return real values."
            )
