"""The state of one call of the default method, and each step of its loop."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import positions
from ..._algebra.rounding import from_dense, rounded
from ..._algebra.train import Train, entries, ranks_of
from ..._errors import OverBudget, OverMemory
from ..._source.budget import Reserve
from ..checks.estimate import Check, entry_share
from ..checks.hunt import Hunt
from ..checks.ledger import Ledger
from ..checks.trace import trace
from ..target import SAFE_SHARE, SURPRISE, UNLIMITED
from ..task import Outcome, Task
from .contest import Contest, Score
from .growth import Growth
from .skeleton import Skeleton
from .start import begin
from .sweep import sweep

SMALL_GRID = 1000  # entries; a check and a hunt would take as many
ROUNDING_TAIL = 10  # rounding errors gather in corners, where no pivot mends them
SPARSE_SPAN = 4  # times the samples, over which an error that a few points hold must stand still: it falls in jumps
RESTLESS_SPAN = 8  # times the samples, for a fit to noise to come to rest: at equal singular values it never does
TRACED = 4  # points at once; they mostly show the same few faults


class Steps:
    _skeleton: Skeleton
    _growth: Growth

    def __init__(self, task: Task) -> None:
        self._task, self._source, self._target = task, task.source, task.target
        self._ledger = Ledger(task.source, task.state.paid if task.state else None)
        self._contest, self._hunt = Contest(task, self._ledger), Hunt(self._ledger, task.sampler)
        self._oversampled: list[tuple[int, Train]] = []  # the samples and the best train, at checks of noise
        self._stalled_at: list[Train] = []  # the best train, if a find has ended a stall and has yet to prove itself
        self.form: Canonical | None = None  # the last sweep's wide train
        self._earlier: Train | None = None
        self._sweeps = self._shown_at = 0
        self._pivots_made = task.hints[:0]  # after checks too, where the hunt keeps only its own finds
        self._pivots_everywhere = task.hints[:0]  # those that a few bonds did not mend
        self._is_checked = True
        task.latest.result = lambda: self._outcome("running")
        if task.show is not None:
            task.source.before_request = self._show

    @property
    def _reserve(self) -> Reserve:
        """The next check, and the gradient."""
        train = self._task.start if self.form is None else self.form.left
        return Reserve(self._contest.size, self._target.likely_ranks(train))

    def whole_grid_is_near(self) -> bool:
        source = self._source
        entries, affordable = math.prod(source.grid_shape), source.budget.available(Reserve(0, self._reserve.ranks))
        return len(source.shape) == 1 or entries <= min(max(SMALL_GRID, 2 * source.used), source.used + affordable)

    def grow(self) -> None:
        """One sweep. They alternate in direction."""
        if self.form is None:
            self._contest.look()
            self._skeleton, self._growth = begin(self._task, self._ledger, self._contest.check, self._reserve)
        before = self._skeleton.extent
        swept = sweep(self._skeleton, self._growth, self._sweeps % 2 == 1, self._reserve)
        if self.form is None and self._task.start is not None and self._task.state is None:
            self._skeleton.weigh(swept.form, anew=True)  # the input may be nothing like the function
        self._earlier, self.form = None if self.form is None else self.form.left, swept.form
        self._sweeps, self._is_checked = self._sweeps + 1, False
        self._growth.after_sweep(swept.form.spectra, swept.cut_off, self._skeleton.extent / before)
        if swept.pinched and self._growth.idle > 1:
            raise OverBudget

    def needs_check(self) -> bool:
        return self._growth.settled or (self._growth.is_slow() and self._source.used > SMALL_GRID)

    def check(self, count: int | None = None) -> Score:
        assert self.form is not None
        score = self._contest.judge(self.form, self._earlier, self._growth.aim, count)
        self._is_checked = True
        return score

    def is_enough(self, score: Score) -> bool:
        # The aim leaves room to round, which is not worth its price where the error falls slowly.
        laboured = self._growth.noisy or not self._growth.settled
        met = score.bound <= self._growth.aim or (laboured and self._target.is_met_by(score.bound / SAFE_SHARE))
        still_halving = score.gain >= 2
        return met or (score.wide_error <= self._source.rounding_error() and not still_halving)

    def has_stalled(self, score: Score) -> bool:
        """Whether, with rows to spare, twice the samples have brought no gain that the target finds worthwhile."""
        assert self.form is not None
        widths, used = self._skeleton.widths, self._source.used
        flat = self._target.may_be_flat(score.wide_error, max(widths))
        missed = score.wide_error > SURPRISE * self._growth.unresolved
        like_noise = not (flat or missed) and self._contest.check.is_dense(self.form.right)
        self._growth.after_check(score.wide_error, like_noise, widths)
        self._oversampled = [*self._oversampled, (used, self._contest.best)] if self._growth.noisy else []
        span = 2 if like_noise else min(SPARSE_SPAN, self._target.patience[1])
        earlier = [train for samples, train in self._oversampled if span * samples <= used]
        earlier += self._stalled_at
        if flat or not earlier:
            return False
        young = any(used < RESTLESS_SPAN * samples for samples, _ in self._oversampled[:1])
        if like_noise and young and not self._target.is_at_rest(self._contest.move_from(earlier[-1])):
            return False
        gain, doubt = self._contest.gain_over(earlier[-1])
        # More samples do not make a fit to noise worse, so a loss only shows that the check is still too blunt.
        return (max(1.0, gain) if like_noise else gain) + doubt < self._target.worthwhile

    def is_out_of_checks(self) -> bool:
        return len(self._contest.history) == self._task.most_checks

    def follow_hints(self, score: Score) -> bool:
        """Make pivots of the hints at which the train is far off. Whether there were any."""
        hints, form = self._task.hints, self.form
        assert form is not None
        if not len(hints) or not len(hints := hints[positions(hints, self._pivots_everywhere) < 0]):
            return False
        errors, order = ((entries(form.left, hints) - self._source.at(hints)).abs() / form.prominence(hints)).sort(
            descending=True
        )
        far = errors > SURPRISE * max(self._growth.aim, score.wide_error) * form.size
        taken = self._skeleton.absorb(
            self._source.journal.settle("hints", hints[order[far]]), self._reserve, everywhere=True
        )
        self._pivots_everywhere = torch.cat([self._pivots_everywhere, taken])
        if len(taken):
            self._skeleton.weigh(form)
            self._growth.after_find()
        return len(taken) > 0

    def try_harder(self, score: Score) -> None:
        assert self.form is not None
        self._stalled_at = []
        growth = self._growth
        if growth.settled:
            if growth.passes_stage(score.wide_error):
                return
            growth.tighten(score.bound)
        if score.wide_error > growth.explained:
            with suppress(OverBudget):  # single rows can still be affordable where a pivot of every bond is not
                self._take_in(self._contest.check.worst_points(self.form.right, TRACED * self._skeleton.stride))

    def hunt(self, score: Score, stalled: bool) -> bool:
        """Whether there was a find. Those that can be dealt with together become pivots."""
        assert self.form is not None
        if stalled and self._stalled_at:
            return False  # noise has finds without end, and the last ones brought nothing
        self._stalled_at = [self._contest.best] if stalled else []
        # Spectra that go on leave errors with long tails, which matter little beside the error that the ranks force.
        forced = self._contest.history[-1] / 2 if self._growth.unresolved else 0.0
        level = max(self._growth.aim, score.wide_error, forced)
        level = max(level, min(ROUNDING_TAIL * self._source.rounding_error(), self._target.eps or math.inf))
        uniform = self._contest.check.uniform_values
        finds = self._hunt.finds(self.form, self._skeleton.sampled(), level, uniform, Reserve(0, self._reserve.ranks))
        if not len(finds) and not len(finds := self._unmended(self._hunt.reported, level)):
            return False
        self._hunt.taken(self._take_in(finds))
        self._growth.after_find()
        return True

    def _take_in(self, points: Tensor) -> Tensor:
        """Make pivots of where the errors at `points` arise. Gives the points that are dealt with."""
        assert self.form is not None
        # Where both its row and its column look like others, a pivot helps only once every bond holds it.
        again = self._unmended(self._pivots_made, self._growth.aim)[-1:]
        local, absorb = self._traced(points), self._skeleton.absorb
        taken = torch.cat([absorb(again, self._reserve, everywhere=True), absorb(local, self._reserve)])
        self._pivots_everywhere = torch.cat([self._pivots_everywhere, again])
        if not len(taken):
            raise OverBudget
        self._skeleton.weigh(self.form)
        self._pivots_made = torch.cat([self._pivots_made, taken])
        return taken

    def _traced(self, points: Tensor) -> Tensor:
        """Points that show the errors at the first of `points` in two modes alone; or `points`, if there are none."""
        assert self.form is not None
        first = points[: TRACED * self._skeleton.stride]
        local = trace(self._ledger, self.form, self._skeleton.sampled(), first, self._reserve)
        local = local[positions(local, self._pivots_made) < 0]  # what has not helped will not help
        return local if len(local) else points

    def _unmended(self, pivots: Tensor, level: float) -> Tensor:
        """Those of `pivots` whose error alone is above `level`, and which some bonds do not hold yet."""
        assert self.form is not None
        pivots = pivots[positions(pivots, self._pivots_everywhere) < 0]
        if not len(pivots):
            return pivots
        errors = (entries(self.form.left, pivots) - self._source.at(pivots)).abs() * entry_share(self.form.left)
        return self._source.journal.settle("unmended", pivots[errors > level * self.form.size])

    def take_whole_grid(self) -> None:
        source = self._source
        source.memory.require_samples(2 * math.prod(source.shape), "Lower outputs, or use shorter modes")
        check = Check(source, self._task.sampler).in_full()
        exact = rounded(from_dense(check.values, source.shape), [UNLIMITED] * (len(source.shape) - 1), source.floor)
        self._contest.judge_exactly(check, Canonical.of(exact))

    def finish(self, otherwise: str) -> Outcome:
        """`otherwise` is the reason for stopping, should the target not be met."""
        if self.form is not None and not self._contest.check.exact:
            self._contest.trim(self.form)
        outcome = self._outcome(otherwise)
        reason = self._target.verdict(outcome.error, ranks_of(outcome.train), self._source.shape, outcome.stop_reason)
        return replace(outcome, stop_reason=reason)

    def cut_short(self, reason: str) -> Outcome:
        """No verdict, since no hunt has come up empty. What is left of a budget goes into the last check."""
        budget = self._source.budget
        left = budget.available(Reserve(0, self._reserve.ranks))
        count = left if reason == "max_evals" else min(left, self._contest.size * (not self._is_checked))
        if self.form is not None and not budget.rehearsal and count >= (self._contest.size if self._is_checked else 1):
            with suppress(OverMemory):
                self.check(int(count))
        return self._outcome(reason)

    def _outcome(self, reason: str) -> Outcome:
        self._source.before_request = None
        outcome = self._contest.outcome(reason, None if self._is_checked else self.form, self._hunt.reported)
        return replace(outcome, state=None if self.form is None else self._skeleton.state())

    def _show(self, price: int) -> None:
        """Before the evaluations would double. It takes no sample and no random draw, so the run is the same."""
        assert self._task.show is not None
        if self._source.budget.spent + price > 2 * self._shown_at and len(self._contest.check.values):
            self._shown_at = self._source.budget.spent
            self._task.show(self._contest.outcome("running", None if self._is_checked else self.form))
