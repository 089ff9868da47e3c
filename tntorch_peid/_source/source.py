"""What the methods see of the function, and the part of it that every kind of source shares."""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._algebra.linalg import cutoff, widened, working_dtype
from .._limits import Memory
from .budget import Budget
from .function import Chunk, GridFunction
from .grid import Grid
from .journal import Journal
from .patch import FEW_NUMBERS, Patch, Selection
from .runner import Runner
from .samples import Samples

VALUE_ROUNDOFFS = 8  # a formula of a few steps is off by so many, and a fit amplifies that a little
SOLVE_STEPS = 25  # the factorisations' worth of rounding error that one core of a sweep adds, at worst

AnySource = TypeVar("AnySource", bound="BaseSource")


class Precision(NamedTuple):
    """Relative sizes below which the values mean nothing."""

    eps: float  # their machine epsilon
    modes: int
    noise: float = 0.0  # as far as it has been measured

    @property
    def floor(self) -> float:
        """For a singular direction of the samples."""
        return cutoff(self.eps)

    def rounding_error(self, roundoffs: float = VALUE_ROUNDOFFS) -> float:
        """What rounding can cause in a train: the error of the values, or that of d solves in a row."""
        return cutoff(roundoffs * math.sqrt(self.modes) * self.eps, SOLVE_STEPS * self.modes)


class Fibres(NamedTuple):
    values: Tensor  # (count, n)
    gaps: Tensor | None = None  # (n,): where one of them has failed, or lies beside a failure without a value
    error: float = 0.0  # relative, if they were not evaluated at every index


