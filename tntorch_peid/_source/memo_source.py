"""The source that evaluates no point twice, with or without a cache."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from .._algebra.indices import distinct
from .._algebra.linalg import norm
from .budget import Budget
from .cache import Cache
from .function import Chunk, GridFunction
from .grid import Grid
from .journal import Journal
from .patch import Patch, Selection
from .request import Request, only
from .runner import Runner
from .samples import Samples
from .source import BaseSource, Source, all_finite, memory_of

LEAST_WAIT = 10.0  # seconds, for an identical run to deliver a request; it may hang, so no wait is endless


@dataclass(frozen=True, eq=False)
class MemoSource(BaseSource):
    cache: Cache | None
    _others: int  # slots that the cache held for other calls when this one began

    @classmethod
    def of(
        cls,
        runner: Runner,
        function: GridFunction,
        max_evals: int | None = None,
        cache: Cache | None = None,
        identity: str = "",
        earlier: Samples | None = None,
    ) -> MemoSource:
        """The `identity` is the journal's. The source goes on from a copy of the `earlier` samples."""
        grid, cached = Grid.of(function), None if cache is None else cache.memo
        samples = Samples.none(grid, cached) if earlier is None else earlier.continued(grid, cached)
        if cache is not None:
            cache.require_kind(None, function.outputs or 1)
        others = samples.memo.size - samples.count
        budget = Budget(max_evals, runner, grid.sizes.__getitem__, grid.order)
        memory = memory_of(runner, samples.memo.bytes_of(others))
        source = cls(runner, function, samples, budget, Journal(cache, identity), memory, cache, others)
        source._note_kind()
        return source

    def sample_anew(self, patches: Sequence[Patch]) -> list[Tensor]:
        """Raises ValueError if a cache holds other values."""
        blocks = super().sample_anew(patches)
        if self.cache is not None and not agree_with_samples(self, patches, blocks):
            raise ValueError(
                "cache holds other values than the function now returns, as happens when its parameters "
                "have moved. Use a new SampleCache, or a new name, for each set of parameters."
            )
        return blocks

    def cached(self, most: int | None = None) -> Tensor:
        if self.cache is None or most == 0:
            return super().cached()
        return distinct(self.grid.nodes_among(self.cache.points()[:most].to(self.grid.device)))

    def adopt(self, points: Tensor, values: Tensor) -> None:
        if self.cache is None:  # a cache holds the function's own values alone
            self.samples.add_given(points, values)

    def _sampled(self, patches: Sequence[Patch]) -> list[Tensor]:
        grid = self.grid
        runs, outputs = zip(*map(grid.runs, patches), strict=True)
        slots, table = self._slots(runs), self.samples.memo.values
        found = (
            table.take(own.long()) if i is None else table[own, i.to(table.device)]
            for own, i in zip(slots, outputs, strict=True)
        )
        return [grid.entries(self._working(values), patch) for values, patch in zip(found, patches, strict=True)]

    def _table(self, run: Patch) -> Tensor:
        slots = self._slots([run])[0].flatten()
        return self._working(self.samples.memo.values[slots])

    def _working(self, values: Tensor) -> Tensor:
        values = values.to(self.grid.device, self.dtype)
        return values.masked_fill(values.isinf(), math.nan) if self.samples.memo.has_failures else values

    def _slots(self, runs: Sequence[Patch]) -> list[Tensor]:
        """Pay for what is missing, and give the (A, S, C) slots of each."""
        samples, patches = self.samples, list(map(self.grid.on_domain, runs))
        before, request = samples.count, Request(samples, patches)
        try:
            if price := self._price(request, before):
                self._pay(request, price)
        except BaseException:
            request.withdraw()
            raise
        self.runner.settle()
        samples.add_first(request.fresh(), before)
        slots = [own.view(run.shape) for own, run in zip(request.slots(), runs, strict=True)]
        if samples.memo.has_failures:
            for own, patch in zip(slots, patches, strict=True):
                self._note_failures(patch, own)
        return slots

    def _price(self, request: Request, before: int) -> int:
        """Under a budget, what the request cost when this run first made it. So a resumed run plans as that one did."""
        if self.cache is None or self.budget.limit is None or self.samples.count == before:
            return request.price
        return max(request.price, self.journal.number(f"price {before} {self.samples.count}", request.price))

    def _pay(self, request: Request, price: int) -> None:
        self.budget.require(price)
        points, outputs = self.samples.memo.size - self._others, self.grid.outputs
        # A table of many outputs is most of the memory, and is there twice while it grows.
        remedy = "Raise eps, or lower the ranks" if outputs is None else "Lower outputs"
        self.memory.hold(remedy, points=points, values=points * (2 * outputs if outputs else 1))
        self.budget.announce(price)
        spent = self.runner.spent
        if request.price:
            self._evaluate(request)
        self.runner.count_replayed(price - (self.runner.spent - spent))

    def _evaluate(self, request: Request) -> None:
        runner, cache, memo, unpaid = self.runner, self.cache, self.samples.memo, request.price
        if cache is not None and not runner.spent:
            cache.require_writable()
        # With chunks of one point, an interruption loses only the points in flight.
        is_single = cache is not None and self.function.function_arg == "scalars" and runner.batch_size is None

        def still_missing() -> Iterator[tuple[Tensor, Chunk]]:
            nonlocal unpaid
            for slots, chunk in request.chunks(1 if is_single else runner.chunk_size(request.price)):
                if cache is not None:
                    if cache.refresh_quietly():
                        self._note_kind()
                    missing = memo.lacks(slots)
                    unpaid -= len(slots) - int(missing.sum())
                    slots, chunk = slots[missing], only(chunk, missing)
                if chunk:
                    yield slots, chunk if memo.device == device else [points.to(device) for points in chunk]

        def receive(slots: Tensor, chunk: Chunk, values: Tensor) -> None:
            nonlocal unpaid
            self._receive(slots, chunk, values)
            unpaid -= len(values)
            self.budget.require(unpaid)  # again, since only values can show that a gradient is owed

        # Runs of one identity ask for the same points in step, so each would find nothing stored and pay in full.
        patience = max(LEAST_WAIT, 2 * runner.seconds * max(1, unpaid / max(1, runner.spent)))
        work, device = f"{self.journal.identity} {self.samples.count}", self.function.device
        with nullcontext() if cache is None else cache.claim(work, patience):
            runner.run(self.function, still_missing(), receive, salvage=cache is not None)

    def _receive(self, slots: Tensor, chunk: Chunk, values: Tensor) -> None:
        if all_finite(values):
            self._keep(slots, chunk, values)
            return
        good = values.isfinite().all(1)
        if good.any():
            self._keep(slots[good.to(slots.device)], only(chunk, good), values[good])
        if not self.function.skips_failures:
            raise self.function.refusal(chunk, values)
        if self.cache is not None:
            self.cache.write(only(chunk, ~good), None)
        self.samples.memo.fail(slots[~good.to(slots.device)])

    def _keep(self, slots: Tensor, chunk: Chunk, values: Tensor) -> None:
        if self.cache is not None:
            # Single runs may differ in their types, as max(0.0, x) does for a float32 x.
            self.cache.require_kind(None if self.function.function_arg == "scalars" else values.dtype, values.shape[1])
            self.cache.write(chunk, values)
        self.samples.memo.fill(slots, values, values.dtype, values.requires_grad)

    def _note_failures(self, patch: Patch, slots: Tensor) -> None:
        """They may come from a cache, which a call that skipped them has filled."""
        device = self.grid.device
        failed = Selection(patch, self.samples.memo.values[slots.flatten(), 0].isinf().nonzero()[:, 0].to(device))
        if len(failed):
            if not self.function.skips_failures:
                raise self.function.refusal([failed], torch.full((1, 1), math.nan, device=device))
            self.samples.add_failed(failed.indices())

    def _note_kind(self) -> None:
        if (memo := self.samples.memo).dtype is not None:
            self.runner.note_kind(memo.dtype, memo.differentiable and self.function.keeps_graphs)


def agree_with_samples(source: Source, patches: Sequence[Patch], blocks: Sequence[Tensor]) -> bool:
    """Whether `blocks` from `sample_anew` are what the samples hold, wherever both have a value."""
    for patch, block in zip(patches, blocks, strict=True):
        held, new = source.grid.entries(source.samples.held(patch), patch), block.detach()
        change = (held - new)[(held + new).isfinite()]
        # Another batch can change the last digits of a value, and a change of the function far more.
        if norm(change) > source.precision.eps**0.75 * norm(new[new.isfinite()]):
            return False
    return True
