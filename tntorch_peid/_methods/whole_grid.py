"""TT-SVD of a grid that is small enough to evaluate in full."""

from __future__ import annotations

import math

from .._algebra.canonical import Canonical
from .._algebra.rounding import from_dense
from .check import Check
from .task import Task

DROPPED = 0.01  # of eps; keeping the values' rounding errors would give full ranks, and take seconds


def whole_grid(task: Task) -> tuple[Check, Canonical]:
    """The exact check, and the train that drops next to nothing."""
    source = task.source
    source.memory.require_samples(2 * math.prod(source.grid.shape), "Lower outputs, or use shorter modes")
    check = Check(task).in_full()
    tolerance = max(source.precision.floor, DROPPED * task.target.eps / math.sqrt(len(source.grid.shape)))
    return check, Canonical.of(from_dense(check.values, source.grid.shape, tolerance))
