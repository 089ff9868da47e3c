"""Looking for large values of the function itself: a first pivot, and peaks that a train has not seen."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.train import DIGIT
from ..._source.source import Fibres
from ..check import SPARE_DRAWS
from ..pace import AMPLE
from ..task import Task
from .lines import border
from .scene import Scene

SCOUTS = (32, 128, 512, 4096, 32768)  # each round runs only if all before it were zero
CLIMBERS = 64  # they miss a peak that draws a tenth of the starts once in 800 runs
TRIES = 5  # indices of a mode in one step; the next pass searches between the best one's neighbours
IDLE_DIGITS = 6  # after so many tiny modes without a gain, the finer ones will not bring one either
OVERLAP = 1.5  # steps of one pass that the next pass spans, since the top can lie on either side of the best try


def large_value(task: Task, known: Tensor) -> Tensor:
    """The best of the (P, d) `known` points, or of ever more random ones while all are zero: (1, d)."""
    source, sampler, points = task.source, task.sampler, known
    values = source.at(points, noted=True).nan_to_num(0.0) if len(points) else points.new_zeros(0)
    for count in SCOUTS:
        if values.any():
            break
        # A band is too thin for random points.
        points = border(source.grid.shape, source.grid.device) if count == SCOUTS[1] else points[:0]
        if not len(points):
            points = source.grid.measure.spread(min(count, SPARE_DRAWS * math.prod(source.grid.shape)), sampler)
        affordable = min(len(points), source.budget.available() / AMPLE)  # a find is useless without the rest
        points = source.journal.replay("scouts", points[: int(max(1, affordable))])
        values = source.at(points, noted=True).nan_to_num(0.0)
    return points[values.abs().argmax(), None]


def along_fibres(task: Task, point: Tensor, at_once: bool = False) -> tuple[Tensor, list[Fibres]]:
    """Move each index of the (1, d) `point` in turn to its fibre's largest value. Also gives those fibres.

    With `at_once`, all fibres go through the given point, and all indices move together if that gains.
    """
    point, fibres, source = point.clone(), [], task.source
    if at_once:
        found = task.fibres(dict.fromkeys(range(point.shape[1]), point))
        fibres = [found[k] for k in range(len(found))]
        tops = source.journal.replay("uphill", torch.stack([_heights(own).argmax() for own in fibres])[None])
        both = torch.cat([point, tops])
        return both[source.at(both, noted=True).abs().nan_to_num(0.0).argmax(), None], fibres
    for k in range(point.shape[1]):
        fibres.append(own := task.fibres({k: point.clone()})[k])
        largest, where = _heights(own).max(0)
        point[0, k] = torch.where(largest > own.values[0, point[0, k]].abs(), where, point[0, k])
        point = source.journal.replay("uphill", point)
    return point, fibres


def _heights(fibre: Fibres) -> Tensor:
    """A guess is no place to move to."""
    return fibre.values[0].abs() if fibre.gaps is None else fibre.values[0].abs() * ~fibre.gaps


def to_peaks(scene: Scene) -> Tensor:
    """Coordinate ascent on |f| from CLIMBERS random starts, each until the train's error would show.

    It evaluates as it goes, and gives the points on the climbers' paths that are not negligible.
    """
    source, sampler = scene.source, scene.sampler
    enough = math.sqrt(scene.ordinary) * scene.sets.peak
    points, values = scene.evaluate(source.grid.measure.spread(CLIMBERS, sampler))
    heights, idle = values.abs(), torch.zeros_like(points[:, 0])
    path = [points[heights > scene.least_find]]
    steps, reach = torch.arange(TRIES, device=source.grid.device), 1.0
    for _ in range(max(2, math.ceil(math.log(max(source.grid.shape), TRIES)))):
        for k, size in enumerate(source.grid.shape):
            going = (heights < enough) & (idle < IDLE_DIGITS)
            going = source.journal.replay("going", going.nonzero()[:, 0])
            if not len(going):
                return torch.cat(path)
            points, heights, idle = points[going], heights[going], idle[going]
            span = min(size, max(TRIES, reach * size))
            low = (points[:, k, None] + 0.5 - span / 2).clamp(0, size - span)
            tries = points[:, None].repeat(1, TRIES, 1)
            tries[:, :, k] = (low + (steps + sampler.fractions(len(points), 1)) * (span / TRIES)).clamp_max(size - 1)
            taken, values = scene.evaluate(tries.flatten(0, 1))
            tries, (best, which) = taken.view_as(tries), values.abs().view(-1, TRIES).max(1)
            idle = (idle + int(size <= DIGIT)) * (best <= heights)
            points[:, k] = torch.where(best > heights, tries[:, :, k].gather(1, which[:, None])[:, 0], points[:, k])
            path.append(points[best > heights.clamp_min(scene.least_find)])
            heights = torch.maximum(best, heights)
        reach *= OVERLAP / TRIES
    return torch.cat(path)
