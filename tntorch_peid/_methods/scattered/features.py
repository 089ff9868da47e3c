"""Features that the sweeps have missed, and the terms of rank 1 by which a train takes them in.

Least squares learn a narrow feature slowly, since few points meet it. The fibres through one of those show it all.
"""

from __future__ import annotations

from contextlib import suppress

from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.pivots import pivots_of
from ..._algebra.train import Train, add, entries, from_cores
from ..._errors import OverBudget
from ..._source.patch import Patch
from ..check import WORST_POINTS, Check
from ..pace import MOST_SCALE
from ..search.driver import Search
from ..search.scene import Sets
from ..task import Task
from .als import Fit

DOMINANT = 0.1  # of the squared residuals, that a single point holds if it has met a feature


def with_outliers(task: Task, fit: Fit) -> Fit:
    """Return `fit` with a term for each point that dominates its residuals, for as long as that lowers them."""
    with suppress(OverBudget):
        for _ in range(2 * WORST_POINTS):
            point, share = fit.worst()
            if not len(point := task.source.journal.replay("outlier", point[: int(share > DOMINANT)])):
                break
            richer = Fit.of(add(fit.train, _cross_of_residual(task, fit.train, point)), fit.batches)
            if not task.source.journal.decide("lower", richer.size < (1 - DOMINANT / 2) * fit.size):
                break
            fit = richer
    return fit


def with_finds(task: Task, search: Search, train: Canonical, error: float, check: Check) -> tuple[Train, str]:
    """Return the train plus a term for each of the worst finds, and the probe that has made those, or "".

    A find is a point at which the train is off by far more than its relative `error`.
    """
    nothing, (rows, columns) = check.points[:0], pivots_of(train.left)
    empty = nothing.new_zeros(1, 0)
    counts = [core.data.numel() for core in train.left]
    sets = Sets([empty, *rows], [*columns, empty], counts, float(check.values.abs().max()))
    finds, probe = search.finds(
        train, sets, error, check.spread_values, nothing, scale=min(task.source.samples.count, MOST_SCALE)
    )
    search.taken(finds[:WORST_POINTS])
    result = train.left
    for point in finds[:WORST_POINTS]:
        result = add(result, _cross_of_residual(task, result, point[None].clone()))
    return result, probe


def _cross_of_residual(task: Task, train: Train, point: Tensor) -> Train:
    """Return the cross of rank 1 of the residual. Each index of the (1, d) `point` moves to its fibre's largest."""
    source, fibres = task.source, []
    for k, core in enumerate(train):
        modelled = entries(train, Patch.through(point, k, core.size).indices())
        fibres.append(fibre := (source.fibres({k: point.clone()})[k].values[0] - modelled).nan_to_num(0.0))
        point[0, k] = source.journal.replay("uphill", fibre.abs().argmax(0, keepdim=True))[0]
    scaled = [(fibre / fibre[i]).nan_to_num(0.0, 0.0, 0.0) for fibre, i in zip(fibres[:-1], point[0], strict=False)]
    return from_cores([fibre[None, :, None] for fibre in (*scaled, fibres[-1])], source.dtype)
