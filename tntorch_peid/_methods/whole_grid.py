"""TT-SVD of a grid that is small enough to evaluate in full."""

from __future__ import annotations

import math

from .._algebra.canonical import Canonical
from .._algebra.rounding import from_dense
from .check import Check
from .task import Task


def whole_grid(task: Task) -> tuple[Check, Canonical]:
    """The exact check, and the train that drops nothing but rounding errors."""
    source = task.source
    source.memory.require_samples(2 * math.prod(source.shape), "Lower outputs, or use shorter modes")
    check = Check(source, task.sampler).in_full()
    return check, Canonical.of(from_dense(check.values, source.shape, source.floor))
