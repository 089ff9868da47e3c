"""What auto and the fast method take from an input: its ranks that carry more than noise, and its cross's pivots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from .._algebra.canonical import Canonical, leverage_scale
from .._algebra.indices import distinct
from .._algebra.linalg import needed, norm, ratio, shares
from .._algebra.rounding import truncated
from .._algebra.train import left_orthogonal, ranks_of
from .._source.budget import parameters
from .._source.patch import Patch
from .._source.progress import log
from .._source.source import Source
from .check import CHECK_POINTS
from .stop import Stop
from .target import NEAR, SURPRISE, Accuracy
from .task import Method, Outcome, Task

SURPLUS = 4  # times the parameters that stand above rounding errors, from which on an input is cut to those
MORE_PIVOTS = 2  # times the samples that the ranks need, from which on a cross's pivots are left out
REMOTE = 10  # the leverage scale of a pivot that weighs a hundredth of a typical row
NOISE_ROWS = 24  # beyond twice the rank, where a matrix of samples has only noise left
MEASURED = 1.4  # the factor by which that matrix can understate an error
NOISE_GROWTH = 4  # times sqrt(d) times the values' noise: what a sweep reaches without averaging it out


def from_input(method: Method, task: Task) -> Outcome:
    """Run `method` from what is useful in the task's input.

    In single precision, an adaptive cross goes on to fit the values' rounding errors at ever higher ranks. The method
    then starts from the input without its directions below its own error, and aims no lower than the noise allows.
    """
    if task.start is None or task.state is not None:
        return method(task)
    source, target, given = task.source, task.target, Canonical.of(left_orthogonal(task.start))
    own, most = ranks_of(task.start), SURPRISE * source.precision.rounding_error()
    ranks, error, noise = _above(given, most), math.inf, 0.0
    if _has_surplus(source, ranks, own):
        error, noise = _error_and_noise(task, given, max(ranks))
        ranks = _above(given, min(most, MEASURED * max(error, noise)))
    if not _has_surplus(source, ranks, own):
        return method(_with_useful_pivots(task, given))
    # Where the input is far off, the samples may hold directions that it lacks, and those are no noise.
    reachable = NOISE_GROWTH * math.sqrt(len(given.left)) * max(source.precision.eps, noise if error < most else 0.0)
    start, dropped = truncated(given.right, source.journal.replay("signal", torch.tensor(ranks, device="cpu")).tolist())
    goal = target if target.promises_eps else replace(target, eps=max(target.eps, reachable))
    # The cut input and the whole one are close rivals, which a small check cannot tell apart.
    pace = replace(task.pace, least_check=max(task.pace.least_check, CHECK_POINTS))
    outcome = method(replace(task, start=start, uncut=task.start, cross_pivots=None, target=goal, pace=pace))
    if outcome.train is start and dropped <= source.precision.eps and own == list(map(min, own, target.ranks)):
        return replace(outcome, train=task.start)  # it is the input, which must be reported as unimproved
    # Our own results are padded with zeros and not with noise, so a loop gets the advice once.
    is_padded = _has_surplus(source, _above(given, source.precision.eps**2), own)
    if outcome.stop_reason is Stop.CONVERGED and error < most and not is_padded:
        _advise(task, outcome, max(reachable, 2 * outcome.error))
    return outcome


def _above(train: Canonical, level: float) -> list[int]:
    return [needed(values, level) for values in train.spectra]


def _has_surplus(source: Source, ranks: Sequence[int], own: Sequence[int]) -> bool:
    return source.journal.decide(
        "surplus", SURPLUS * parameters(source.grid.shape, ranks) <= parameters(source.grid.shape, own)
    )


def _error_and_noise(task: Task, given: Canonical, rank: int) -> tuple[float, float]:
    """The input's relative error and the values' noise, on a matrix of samples across the middle bond.

    Without its q largest singular values, an m by n matrix of noise keeps about (m - q) (n - q) entries' worth.
    """
    source, k, signal = task.source, len(given.bonds) // 2, 2 * rank
    if given.size and (signal + NOISE_ROWS) ** 2 <= source.budget.available() / 4:
        points = source.journal.replay("noise", task.sampler.by_magnitude(given.normalised, signal + NOISE_ROWS))
        rows, columns = distinct(points[:, : k + 1]), distinct(points[:, k + 1 :])
        values = source.sample([Patch(rows[:, :-1], rows[:, -1:], columns[None])])[0][:, 0]
        if values.isfinite().all():
            ((left, right),) = given.interfaces([rows], [columns])
            error = ratio(float(norm(left @ given.bonds[k] @ right.T - values)), float(norm(values)))
            kept = max(1, len(rows) - signal) * max(1, len(columns) - signal) / values.numel()
            return error, math.hypot(*shares(torch.linalg.svdvals(values))[signal:]) / math.sqrt(kept)
    return math.inf, 0.0


def _with_useful_pivots(task: Task, given: Canonical) -> Task:
    """Return the task without the cross's pivots, if they are far more than the target needs, or mostly remote.

    Over many modes, a cross picks nearly all in a corner. They then take the places of rows that stand for the bulk.
    """
    target, shape, pivots = task.target, task.source.grid.shape, task.cross_pivots
    wanted = list(map(min, _above(given, NEAR * target.eps) if target.eps else ranks_of(given.left), target.ranks))
    is_useless = parameters(shape, ranks_of(given.left)) > MORE_PIVOTS * parameters(shape, wanted)
    if not is_useless and pivots is not None and pivots.left:
        sides = given.interfaces(*([rows.to(task.source.grid.device) for rows in side] for side in pivots))
        is_useless = float(torch.cat([leverage_scale(side) for pair in sides for side in pair]).median()) > REMOTE
    return replace(task, cross_pivots=None) if task.source.journal.decide("far more", is_useless) else task


def _advise(task: Task, outcome: Outcome, eps: float) -> None:
    source, ranks = task.source, task.target.ranks
    small, _ = Accuracy(ranks, eps).cut(Canonical.of(left_orthogonal(outcome.train)), outcome.error)
    saving = parameters(source.grid.shape, ranks) / parameters(source.grid.shape, ranks_of(small))
    if source.precision.eps >= torch.finfo(torch.float32).eps and saving >= SURPLUS:
        log.warning(
            "The result keeps ranks of up to %d, most of which held only rounding errors. Pass eps=%.1e for a train "
            "that is about as accurate, and %.0f times smaller. It is float32 that limits the gain. For more digits, "
            "call torch.set_default_dtype(torch.float64) before the cross.",
            max(ranks),
            eps,
            saving,
        )
