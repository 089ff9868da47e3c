"""What the user asked for: ranks or an accuracy. Either one answers "is this enough?"."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from .._algebra.canonical import Canonical
from .._algebra.linalg import needed
from .._algebra.rounding import ranks_within, truncated
from .._algebra.train import Train, add, entries, feasible_ranks, needles, ranks_of, root_mean_square, shape_of
from .stop import Stop

UNLIMITED = 2**31  # a rank that no train in memory has
NEAR = 0.15  # of the rounding's error; an unrounded train with this error adds 1.1% to it, and 2% are allowed
UNROUNDED_SHARE = 0.75  # of eps; it leaves the rounding as much as TT-SVD's tolerance uses
SAFE_SHARE = 0.9  # of eps; the rest is for the check's own uncertainty
BOLD_SHARES = 0.7, 0.85, 1.0, 1.15, 1.3  # of eps, that cuts may drop if a check agrees; a step is about one rank
SURPRISE = 15  # the largest of many ordinary errors is up to about ten times their root mean square
ROWS_PER_RANK = 3  # of a fit to noise, which then amplifies that by a fifth; rounding removes most of it
# The factor by which twice the samples must lower the error, for the work towards an eps to go on. Noise gains less,
# and a jump across the axes, the slowest true convergence, gains 1.2.
WORTHWHILE = 1.1
# The factor by which the error must fall, within what factor of the samples, for more rank to be the cure. A smaller
# fall can be the check's own scatter.
PROGRESS = 1.15, 8
SPARE_ROWS = 2  # the fewest beyond the rank, with which a sweep can tell that a spectrum has ended
LEAST_SAMPLES = 2000  # a function that looks simple, or noisy, after fewer may only have been missed
# A flat spectrum looks like noise until its rank is reached, so an error above a quarter is given up to this rank.
LARGE_ERROR, LARGE_RANK = 0.25, 100

Spectra = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Target(ABC):
    """`ranks` bound the result. `eps` is the error that is good enough, or 0."""

    ranks: list[int]
    eps: float

    @property
    @abstractmethod
    def promises_eps(self) -> bool:
        """Whether it is `eps` that was asked for. If not, the result has exactly `ranks`."""

    @property
    @abstractmethod
    def tightness(self) -> float:
        """The share of the tolerance that the bonds may drop at first. Interpolation adds the rest."""

    @property
    @abstractmethod
    def tightenings(self) -> float:
        """The number of steps by which auto lowers the bond tolerance after one failed check."""

    @abstractmethod
    def likely_ranks(self, unrounded: Train | None) -> list[int] | None:
        """Those of the result, should the work end one sweep after `unrounded`."""

    @property
    def least_ranks(self) -> list[int]:
        return [1] * len(self.ranks) if self.promises_eps else self.ranks

    def tolerance(self, spectra: Spectra) -> float:
        """The error that is enough for an unrounded train, whose bonds have these relative singular values."""
        lost = math.hypot(*(value for values, rank in zip(spectra, self.ranks, strict=True) for value in values[rank:]))
        return max(NEAR * lost, min(UNROUNDED_SHARE * self.eps, SAFE_SHARE * self.eps - lost))

    @abstractmethod
    def cut(self, unrounded: Canonical, unrounded_error: float) -> tuple[Train, float]:
        """The train to offer for an `unrounded` one, and its relative distance from that."""

    def bolder_cuts(
        self, unrounded: Canonical, unrounded_error: float, held: Sequence[int]
    ) -> Iterator[tuple[Train, float]]:
        """Cuts ever further below the `held` ranks, which only a check can justify."""
        yield from ()

    @abstractmethod
    def verdict(self, error: float, ranks: Sequence[int], shape: Sequence[int], otherwise: Stop) -> Stop:
        """The `stop_reason` of a method that has run its course, where `otherwise` would explain a shortfall."""

    def may_be_flat(self, error: float, rank: int) -> bool:
        """Whether an `error` that does not fall can still come from a tensor whose ranks are above `rank`."""
        return error > LARGE_ERROR and rank < max([min(LARGE_RANK, 2 * max(self.ranks)), *self.least_ranks])

    def is_met_by(self, error: float) -> bool:
        return self.promises_eps and error <= self.eps

    def pinned(self, train: Train, points: Tensor, values: Tensor) -> Train:
        """`train`, made right at the distinct `points` where the ranks allow it."""
        return train

    def is_free(self, shape: Sequence[int]) -> bool:
        """Whether it asks for an error, at whatever ranks."""
        return self.promises_eps and self.ranks == feasible_ranks([UNLIMITED] * len(self.ranks), shape)

    def capped(self, ranks: Sequence[int], shape: Sequence[int]) -> bool:
        """Whether one of `ranks` is held down by this target, and not by the mode sizes."""
        room = feasible_ranks([UNLIMITED] * len(ranks), shape)
        return any(cap <= rank < most for rank, cap, most in zip(ranks, self.ranks, room, strict=True))


def _cut(unrounded: Canonical, ranks: Sequence[int]) -> tuple[Train, float]:
    drops = any(map(int.__gt__, ranks_of(unrounded.left), ranks))
    return truncated(unrounded.right, ranks) if drops else (unrounded.left, 0.0)


class Ranks(Target):
    promises_eps = False
    tightness = 0.35  # with more, half of the smooth functions fail their first check
    tightenings = 2  # the ranks force most rows anyway, so a step too far costs less than another check

    def likely_ranks(self, unrounded: Train | None) -> list[int]:
        return self.ranks

    def cut(self, unrounded: Canonical, unrounded_error: float) -> tuple[Train, float]:
        return _cut(unrounded, self.ranks)

    def verdict(self, error: float, ranks: Sequence[int], shape: Sequence[int], otherwise: Stop) -> Stop:
        return {Stop.PRECISION: Stop.CONVERGED, Stop.OVERSAMPLING: Stop.DONE}.get(otherwise, otherwise)


class Accuracy(Target):
    promises_eps = True
    tightness = 0.7  # many functions then pass their first check, and the others come close
    tightenings = 1  # the tolerance decides every row, and no row is ever given up

    def likely_ranks(self, unrounded: Train | None) -> list[int] | None:
        return (
            None
            if unrounded is None
            else [min(rank + 1, cap) for rank, cap in zip(ranks_of(unrounded), self.ranks, strict=True)]
        )

    def cut(self, unrounded: Canonical, unrounded_error: float) -> tuple[Train, float]:
        # Short of eps, what lies far below the error is dropped all the same: it is mostly noise.
        room = math.sqrt(max(0.0, (SAFE_SHARE * self.eps) ** 2 - unrounded_error**2))
        if not room:
            return _cut(unrounded, ranks_within(unrounded.spectra, self.ranks, NEAR * min(unrounded_error, 1.0) / 2))
        return _cut(unrounded, self._ranks(unrounded, room, self.eps))

    def bolder_cuts(
        self, unrounded: Canonical, unrounded_error: float, held: Sequence[int]
    ) -> Iterator[tuple[Train, float]]:
        for share in BOLD_SHARES if 0 < unrounded_error <= self.eps else ():
            # The unrounded train's weak directions hold its own error besides the function's.
            ranks = self._ranks(unrounded, share * self.eps, self.eps + 2 * unrounded_error**2 / self.eps)
            if sum(ranks) < sum(held):
                held = ranks
                yield truncated(unrounded.right, ranks)

    def _ranks(self, unrounded: Canonical, room: float, eps: float) -> list[int]:
        """The lowest that drop no more than `room`, but none below those of TT-SVD for `eps`."""
        tolerance, lowest = eps / math.sqrt(max(1, len(self.ranks))), ranks_within(unrounded.spectra, self.ranks, room)
        bonds = zip(unrounded.spectra, lowest, self.ranks, strict=True)
        return [min(cap, max(rank, needed(values, tolerance))) for values, rank, cap in bonds]

    def verdict(self, error: float, ranks: Sequence[int], shape: Sequence[int], otherwise: Stop) -> Stop:
        return Stop.EPS if error <= self.eps else Stop.RMAX if self.capped(ranks, shape) else otherwise

    def pinned(self, train: Train, points: Tensor, values: Tensor) -> Train:
        # A single large entry can add less than eps to the norm, and then rounding drops it.
        misses = values - entries(train, points)
        far = misses.abs() > SURPRISE * self.eps * values.abs().clamp_min(root_mean_square(train))
        if not far.any() or any(rank + far.sum() > cap for rank, cap in zip(ranks_of(train), self.ranks, strict=True)):
            return train
        return add([core.projected(None) for core in train], needles(shape_of(train), points[far], misses[far]))
