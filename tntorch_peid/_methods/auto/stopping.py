"""When to check, when to take an error for noise, and when to stop: pure functions of a state and a record."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..check import HALVED
from ..incumbent import Comparison
from ..target import LEAST_SAMPLES, PROGRESS, SAFE_SHARE, WORTHWHILE, Target
from ..task import Action

NO_NOISE = 10  # oversampling cannot lower the error of noise by this factor
SPARSE_SPAN = 4  # times the samples, over which an error that a few points hold must stand still: it falls in jumps


@dataclass(frozen=True)
class Record:
    """What one check has shown. Errors are relative, and those of the unrounded train."""

    number: int
    samples: int
    error: float
    bound: float  # on `error`, but for bad luck
    tolerance: float  # the error that is enough
    rounding_error: float = 0.0
    gain: float = 1.0  # the factor by which the best train's error fell
    settled: bool = True  # whether the last sweep left the ranks as they were
    unresolved: float = 0.0  # the largest error that the ranks still to come can explain
    dense: bool = True  # whether the error is spread over the points, as noise is
    rows: int = 1  # the most that a bond holds
    comparisons: Mapping[int, Comparison] = field(default_factory=dict)  # for each check in `State.baselines`


@dataclass(frozen=True)
class State:
    progress: tuple[int, float] = (0, math.inf)  # the samples and the error, when that last fell
    least_error: float = math.inf
    oversampled: tuple[tuple[int, int], ...] = ()  # the number and the samples of each check since oversampling began
    stalled_at: int | None = None  # the check at which a search has ended a stall, until the next one
    suspects_noise: bool = False
    tails: tuple[tuple[int, float], ...] = ()  # the samples and the largest last singular value, after sweeps
    checked_at: int = 0  # the samples at the last check that slow progress called for

    @property
    def oversampling(self) -> bool:
        return bool(self.oversampled)

    @property
    def baselines(self) -> list[int]:
        """The checks with whose best trains the next one is to be compared."""
        last = self.oversampled[-1][1] if self.oversampled else 0
        old = sum(SPARSE_SPAN * samples <= last for _, samples in self.oversampled)
        numbers = [number for number, _ in self.oversampled[max(0, old - 1) :]]
        return numbers if self.stalled_at is None else [*numbers, self.stalled_at]


def after_sweep(state: State, samples: int, tail: float, settled: bool) -> tuple[bool, State]:
    """Whether to check now. `tail` is the largest last singular value of the spectra that go on.

    Unsettled ranks are checked if twice the samples have not halved the tail, and then twice in each doubling.
    """
    if settled:
        return True, state
    earlier = [value for then, value in state.tails if 2 * then <= samples]
    # The last singular value of noise can fall fast too, so a suspicion is followed up whatever it does.
    slow = state.suspects_noise or (bool(earlier) and tail > earlier[-1] / HALVED)
    slow = slow and samples >= math.sqrt(2) * state.checked_at
    state = replace(state, tails=(*state.tails, (samples, tail)), checked_at=samples if slow else state.checked_at)
    return slow and 2 * samples > LEAST_SAMPLES, state


def after_check(state: State, record: Record, target: Target) -> tuple[Action, State]:
    enough = _is_enough(state, record, target)
    if not target.promises_eps:  # at given ranks, the scattered fit takes over from sweeps that converge slowly
        return Action.CONVERGED if enough else Action.REFINE, state
    flat = target.may_be_flat(record.error, record.rows)
    like_noise = record.dense and not flat and record.error <= record.unresolved
    state = _with_progress(state, record, like_noise)
    if enough:
        return Action.CONVERGED, replace(state, stalled_at=None)
    if flat or not _has_stalled(state, record, like_noise):
        return Action.OVERSAMPLE if state.oversampling else Action.REFINE, replace(state, stalled_at=None)
    return Action.STALLED if state.stalled_at is None else Action.STALLED_AGAIN, replace(
        state, stalled_at=record.number
    )


def after_find(state: State) -> State:
    """A new feature starts the count of progress anew."""
    return replace(state, progress=(0, math.inf), least_error=math.inf, oversampled=())


def _is_enough(state: State, record: Record, target: Target) -> bool:
    # The tolerance leaves room to round, which is not worth its price where the error falls slowly.
    slow = state.oversampling or not record.settled
    met = record.bound <= record.tolerance or (slow and target.is_met_by(record.bound / SAFE_SHARE))
    return met or (record.error <= record.rounding_error and record.gain < HALVED)


def _with_progress(state: State, record: Record, like_noise: bool) -> State:
    """If more samples have hardly lowered the error, the cure is more rows for each direction, and not more rank."""
    (then, earlier), (factor, span) = state.progress, PROGRESS
    then, this = max(then, LEAST_SAMPLES), (record.number, record.samples)
    # The last steps to the tolerance are short by design, and say little of noise.
    span = (2 if like_noise else span) * (2 if record.error < HALVED * record.tolerance else 1)
    spans = max(1.0, math.log(max(1, record.samples) / then, span))  # since checks can be far apart
    state = replace(
        state,
        least_error=min(state.least_error, record.error),
        suspects_noise=like_noise and record.error > earlier / HALVED,
    )
    if record.error < earlier / (NO_NOISE if state.oversampling else factor**spans):
        return replace(state, progress=(record.samples, record.error), oversampled=())
    if state.oversampling or record.samples >= span * then:
        return replace(state, oversampled=(*state.oversampled, this))
    return state


def _has_stalled(state: State, record: Record, like_noise: bool) -> bool:
    """Whether, with rows to spare, twice the samples have brought no worthwhile gain."""
    span = 2 if like_noise else SPARSE_SPAN
    earlier = [number for number, samples in state.oversampled if span * samples <= record.samples]
    baseline = state.stalled_at if state.stalled_at is not None else earlier[-1] if earlier else None
    if baseline is None:
        return False
    gain, standard_error = record.comparisons[baseline]
    # More samples do not make a fit to noise worse, so a loss only shows that the check has too few points.
    return (max(1.0, gain) if like_noise else gain) + standard_error < WORTHWHILE
