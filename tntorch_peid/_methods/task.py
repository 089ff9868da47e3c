"""What every method is given, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from torch import Tensor

from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import Train, feasible_ranks, highest_rank, ranks_of
from .._source.source import Source
from .target import UNLIMITED, Spectra, Target


class Evidence(NamedTuple):
    """What a regression rests on."""

    places: Tensor  # (N, modes of the grid), of its samples
    errors: Tensor  # (outputs or 1,): the root mean square of each output's error, in the units of `Source.rows`
    left_out: int  # rows of the user's data, for which it had no room
    conflict: float  # the relative difference of those data from the function, or 0 if none has shown
    rejects_data: bool  # whether it has left them all out for that


@dataclass(frozen=True)
class Outcome:
    train: Train  # at no more than the target's ranks; the task's `start` itself if nothing was gained
    error: float
    error_before: float
    stop_reason: str
    history: Sequence[dict[str, Any]] = ()  # see `entry`
    pivots: IndexSets | None = None  # the method's own
    state: Any = None  # what lets auto go on from here
    spectra: Spectra = ()  # of the train before it was rounded
    regression: Evidence | None = None  # if the train is a regression's
    spread: Sequence[Tensor] = ()  # evenly spread points that were paid for


class Action(Enum):
    """What follows a check. The values appear in `info["history"]`."""

    REFINE = "refine"  # lower the bond tolerance, and make pivots of the worst points
    OVERSAMPLE = "oversample"  # the same, but with more rows in place of more rank
    CONVERGED = "converged"  # stop, unless a search finds something
    STALLED = "stalled"  # the same, short of the tolerance
    STALLED_AGAIN = "stalled again"  # the finds of the last stall have brought nothing


def entry(source: Source, step: str, error: float, train: Train, result: str) -> dict[str, Any]:
    """One item of `info["history"]`. `step` is "check", "search", "regression", "reorder" or "end"."""
    rank = highest_rank(train)
    return {"step": step, "evaluations": source.budget.spent, "error": float(error), "rank": rank, "result": result}


class Interrupted(Exception):
    """The callback ended the run."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Data(NamedTuple):
    """Values at scattered places. Those of the user are in random order."""

    places: Tensor  # (N, modes of the grid), in the coordinates of `Source.nodes`
    values: Tensor  # (N, outputs or 1)
    runs: Tensor  # (N,): each value is the mean of so many

    def take(self, rows: slice | Tensor) -> Data:
        return Data(*(part[rows] for part in self))


@dataclass
class Latest:
    """Where a method leaves the way to its best outcome so far, in case an exception ends the run."""

    result: Callable[[], Outcome] | None = None  # takes no sample


@dataclass(frozen=True)
class Task:
    source: Source
    sampler: Sampler
    target: Target
    hints: Tensor  # (K, d), perhaps empty
    start: Train | None = None
    pivots: IndexSets | None = None  # the user's
    oversampling: list[int] | None = None
    show: Callable[[Outcome], None] | None = None  # may raise Interrupted
    most_checks: int | None = None
    least_check: int = 0  # points
    state: Any = field(default=None, repr=False)  # an earlier `Outcome.state`, for the same function
    least_spread: int = 0  # evenly spread points that "eps" must rest on
    spread: Tensor | None = None  # such points, that are paid for already
    data: Data | None = None
    cross_pivots: IndexSets | None = None  # of the cross that made `start`; unlike `pivots`, they may be left out
    may_have_moved: bool = False  # whether `state` is from a call since which the function may have changed
    uncut: Train | None = None  # the input, where `start` lacks its ranks that hold only noise
    latest: Latest = field(default_factory=Latest, repr=False)

    def reordered(self, permutation: Sequence[int]) -> Task:
        """For after `source.reorder(permutation)`."""
        columns = [*permutation, *range(len(permutation), self.hints.shape[1])]
        data = None if self.data is None else self.data._replace(places=self.data.places[:, list(permutation)])
        spread = None if self.spread is None else self.spread[:, columns]
        target = replace(self.target, ranks=feasible_ranks([UNLIMITED] * len(self.target.ranks), self.source.shape))
        return replace(self, target=target, hints=self.hints[:, columns], data=data, spread=spread)


def judged(task: Task, outcome: Outcome, clean: bool) -> Outcome:
    """Its reason for stopping stands, unless the target is met and the search was `clean`."""
    error, ranks = outcome.error if clean else math.inf, ranks_of(outcome.train)
    return replace(outcome, stop_reason=task.target.verdict(error, ranks, task.source.shape, outcome.stop_reason))


def showing(task: Task, preview: Callable[[], Outcome | None]) -> Callable[[int], None] | None:
    """For `Source.before_request`: the callback gets the `preview`, if there is one, before the evaluations double."""
    show, budget, shown_at = task.show, task.source.budget, 0

    def before_request(price: int) -> None:
        nonlocal shown_at
        if show is not None and budget.spent + price > 2 * shown_at and (outcome := preview()) is not None:
            shown_at = budget.spent
            show(outcome)

    return None if show is None else before_request
