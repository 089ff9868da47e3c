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
from .model import TOO_FEW, Model, regress
from .probes import PROBE_POINTS, Probes
from .rows import aligned_rows, cached_rows, given_rows, joined, merged, own_rows


class Fit(NamedTuple):
    model: Model
    places: Tensor  # (N, d), of the rows that it was offered; it takes the first `model.count`
    runs: Tensor  # (N,), as in `Data`
    probes: Probes
    left_out: int  # as in `Evidence`
    conflict: Conflict


def own_sampler(task: Task) -> Sampler:
    """A regression evaluates nothing, so it must not change the points that the run draws next."""
    return Sampler((task.sampler.seed + 1) % 2**62, task.source.grid.device)


def fit(task: Task, useless: float = math.inf, most: int = MOST_SAMPLES, is_result: bool = False) -> Fit | None:
    """On the user's data, then the scattered points, then others. None without samples, or as in `regress`.

    A result rests on all that a cache holds. Any other fit sways the run's choices, which a resumed run must repeat,
    and so takes only what the cache held before the first attempt.
    """
    source = task.source
    source.memory.require("Use shorter modes", values=DEGREES * max(source.grid.sizes))
    modes = polynomials_of(source.grid)
    cached = source.cached(None if is_result else source.journal.cached_before)
    count = min(most, (0 if task.runs is None else len(task.runs.points)) + len(cached) + source.samples.count)
    source.memory.require(
        "Lower max_evals or outputs, or pass less data",
        entries=3 * count**2 + len(modes) * count * DEGREES + (count + 3 * PROBE_POINTS) * (source.grid.outputs or 1),
    )
    own, others = map(joined, own_rows(source, modes), cached_rows(task, modes, cached))
    probes = Probes.of(source.grid.measure, modes, own_sampler(task))
    given = given_rows(task, modes).take(slice(MOST_SAMPLES - min(len(own.runs), MOST_SAMPLES // 2)))
    left_out = 0 if task.data is None else int(task.data.runs[len(given.runs) :].sum())
    if (found := conflict(given, own, modes, probes, task.target.eps)).rejects_data:
        given, left_out = given.take(slice(0)), 0
    else:
        others = joined(others, aligned_rows(task, modes))
    rows = joined(given, own, others).take(slice(most))
    if not len(rows.runs):
        return None
    rows, spread = merged(rows, min(len(rows.runs), len(given.runs) + len(own.runs)) or len(rows.runs), modes)
    model = regress(Features(modes, distinct_values(rows.places, modes)), rows, spread, probes, useless)
    return None if model is None else Fit(model, rows.places, rows.runs, probes, left_out, found)


def confirms_data(task: Task) -> bool:
    """Whether the run's own scattered samples agree with the user's data, as far as a regression can tell."""
    grid = task.source.grid
    modes = polynomials_of(grid)
    own, probes = own_rows(task.source, modes)[0], Probes.of(grid.measure, modes, own_sampler(task))
    given = given_rows(task, modes).take(slice(MOST_SAMPLES))
    return len(own.runs) > TOO_FEW and not conflict(given, own, modes, probes, task.target.eps).size
