"""What every method is given, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from torch import Tensor

from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import Train, constant, feasible_ranks, highest_rank, ranks_of
from .._source.grid import Grid
from .._source.patch import Patch, Selection
from .._source.source import Fibres, Source
from .allowance import Allowance
from .pace import Pace
from .stop import Stop
from .target import UNLIMITED, Spectra, Target


class Posterior(NamedTuple):
    """What the variance of a regression is computed from."""

    places: Tensor  # (N, modes of the grid), of the rows in the model
    runs: Tensor  # (N,), as in `Data`
    family: int  # of the kernel, in FAMILIES
    parameters: Tensor  # (modes of the grid, p)
    log_nugget: float
    degrees: list[int]  # how many polynomials each mode has


class Uncertainty(NamedTuple):
    """What a regression's error at each point is estimated from, in the units of `Source.rows`."""

    posterior: Posterior
    scales: Tensor  # (outputs or 1,): the standard deviation of the error, over the posterior's
    is_logarithmic: bool  # whether that error is relative to the value
    fitted: Tensor  # (P, outputs or 1): the model's values at the posterior's first places
    components: Tensor  # (N', q): at its first scattered places, the values from which the kernel was learnt


class Evidence(NamedTuple):
    """What a regression rests on."""

    places: Tensor  # (N, modes of the grid), of its samples
    errors: Tensor  # (outputs or 1,): the root mean square of each output's error, in the units of `Source.rows`
    left_out: int  # rows of the user's data, for which it had no room
    conflict: float  # the relative difference of those data from the function, or 0 if none has shown
    rejects_data: bool  # whether it has left them all out for that
    uncertainty: Uncertainty


@dataclass(frozen=True)
class Outcome:
    grid: Grid  # the train's, whose order may differ from the task's
    train: Train  # at no more than the target's ranks; the task's `start` itself if nothing was gained
    error: float
    error_before: float
    stop_reason: Stop
    history: Sequence[dict[str, Any]] = ()  # see `entry`
    pivots: IndexSets | None = None  # the method's own
    state: Any = None  # what lets auto go on from here
    spectra: Spectra = ()  # of the train before it was rounded
    regression: Evidence | None = None  # if the train is a regression's
    noise: float = 0.0  # of the values, relative, if a regression has estimated it
    is_complete: bool = False  # whether it was planned for its budget, as a regression is, and not cut short by it

    @property
    def is_fitted(self) -> bool:
        """Whether the scattered fit has run, which a larger `max_evals` takes further."""
        return any(item["result"] == Action.FIT.value for item in self.history)


class Action(Enum):
    """What follows a check. The values appear in `info["history"]`."""

    REFINE = "refine"  # lower the bond tolerance, and make pivots of the worst points
    OVERSAMPLE = "oversample"  # the same, but with more rows in place of more rank
    FIT = "scattered fit"  # at given ranks: a round of that, in place of further sweeps
    CONVERGED = "converged"  # stop, unless a search finds something
    STALLED = "stalled"  # the same, short of the tolerance
    STALLED_AGAIN = "stalled again"  # the finds of the last stall have brought nothing


def entry(source: Source, step: str, error: float, train: Train, result: str) -> dict[str, Any]:
    """One item of `info["history"]`. `step` is "check", "search", "regression", "reorder" or "end"."""
    rank = highest_rank(train)
    return {"step": step, "evaluations": source.budget.spent, "error": float(error), "rank": rank, "result": result}


class Data(NamedTuple):
    """Values at scattered places. Those of the user are in random order."""

    places: Tensor  # (N, modes of the grid), in the coordinates of `Grid.nodes`
    values: Tensor  # (N, outputs or 1)
    runs: Tensor  # (N,): each value is the mean of so many

    def take(self, rows: slice | Tensor) -> Data:
        return Data(*(part[rows] for part in self))


class Runs(NamedTuple):
    """All rows of the user's data, failed ones too, as they lie on the grid. An earlier fit's are at its nodes."""

    points: Tensor  # (M, modes of the domain): the nearest nodes
    values: Tensor  # (M, outputs or 1), NaN where the run has failed
    is_exact: Tensor  # (M,): whether the row is at that very node
    is_aligned: Tensor  # (M,): whether it is there, on the lines of a cross, and so is not in the task's `data`