class Source(Protocol):
    """The entries of the tensor on a `grid`: detached, in double precision, and NaN where the function has failed.

    A request raises OverBudget rather than spend the budget's reserve.
    """

    @property
    def grid(self) -> Grid: ...
    @property
    def samples(self) -> Samples: ...
    @property
    def budget(self) -> Budget: ...
    @property
    def journal(self) -> Journal: ...
    @property
    def memory(self) -> Memory: ...
    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def precision(self) -> Precision: ...

    def sample(self, patches: Sequence[Patch]) -> list[Tensor]:
        """The (A, S, C) entries on each patch."""

    def at(self, points: Tensor, *, noted: bool = False) -> Tensor:
        """The (P,) entries at (P, d) points. If they are `noted`, the samples list them."""

    def rows(self, points: Tensor) -> Tensor:
        """All outputs at (P, modes of the grid) points, without the measure's weights: (P, outputs or 1)."""

    def fibres(self, anchors: Mapping[int, Tensor]) -> dict[int, Fibres]:
        """For each mode k, those through the (count, d) `anchors[k]`, in as few requests as can be."""

    def sample_anew(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`sample`, with the graph of the values, and whether they are known or not."""

    def cached(self, most: int | None = None) -> Tensor:
        """The distinct (P, modes of the grid) nodes among the points of a cache, or among its first `most`."""

    def adopt(self, points: Tensor, values: Tensor) -> None:
        """Take (P, outputs or 1) `values` as the function's at (P, modes of the domain) points, and NaN as a failure.

        They are free from now on. A source that keeps no values, or keeps them in a cache, declines.
        """

    def measure_noise(self) -> float:
        """`precision.noise`, which the first call measures if the grid is fine enough to show it."""

    def on(self, grid: Grid) -> Source:
        """The same function, samples and budget, with the modes in another order."""


@dataclass(frozen=True, eq=False)
class BaseSource(ABC):
    """It has no state of its own: each of its parts keeps and changes its own."""

    runner: Runner
    function: GridFunction
    samples: Samples
    budget: Budget
    journal: Journal
    memory: Memory

    @property
    def grid(self) -> Grid:
        return self.samples.grid

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.runner.result_dtype)

    @property
    def precision(self) -> Precision:
        return Precision(self.runner.eps, len(self.grid.shape))

    def cached(self, most: int | None = None) -> Tensor:
        return self.grid.no_points()[:, : len(self.grid.order)]

    def adopt(self, points: Tensor, values: Tensor) -> None:
        return

    def measure_noise(self) -> float:
        return 0.0

    def on(self: AnySource, grid: Grid) -> AnySource:
        return replace(self, samples=self.samples.on(grid), budget=self.budget.in_order(grid.order))

    def sample(self, patches: Sequence[Patch]) -> list[Tensor]:
        counts = [patch.count for patch in patches]
        if len(patches) > 1 and sum(counts) * len(self.grid.shape) <= FEW_NUMBERS:
            flat = self.at(torch.cat([patch.indices() for patch in patches]))
            return [part.view(patch.shape) for part, patch in zip(flat.split_with_sizes(counts), patches, strict=True)]
        return self._sampled(patches)

    def at(self, points: Tensor, *, noted: bool = False) -> Tensor:
        values = self._sampled([Patch.points(points)])[0].flatten()
        if noted:
            self.samples.note(points, values)
        return values

    def rows(self, points: Tensor) -> Tensor:
        if not len(points):
            return torch.zeros(0, self.grid.outputs or 1, dtype=self.dtype, device=self.grid.device)
        return self.grid.scaled(self._table(Patch.points(points)))

    def fibres(self, anchors: Mapping[int, Tensor]) -> dict[int, Fibres]:
        found = self._fibres(anchors)
        for k, fibres in found.items():
            self.samples.note_fibres(k, anchors[k], fibres.values)
        if not self.samples.has_failures:
            return found
        return {k: fibres._replace(gaps=self._gaps(k, anchors[k])) for k, fibres in found.items()}

    def sample_anew(self, patches: Sequence[Patch]) -> list[Tensor]:
        """Only the outputs of one point share an evaluation."""
        grid, runs = self.grid, []
        places: list[tuple[Tensor, Tensor] | None] = []
        for patch in patches:
            if grid.outputs is None:
                runs.append(grid.on_domain(patch))
                places.append(None)
            else:
                index = patch.indices()
                points, inverse = index[:, :-1].unique(dim=0, return_inverse=True)
                runs.append(grid.on_domain(Patch.points(points)))
                places.append((inverse, index[:, -1]))
        self.budget.require(sum(run.count for run in runs))
        return [
            grid.entries((table if place is None else table[place]).view(patch.shape), patch)
            for table, place, patch in zip(self._evaluated(runs), places, patches, strict=True)
        ]

    @abstractmethod
    def _sampled(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`sample`."""

    @abstractmethod
    def _table(self, run: Patch) -> Tensor:
        """The function's own (count, outputs or 1) values."""

    def _fibres(self, anchors: Mapping[int, Tensor]) -> dict[int, Fibres]:
        patches = [Patch.through(points, k, self.grid.shape[k]) for k, points in anchors.items()]
        sampled = self.sample(patches) if patches else []
        return {k: Fibres(values[:, :, 0]) for k, values in zip(anchors, sampled, strict=True)}

    def _gaps(self, k: int, anchors: Tensor) -> Tensor | None:
        if k == len(self.grid.sizes):
            return None
        held = self.samples.held(Patch.through(anchors, k, self.grid.shape[k]))[:, :, 0]
        index, gaps = torch.arange(held.shape[1], device=held.device), held.isinf()
        for own, steps in ((held, index), (held.flip(1), index.flip(0))):
            last = torch.where(own.isnan(), 0, index).cummax(1).values
            gaps = gaps | (own.gather(1, last).isinf()[:, steps] & held.isnan())
        return gaps.any(0) if gaps.any() and not gaps.any(0).all() else None

    def _evaluated(self, runs: Sequence[Patch]) -> list[Tensor]:
        """The (count, outputs or 1) values of each, with their graph, straight from the function."""
        size, device = self.runner.chunk_size(sum(run.count for run in runs)), self.function.device
        pieces = [[Selection.whole(part.to(device)) for part in run.split(size)] for run in runs]
        found = self._without_failures([piece for own in pieces for piece in own])
        self.runner.settle()
        tables = (table.to(self.dtype) for table in found)
        return [next(tables) if len(own) == 1 else torch.cat([next(tables) for _ in own]) for own in pieces]

    def _without_failures(self, pieces: Sequence[Selection]) -> list[Tensor]:
        """With NaN at the points that fail. The others are evaluated again, since 0 * NaN would spoil their graph."""
        tables: dict[int, Tensor] = {}
        failed: dict[int, Tensor] = {}

        def receive(number: int, chunk: Chunk, values: Tensor) -> None:
            if not all_finite(values):
                if not self.function.skips_failures:
                    raise self.function.refusal(chunk, values)
                failed[number] = ~values.isfinite().all(1)
            tables[number] = widened(values)

        self.runner.run(self.function, enumerate([piece] for piece in pieces), receive)
        for number, mask in sorted(failed.items()):
            self.samples.add_failed(pieces[number].indices()[mask])
            rest, mask = Selection(pieces[number].patch, pieces[number].positions[~mask]), mask.to(self.grid.device)
            values = tables[number][~mask]
            if not len(rest):
                values = values.detach()
            elif values.requires_grad:
                self.budget.require(len(rest))
                (values,) = self._without_failures([rest])
            tables[number] = torch.full_like(tables[number], math.nan).masked_scatter(~mask[:, None], values)
        return [tables[number] for number in range(len(pieces))]


def all_finite(values: Tensor) -> bool:
    """The sum is a cheap first look, but it can overflow where the entries do not."""
    return cmath.isfinite(values.detach().sum().item()) or bool(values.isfinite().all())


def memory_of(runner: Runner, cached: int = 0) -> Memory:
    return Memory(cached, lambda: runner.result_dtype.is_complex)
