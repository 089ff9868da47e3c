"""When to sweep again, when to take an error for noise, and when to stop: pure functions of a state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..check import HALVED
from ..target import LARGE_RANK, PROGRESS, SAFE_SHARE, SURPRISE, WORTHWHILE, Target
from ..task import Action
from .candidate import Candidate

MORE = 2  # further spare rows after each failure
NOISE_SPARE = 48  # the fewest spare rows of a fit to noise
IDLE_CHECKS = 4  # an error that a few points hold falls in jumps
WIDE_BLOCK = 2**21  # entries, beyond which no more columns are spent on a spectrum that looks like noise
MOST_FLAT = 512  # columns; a sweep with more takes minutes
CHECKS_DIFFER = 1.2  # the factor by which two checks of one noisy train can differ


@dataclass(frozen=True)
class Control:
    target: Target
    rounding_error: float
    noise_columns: float  # from which on a flat spectrum is taken for noise
    enough: float  # the error to aim for
    tightness: float = 0.4  # the share of that which the bonds may drop; interpolation adds the rest
    spare: int = 4  # rows of a bond, beyond those that its directions need
    noise: float = 0.0  # its relative size, once a spectrum without end is taken for it
    tail: float = 0.0  # the largest among the bonds that were full in the last sweep
    least_error: float = math.inf  # since the last find
    idle: int = 0  # checks since that last fell
    stalled_at: float = math.inf  # the error at the last stall
    searches_in_noise: int = 0  # that have found something

    @classmethod
    def of(cls, target: Target, rounding_error: float, size: int, ranks: Sequence[int]) -> Control:
        """`size` is that of the longest mode. `ranks` are those of the trains whose entries are the arguments.

        A quadratic function of those has up to (sum of the ranks)^2 / 2 directions, with flat stretches among them.
        """
        plain = min(0.75 * LARGE_RANK, math.sqrt(WIDE_BLOCK / size / 2))
        columns = min(max(plain, min(sum(ranks) ** 2 / 2, MOST_FLAT)), 3 * max(target.ranks))
        return cls(target, rounding_error, columns, target.tolerance([[]] * len(target.ranks)))

    @property
    def oversamples(self) -> bool:
        return self.noise > 0

    def after_sweep(self, tail: float, columns: int, scatter: float) -> Control:
        """`columns` are the most of any block, and `scatter` is the relative change of a value that is taken again.

        A tail that stands still is noise if rounding or scatter explains it, or if it does so at many columns.
        """
        stands_still = tail * PROGRESS[0] > self.tail > 0
        if stands_still and (columns >= self.noise_columns or tail <= max(SURPRISE * self.rounding_error, scatter)):
            return replace(self, tail=tail, noise=tail, spare=max(NOISE_SPARE, columns))
        return replace(self, tail=tail)

    def after_check(self, latest: Candidate, gain: float, has_outliers: bool) -> tuple[Action, Control]:
        """`gain` is the error of the best train before, over that of the `latest`. Outliers become anchors."""
        error, bound, enough, target = latest.error, latest.bound, latest.enough, self.target
        if self.oversamples:
            gains = gain >= WORTHWHILE and error < CHECKS_DIFFER * self.least_error
        else:
            gains = error * PROGRESS[0] < self.least_error
        state = replace(
            self, enough=enough, least_error=min(error, self.least_error), idle=0 if gains else self.idle + 1
        )
        is_slow, is_rounding = error * HALVED > self.least_error, error <= self.rounding_error
        # The tolerance leaves room to round, which is not worth its price where the error falls slowly.
        if bound <= enough or (is_slow and target.is_met_by(bound / SAFE_SHARE)):
            return Action.CONVERGED, state
        if is_rounding and not target.promises_eps and (is_slow or error <= self.rounding_error / SURPRISE):
            return Action.CONVERGED, state
        if target.promises_eps and state.idle >= (1 if self.oversamples else IDLE_CHECKS):
            again = error * WORTHWHILE > self.stalled_at
            action = Action.CONVERGED if is_rounding else Action.STALLED_AGAIN if again else Action.STALLED
            return action, replace(state, stalled_at=error)
        if target.promises_eps and (self.oversamples or is_rounding):
            return Action.OVERSAMPLE, replace(state, noise=self.noise or error, spare=max(NOISE_SPARE, 2 * self.spare))
        spare = state.spare + max(MORE, state.spare // 2 * (state.idle > 0))
        return Action.REFINE, replace(state, spare=spare, tightness=self.tightness / (1 if has_outliers else 2))

    def after_find(self) -> Control:
        """A new feature starts the count of progress anew."""
        searches = self.searches_in_noise + self.oversamples
        return replace(self, least_error=math.inf, idle=0, spare=self.spare + MORE, searches_in_noise=searches)

    def gives_up(self, action: Action) -> bool:
        """Whether a search's finds are not to be followed. In noise, there are always some."""
        return action is Action.STALLED_AGAIN or self.searches_in_noise >= IDLE_CHECKS
