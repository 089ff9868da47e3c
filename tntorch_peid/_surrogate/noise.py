"""The noise of a function's values, as from a solver's tolerance or from printed digits."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.linalg import norm, ratio
from .._algebra.polynomials import chebyshev
from .axes import BETWEEN, check_probabilities
from .box import BoxGrid

NOISE_LINES, NOISE_POINTS, NOISE_DEGREE = (0.31, 0.52, 0.73), 14, 6  # where on the axes, how long, and the smooth part
FLAT = 4  # the most by which the lower degrees of noise exceed the higher, but for bad luck
MOST_NOISE = 0.3  # a larger rest is more likely a wave that these nodes do not resolve


class Noise:
    """It is measured once in a fit, when a fibre or a check first stops converging."""

    def __init__(self) -> None:
        self._level: float | None = None

    @property
    def level(self) -> float:
        """Relative to the values, and 0 until it is measured."""
        return self._level or 0.0

    def measured(self, grid: BoxGrid, rows: Callable[[Tensor], Tensor]) -> float:
        """`rows` is that of the source."""
        if self._level is None:
            self._level = _on_diagonals(grid, rows)
        return self._level


def _on_diagonals(grid: BoxGrid, rows: Callable[[Tensor], Tensor]) -> float:
    """From short diagonals of neighbouring points, on which all but noise is a polynomial of low degree.

    The median over the diagonals leaves out one that meets a kink.
    """
    moving = [axis.is_continuous and not axis.bits for axis in grid.axes]
    if not any(moving):
        return 0.0
    fractions = torch.tensor(NOISE_LINES, dtype=torch.float64, device=grid.device)[:, None]
    starts = grid.measure.quantiles(fractions.expand(-1, len(grid.shape)))
    steps = torch.arange(NOISE_POINTS, device=grid.device)
    points, between = starts[:, None, : len(moving)].repeat(1, NOISE_POINTS, 1), (fractions * BETWEEN).long() + steps
    fine = [axis.adaptive for axis in grid.axes]
    for k in (k for k in range(len(moving)) if moving[k] and fine[k] == any(fine)):
        points[:, :, k] = points[:, :, k] + steps if fine[k] else grid.sizes[k] + between
    values = rows(points.flatten(0, 1)).unflatten(0, points.shape[:2])
    # The points between the nodes are not equidistant, but alike in probability on every axis.
    along = steps.double().expand(len(points), -1) if any(fine) else check_probabilities(grid.device)[0][between]
    along = (along - along[:, :1]) / (along[:, -1:] - along[:, :1]) * 2 - 1
    basis = torch.linalg.qr(chebyshev(along.flatten(), NOISE_POINTS).unflatten(0, along.shape)).Q.to(values.dtype)
    # Noise is as large in every degree, where a smooth function's coefficients still fall.
    lower, upper = (
        norm(part.flatten(1), 1) / math.sqrt(part.shape[1])
        for part in (basis.mT @ values)[:, NOISE_DEGREE:].chunk(2, 1)
    )
    rests = torch.hypot(lower, upper) / math.sqrt(2) * (lower.nanmedian() < FLAT * upper.nanmedian())
    size = float(norm(values.nan_to_num(0.0))) / math.sqrt(len(points) * NOISE_POINTS)
    noise = ratio(float(rests.nanmedian().nan_to_num(0.0)), max(size, float(grid.scaling is not None)))
    return noise if noise < MOST_NOISE else 0.0
