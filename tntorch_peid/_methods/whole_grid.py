"""TT-SVD of a grid that is small enough to evaluate in full."""

from __future__ import annotations

import math

from .._algebra.canonical import Canonical
from .._algebra.rounding import from_dense
from .check import Check
from .task import Task

NEGLIGIBLE = 0.01  # of eps; keeping the values' rounding errors would give full ranks, and take seconds


def whole_grid(task: Task) -> tuple[Check, Canonical]:
    """The exact check, and the train that drops next to nothing."""
    source = task.source
    source.memory.require_samples(2 * math.prod(source.shape), "Lower outputs, or use shorter modes")
    check = Check(source, task.sampler).in_full()
    tolerance = max(source.floor, NEGLIGIBLE * task.target.eps / math.sqrt(len(source.shape)))
    return check, Canonical.of(from_dense(check.values, source.shape, tolerance))
