"""How many rows and columns the gradient's sweep takes, and its share of a budget."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

from ..._algebra.indices import block_sizes, side_counts
from ..._algebra.linalg import needed
from ..._source.budget import parameters
from ..._source.source import Source
from ..target import NEAR, SPARE_ROWS, Spectra
from ..task import Method, Outcome, Task
from .blocks import block_price

EXTRA_ROWS = 4  # for the lowest ranks
LOWERINGS = 32  # between the ranks and the wanted counts, where not all are affordable


def row_counts(source: Source, ranks: Sequence[int], spectra: Spectra, oversampling: Sequence[int] | None) -> list[int]:
    """For each bond, as many as are wanted, or as the budget and the memory allow; but no fewer than the `ranks`.

    Raises OverBudget if not even those are affordable.
    """
    wanted = _wanted(source, ranks, spectra, oversampling)

    def lowered(steps: int) -> list[int]:
        return [count - (count - rank) * steps // LOWERINGS for count, rank in zip(wanted, ranks, strict=True)]

    def fits(steps: int) -> bool:
        counts = lowered(steps)
        price, entries = (
            _price(source.grid.sizes, ranks, counts),
            block_sizes(source.grid.shape, counts, source.grid.shape),
        )
        # The graph holds at least each point's arguments.
        return price <= source.budget.gradient_points and source.memory.has_room(
            values=price * source.grid.domain.arity, entries=entries
        )

    if fits(0):
        return wanted
    if source.samples.has_failures:
        source.budget.require(2 * _price(source.grid.sizes, ranks, ranks))  # most chunks are then evaluated twice
    elif source.grid.outputs is None:
        source.budget.require(_price(source.grid.sizes, ranks, ranks))
    else:  # the price is only a bound, since columns can share their evaluations
        source.budget.require(sum(source.grid.sizes))
    return lowered(bisect.bisect(range(LOWERINGS), False, key=fits))


def leaving_room_for_gradient(method: Method, task: Task) -> Outcome:
    """At given ranks, a gradient keeps up to half of what a budget has beyond its least price and one sweep.

    The last samples for the values gain a few percent, and the first spare rows of a gradient a large factor. An eps is
    a promise, so it comes first.
    """
    source, budget, ranks = task.source, task.source.budget, task.target.ranks
    share = 0
    if not task.target.promises_eps and budget.limit is not None:
        sizes = list(map(budget.fibre_price, range(len(source.grid.sizes))))
        least, most = parameters(sizes, ranks), _price(sizes, ranks, _wanted(source, ranks, (), task.oversampling))
        beyond = budget.gradient_points - least - parameters(sizes, [rank + SPARE_ROWS for rank in ranks])
        share = int(min(least + beyond / 2, most))
    with budget.keeping_gradient(least_price(task), share):
        return method(task)


def least_price(task: Task) -> int:
    """Of the gradient of any result that the target allows."""
    return parameters([*task.source.grid.fewest_nodes, 1], task.target.least_ranks)


def _wanted(source: Source, ranks: Sequence[int], spectra: Spectra, oversampling: Sequence[int] | None) -> list[int]:
    """By default r + max(2 r, 3 (R - r)) + EXTRA_ROWS, where the values need R directions to be near their best.

    With 2 r in all, a smooth function's gradient has several times the least error. Kinks make R several times r.
    """
    if oversampling is not None:
        return [rank + spare for rank, spare in zip(ranks, oversampling, strict=True)]
    directions = [
        needed(values, max(NEAR * math.hypot(*values[rank:]), source.precision.rounding_error()))
        for values, rank in zip(spectra, ranks, strict=False)
    ]
    pairs = zip(ranks, directions or ranks, strict=True)
    return [rank + max(2 * rank, 3 * (count - rank)) + EXTRA_ROWS for rank, count in pairs]


def _price(sizes: Sequence[int], ranks: Sequence[int], counts: Sequence[int]) -> int:
    """At most. `sizes` are those of the grid's modes; the outputs at one point share an evaluation."""
    rows, columns = side_counts([*sizes, max(counts, default=1)][: len(ranks) + 1], counts)
    pivots = [before * after for before, after in zip([1, *ranks], [*ranks, 1], strict=True)]
    columns[len(sizes) - 1] = 1
    return sum(map(block_price, rows, [*sizes, 1], columns, pivots))
