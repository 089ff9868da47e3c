"""How many rows each bond needs, read from the train's singular values."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._algebra.linalg import needed
from ..._algebra.train import feasible_ranks
from ..._source.budget import Reserve
from ..pace import AMPLE
from ..target import ROWS_PER_RANK, SURPRISE, UNLIMITED, Spectra
from ..task import Task

DESCENT = 1e-3  # one sweep aims at most this far below the error, so a run cut short has spent evenly
TIGHTER = 0.7  # the bond tolerance's fall after a failed check: more overshoots, less needs more checks
SETTLED = 1.03  # a sweep that grows the blocks by less has little left to change
NOISY_FIT = 1.8  # times the measured noise; a train with this error is 1.5 times the noise from the clean function
WIDENING = 1.25  # of the rows in each sweep over noise: a few sweeps for twice the samples
DEPTH = 0.01  # of the bond tolerance; samples, or an input's spectrum, can understate a direction by about this much
SLOWEST_DECAY = 0.97  # that is extrapolated; it keeps the tail finite


def continued(values: Sequence[float], floor: float) -> list[float]:
    """A spectrum that was cut off, with as many values again at the decay of its second half."""
    count, half = len(values), len(values) // 2
    if count < 2 or values[-1] <= floor:
        return [*values, *([values[-1] / 2] if count < 2 else [])]
    decay = min(SLOWEST_DECAY, (values[-1] / values[-1 - half]) ** (1 / half))
    return [*values, *(values[-1] * decay**j for j in range(1, count + 1))]


class Control:
    """The step-size controller. It sets the error that a sweep allows at one bond, and counts each bond's rows.

    That bond tolerance is tightness * tolerance / sqrt(d - 1) in the end. On the way there, one sweep aims at most
    DESCENT below the singular values that the last one has seen.
    """

    def __init__(self, task: Task, spectra: Spectra) -> None:
        source, target = task.source, task.target
        self._source, self._target, self._pace = source, target, task.pace
        self._spare = [max(1, p) for p in task.oversampling or [1] * len(spectra)]
        self._room = feasible_ranks([UNLIMITED] * len(spectra), source.grid.shape)
        self._tightness, self._next_stage = target.tightness, DESCENT
        self._widths: list[float] | None = None  # the rows of each bond, while it oversamples
        self._noise = math.inf
        self.idle = 0  # sweeps in a row that added nothing
        self.settled = False  # whether another sweep would change little
        self._observe(spectra, [True] * len(spectra))
        self._descend_to(self._descent * self.tail)

    def after_sweep(self, spectra: Spectra, cut_off: Sequence[bool], factor: float) -> None:
        """Take in a train's spectra, for each whether the tensor may have more directions, and the blocks' growth."""
        last, arrived = self.bond_tolerance, self.bond_tolerance <= self._final
        self.idle = self.idle + 1 if factor <= 1 else 0
        self._observe(spectra, cut_off)
        if factor <= SETTLED and self._pace.sees_the_budget(self._source):
            self._descend_to(self._descent * min(self.tail, last))
        else:
            # A sweep drops what is far below its tolerance, so a spectrum that ends says nothing of that depth.
            self._descend_to(0.0 if self.idle else max(self._descent * self.tail, min(DESCENT, self._descent) * last))
        ends = [values[-1] for values, cut in zip(spectra, cut_off, strict=True) if cut]
        resolved = math.hypot(*ends) <= self._tightness * max(self.tolerance, self._stage)
        steady = arrived and self.bond_tolerance > last / 2 and (factor <= SETTLED or resolved)
        self.settled = steady or self._widths is not None
        if self._widths is not None:  # with its spare rows, a count must fit the room that a run has without a budget
            self._widths = [min(WIDENING * width, UNLIMITED / 2) for width in self._widths]

    def after_failed_check(self, error: float) -> bool:
        """Lower the bond tolerance. Gives whether the error is more than the ranks still to come explain."""
        if not self.settled:
            return error > max(self.tolerance, self.unresolved)
        if self.tolerance < self._stage and error <= SURPRISE * self._stage:
            self._tightness, self._next_stage = self._target.tightness, DESCENT * error
            self._descend_to(self._descent * self.tail)
            return False
        self._tightness *= TIGHTER**self._target.tightenings
        self._descend_to(0.0)
        return error > self.tolerance

    def oversample(self, widths: Sequence[int] | None, noise: float) -> None:
        """Grow the rows from these `widths` on, in place of the ranks, against this `noise`. None ends that."""
        self._widths = None if widths is None else self._widths or [WIDENING * width for width in widths]
        self._noise = noise

    def skip_descent(self) -> None:
        """An input's spectra are known, so its first sweep goes all the way."""
        self._descend_to(0.0)

    def start_with(self, counts: Sequence[int]) -> None:
        """The next sweep picks at least so many rows."""
        self._least = list(counts)

    @property
    def unresolved(self) -> float:
        """The largest error that spectra which go on beyond the train's ranks can cause. Those of noise never end."""
        return SURPRISE * math.sqrt(len(self._spectra)) * self.tail

    def first_counts(self, ranks: Sequence[int]) -> list[int]:
        """The columns for a first sweep from an input of these ranks."""
        bonds, depth = zip(self._expected, ranks, self._spare, strict=True), DEPTH * self.bond_tolerance
        return [max(rank, min(needed(values, depth), 2 * rank)) + spare for values, rank, spare in bonds]

    def forecast(self) -> list[int]:
        """`count` for every bond, before any new sample."""
        if self._widths is not None:
            return list(map(math.ceil, self._widths))
        bonds = zip(self._expected, self._spectra, self._spare, self._least, strict=True)
        return [
            max(least, min(needed(values, self.bond_tolerance), len(seen) + max(1, len(seen) // 2)) + spare + 1)
            for values, seen, spare, least in bonds
        ]

    def count(self, bond: int, sampled: Sequence[float], cut_off: bool) -> int:
        """The rows for a bond whose weighted samples have the singular values `sampled`.

        Those are biased towards the pivots, so they only continue the last train's.
        """
        if self._widths is not None:
            return math.ceil(self._widths[bond])
        known = self._spectra[bond][: len(sampled)]
        scale = known[-1] / sampled[len(known) - 1] if sampled[len(known) - 1] else 0.0
        values = [*known, *(scale * value for value in sampled[len(known) :])]
        seen, need = len(values), needed(values, self.bond_tolerance)
        if cut_off and need >= seen:
            missing = needed(continued(values, self._source.precision.floor), self.bond_tolerance) - seen
            need = seen + min(missing, max(1, seen // 2))
        return max(need + self._spare[bond], self._least[bond])

    def most_rank(self, bond: int, sampled: Sequence[float]) -> int:
        """Of a spectrum that does not end: what stands above the noise, or what the rows can fit without harm."""
        if self._widths is None or len(sampled) >= self._room[bond]:
            return UNLIMITED
        signal = needed(sampled, self._noise)
        return max(signal, int(self._widths[bond]) // ROWS_PER_RANK)

    def _descend_to(self, bond_tolerance: float) -> None:
        self.bond_tolerance = max(self._final, bond_tolerance)

    def _observe(self, spectra: Spectra, cut_off: Sequence[bool]) -> None:
        source = self._source
        self._spectra, self._least = spectra, [0] * len(spectra)
        bonds = zip(spectra, cut_off, self._room, strict=True)
        self._expected = [
            continued(values, source.precision.floor)[:room] if cut else values for values, cut, room in bonds
        ]
        # The steps aim at the tolerance of the extrapolated spectra, but a check is judged by that of the true ones.
        self.tolerance, self._forecast = (
            max(self._target.tolerance(s), source.precision.rounding_error(1), NOISY_FIT * source.precision.noise)
            for s in (spectra, self._expected)
        )
        self.tail = max((v[-1] for v, cut in zip(spectra, cut_off, strict=True) if cut), default=0.0)

    @property
    def _descent(self) -> float:
        """The nearer the end of the budget, the shorter the steps: down to a half."""
        if self._pace.is_batched and not self._pace.sees_the_budget(self._source):
            return 0.0  # the forecast alone bounds a step, since every step costs requests
        plenty = self._available / (AMPLE * self._source.samples.count + 1)
        return max(DESCENT, DESCENT ** min(1.0, plenty) / 2)

    @property
    def _stage(self) -> float:
        """A tolerance on the way, once a budget's end is in sight. Only a check shows a feature that all rows miss."""
        return self._next_stage if self._available < AMPLE**2 * self._source.samples.count else 0.0

    @property
    def _available(self) -> float:
        return max(0, self._source.budget.available(Reserve()))

    @property
    def _final(self) -> float:
        tolerance = max(self._forecast, self._stage)
        return max(
            self._source.precision.floor,
            self._source.precision.noise,
            self._tightness * tolerance / math.sqrt(len(self._spectra)),
        )
