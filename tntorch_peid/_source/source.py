"""The tensor that the methods sample: memo, budget, chunks, executor and cache in one place."""

from __future__ import annotations

import cmath
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._algebra.linalg import cutoff, norm, widened, working_device, working_dtype
from .._algebra.measure import Measure
from .._limits import Memory
from .budget import Budget
from .dispatch import Label, Workers
from .failures import Failures
from .function import Chunk, GridFunction
from .grid import AxesGrid
from .journal import Journal
from .memo import Memo
from .patch import FEW_NUMBERS, Patch, Selection
from .progress import Progress, log
from .request import Request, Visits, only
from .samples import Samples
from .state import require_no_transform

CHUNK_POINTS = 2**15  # larger calls fall out of the processor's cache
CHUNK_NUMBERS = 2**19  # the same for points of many coordinates
TRIP_POINTS = 1000  # what makes another round trip to a worker worth the better balance
MOST_TRIPS = 4  # beyond it the balance gains little
IDLE_WORKERS = 8  # times min_batch, from which on an executor would mostly wait
LISTED_POINTS = 3000  # that a call remembers with their indices; a regression could not use more
LEAST_WAIT = 10.0  # seconds, for a twin run to deliver a request; it may hang, so no wait is endless
VALUE_ROUNDOFFS = 8  # a formula of a few steps is off by so many, and a fit amplifies that a little
SOLVE_STEPS = 25  # the factorisations' worth of rounding error that one core of a sweep adds, at worst


@dataclass(frozen=True)
class Evaluation:
    """How the function is to be called, and what is known of it already."""

    max_evals: int | None = None
    batch_size: int | None = None
    executor: Executor | None = None
    samples: Samples | None = None
    progress: Progress = field(default_factory=Progress)
    record: list[tuple[Tensor, Tensor]] | None = None  # gets the arguments and values of every evaluation
    rehearsal: bool = False
    min_batch: int = 1
    identity: str = ""  # equal for runs that make the same choices


