"""The regression on what a run has paid for, and on the user's data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import distinct
from ..sample_log import Sampled, SampleLog
from ..task import Task
from .features import Features
from .model import LEARNING, MOST_SAMPLES, Model, regress

MOST_OWN = 1700  # samples, up to which a cross's points are added; on few lines, they tell less than scattered ones
GUESS_SAMPLES = 500  # evenly spread points, from which the values at failed points are guessed


def design(task: Task, count: int, outlying: bool = False) -> Tensor:
    """Sobol points, moved halfway towards the arcsine law, since polynomials are least certain at the ends.

    `outlying` ones are moved all the way, twice, and so lie near the corners.
    """
    fractions = task.sampler.sobol(count, len(task.source.shape))
    moved = (math.pi / 2 * fractions).sin().square()
    points = task.source.measure.quantiles(
        (math.pi / 2 * moved).sin().square() if outlying else (fractions + moved) / 2
    )
    points = task.source.measure.trimmed(points)
    return task.source.journal.replay("design", points)


def regression(
    task: Task, log: SampleLog, blocks: Sequence[Sampled], useless: float = math.inf
) -> tuple[Model, Features] | None:
    """On the user's data, then the evenly spread points, then others. None without samples, or as in `regress`."""
    source, modes = task.source, len(task.source.grid_shape)
    spread, others = (
        distinct(p[:, :modes])
        for p in (torch.cat([task.hints[:0], *log.paid.spread])[: 2 * MOST_SAMPLES], log.points_with(blocks, MOST_OWN))
    )
    spread = spread[source.knows(spread)][:MOST_SAMPLES]
    others = distinct(torch.cat([spread, others[source.knows(others)]]))[len(spread) :]
    others = others[task.sampler.fractions(len(others)).argsort()[: max(0, MOST_OWN - len(spread))]]
    points, features = torch.cat([spread, others]), Features(source)
    samples, values, count = features.on_grid(points), source.rows(points), len(spread) or len(points)
    if task.data is not None:
        given = task.data.head(MOST_SAMPLES - min(len(points), MOST_SAMPLES // 2))
        samples = torch.cat([features.at(given.places), samples], 1)[:, :MOST_SAMPLES]
        values = torch.cat([source.normalised(given.values), values])[:MOST_SAMPLES]
        count = min(len(values), count + len(given.values))
    if not len(values):
        return None
    source.memory.require("Lower max_evals, or pass less data", entries=2 * len(values) ** 2 + samples.numel())
    probes = features.on_grid(source.measure.spread(LEARNING[0][0], task.sampler))
    model = regress(samples, values, count, probes, useless)
    return None if model is None else (model, features)


class Guess:
    """The values at points that have failed, from a regression that is made when it is first needed."""

    def __init__(self, task: Task, log: SampleLog) -> None:
        self._task, self._log = task, log
        self._found: tuple[Model, Features] | None = None

    def __call__(self, points: Tensor) -> Tensor:
        source, log = self._task.source, self._log
        if self._found is None:
            if (count := int(min(GUESS_SAMPLES - log.spread_count, source.budget.available() / 4))) > 0:
                with source.budget.if_affordable():
                    log.spread(design(self._task, count))
            self._found = regression(self._task, log, [])
        if self._found is None:
            return torch.zeros(len(points), dtype=source.dtype, device=source.device)
        model, features = self._found
        rows = model.at(features.on_grid(points))
        return (rows[:, 0] if source.outputs is None else rows.gather(1, points[:, -1:])[:, 0]) * source.measure.roots(
            points
        )
