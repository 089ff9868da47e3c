"""Looking for large values of the function itself: a first pivot, and peaks that a train has not seen."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT
from ..check import SPARE_DRAWS
from ..sample_log import SampleLog
from .bands import edges
from .scene import Scene

SCOUTS = (32, 128, 512, 4096, 32768)  # each round runs only if all before it were zero
CLIMBERS = 64  # they miss a peak that draws a tenth of the starts once in 800 runs
TRIES = 5  # indices of a mode in one step; the next pass searches between the best one's neighbours
IDLE_DIGITS = 6  # after so many tiny modes without a gain, the finer ones will not bring one either
SCOUT_SHARE = 0.25  # of a budget, for one round; a find is useless without the rest
OVERLAP = 1.5  # steps of one pass that the next pass spans, since the top can lie on either side of the best try


def large_value(log: SampleLog, sampler: Sampler, known: Tensor) -> Tensor:
    """The best of the (P, d) `known` points, or of ever more random ones while all are zero: (1, d)."""
    source, points = log.source, known
    values = log.at(points).nan_to_num(0.0) if len(points) else points.new_zeros(0)
    for count in SCOUTS:
        if values.any():
            break
        # A band is too thin for random points.
        points = edges(source.shape, source.device) if count == SCOUTS[1] else points[:0]
        if not len(points):
            points = source.measure.spread(min(count, SPARE_DRAWS * math.prod(source.shape)), sampler)
        affordable = min(len(points), SCOUT_SHARE * source.budget.available())
        points = source.journal.replay("scouts", points[: int(max(1, affordable))])
        values = log.at(points).nan_to_num(0.0)
    return points[values.abs().argmax(), None]


def along_fibres(
    log: SampleLog, point: Tensor, at_once: bool = False
) -> tuple[Tensor, list[Tensor], list[Tensor | None]]:
    """Move each index of the (1, d) `point` in turn to its fibre's largest value. Also gives those, and their gaps.

    With `at_once`, all fibres go through the given point, and all indices move together if that gains.
    """
    point, fibres, gaps, source = point.clone(), [], [], log.source
    if at_once:
        found = log.fibres_of(dict.fromkeys(range(point.shape[1]), point))
        fibres, gaps = [found[k][0] for k in range(len(found))], [source.gaps(k, point) for k in range(len(found))]
        sizes = (fibre.abs() if own is None else fibre.abs() * ~own for fibre, own in zip(fibres, gaps, strict=True))
        both = torch.cat([point, source.journal.replay("uphill", torch.stack([size.argmax() for size in sizes])[None])])
        return both[log.at(both).abs().nan_to_num(0.0).argmax(), None], fibres, gaps
    for k in range(point.shape[1]):
        fibres.append(log.fibres(k, point.clone())[0])
        gaps.append(own := log.source.gaps(k, point))
        largest, where = (fibres[-1].abs() if own is None else fibres[-1].abs() * ~own).max(0)
        point[0, k] = torch.where(largest > fibres[-1][point[0, k]].abs(), where, point[0, k])
        point = log.source.journal.replay("uphill", point)
    return point, fibres, gaps


def to_peaks(scene: Scene) -> Tensor:
    """Coordinate ascent on |f| from CLIMBERS random starts, each until the train's error would show.

    It evaluates as it goes, and gives the points on the climbers' paths that are not negligible.
    """
    source, sampler = scene.source, scene.sampler
    enough = math.sqrt(scene.ordinary) * scene.sets.peak
    points, values = scene.evaluate(source.measure.spread(CLIMBERS, sampler))
    heights, idle = values.abs(), torch.zeros_like(points[:, 0])
    path = [points[heights > scene.least_find]]
    steps, reach = torch.arange(TRIES, device=source.device), 1.0
    for _ in range(max(2, math.ceil(math.log(max(source.shape), TRIES)))):
        for k, size in enumerate(source.shape):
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
