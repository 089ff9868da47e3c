"""The source of the fast method: every request goes straight to the function, and no value is kept."""

from __future__ import annotations

import cmath
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.indices import distinct, positions
from .._algebra.linalg import widened
from .function import Chunk
from .grid import TrainsGrid
from .patch import Patch, Selection, Window, windows
from .source import Source

CHEAP_CHUNK = 2**13  # points; a cheap function's time goes into its temporary arrays, which then stay in the cache
LEAST_USED = 256  # samples, at which `effort` is their number


class DirectSource(Source):
    """A `Source` without a memo. It takes neither a cache nor failures."""

    _is_nonzero = False

    @property
    def used(self) -> int:
        return self.budget.spent

    @property
    def effort(self) -> float:
        """A sweep takes r^2 samples and r^3 operations. A single point takes r^2, so a search can afford r of them."""
        return math.sqrt(LEAST_USED * self.used)

    @property
    def all_zero(self) -> bool:
        return self.used > 0 and not self._is_nonzero

    @functools.cached_property
    def takes_arguments(self) -> bool:
        """Whether `of_arguments` may be called, since nothing but the function needs to know the points."""
        others = self.evaluation.executor, self.evaluation.record, self.outputs
        return all(other is None for other in others) and self.device == self.function.device

    @property
    def argument_ranks(self) -> list[int]:
        """The highest rank of each train whose entries are the arguments."""
        grid = self.function.grid
        return [max(map(len, cores)) for cores in grid.trains] if isinstance(grid, TrainsGrid) else []

    def first_unused(self, points: Tensor, count: int) -> Tensor:
        return points[:count]

    def of_arguments(
        self, shape: tuple[int, int, int], arguments: Callable[[Window | None], Tensor], patch: Callable[[], Patch]
    ) -> Tensor:
        """The values on a block. `arguments` makes the matrix of a part or of all. `patch` is for error messages."""
        count, parts = math.prod(shape), []
        self._announce(count)
        started, limit = time.perf_counter(), self.evaluation.batch_size or min(self._chunk_size(count), CHEAP_CHUNK)
        for window in windows(shape, limit) if count > limit else [None]:
            values = self.function.at(functools.partial(arguments, window))
            self._count([], values)
            parts.append(values.detach().to(self.dtype))
        self.seconds += time.perf_counter() - started
        values = parts[0] if len(parts) == 1 else torch.cat(parts)
        if not self._is_finite(values):
            where = (~values.isfinite()).nonzero()[:1, 0]
            raise self.function.refusal([Selection(patch(), where)], values[where])
        return values.view(shape)

    def _sampled(self, patches: Sequence[Patch]) -> list[Tensor]:
        return list(map(self._evaluated, patches))

    def _evaluated(self, patch: Patch) -> Tensor:
        run, outputs = self._as_runs(patch)
        if outputs is None:
            return self._table(run).view(patch.shape)
        slots = torch.arange(run.count, device=self.device).view(run.shape)
        if len(run.right) == 1:  # columns that differ only in their output share an evaluation
            places = positions(run.right[0], columns := distinct(run.right[0]))
            run = replace(run, right=columns[None])
            slots = slots.flatten()[: run.count].view(run.shape)[:, :, places]
        self.memory.require("Lower outputs", entries=run.count * (self.outputs or 1))
        return self._table(run)[slots, outputs]

    def _table(self, run: Patch) -> Tensor:
        """(count, outputs or 1)."""
        self._announce(run.count)
        arrived = {}

        def receive(number: int, chunk: Chunk, values: Tensor) -> None:
            self._count(chunk, values)
            if not self._is_finite(values := values.detach()):
                raise self.function.refusal(chunk, values)
            arrived[number] = widened(values, self.dtype)

        self._run(enumerate([Selection.whole(piece)] for piece in run.split(self._chunk_size(run.count))), receive)
        return arrived[0] if len(arrived) == 1 else torch.cat([arrived[number] for number in sorted(arrived)])

    def _announce(self, price: int) -> None:
        self.budget.require(price)
        if self.before_request is not None:
            self.before_request(price)

    def _is_finite(self, values: Tensor) -> bool:
        """It also notes whether any is nonzero. The sum is a cheap first look, but can overflow or cancel."""
        total = values.sum().item()
        self._is_nonzero = self._is_nonzero or total != 0 or bool(values.any())
        return cmath.isfinite(total) or bool(values.isfinite().all())
