"""When to sweep again, when to take an error for noise, and when to stop: pure functions of a state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

from ..target import LARGE_RANK, SAFE_SHARE, SURPRISE, Target
from .candidate import Candidate

MORE = 2  # further spare rows after each failure
NOISE_SPARE = 24  # the fewest spare rows of a fit to noise
IDLE_CHECKS = 4  # an error that a few points hold falls in jumps
WIDE_BLOCK = 2**21  # entries, beyond which no more columns are spent on a spectrum that looks like noise
HALVED = 2.0  # a fall of the error by this factor is progress beyond a check's scatter


class Verdict(Enum):
    """What follows a check. The values appear in `info["history"]`."""

    REFINE = "refine"
    OVERSAMPLE = "oversample"
    CONVERGED = "converged"  # stop, unless a search finds something
    STALLED = "stalled"  # the same, short of the tolerance
    STALLED_AGAIN = "stalled again"  # the finds of the last stall have brought nothing


@dataclass(frozen=True)
class Control:
    target: Target
    rounding_error: float
    enough: float  # the error to aim for
    tightness: float = 0.4  # the share of that which the bonds may drop; interpolation adds the rest
    spare: int = 4  # rows of a bond, beyond those that its directions need
    oversamples: bool = False  # whether a spectrum without end is taken for noise
    tail: float = 0.0  # the largest among the bonds that were full in the last sweep
    least_error: float = math.inf  # since the last find
    idle: int = 0  # checks since that last fell
    stalled_at: float = math.inf  # the error at the last stall
    searches_in_noise: int = 0  # that have found something

    def after_sweep(self, tail: float, columns: int, size: int) -> Control:
        """`columns` and `size` are the most of any block.

        A product of trains has flat stretches in its spectrum, as noise has. So only a tail that stands still at many
        columns is noise, or one that rounding explains.
        """
        enough_columns = min(0.75 * LARGE_RANK, 3 * max(self.target.ranks), math.sqrt(WIDE_BLOCK / size / 2))
        stands_still = tail * self.target.patience[0] > self.tail > 0
        is_noise = stands_still and (columns >= enough_columns or tail <= SURPRISE * self.rounding_error)
        return replace(self._oversampling() if is_noise else self, tail=tail)

    def after_check(self, latest: Candidate, gain: float, has_outliers: bool) -> tuple[Verdict, Control]:
        """`gain` is the error of the best train before, over that of the `latest`. Outliers become anchors."""
        error, bound, enough, target = latest.error, latest.bound, latest.enough, self.target
        if self.oversamples:
            gains = gain >= target.worthwhile and error < self.least_error
        else:
            gains = error * target.patience[0] < self.least_error
        state = replace(
            self, enough=enough, least_error=min(error, self.least_error), idle=0 if gains else self.idle + 1
        )
        is_slow, is_rounding = error * HALVED > self.least_error, error <= self.rounding_error
        # The tolerance leaves room to round, which is not worth its price where the error falls slowly.
        if bound <= enough or (is_slow and target.is_met_by(bound / SAFE_SHARE)):
            return Verdict.CONVERGED, state
        if is_rounding and not target.promises_eps and (is_slow or error <= self.rounding_error / SURPRISE):
            return Verdict.CONVERGED, state
        if state.idle >= (1 if self.oversamples else IDLE_CHECKS):
            again = error * target.worthwhile > self.stalled_at
            verdict = Verdict.CONVERGED if is_rounding else Verdict.STALLED_AGAIN if again else Verdict.STALLED
            return verdict, replace(state, stalled_at=error)
        if self.oversamples or is_rounding:
            return Verdict.OVERSAMPLE, state._oversampling()
        spare = state.spare + max(MORE, state.spare // 2 * (state.idle > 0))
        return Verdict.REFINE, replace(state, spare=spare, tightness=self.tightness / (1 if has_outliers else 2))

    def after_find(self) -> Control:
        """A new feature starts the count of progress anew."""
        searches = self.searches_in_noise + self.oversamples
        return replace(self, least_error=math.inf, idle=0, spare=self.spare + MORE, searches_in_noise=searches)

    def gives_up(self, verdict: Verdict) -> bool:
        """Whether a search's finds are not to be followed. Noise has finds without end."""
        return verdict is Verdict.STALLED_AGAIN or self.searches_in_noise >= IDLE_CHECKS

    def _oversampling(self) -> Control:
        return replace(self, oversamples=True, spare=max(NOISE_SPARE, 3 * self.spare // 2))