class Monitor:
    """Whom a method tells how far it has come. This one takes no interest."""

    def follow(self, best: Callable[[], Outcome | None], preview: Callable[[], Outcome] | None = None) -> None:
        """From now on, `best` gives the best result so far. It may take no sample and no random draw.

        If it is slow, a `preview` takes its place where it is asked for again and again.
        """

    def show_error(self, error: float) -> None:
        """After a check."""


@dataclass(frozen=True)
class Task:
    source: Source
    sampler: Sampler
    target: Target
    hints: Tensor  # (K, d), perhaps empty
    pace: Pace = field(default_factory=Pace)
    monitor: Monitor = field(default_factory=Monitor)
    oversampling: list[int] | None = None
    most_checks: int | None = None
    least_spread: int = 0  # evenly spread points that "eps" must rest on
    data: Data | None = None  # the user's scattered rows
    runs: Runs | None = None  # given with `data`
    start: Train | None = None
    uncut: Train | None = None  # the input, where `start` lacks its ranks that hold only noise
    pivots: IndexSets | None = None  # the user's
    cross_pivots: IndexSets | None = None  # of the cross that made `start`; unlike `pivots`, they may be left out
    earlier: Outcome | None = None  # of the run whose samples the source holds
    may_have_moved: bool = False  # whether the function may have changed since that run
    guess: Callable[[Tensor], Tensor] | None = None  # the entries at (P, d) points that have failed
    allowance: Allowance | None = None  # at given ranks

    @property
    def state(self) -> Any:
        """Of the cross that made `start`, if auto can go on from it."""
        return None if self.earlier is None or self.start is None else self.earlier.state

    def on(self, grid: Grid) -> Task:
        """With the modes in another order, and so without a start. Only a target of any ranks allows that."""
        old = self.source.grid
        if grid.order == old.order:
            return self
        data = self.data and self.data._replace(places=grid.from_domain(old.to_domain(self.data.places)))
        target = replace(self.target, ranks=feasible_ranks([UNLIMITED] * len(self.target.ranks), grid.shape))
        hints, source = grid.from_domain(old.to_domain(self.hints)), self.source.on(grid)
        return replace(self, source=source, target=target, hints=hints, data=data, start=None, guess=None)

    def filled(self, values: Tensor, patch: Patch) -> Tensor:
        """The `values` on `patch`, with a guess at each point that has failed."""
        if not self.source.samples.has_failures or not (gaps := values.isnan()).any():
            return values
        assert self.guess is not None
        guessed = self.guess(Selection(patch, gaps.flatten().nonzero()[:, 0]).indices())
        return values.masked_scatter(gaps, guessed.to(values.dtype))

    def blocks(self, patches: Sequence[Patch]) -> list[Tensor]:
        """`Source.sample`, and `filled`."""
        return list(map(self.filled, self.source.sample(patches), patches))

    def fibres(self, anchors: Mapping[int, Tensor]) -> dict[int, Fibres]:
        """`Source.fibres`, and `filled`."""
        found, shape = self.source.fibres(anchors), self.source.grid.shape
        if not self.source.samples.has_failures:
            return found
        return {
            k: own._replace(values=self.filled(own.values, Patch.through(anchors[k], k, shape[k])))
            for k, own in found.items()
        }


Method = Callable[[Task], Outcome]


def unimproved(task: Task, reason: Stop) -> Outcome:
    """The input, or zero, with an unknown error."""
    grid = task.source.grid
    train = task.start or constant(grid.shape, 0, task.source.dtype, grid.device)
    return Outcome(grid, train, math.nan, math.nan, reason)


def judged(task: Task, outcome: Outcome, clean: bool) -> Outcome:
    """Its reason for stopping stands, unless the target is met and the search was `clean`."""
    error, ranks = outcome.error if clean else math.inf, ranks_of(outcome.train)
    return replace(outcome, stop_reason=task.target.verdict(error, ranks, outcome.grid.shape, outcome.stop_reason))
