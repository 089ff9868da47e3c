"""How many directions and rows a bond keeps, from the singular values of its block and from the budget."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._algebra.linalg import cutoff, needed
from ..target import NEAR, ROWS_PER_RANK, SPARE_ROWS, UNLIMITED
from .control import Control

# Shares of a bond's tolerance. Directions down to the first get rows. Those down to the second are kept where there
# are rows to spare, since they show LU where the next ones lie.
USEFUL, FAINT = 0.25, 1e-4
SPARE_COLUMNS = 2, 1 / 16  # so many and this share; a bond with fewer may have directions that its columns do not show
ROWS_PER_DIRECTION = 1.125  # for a smooth function
UNEVEN = 1.2  # noise whose size varies with the point has a wider spectrum than white noise
ABOVE_QUARTILE = 2  # for rounding errors, where a few of them do no harm, and the median may still be signal


class Bond(NamedTuple):
    rank: int
    rows: int
    tail: float  # if it is full, the relative norm of the weaker half of its directions; or else 0


@dataclass(frozen=True)
class Rule:
    """For one sweep. The lists are in its order of modes, and but for `shape` have an entry for each bond."""

    control: Control
    shape: Sequence[int]
    caps: Sequence[int]  # the result's highest ranks
    oversampling: Sequence[int]  # the fewest spare rows, as the user gave them
    precision: float  # of the values
    anchors: int
    most: int = UNLIMITED  # rows

    def rows(self, k: int, rank: int) -> int:
        spare = max(self.control.spare, self.oversampling[k]) + self.anchors
        return min(self.most, int((ROWS_PER_RANK if self.control.oversamples else ROWS_PER_DIRECTION) * rank) + spare)

    def bond(self, k: int, values: Sequence[float], height: int, columns: int) -> Bond:
        """From the relative singular `values` of a fitted block of this shape.

        A bond is full if it needs nearly as many directions as it has columns. Then its rows double.
        """
        control, floor = self.control, cutoff(self.precision, 2)
        share = control.tightness / math.sqrt(len(self.caps))
        tolerance = max(share * control.enough, control.tightness * NEAR * math.hypot(*values[self.caps[k] :]))
        rank, useful, faint = (needed(values, max(floor, part * tolerance)) for part in (1, USEFUL, FAINT))
        is_short = rank + SPARE_COLUMNS[0] + int(SPARE_COLUMNS[1] * columns) > columns
        is_full = is_short and not _at_most(self.shape[k + 1 :], columns)
        tail = math.hypot(*values[len(values) // 2 :])
        if control.oversamples and (is_full or tail <= 2 * control.noise):
            noise = UNEVEN * _gavish_donoho(len(values) / max(height, columns)) * values[len(values) // 2]
        else:
            quartile = values[3 * len(values) // 4]
            noise = ABOVE_QUARTILE * quartile if is_full and quartile <= floor else 0.0
        if noise:  # the spectrum ends where it meets this, but not below the ranks that were asked for
            clear = max(1, sum(value > noise for value in values), self.caps[k] * (self.caps[k] < rank))
            useful, faint, is_full = min(useful, clear), min(faint, clear), False
        rows = min(self.most, max(self.rows(k, useful), 2 * rank * is_full))
        kept = max(1, min(faint, rows - self.anchors - min(SPARE_ROWS, rows // 4)))
        return Bond(kept, rows, tail * is_full)


def _gavish_donoho(aspect: float) -> float:
    """Their threshold for white noise of unknown size, over the median singular value, at this ratio of the sides."""
    return 1.43 + aspect * (1.82 + aspect * (0.56 * aspect - 0.95))


def _at_most(shape: Sequence[int], count: int) -> bool:
    """Whether a grid has no more points than this. The product of thousands of sizes would be slow."""
    return all(points <= count for points in itertools.accumulate(shape, int.__mul__))


def affordable_rows(sizes: Sequence[int], columns: Sequence[int] | None, evaluations: float) -> int:
    """The most rows that every bond of a sweep may have, with these `columns` of each block or as many as rows.

    `sizes` are the evaluations that a fibre of each mode takes.
    """

    def price(most: int) -> int:
        total, rows = 0, 1
        for k, size in enumerate(sizes):
            total += rows * size * (columns[k] if columns else most if k + 1 < len(sizes) else 1)
            rows = min(most, rows * size)
        return total

    return UNLIMITED if evaluations == math.inf else bisect.bisect_right(range(1, 2**20), evaluations, key=price)
