"""How many rows each bond needs, read from the train's singular values."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._algebra.linalg import needed
from ..._algebra.train import feasible_ranks
from ..._source.source import Source
from ..checks.hunt import LEAST_EFFORT
from ..target import SURPRISE, UNLIMITED, Spectra, Target

STRIDE = 0.6  # the share of the predicted missing rank that one sweep adds: a row too many is paid for good
DESCENT = 1e-3  # one sweep aims at most this far below the error, so a run cut short has spent evenly
LAST_DESCENT = 0.5  # and this far at the end of a budget
AMPLE = 4  # times the samples so far; a budget with so much left affords a full descent
IN_SIGHT = AMPLE**2  # with more left, a feature that was missed can still be mended after the work has settled
TIGHTER = 0.5, 0.85  # the range of the level's fall after a failed check: more overshoots, less needs more checks
FAR_MISS, NUDGE = 3, 0.9  # aims; such an error is a missed feature, which pivots bring in more cheaply than the level
LEAST_FORECAST = 3  # values beyond a spectrum's end, so that a short one can grow by more than a row
SETTLED = 1.03  # a sweep that grows the blocks by less has little left to change
NO_NOISE = 10  # oversampling cannot lower the error of noise by this factor
WIDENING = 1.25  # of the rows in each sweep over noise: a few sweeps for twice the samples
ROWS_PER_RANK = 3  # a fit then amplifies noise by a fifth, of which rounding removes most
FORESIGHT = 0.01  # of the level; a slow decay of an input's spectrum gets slower, and a fast one costs few rows
FLAT = 0.97  # the slowest decay that is extrapolated; it keeps the tail finite


def continued(values: Sequence[float], floor: float) -> list[float]:
    """A spectrum that was cut off, with as many values again at the decay of its second half."""
    count, half = len(values), len(values) // 2
    if count < 2 or values[-1] <= floor:
        return [*values, *([values[-1] / 2] if count < 2 else [])]
    decay = min(FLAT, (values[-1] / values[-1 - half]) ** (1 / half))
    return [*values, *(values[-1] * decay**j for j in range(1, max(LEAST_FORECAST, count) + 1))]


class Growth:
    """The step-size controller: it sets each sweep's `level`, the error allowed at one bond, and counts rows."""

    level: float

    def __init__(self, source: Source, target: Target, oversampling: Sequence[int] | None, spectra: Spectra) -> None:
        self._source, self._target = source, target
        self._spare = [max(1, p) for p in oversampling or [1] * len(spectra)]
        self._room = feasible_ranks([UNLIMITED] * len(spectra), source.shape)
        self._tightness, self._next_stage = target.tightness, DESCENT
        self._watched: list[tuple[int, float]] = []  # the samples, and what was unseen then
        self._slow_at = 0
        self._suspect = False  # whether the last check looked like noise, and had not halved the error
        self.idle = 0  # sweeps in a row that added nothing
        self.settled = False
        self._progress = 0, math.inf  # the samples and the error, when that last fell
        self._least_error = math.inf
        self._widths: list[float] | None = None  # the rows of each bond, while the data look like noise
        self._observe(spectra, [True] * len(spectra))

    def after_sweep(self, spectra: Spectra, cut_off: Sequence[bool], factor: float) -> None:
        """Take in a train's spectra, for each whether the tensor may have more directions, and the blocks' growth."""
        level, arrived = self.level, self.level <= self._final
        self.idle = self.idle + 1 if factor <= 1 else 0
        self._observe(spectra, cut_off)
        if self._source.budget.binds and factor <= SETTLED:
            self.level = max(self._final, min(self.level, level * self._descent))
        else:
            # A sweep drops what is far below its level, so a spectrum that ends says nothing of that depth.
            self.level = self._final if self.idle else max(self.level, DESCENT * level)
        ends = [values[-1] for values, cut in zip(spectra, cut_off, strict=True) if cut]
        resolved = math.hypot(*ends) <= self._tightness * max(self.aim, self._stage)
        self.settled = self.noisy or (arrived and self.level > level / 2 and (factor <= SETTLED or resolved))

    def after_check(self, error: float, like_noise: bool, widths: Sequence[int]) -> None:
        """If more samples have hardly lowered the error, it is not rank that is short, but oversampling.

        `widths` are the rows or columns that each bond holds.
        """
        (then, earlier), self._least_error = self._progress, min(self._least_error, error)
        self._suspect = like_noise and error > earlier / 2
        progress, span = self._target.patience
        # The last steps to the aim are short by design, and say little of noise.
        span = (2 if like_noise else span) * (2 if error < 2 * self.aim else 1)
        spans = max(1.0, math.log(self._source.used / max(then, LEAST_EFFORT), span))  # since checks can be far apart
        if error < earlier / (NO_NOISE if self.noisy else progress**spans):
            self._progress, self._widths = (self._source.used, error), None
        elif not self.noisy and self._source.used >= span * max(then, LEAST_EFFORT):
            self._widths = list(map(float, widths))

    def after_find(self) -> None:
        self._progress, self._least_error, self._widths = (0, math.inf), math.inf, None

    @property
    def noisy(self) -> bool:
        return self._widths is not None

    @property
    def explained(self) -> float:
        """The largest error that is no sign of a missed feature. Until the work settles, rank is still to come."""
        return self.aim if self.settled else max(self.aim, self.unresolved)

    @property
    def unresolved(self) -> float:
        """The largest error that spectra which go on beyond the train's ranks can cause. Those of noise never end."""
        return SURPRISE * math.sqrt(len(self._spectra)) * self._unseen

    def most_rank(self, bond: int, sampled: Sequence[float]) -> int:
        """Of a spectrum that does not end: what stands above the noise, or what the rows can fit without harm."""
        if self._widths is None or len(sampled) >= self._room[bond]:
            return UNLIMITED
        signal = needed(sampled, self._least_error)
        return max(self._target.least_ranks[bond], signal, int(self._widths[bond]) // ROWS_PER_RANK)

    def is_slow(self) -> bool:
        """Whether twice the samples have not halved what is unseen, as with noise. It says so twice in a doubling."""
        used = self._source.used
        earlier = [unseen for samples, unseen in self._watched if 2 * samples <= used]
        self._watched.append((used, self._unseen))
        # The last singular value of noise can fall fast too, so a suspicion is followed up whatever it does.
        slow = self._suspect or (bool(earlier) and self._unseen > earlier[-1] / 2)
        slow = slow and used >= math.sqrt(2) * self._slow_at
        self._slow_at = used if slow else self._slow_at
        return slow

    def _observe(self, spectra: Spectra, cut_off: Sequence[bool]) -> None:
        source = self._source
        self._spectra, self._least = spectra, [0] * len(spectra)
        bonds = zip(spectra, cut_off, self._room, strict=True)
        self._expected = [continued(values, source.floor)[:room] if cut else values for values, cut, room in bonds]
        # The steps may go by a forecast, but no verdict does.
        self.aim, self._forecast = (
            max(self._target.aim(s), source.rounding_error(1)) for s in (spectra, self._expected)
        )
        self._unseen = max((v[-1] for v, cut in zip(spectra, cut_off, strict=True) if cut), default=0.0)
        self.level = max(self._final, self._descent * self._unseen)

    @property
    def _descent(self) -> float:
        """The nearer the end of the budget, the shorter the steps."""
        plenty = self._source.budget.available() / (AMPLE * self._source.used + 1)
        return max(DESCENT, LAST_DESCENT * DESCENT ** min(1.0, plenty))

    @property
    def _stage(self) -> float:
        """An aim on the way, once a budget's end is in sight. Only a check shows a feature that every row misses."""
        return self._next_stage if self._source.budget.available() < IN_SIGHT * self._source.used else 0.0

    def passes_stage(self, error: float) -> bool:
        """Whether a check that has found `error` ends a stage. If so, the next begins."""
        if not self.aim < self._stage or error > FAR_MISS * self._stage:
            return False
        self._tightness, self._next_stage = self._target.tightness, DESCENT * error
        self.level = max(self._final, self._descent * self._unseen)
        return True

    @property
    def _final(self) -> float:
        aim = max(self._forecast, self._stage)
        return max(self._source.floor, self._tightness * aim / math.sqrt(len(self._spectra)))

    def start_with(self, counts: Sequence[int]) -> None:
        """The next sweep picks at least so many rows."""
        self._least = list(counts)

    def first_counts(self, ranks: Sequence[int]) -> list[int]:
        """The columns for a first sweep from an input, all the way at once: its spectra are known."""
        self.level = self._final
        bonds = zip(self._expected, ranks, self._spare, strict=True)
        return [
            max(rank, min(needed(values, FORESIGHT * self.level), 2 * rank)) + spare for values, rank, spare in bonds
        ]

    def count(self, bond: int, sampled: Sequence[float], cut_off: bool) -> int:
        """The rows for a bond whose weighted samples have the singular values `sampled`.

        Those are biased towards the pivots, so they only continue the last train's.
        """
        if self._widths is not None:
            self._widths[bond] *= WIDENING
            return math.ceil(self._widths[bond])
        known = self._spectra[bond][: len(sampled)]
        scale = known[-1] / sampled[len(known) - 1] if sampled[len(known) - 1] else 0.0
        values = [*known, *(scale * value for value in sampled[len(known) :])]
        seen, need = len(values), needed(values, self.level)
        if cut_off and need >= seen:
            missing = needed(continued(values, self._source.floor), self.level) - seen
            need = seen + min(int(STRIDE * missing), max(1, seen // 2))
        return max(need + self._spare[bond], self._least[bond])

    def tighten(self, error: float) -> None:
        """A check has found `error` where the spectra promised the aim."""
        most, least = TIGHTER
        step = min(least, max(most, self.aim / error)) if error < FAR_MISS * self.aim else NUDGE
        self._tightness *= step**self._target.haste
        self.level = self._final
