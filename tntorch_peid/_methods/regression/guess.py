"""The values at points that have failed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._errors import OverBudget
from ..task import Task
from .design import design_points, sample_evenly
from .fit import Fit, fit

GUESS_SAMPLES = 500, 1700  # evenly spread points that are paid for, and all that the regression takes


def with_guess(task: Task) -> Task:
    """For a method that cannot do without a value at a point that fails."""
    return replace(task, guess=_Guess(task))


class _Guess:
    """From a regression that is made when it is first needed."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._fit: Fit | None = None

    def __call__(self, points: Tensor) -> Tensor:
        source = self._task.source
        if self._fit is None:
            if (count := int(min(GUESS_SAMPLES[0] - source.samples.spread_count, source.budget.available() / 4))) > 0:
                with suppress(OverBudget):
                    sample_evenly(source, design_points(self._task, count))
            self._fit = fit(self._task, most=GUESS_SAMPLES[1])
        if self._fit is None:
            return torch.zeros(len(points), dtype=source.dtype, device=source.grid.device)
        model = self._fit.model
        rows = model.on_grid(points) * model.link.scale
        values = rows[:, 0] if source.grid.outputs is None else rows.gather(1, points[:, -1:])[:, 0]
        return values * source.grid.measure.roots(points)
