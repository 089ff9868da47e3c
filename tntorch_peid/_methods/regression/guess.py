"""The values at points that have failed."""

from __future__ import annotations

import torch
from torch import Tensor

from ..sample_log import SampleLog
from ..task import Task
from .design import design_points
from .fit import Fit, fit

GUESS_SAMPLES = 500, 1700  # evenly spread points that are paid for, and all that the regression takes


class Guess:
    """From a regression that is made when it is first needed."""

    def __init__(self, task: Task, log: SampleLog) -> None:
        self._task, self._log = task, log
        self._fit: Fit | None = None

    def __call__(self, points: Tensor) -> Tensor:
        source, log = self._task.source, self._log
        if self._fit is None:
            if (count := int(min(GUESS_SAMPLES[0] - log.spread_count, source.budget.available() / 4))) > 0:
                with source.budget.if_affordable():
                    log.spread(design_points(self._task, count))
            self._fit = fit(self._task, log, most=GUESS_SAMPLES[1])
        if self._fit is None:
            return torch.zeros(len(points), dtype=source.dtype, device=source.device)
        model = self._fit.model
        rows = model.on_grid(points) * model.link.scale
        values = rows[:, 0] if source.outputs is None else rows.gather(1, points[:, -1:])[:, 0]
        return values * source.measure.roots(points)
