"""The source of the fast method: every request goes straight to the function, and no value is kept."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._algebra.indices import distinct, positions
from .budget import Budget
from .function import GridFunction
from .grid import Grid
from .journal import Journal
from .patch import Patch, Selection, Window, windows
from .runner import Runner
from .samples import Samples
from .source import BaseSource, all_finite, memory_of

CHEAP_CHUNK = 2**13  # points; a cheap function's time goes into its temporary arrays, which then stay in the cache


@dataclass(frozen=True, eq=False)
class DirectSource(BaseSource):
    """It takes neither a cache nor failures."""

    @classmethod
    def of(cls, runner: Runner, function: GridFunction, max_evals: int | None = None) -> DirectSource:
        grid = Grid.of(function)
        budget = Budget(max_evals, runner, grid.sizes.__getitem__, grid.order)
        return cls(runner, function, Samples.none(grid), budget, Journal(), memory_of(runner))

    @functools.cached_property
    def takes_arguments(self) -> bool:
        """Whether `of_arguments` may be called, since nothing but the function needs to know the points."""
        is_plain = not self.runner.workers.count and self.runner.record is None and self.grid.outputs is None
        return is_plain and self.grid.device == self.function.device

    def of_arguments(
        self, shape: tuple[int, int, int], arguments: Callable[[Window | None], Tensor], patch: Callable[[], Patch]
    ) -> Tensor:
        """The values on a block. `arguments` makes the matrix of a part or of all. `patch` is for error messages."""
        count, runner = math.prod(shape), self.runner
        self._admit(count)
        limit = runner.batch_size or min(runner.chunk_size(count), CHEAP_CHUNK)
        cuts = windows(shape, limit) if count > limit else [None]
        parts = [runner.at(functools.partial(arguments, window)).detach().to(self.dtype) for window in cuts]
        values = parts[0] if len(parts) == 1 else torch.cat(parts)
        runner.settle()
        if not all_finite(values):
            where = (~values.isfinite()).nonzero()[:1, 0]
            raise self.function.refusal([Selection(patch(), where)], values[where])
        self.samples.add_unkept(values)
        return values.view(shape)

    def _sampled(self, patches: Sequence[Patch]) -> list[Tensor]:
        return list(map(self._entries, patches))

    def _entries(self, patch: Patch) -> Tensor:
        run, outputs = self.grid.runs(patch)
        if outputs is None:
            return self._table(run).view(patch.shape)
        slots = torch.arange(run.count, device=self.grid.device).view(run.shape)
        if len(run.right) == 1:  # columns that differ only in their output share an evaluation
            places = positions(run.right[0], columns := distinct(run.right[0]))
            run = replace(run, right=columns[None])
            slots = slots.flatten()[: run.count].view(run.shape)[:, :, places]
        self.memory.require("Lower outputs", entries=run.count * (self.grid.outputs or 1))
        return self._table(run)[slots, outputs]

    def _table(self, run: Patch) -> Tensor:
        self._admit(run.count)
        values = self._evaluated([run])[0].detach()
        self.samples.add_unkept(values)
        return values

    def _admit(self, price: int) -> None:
        self.budget.require(price)
        self.budget.announce(price)
