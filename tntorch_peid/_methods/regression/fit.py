"""The regression on all that a run knows."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._source.samples import MOST_SAMPLES
from ..task import Task
from .conflict import Conflict, conflict
from .coverage import distinct_values
from .features import DEGREES, Features, polynomials_of
from .model import Model, regress
from .probes import PROBE_POINTS, Probes
from .rows import joined, merged, own_rows


class Fit(NamedTuple):
    model: Model
    places: Tensor  # (N, d), of its samples
    probes: Probes
    left_out: int  # as in `Evidence`
    conflict: Conflict


def own_sampler(task: Task) -> Sampler:
    """A regression evaluates nothing, so it must not change the points that the run draws next."""
    return Sampler((task.sampler.seed + 1) % 2**62, task.source.grid.device)


def fit(task: Task, useless: float = math.inf, most: int = MOST_SAMPLES) -> Fit | None:
    """On the user's data, then the scattered points, then others. None without samples, or as in `regress`."""
    source = task.source
    source.memory.require("Use shorter modes", values=DEGREES * max(source.grid.sizes))
    modes = polynomials_of(source.grid)
    data = 0 if task.data is None else len(task.data.runs)
    count = min(most, data + source.samples.count)
    source.memory.require(
        "Lower max_evals or outputs, or pass less data",
        entries=3 * count**2 + len(modes) * count * DEGREES + (count + 3 * PROBE_POINTS) * (source.grid.outputs or 1),
    )
    own, spread = own_rows(source, modes)
    if not min(most, data + len(own.runs)):
        return None
    probes, given = Probes.of(source.grid.measure, modes, own_sampler(task)), own.take(slice(0))
    if task.data is not None:
        given = task.data.take(slice(MOST_SAMPLES - min(spread, MOST_SAMPLES // 2)))
        given = given._replace(values=source.grid.scaled(given.values).to(source.dtype))
    left_out = 0 if task.data is None else int(task.data.runs[len(given.runs) :].sum())
    if (found := conflict(given, own.take(slice(spread)), modes, probes, task.target.eps)).rejects_data:
        given, left_out = given.take(slice(0)), 0
    rows = joined(given, own).take(slice(most))
    rows, spread = merged(rows, min(len(rows.runs), len(given.runs) + spread) or len(rows.runs), modes)
    model = regress(Features(modes, distinct_values(rows.places, modes)), rows, spread, probes, useless)
    return None if model is None else Fit(model, rows.places, probes, left_out, found)
