"""The evaluations that a run at given ranks may take, and when its sweeps give way to the scattered fit."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._source.budget import Reserve, parameters
from .._source.samples import MOST_SAMPLES
from .._source.source import Source
from .pace import Pace
from .target import NEAR

LEAST_TOTAL = 40_000  # evaluations; a quarter of them lets the sweeps converge on most small smooth tensors
LEAST_BATCHES = 16  # of `min_batch` points, since each sweep then fills a request
FOR_FEATURES = 3  # times the promise, that features can add to it
SMALLEST_ROUND = 0.75  # of the first, that is worth making with what a budget has left
ROUNDS_FOR_BOTH = 2.5  # first rounds of the fit, from which on a budget pays for one and for a useful sweep
EXCESS_ON_BUDGET = 0.005  # over the best error, at which a fit with `max_evals` may end
FIRST_ROUND, LEAST_FIT, MOST_FIT = 1.5, 8, 32  # points of the fit, for each parameter


class Terms(NamedTuple):
    """Those of a method. The first three are evaluations for each parameter of the result."""

    first: int  # that the sweeps take before they are judged
    sweeps: int  # within which they must be likely to converge
    total: int  # the promise to the user
    least_round: int  # evaluations in all; on a small jump, two smaller rounds can agree and both be poor
    excess: float  # over the best error, at which the fit may end
    rounds: int  # of the fit, that `excess` holds for


AUTO_TERMS, FAST_TERMS = Terms(2, 20, 32, 0, 0.025, 3), Terms(16, 80, 300, 12_000, 0.15, 2)


class OverAllowance(Exception):
    """A request would break the promise, or leave too little of it for the fit."""


class Allowance:
    """The count of one call's points against the promise.

    It counts those that were asked for, and not those that were paid for, so that a cache changes no decision.
    """

    def __init__(self, source: Source, ranks: list[int], pace: Pace, terms: Terms, given: int) -> None:
        """The `given` evaluations are those that the user has asked for, as at hints. They come on top."""
        self._source, self._ranks, self._given, self._is_armed = source, ranks, given, False
        # The outputs' core takes no evaluations of its own.
        self._size = size = parameters(source.grid.sizes, ranks)
        least = max(LEAST_TOTAL, LEAST_BATCHES * int(pace.filled(1)))
        self._first, self._total = max(terms.first * size, least // 4), max(terms.total * size, least)
        self._sweeps, self._most_fit = self._total * terms.sweeps / terms.total, max(MOST_FIT * size, least)
        self.first_round = max(int(FIRST_ROUND * size), MOST_SAMPLES)  # a regression makes more of fewer points
        self.terms, self._start, self._forgiven = terms, source.samples.count, 0
        self.has_budget = pace.max_evals is not None

    def excess(self, rounds: int = 0) -> float:
        """Return the excess over the best error at which the fit may end, after so many `rounds`.

        Without `max_evals`, a late round must promise twice as much as the one before, since it costs twice as much.
        """
        return EXCESS_ON_BUDGET if self.has_budget else self.terms.excess * 2.0 ** max(0, rounds - self.terms.rounds)

    def renew(self) -> None:
        """Start to count anew, since a search has found a feature. A function with rare glitches has no last one."""
        self._forgiven = min(self._forgiven + self._spent, FOR_FEATURES * self._total)

    @property
    def may_renew(self) -> bool:
        return self._forgiven < FOR_FEATURES * self._total and self.affords_fit

    @property
    def _spent(self) -> int:
        self._start = min(self._start, self._source.samples.count)  # a function that has changed loses its samples
        return self._source.samples.count - self._start - self._given - self._forgiven

    @property
    def for_fit(self) -> int:
        """The evaluations that a fit may take from now on, unless there is a `max_evals`."""
        return min(max(self._total - self._spent, LEAST_FIT * self._size), self._most_fit)

    @property
    def affordable(self) -> float:
        """What is left of `max_evals`, besides the gradient."""
        return self._source.budget.available(Reserve(0, self._ranks))

    @property
    def affords_fit(self) -> bool:
        return self.affordable >= SMALLEST_ROUND * self.first_round

    @property
    def rules_out_whole_grid(self) -> bool:
        """Whether TT-SVD would need a guess at failed points, and a fit, which needs none, is affordable."""
        return self._source.samples.has_failures and self.affords_fit

    @property
    def kept_at_first(self) -> int:
        """What the first sweep leaves of `max_evals`, since nothing shows before it whether the function is smooth."""
        return self.first_round * (self.affordable >= ROUNDS_FOR_BOTH * self.first_round)

    @property
    def is_due(self) -> bool:
        """Whether the sweeps have had their first share, or a third of `max_evals`. Each one is judged from then on."""
        return self._spent >= min(self._first, self.affordable / 2) and self.affords_fit

    def favours_fit(self, error: float, tolerance: float) -> bool:
        """Return whether the fit is likely to end closer than sweeps that have this `error`, and need `tolerance`.

        The sweeps' error is taken to fall as one over their samples, which no kink or noise allows. The fit's is the
        best train's, over the root of its points for each parameter. While the ranks cut off nothing, the sweeps may
        still end exactly. Call it after every check: the first call puts `require_for_sweeps` in force.
        """
        self._is_armed = True
        if not self.is_due:
            return False
        sweeps, points = min(self._sweeps, self._spent + self.affordable), min(self.for_fit, self.affordable)
        rival = tolerance * max(1.0, math.sqrt(self._size / points) / NEAR)
        is_behind = tolerance > self._source.precision.floor and error * self._spent / sweeps > rival
        return self._source.journal.decide("fit", is_behind)

    def require(self, count: int, kept: int = 0) -> None:
        """Raise OverAllowance unless there is room for `count` more points, besides those that are `kept`."""
        if self._spent + count + kept > self._total:
            raise OverAllowance

    def require_for_sweeps(self, count: int) -> None:
        """Call `require` with room for a fit. Up to their first check, the sweeps are as large as the user asks."""
        if self._is_armed and self.affords_fit:
            self.require(count, max(LEAST_FIT * self._size, 2 * self.first_round))