class Source:
    """Values of a grid function, detached, on the working device and in the working dtype.

    `dtype` is that of the result. With None it is taken from the first values. The outputs of a function that has
    several are a last mode, which costs nothing.
    """

    takes_min_batch = False  # whether the method would make use of a larger one
    may_reorder = False  # whether `reorder` may be called
    has_fine_grid = False  # whether every mode has so many nodes that points between them would show nothing new

    def __init__(
        self, function: GridFunction, dtype: torch.dtype | None = None, evaluation: Evaluation | None = None
    ) -> None:
        require_no_transform()
        self.evaluation = evaluation = evaluation or Evaluation()
        self.function, self.outputs = function, function.outputs
        self.shape, self.grid_shape = function.shape, function.grid.shape
        self.device = working_device(function.device)
        self.measure = Measure(self.shape)
        self.budget = Budget(evaluation.max_evals, function.grid.shape, evaluation.rehearsal)
        self.budget.owes_gradient = function.plainly_differentiable()
        self.journal = Journal(evaluation.samples, evaluation.identity)
        self.failures = Failures(len(self.grid_shape), self.device)
        self.noise = 0.0  # of the values, relative, as far as it has been measured
        self.memory, self.seconds = Memory(), 0.0
        self.memory.is_complex = dtype is not None and dtype.is_complex
        self.before_request: Callable[[int], None] | None = None  # is told the price
        self._samples, self._dtype, self._values_eps = evaluation.samples, dtype, 0.0
        self._workers = Workers(function, evaluation.executor)
        if self._samples is not None:
            self._samples.require_kind(None, self.outputs or 1)
        self.adopt(Visits(Memo(function.grid.shape, self.device) if self._samples is None else self._samples.memo))

    def adopt(self, visits: Visits) -> None:
        """Go on from these values of the function. Only before a method starts."""
        self.memo, self.visits = visits.memo, visits
        self._listed: list[Selection] = []
        self._others = self.memo.size - visits.count
        self.memory.cached = self.memo.bytes_of(self._others)
        self._note_memo()

    def forget(self) -> None:
        """Drop every value, since the function has changed. Not with a cache."""
        self.failures = Failures(len(self.grid_shape), self.device)
        self.adopt(Visits(Memo(self.function.grid.shape, self.device)))

    @property
    def used(self) -> int:
        """The distinct points that this call has asked for, whether it paid for them or not."""
        return self.visits.count

    @property
    def effort(self) -> float:
        """The number of points that a search takes its share of."""
        return self.used

    @property
    def all_zero(self) -> bool:
        """Whether there are values, and every one is zero."""
        return self.memo.dtype is not None and not self.memo.any()

    @property
    def result_dtype(self) -> torch.dtype:
        return self._dtype or self.function.grid.arrays[0].dtype

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.result_dtype)

    @property
    def precision(self) -> float:
        """The machine epsilon of the values or of the result, whichever is coarser."""
        return max(self._values_eps, torch.finfo(self.result_dtype).eps)

    @property
    def floor(self) -> float:
        """The relative size below which a singular direction of the samples means nothing."""
        return cutoff(self.precision)

    def rounding_error(self, roundoffs: float = VALUE_ROUNDOFFS) -> float:
        """The relative error that rounding can cause in a train: that of the values, or that of d solves in a row."""
        d = len(self.shape)
        return cutoff(roundoffs * math.sqrt(d) * self.precision, SOLVE_STEPS * d)

    def as_result(self, x: Tensor) -> Tensor:
        return x.to(self.result_dtype).to(self.function.device)

    def sample(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`sample_with_gaps`, and a guess at each point that has failed."""
        found = self.sample_with_gaps(patches)
        return list(map(self.filled, found, patches)) if self.failures else found

    def sample_with_gaps(self, patches: Sequence[Patch]) -> list[Tensor]:
        """The (A, S, C) values of each patch, NaN where it failed. Raises OverBudget rather than spend the reserve."""
        counts = [patch.count for patch in patches]
        if len(patches) > 1 and sum(counts) * len(self.shape) <= FEW_NUMBERS:
            flat = self.at(torch.cat([patch.indices() for patch in patches]))
            return [part.view(patch.shape) for part, patch in zip(flat.split_with_sizes(counts), patches, strict=True)]
        return self._sampled(patches)

    def _sampled(self, patches: Sequence[Patch]) -> list[Tensor]:
        runs, outputs = zip(*map(self._as_runs, patches), strict=True)
        slots, table = self._slots(runs), self.memo.values
        found = (
            table.take(own.long()) if i is None else table[own, i.to(table.device)]
            for own, i in zip(slots, outputs, strict=True)
        )
        return [self._finished(self._working(values), patch) for values, patch in zip(found, patches, strict=True)]

    def filled(self, values: Tensor, patch: Patch) -> Tensor:
        gaps = values.isnan()
        if not gaps.any():
            return values
        assert self.failures.guess is not None
        guessed = self.failures.guess(Selection(patch, gaps.flatten().nonzero()[:, 0]).indices())
        return values.masked_scatter(gaps, guessed.to(values.dtype))

    def at(self, points: Tensor) -> Tensor:
        """The values at (P, d) `points`, NaN where it failed: (P,)."""
        return self.sample_with_gaps([Patch.points(points)])[0].flatten()

    def rows(self, points: Tensor) -> Tensor:
        """All outputs at (P, modes of the grid) `points`, without quadrature weights: (P, outputs or 1)."""
        if not len(points):
            return torch.zeros(0, self.outputs or 1, dtype=self.dtype, device=self.device)
        slots = self._slots([Patch.points(points)])[0].flatten()
        return self.normalised(self._working(self.memo.values[slots]))

    def knows(self, points: Tensor) -> Tensor:
        """For (P, modes of the grid) `points`, whether this call has a finite value there."""
        if not len(points):
            return points.new_zeros(0, dtype=torch.bool)
        slots, new, inverse = self.visits.unseen([self._on_grid(Patch.points(points)).to(self.memo.device)])
        return (self.memo.values[slots, 0].isfinite() & (~new | (self._samples is None)))[inverse].to(self.device)

    def first_points(self) -> Tensor:
        """The first nodes that this call has asked for, up to about LISTED_POINTS: (P, modes of the grid)."""
        nothing = torch.zeros(0, len(self.grid_shape), dtype=torch.long, device=self.memo.device)
        return torch.cat([nothing, *(points.indices() for points in self._listed if len(points))]).to(self.device)

    def normalised(self, rows: Tensor) -> Tensor:
        """What the methods are to see of the function's (P, outputs or 1) values, before any weights."""
        return rows

    def nodes(self) -> list[Tensor]:
        """For each mode of the grid, a coordinate in which the function is likely to be smooth."""
        if isinstance(self.function.grid, AxesGrid):
            return self.function.grid.nodes()
        return [torch.linspace(-1, 1, n, dtype=torch.float64, device=self.device) for n in self.grid_shape]

    def reorder(self, permutation: Sequence[int]) -> None:
        """Make the present mode `permutation[k]` of the grid the methods' mode k."""
        raise NotImplementedError

    def measure_noise(self) -> None:
        """Set `noise`, if the grid is fine enough to show it."""

    def fibres(self, k: int, anchors: Tensor) -> Tensor:
        """The values along mode k through each of the (count, d) `anchors`: (count, n)."""
        return self.fibres_of({k: anchors})[k]

    def fibres_of(self, anchors: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """`fibres` for several modes, in as few requests as can be."""
        patches = [Patch.fibres(a[:, :k], self.shape[k], a[:, k + 1 :]) for k, a in anchors.items()]
        return {k: values[:, :, 0] for k, values in zip(anchors, self.sample(patches) if patches else [], strict=True)}

    def gaps(self, k: int, anchors: Tensor) -> Tensor | None:
        """The (n,) indices at which one of these fibres has failed, or lies beside a failure without a value."""
        if not self.failures or k >= len(self.grid_shape):
            return None
        run = Patch.fibres(anchors[:, :k], self.shape[k], anchors[:, k + 1 : len(self.grid_shape)])
        slots, _, inverse = self.visits.unseen([self._on_grid(run).to(self.memo.device)])
        held = self.memo.values[slots[inverse], 0].view(len(anchors), -1).to(self.device)
        index, gaps = torch.arange(self.shape[k], device=self.device), held.isinf()
        for own, steps in ((held, index), (held.flip(1), index.flip(0))):
            last = torch.where(own.isnan(), 0, index).cummax(1).values
            gaps = gaps | (own.gather(1, last).isinf()[:, steps] & held.isnan())
        return gaps.any(0) if gaps.any() and not gaps.any(0).all() else None

    def fibre_error(self, k: int) -> float:
        """The relative error of the fibres of mode k, where they are not evaluated at every index."""
        return 0.0

    def fibre_price(self, k: int) -> int:
        return self.grid_shape[k] if k < len(self.grid_shape) else 1

    def first_unused(self, points: Tensor, count: int) -> Tensor:
        """The longest head of `points` that holds at most `count` points which this call has not asked for."""
        run = self._on_grid(self._as_runs(Patch.points(points))[0])
        _, new, inverse = self.visits.unseen([run.to(self.memo.device)])
        order = torch.arange(len(points), device=inverse.device)
        first = torch.full_like(new, len(points), dtype=torch.long).scatter_reduce_(0, inverse, order, "amin")
        arrivals = first[new].sort().values
        return points if len(arrivals) <= count else points[: int(arrivals[count])]

    def sample_anew(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`sample`, passing the memo by, and with the values' graph. Only a run's outputs share an evaluation."""
        runs: list[Patch] = []
        places: list[tuple[Tensor, Tensor] | None] = []
        for patch in patches:
            if self.outputs is None:
                runs.append(self._on_grid(patch))
                places.append(None)
            else:
                index = patch.indices()
                points, inverse = index[:, :-1].unique(dim=0, return_inverse=True)
                runs.append(self._on_grid(Patch.points(points)))
                places.append((inverse, index[:, -1]))
        total = sum(run.count for run in runs)
        self.budget.require_in_earnest(total)
        pieces = [(n, part) for n, run in enumerate(runs) for part in run.split(self._chunk_size(total))]
        arrived: dict[int, Tensor] = {}

        def receive(number: int, chunk: Chunk, values: Tensor) -> None:
            self._count(chunk, values)
            if not values.isfinite().all():
                raise self.function.refusal(chunk, values)
            arrived[number] = widened(values, self.dtype)

        whole = ([Selection.whole(part)] for _, part in pieces)
        self._run(enumerate(whole), receive)
        tables = (torch.cat([arrived[j] for j, (n, _) in enumerate(pieces) if n == m]) for m in range(len(runs)))
        return [
            self._finished((table if place is None else table[place]).view(patch.shape), patch)
            for table, place, patch in zip(tables, places, patches, strict=True)
        ]

    def agrees_with_memo(self, patches: Sequence[Patch], blocks: Sequence[Tensor]) -> bool:
        """Whether `blocks` from `sample_anew` are what the memo holds, wherever it holds anything."""
        for patch, block in zip(patches, blocks, strict=True):
            run, outputs = self._as_runs(patch)
            slots, _, inverse = self.visits.unseen([self._on_grid(run).to(self.memo.device)])
            held = self.memo.values[slots[inverse].view(run.shape), 0 if outputs is None else outputs.to(slots.device)]
            change = (self._finished(held.to(self.device), patch) - block.detach()).nan_to_num(0.0)
            # Another batch can change the last digits of a value, and a change of the function far more.
            if norm(change) > self.precision**0.75 * norm(block.detach()):
                return False
        return True

    def _finished(self, values: Tensor, patch: Patch) -> Tensor:
        """What the methods are to see of the function's `values` on `patch`."""
        if self.measure.weights is None:
            return values
        k, roots = patch.left.shape[1], self.measure.roots
        sides = roots(patch.left)[:, None] * roots(patch.middle[:, :, None], k)
        return values * sides[:, :, None] * roots(patch.right, k + 1)[:, None]

    def _working(self, values: Tensor) -> Tensor:
        values = values.to(self.device, self.dtype)
        return values.masked_fill(values.isinf(), math.nan) if self.memo.has_failures else values

    def _on_grid(self, run: Patch) -> Patch:
        """The same points in the same sequence, with the modes in the order of the function's grid."""
        return run

    def _slots(self, runs: Sequence[Patch]) -> list[Tensor]:
        """Pay for what is missing, and give the (A, S, C) slots of each."""
        patches = list(map(self._on_grid, runs))
        used, request = self.used, Request(self.visits, patches)
        try:
            if request.price:
                self._pay(request)
        except BaseException:
            request.withdraw()
            raise
        if used < min(self.used, LISTED_POINTS):
            self._listed += (Selection(own.patch, own.positions[: LISTED_POINTS - used]) for own in request.fresh())
        slots = [own.view(run.shape) for own, run in zip(request.slots(), runs, strict=True)]
        for own, patch in zip(slots, patches, strict=True) if self.memo.has_failures else ():
            failed = Selection(patch, self.memo.values[own.flatten(), 0].isinf().nonzero()[:, 0].to(self.device))
            if len(failed) and not self.function.skips_failures:
                raise self.function.refusal([failed], torch.full((1, 1), math.nan, device=self.device))
            if len(failed):
                self.failures.add(failed.indices())
        return slots

    @property
    def _remedy(self) -> str:
        return "Raise eps, or lower the ranks" if self.outputs is None else "Lower outputs"

    def _as_runs(self, patch: Patch) -> tuple[Patch, Tensor | None]:
        return (patch, None) if self.outputs is None else patch.without_last_mode()

    def _pay(self, request: Request) -> None:
        samples, unpaid = self._samples, request.price
        self.budget.require(unpaid)
        points = self.memo.size - self._others
        # A table of many outputs is most of the memory, and is there twice while it grows.
        self.memory.hold(self._remedy, points=points, values=points * (2 * self.outputs if self.outputs else 1))
        if (
            not self.budget.spent
            and (workers := self._workers.count) >= IDLE_WORKERS * max(2, self.evaluation.min_batch)
            and self.takes_min_batch
        ):
            log.warning(
                "The executor has %d workers. Pass min_batch=%d, so that most requests keep them all busy.",
                workers,
                workers,
            )
        if self.before_request is not None:
            self.before_request(unpaid)
        if samples is not None and not self.budget.spent:
            samples.require_writable()

        def still_missing() -> Iterator[tuple[Tensor, Chunk]]:
            nonlocal unpaid
            for slots, chunk in request.chunks(self._chunk_size(request.price)):
                if samples is not None:
                    if samples.refresh_quietly():
                        self._note_memo()
                    missing = self.memo.lacks(slots)
                    unpaid -= len(slots) - int(missing.sum())
                    slots, chunk = slots[missing], only(chunk, missing)
                if chunk:
                    yield slots, chunk

        def receive(slots: Tensor, chunk: Chunk, values: Tensor) -> None:
            nonlocal unpaid
            self._count(chunk, values)
            # The sum is a cheap first look; it can overflow where the entries do not.
            good = None if cmath.isfinite(values.detach().sum().item()) else values.isfinite().all(1)
            if good is None or good.all():
                self._keep(slots, chunk, values)
            else:
                if good.any():
                    self._keep(slots[good.to(slots.device)], only(chunk, good), values[good])
                if not self.function.skips_failures:
                    raise self.function.refusal(chunk, values)
                if samples is not None:
                    samples.write(only(chunk, ~good), None)
                self.memo.fail(slots[~good.to(slots.device)])
            unpaid -= len(values)
            self.budget.require(unpaid)  # again, since only values can show that a gradient is owed

        # Runs of one identity ask for the same points in step, so each would find nothing stored and pay in full.
        patience = max(LEAST_WAIT, 2 * self.seconds * max(1, unpaid / max(1, self.budget.spent)))
        with nullcontext() if samples is None else samples.claim(f"{self.evaluation.identity} {self.used}", patience):
            self._run(still_missing(), receive)

    def _run(self, chunks: Iterable[tuple[Label, Chunk]], receive: Callable[[Label, Chunk, Tensor], None]) -> None:
        started, device = time.perf_counter(), self.function.device
        if device != self.memo.device:
            chunks = (
                (label, [Selection(p.patch.to(device), p.positions.to(device)) for p in c]) for label, c in chunks
            )
        self._workers.run(chunks, receive, salvage=self._samples is not None)
        self.seconds += time.perf_counter() - started

    def _keep(self, slots: Tensor, chunk: Chunk, values: Tensor) -> None:
        if self._samples is not None and chunk:
            self._samples.require_kind(values.dtype, values.shape[1])
            self._samples.write(chunk, values)
        self.memo.fill(slots, values)

    def _count(self, chunk: Chunk, values: Tensor) -> None:
        self.budget.spent += len(values)
        self.budget.owes_gradient |= values.requires_grad
        if not self.function.skips_failures or values.isfinite().any():  # a gap may have any dtype
            self.note_dtype(values.dtype)
        self.evaluation.progress.count(len(values))
        if self.evaluation.record is not None:
            self.evaluation.record.append((self.function.arguments(chunk).detach(), values.detach()))

    def _chunk_size(self, total: int) -> int:
        if self.evaluation.batch_size is not None:
            return self.evaluation.batch_size
        if self.function.function_arg == "scalars" and self._samples is not None:
            return 1  # so that an interruption loses only the points in flight
        limit = max(1, min(CHUNK_POINTS, CHUNK_NUMBERS // max(self.function.grid.arity, self.outputs or 1)))
        if not self._workers.count:
            return limit
        share = total / self._workers.count
        return min(limit, max(1, math.ceil(share / min(MOST_TRIPS, 1 + share // TRIP_POINTS))))

    def _note_memo(self) -> None:
        if self.memo.dtype is not None:
            self.note_dtype(self.memo.dtype)
            self.budget.owes_gradient |= self.memo.differentiable and self.function.keeps_graphs

    def note_dtype(self, dtype: torch.dtype) -> None:
        inexact = dtype.is_floating_point or dtype.is_complex
        if inexact:
            self._values_eps = max(self._values_eps, torch.finfo(dtype).eps)
        if self._dtype is None:
            self._dtype = torch.promote_types(dtype if inexact else self.result_dtype, torch.float32)
        self.memory.is_complex = self._dtype.is_complex
        if dtype.is_complex and not self._dtype.is_complex:
            raise TypeError(
                f"function returned {dtype} values, but the tensor is {self._dtype}, which would lose their imaginary "
                "parts. Start from a complex tensor, or return real values."
            )
