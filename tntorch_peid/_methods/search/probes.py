"""The table of probes. To add or remove one, change this table alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._algebra.train import DIGIT
from ..target import LEAST_SAMPLES
from . import ascent, edges, extremes, jumps, leverage, lines, neighbours, windows
from .scene import WIDE_SPREAD, Scene

SPREAD = 256, 1024  # evenly spread points: the fewest, and the fewest on digits


class Probe(NamedTuple):
    name: str  # as in `info["history"]`
    stage: int  # the probes of a stage share one request, and a stage runs only if those before found nothing
    points: Callable[[Scene], Tensor]  # (count, d), to be evaluated
    applies: Callable[[Scene], bool] = lambda scene: True
    once: bool = False  # whether one run of it without a find is enough, since its points ignore the train
    is_spread: bool = False  # whether the measure alone draws them


def spread(scene: Scene) -> Tensor:
    """Quasi-random points of the grid's measure, as many as bring the run to LEAST_SAMPLES samples."""
    missing = LEAST_SAMPLES if scene.is_concentrated or scene.is_wary else LEAST_SAMPLES - scene.source.samples.count
    fewest = SPREAD[1] if max(scene.shape) <= DIGIT else SPREAD[0]
    return scene.source.grid.measure.spread(max(fewest, min(WIDE_SPREAD, missing), scene.lacking), scene.sampler)


def _has_digits(scene: Scene) -> bool:
    """Whether the short modes span more entries than a window."""
    return math.prod(size for size in scene.shape if size <= DIGIT) > DIGIT**2


PROBES = (
    Probe("windows", 1, windows.random_entries),
    Probe("directions", 1, leverage.directions, lambda scene: not scene.is_exact or bool(scene.inputs)),
    Probe("steps", 1, jumps.largest_steps, _has_digits),
    Probe("dropped jumps", 1, jumps.dropped_jumps, _has_digits),
    Probe("lines", 1, lines.across_lines, lines.may_have_lines, once=True),
    Probe("cell ends", 1, jumps.cell_ends, _has_digits, once=True),
    Probe("extremes", 1, extremes.of_arguments, lambda scene: max(scene.shape) > 2 or bool(scene.inputs), once=True),
    Probe("neighbours", 1, neighbours.of_pivots, lambda scene: scene.has_missed),
    Probe("spread", 2, spread, once=True, is_spread=True),
    Probe("sparse windows", 2, windows.sparse_windows, windows.may_be_sparse),
    Probe("leverage", 3, leverage.rare_features, lambda scene: scene.is_exact or scene.has_feature),
    Probe("edges", 3, edges.along_edges, lambda scene: scene.has_feature),
    Probe("ascent", 4, ascent.to_peaks, lambda scene: scene.is_concentrated, once=True),
)
