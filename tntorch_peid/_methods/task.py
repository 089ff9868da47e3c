"""What every method is given, what it gives back, and when one that iterates gives up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import Train
from .._source.source import Source
from .target import Target


@dataclass(frozen=True)
class Task:
    source: Source
    sampler: Sampler
    start: Train
    pivots: IndexSets | None  # None: derive them from `start`
    target: Target
    oversampling: list[int] | None


@dataclass(frozen=True)
class Outcome:
    train: Train  # at no more than the target's ranks; the task's `start` itself if nothing was gained
    error: float
    error_before: float
    stop_reason: str


class Patience:
    """Tells when two rounds in a row have left more than `share` of the error."""

    # A flat spectrum looks like noise until its rank is reached, so a large error earns more rounds.
    LARGE_ERROR, LARGE_RANK = 0.25, 100

    def __init__(self, share: float = 0.8) -> None:
        self._share = share
        self._errors: list[float] = []
        self._ranks: list[int] = []

    def exhausted(self, error: float, ranks: Sequence[int]) -> bool:
        self._errors.append(min([error, *self._errors[-1:]]))
        self._ranks.append(max(ranks, default=1))
        if len(self._errors) < 3 or self._errors[-1] < self._share * self._errors[-3]:
            return False
        return not (error > self.LARGE_ERROR and self._ranks[-3] < self._ranks[-1] < self.LARGE_RANK)
