"""Probes that change neighbouring modes together, between held rows and columns, as a two-site cross does."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import crossed, every_index
from ..._algebra.train import DIGIT, ranks_of
from ..._source.patch import Patch
from ..misfits import on_patches
from ..pace import LEAST_CHECK
from ..target import LEAST_SAMPLES
from .scene import CONCENTRATED, Scene

FEWEST_ENTRIES, WINDOW_SHARE = 4, 0.02  # random entries of a window: so many, and this share of the block beside it
ON_FIBRE = 8  # entries; a poor interpolation shows at about half of them
FEW = 0.02  # of the evenly spread values, as many as lie near the zeros of a wave
SPARSE = 0.6  # the share of negligible entries above which a window hides things from random entries


def window_end(shape: Sequence[int], k: int) -> int:
    """The mode after the window that starts at mode k. That has two modes, or four bits, so that a carry shows."""
    end = k + 2
    while end < len(shape) and math.prod(shape[k : end + 1]) <= DIGIT**2:
        end += 1
    return end


def random_entries(scene: Scene) -> Tensor:
    """Of each window: a share of its block's points and at least a few, and twice as many after a find.

    A fibre that is unlike the others of its block is a window of one mode.
    """
    points, share = [], WINDOW_SHARE / (scene.source.grid.outputs or 1)
    for k, held in enumerate(scene.sets.counts[:-1]):
        count = int((FEWEST_ENTRIES + share * held) * (1 + scene.is_wary))
        end = window_end(scene.shape, k)
        rows, columns = scene.sets.rows[k], scene.sets.columns[end - 1]
        drawn = scene.sampler.uniform([len(rows), *scene.shape[k:end], len(columns)], count)
        points.append(torch.cat([rows[drawn[:, 0]], drawn[:, 1:-1], columns[drawn[:, -1]]], 1))
    for k, anchors in enumerate(scene.sets.lone):
        points.append(anchors.repeat(ON_FIBRE, 1))
        points[-1][:, k] = scene.sampler.uniform(scene.shape[k : k + 1], len(points[-1]))[:, 0]
    return torch.cat(points)


def may_be_sparse(scene: Scene) -> bool:
    """Whether more than a few evenly spread values are negligible, or whether there are too few to tell."""
    negligible = scene.spread_values.abs() <= CONCENTRATED * scene.sets.peak
    return len(negligible) < 2 * LEAST_CHECK or int(negligible.sum()) > FEW * len(negligible)


def sparse_windows(scene: Scene) -> Tensor:
    """The worst entries of the windows in which the train is mostly negligible, between rows of high leverage."""
    shape, windows, ranks = scene.shape, [], [1, *ranks_of(scene.train.left), 1]
    for k in range(len(shape) - 1):
        end = window_end(shape, k)
        size, held = math.prod(shape[k:end]), sum(scene.sets.counts[k:end])
        if size <= max(LEAST_SAMPLES, scene.scale):
            # In two long modes, one pair of a row and a column already shows a ridge.
            pairs = max(1, int((2 if size <= DIGIT**2 else 5 * WINDOW_SHARE) * held / size))
            first = min(ranks[k] + 1, len(scene.sets.rows[k]), max(math.isqrt(pairs), pairs // (ranks[end] + 1)))
            columns = scene.sets.columns[end - 1][: min(ranks[end] + 1, pairs // first)]
            columns = crossed(every_index(shape[k + 1 : end], columns.device), columns)
            windows.append(Patch.block(scene.sets.rows[k][:first], shape[k], columns))
    sparse = [(scene.pivots[:0], scene.spread_values[:0], scene.spread_values[:0].abs())]
    for window, (values, scale) in zip(windows, on_patches(scene.train, windows) if windows else [], strict=True):
        # Beside a row of very high leverage, all of a smooth window is below the ordinary error.
        small = (scene.ordinary * scene.train.size * scale).clamp_max(CONCENTRATED * values.abs().amax((1, 2), True))
        if float((values.abs() <= small).double().mean()) > SPARSE:
            sparse.append((window.indices(), values.flatten(), scale.expand_as(values).flatten()))
    points, modelled, scales = map(torch.cat, zip(*sparse, strict=True))
    taken, values = scene.evaluate(scene.source.grid.measure.trimmed(points))
    if not len(taken) or not torch.equal(taken, points):  # none, or moved out of a law's tails, or replayed
        return taken
    # The train is known on the windows, and would take longer at their single points than the function does.
    misses = (values - modelled).abs()
    worst = (misses / scales).topk(min(2 * LEAST_CHECK, len(points))).indices
    return points[worst[misses[worst] > scene.least_find]]
