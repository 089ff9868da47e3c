"""The rows of a regression: what a run has paid for, what a cache holds besides, and the user's data."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import distinct, positions
from ..._source.samples import MOST_SAMPLES
from ..._source.source import Source
from ..task import Data, Task
from .alignment import is_aligned
from .features import Polynomials, places_of

COINCIDENT = 0.003  # of the spacing N^(-1/d) in standard deviations; a mean of such rows is off by its square


def own_rows(source: Source, modes: Sequence[Polynomials]) -> tuple[Data, Data]:
    """The run's points that have values: the scattered ones, and the others."""
    samples = source.samples
    spread = distinct(samples.known(samples.spread()[: 2 * MOST_SAMPLES, : len(modes)]))[:MOST_SAMPLES]
    points = distinct(torch.cat([spread, samples.known(samples.first())]))[:MOST_SAMPLES]
    rows = _rows(modes, points, source.rows(points))
    return rows.take(slice(len(spread))), rows.take(slice(len(spread), None))


def cached_points(task: Task, cached: Tensor) -> tuple[Tensor, Tensor]:
    """Of the `cached` nodes, those with values that are neither the run's own nor data: scattered ones, and others."""
    grid, samples = task.source.grid, task.source.samples
    is_further = samples.is_unasked(cached) & samples.rows(cached, width=1)[:, 0].isfinite()
    if task.runs is not None:
        is_further &= positions(grid.to_domain(cached), task.runs.points[task.runs.is_exact]) < 0
    if not is_further.any():
        return cached[:0], cached[:0]
    aligned = is_aligned(cached, grid.measure)
    return cached[is_further & ~aligned][:MOST_SAMPLES], cached[is_further & aligned][:MOST_SAMPLES]


def cached_rows(task: Task, modes: Sequence[Polynomials], cached: Tensor) -> list[Data]:
    """At the `cached_points`. The run does not ask for them, so its samples stay as they would be without a cache."""
    return [_scaled(task, _rows(modes, own, task.source.samples.rows(own))) for own in cached_points(task, cached)]


def given_rows(task: Task, modes: Sequence[Polynomials]) -> Data:
    """The user's scattered rows."""
    return _no_rows(task, modes) if task.data is None else _scaled(task, task.data)


def aligned_rows(task: Task, modes: Sequence[Polynomials]) -> Data:
    """The user's other rows."""
    if task.runs is None:
        return _no_rows(task, modes)
    chosen = (task.runs.is_aligned & task.runs.values.isfinite().all(1)).nonzero()[:MOST_SAMPLES, 0]
    return _scaled(task, _rows(modes, task.source.grid.from_domain(task.runs.points[chosen]), task.runs.values[chosen]))


def _rows(modes: Sequence[Polynomials], points: Tensor, values: Tensor) -> Data:
    places = places_of(modes, points)
    return Data(places, values, places.new_ones(len(points)))


def _no_rows(task: Task, modes: Sequence[Polynomials]) -> Data:
    return _rows(modes, task.hints[:0], task.source.rows(task.hints[:0]))


def _scaled(task: Task, rows: Data) -> Data:
    """From the function's own values to those that the methods see."""
    return rows._replace(values=task.source.grid.scaled(rows.values).to(task.source.dtype))


def joined(*parts: Data) -> Data:
    return Data(*map(torch.cat, zip(*parts, strict=True)))


def merged(rows: Data, spread: int, modes: Sequence[Polynomials]) -> tuple[Data, int]:
    """Scattered rows that nearly coincide become their mean, in the place of the first. Also gives the new `spread`.

    Otherwise either row would predict the other when that is left out, and the estimated error would be too low.
    """
    scaled = rows.places[:spread] / rows.places.new_tensor([mode.deviation for mode in modes])
    is_near = torch.cdist(scaled, scaled, torch.inf) <= COINCIDENT * spread ** (-1 / len(modes))
    firsts, groups = is_near.max(1).indices.unique(return_inverse=True)
    if len(firsts) == spread:
        return rows, spread
    own = rows.take(slice(spread))
    runs = own.runs.new_zeros(len(firsts)).index_add_(0, groups, own.runs)
    shares = (own.runs / runs[groups])[:, None]
    places, values = (
        part[firsts].index_add_(0, groups, (part - part[firsts][groups]) * shares) for part in (own.places, own.values)
    )
    return joined(Data(places, values, runs), rows.take(slice(spread, None))), len(firsts)
