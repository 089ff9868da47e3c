"""The table of probes. To add or remove one, change this table alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.train import DIGIT
from ..pace import CHECK_SHARE, LEAST_CHECK
from ..target import LEAST_SAMPLES
from . import ascent, bands, jumps, leverage, neighbours, windows
from .scene import Scene

SPREAD = 256, 1024, 1536  # evenly spread points: the fewest, the fewest on digits, and the most


class Probe(NamedTuple):
    name: str  # as in `info["history"]`
    stage: int  # the probes of a stage share one request, and a stage runs only if those before found nothing
    points: Callable[[Scene], Tensor]  # (count, d), to be evaluated
    applies: Callable[[Scene], bool] = lambda scene: True
    once: bool = False  # whether one run of it without a find is enough, since its points ignore the train
    is_spread: bool = False  # whether the measure alone draws them


def spread(scene: Scene) -> Tensor:
    """Quasi-random points of the grid's measure, as many as bring the run to LEAST_SAMPLES samples."""
    missing = LEAST_SAMPLES if scene.is_concentrated or scene.has_found else LEAST_SAMPLES - scene.source.samples.count
    fewest = SPREAD[1] if max(scene.shape) <= DIGIT else SPREAD[0]
    return scene.source.grid.measure.spread(max(fewest, min(SPREAD[2], missing), scene.lacking), scene.sampler)


def vertices(scene: Scene) -> Tensor:
    """Corners of the grid, all those of six modes. What is monotone in every index has its rarest values there."""
    last = torch.tensor(scene.shape, device=scene.source.grid.device) - 1
    count = max(LEAST_CHECK // 2, int(CHECK_SHARE * scene.scale))
    return scene.sampler.top_up(last.new_zeros(0, len(last)), [2] * len(last), count) * last


def _has_digits(scene: Scene) -> bool:
    """Whether the short modes span more entries than a window."""
    return math.prod(size for size in scene.shape if size <= DIGIT) > DIGIT**2


def _may_show_at_random(scene: Scene) -> bool:
    """Not so the bands of a matrix of which every random point was zero."""
    return bool(scene.spread_values.any()) or not bands.may_be_banded(scene)


PROBES = (
    Probe("windows", 1, windows.random_entries),
    Probe("directions", 1, leverage.directions, lambda scene: not scene.is_exact),
    Probe("steps", 1, jumps.largest_steps, _has_digits),
    Probe("dropped jumps", 1, jumps.dropped_jumps, _has_digits),
    Probe("bands", 1, bands.along_bands, bands.may_be_banded, once=True),
    Probe("cell ends", 1, jumps.cell_ends, _has_digits, once=True),
    Probe("vertices", 1, vertices, lambda scene: max(scene.shape) > 2, once=True),
    Probe("neighbours", 1, neighbours.of_pivots, lambda scene: scene.has_found and len(scene.pivots) > 0),
    Probe("spread", 2, spread, _may_show_at_random, once=True, is_spread=True),
    Probe("sparse windows", 2, windows.sparse_windows, windows.may_be_sparse),
    Probe("leverage", 3, leverage.rare_features, lambda scene: scene.is_exact),
    Probe("edges", 3, leverage.edges, lambda scene: scene.is_exact and scene.has_found and max(scene.shape) <= DIGIT),
    Probe("ascent", 4, ascent.to_peaks, lambda scene: scene.is_concentrated, once=True),
)
