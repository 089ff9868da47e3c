"""Looking for large values of the function itself: a first pivot, and peaks that a train has not seen."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._source.budget import Reserve
from .estimate import SPARE_DRAWS
from .ledger import Ledger
from .probes import TINY_MODE, edges

SCOUTS = (32, 128, 512, 4096, 32768)  # each round runs only if all before it were zero
TRIES = 5  # indices of a mode in one step; the next pass searches between the best one's neighbours
IDLE_DIGITS = 6  # after so many tiny modes without a gain, the finer ones will not bring one either
SCOUT_SHARE = 0.25  # of a budget, for one round; a find is useless without the rest
OVERLAP = 1.5  # steps of one pass that the next pass spans, since the top can lie on either side of the best try
GAIN = 1.2  # less is a slope too gentle to be a hidden peak's


def large_value(ledger: Ledger, sampler: Sampler, known: Tensor, reserve: Reserve) -> Tensor:
    """The best of the (P, d) `known` points, or of ever more random ones while all are zero: (1, d)."""
    source, points = ledger.source, known
    values = ledger.at(points, reserve) if len(points) else points.new_zeros(0)
    for count in SCOUTS:
        if values.any():
            break
        # A band is too thin for random points.
        points = edges(source.shape, source.device) if count == SCOUTS[1] else points[:0]
        if not len(points):
            points = sampler.spread(source.shape, min(count, SPARE_DRAWS * math.prod(source.shape)))
        affordable = min(len(points), SCOUT_SHARE * source.budget.available(reserve))
        points = source.journal.settle("scouts", points[: int(max(1, affordable))])
        values = ledger.at(points, reserve)
    return points[values.abs().argmax(), None]


def along_fibres(ledger: Ledger, point: Tensor, reserve: Reserve) -> tuple[Tensor, list[Tensor]]:
    """Move each index of the (1, d) `point` in turn to the largest value on its fibre. Gives the fibres too."""
    point, fibres = point.clone(), []
    for k in range(point.shape[1]):
        fibres.append(ledger.fibres(k, point.clone(), reserve)[0])
        largest, where = fibres[-1].abs().max(0)
        point[0, k] = torch.where(largest > fibres[-1][point[0, k]].abs(), where, point[0, k])
        point = ledger.source.journal.settle("uphill", point)
    return point, fibres


def climb(ledger: Ledger, sampler: Sampler, count: int, enough: float, reserve: Reserve) -> None:
    """Go uphill in |f| from `count` random starts, each until it passes `enough`. The ledger has the values."""
    source = ledger.source
    points = source.journal.settle("climbers", sampler.spread(source.shape, count))
    heights, idle = ledger.at(points, reserve).abs(), torch.zeros_like(points[:, 0])
    steps, reach = torch.arange(TRIES, device=source.device), 1.0
    for _ in range(max(2, math.ceil(math.log(max(source.shape), TRIES)))):
        for k, size in enumerate(source.shape):
            going = (heights < enough) & (idle < IDLE_DIGITS)
            going = source.journal.settle("going", going.nonzero()[:, 0])
            if not len(going):
                return
            points, heights, idle = points[going], heights[going], idle[going]
            span = min(size, max(TRIES, reach * size))
            low = (points[:, k, None] + 0.5 - span / 2).clamp(0, size - span)
            tries = points[:, None].repeat(1, TRIES, 1)
            tries[:, :, k] = (low + (steps + sampler.fractions(len(points), 1)) * (span / TRIES)).clamp_max(size - 1)
            tries = source.journal.settle("tries", tries)
            best, which = ledger.at(tries.flatten(0, 1), reserve).abs().view(-1, TRIES).max(1)
            idle = (idle + int(size <= TINY_MODE)) * (best <= GAIN * heights)
            points[:, k] = torch.where(best > heights, tries[:, :, k].gather(1, which[:, None])[:, 0], points[:, k])
            heights = torch.maximum(best, heights)
        reach *= OVERLAP / TRIES
