"""A round of the fit for a function that fails on a part of the grid.

No point corrects a train on that part, where it can be far off. A norm over the whole grid would spend ranks on that
error, so only the points that have values may judge a train.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch

from ..._algebra.linalg import ratio
from ..._algebra.rounding import nearest
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train, constant, shape_of
from ..._errors import OverBudget
from ..check import CHECK_POINTS, Check, difference
from ..task import Task
from .als import Fit, Solver
from .design import Batch
from .ranks import Cut, widened
from .systems import LEAST_DIRECT_DAMPING, directly, solved_rank

# A damped fit leaves alone a narrow direction that few points see. But it cannot resolve one that lies mostly where
# the function fails, for which the damping must fall with the relative residual, as in Levenberg's method.
REFIT_DAMPING, EXACT_DAMPING = 1e-2, 1e-3
REFIT_PASSES, REFIT_GAIN = 50, 1.01
EXACT_GAIN = 0.1  # by which the exact fit must be closer: twice the scatter of a check
GROWN_ROUNDS = 2  # they are the cheapest; after a single one, a small grid stays in a local minimum on 2 of 10 seeds


def cut_on_the_points(task: Task, fit: Fit, earlier: Train, rounds: int) -> Cut:
    """Return a train of the target's ranks for the `fit`'s points. `earlier` is the last of so many `rounds` before."""
    ranks, batches = task.target.ranks, fit.batches
    cut = _refitted(nearest(fit.train, ranks), batches, REFIT_DAMPING)
    exact = _grown(cut, ranks, task.sampler) if rounds < GROWN_ROUNDS else _refitted(cut.train, batches, _damping(cut))
    if gain_on_new_points(task, cut.train, exact.train) > EXACT_GAIN:  # overfitting looks like a gain at the old ones
        cut = exact
    # The gain counts twice, since a refit keeps more of the sampling error than a cut. A loss is no convergence either.
    gain = abs(ratio(Fit.of(earlier, batches).size, cut.size) ** 2 - 1)
    return Cut(_continued(cut.train, batches), gain, cut)


def gain_on_new_points(task: Task, earlier: Train, later: Train) -> float:
    """Return the share of the error that `later` removes, from points where the two differ; 0 if none is affordable."""
    try:
        check = Check(task, [difference(earlier, later)]).extend(CHECK_POINTS)
    except OverBudget:
        return 0.0
    return ratio(*check.errors(earlier, later)) - 1


def _grown(fit: Fit, ranks: list[int], sampler: Sampler) -> Fit:
    """Return a fit to the same points whose ranks have grown from a constant, so that it inherits no stray part."""
    data, rank = fit.train[0].data, 0
    train, damping = constant(shape_of(fit.train), fit.size_of_values, data.dtype, data.device), EXACT_DAMPING
    while rank < max(ranks):
        rank = rank + 1 if rank < solved_rank(damping) else max(ranks)  # only exact solves repay a single step
        fit = _refitted(widened(train, [min(rank, most) for most in ranks], sampler).right, fit.batches, damping)
        train, damping = fit.train, _damping(fit)
    return fit


def _damping(fit: Fit) -> float:
    """Return the damping of an exact fit that follows this one."""
    return max(LEAST_DIRECT_DAMPING, EXACT_DAMPING * min(1.0, ratio(fit.size, fit.size_of_values)))


def _refitted(train: Train, batches: Sequence[Batch], damping: float) -> Fit:
    """Return the fit of the train's ranks, by direct solves."""
    fit = Fit.of(_continued(train, batches), batches)
    step = partial(directly, damping=damping, prior=ratio(fit.size_of_values, fit.size))  # in the residuals' unit
    return fit.improved(Solver(step, REFIT_PASSES, REFIT_GAIN))


def _continued(train: Train, batches: Sequence[Batch]) -> Train:
    """Return the train with a copy of the nearest slice in place of each that no point has met."""
    cores = list(train)
    for k in range(batches[0].points.modes):
        met = torch.cat([batch.points.columns[k] for batch in batches]).long().unique()
        closest = torch.searchsorted(met[:-1] + met[1:], 2 * torch.arange(cores[k].size, device=met.device))
        cores[k] = Core(cores[k].data[:, met[closest]])
    return cores
