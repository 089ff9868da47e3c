"""When another order of the modes is worth a new start. A train is small only if coupled modes are neighbours."""

from __future__ import annotations

import math

import torch

from ..._algebra.canonical import Canonical
from ..._algebra.ordering import better_order
from ..._algebra.train import left_orthogonal, ranks_of
from ..._source.progress import log
from ..task import Outcome, Task

FIRST_LOOK, LOOK_AGAIN = 1200, 1.5  # samples, and their growth between looks
LOW_RANK = 4  # up to which no order would save much
CLEAR_GAIN = 1.4  # in the size of a coarse train; a smaller one is often gone at the final accuracy
WORK = 3e5  # multiplications of a search, for each sample so far; a small share of the cross's own time
DEAR = 30_000  # samples
ADVISED_GAIN, COARSE = 4, 1e-4  # from which on an order is logged, and the error at which it is looked for


def worthwhile_order(task: Task, train: Canonical, error: float, spent: int) -> list[int]:
    """A permutation of the grid's modes that is likely to save more than the `spent` samples of this cross, or [].

    To gain digits, ranks and bases grow in proportion, so the samples grow as the cube of the digits. The gain
    of an order grows with the digits too, to about its square.
    """
    source, order = task.source, []
    error = min(0.3, max(error, task.target.eps, source.precision.rounding_error()))
    if max(ranks_of(train.left)) > LOW_RANK:
        final = (
            spent
            * (
                math.log(max(task.target.eps, source.precision.rounding_error(), source.precision.noise))
                / math.log(error)
            )
            ** 3
        )
        final = min(final, spent + source.budget.available())
        if final > 2 * spent:
            found, gain = better_order(train, error, len(source.grid.sizes), WORK * source.samples.count)
            order = (
                found
                if gain >= CLEAR_GAIN ** (1 if final > 3 * spent else 2) and final * (1 - 1 / gain**2) > 1.5 * spent
                else []
            )
    chosen = source.journal.replay("order", torch.tensor(order, dtype=torch.long, device="cpu"))
    return list(chosen.tolist())


def advise_order(task: Task, outcome: Outcome) -> None:
    """For a grid whose order is the user's: log a far better one, after a dear run."""
    source, modes = task.source, len(task.source.grid.sizes)
    if source.budget.spent < DEAR or modes < 3 or max(ranks_of(outcome.train)) <= 2 * LOW_RANK or not outcome.error < 1:
        return
    train = Canonical.of(left_orthogonal(outcome.train))
    order, gain = better_order(
        train, min(0.3, max(outcome.error, COARSE)), modes, WORK / 30 * source.samples.count, screen=True
    )
    if gain >= ADVISED_GAIN:
        log.warning(
            "With its modes in the order %s, this train would be about %.0f times smaller, and take fewer evaluations.",
            order,
            gain,
        )
