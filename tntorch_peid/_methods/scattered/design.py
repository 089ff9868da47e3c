"""Points drawn by the leverage of a train's tangent space, with the weights that make their least squares unbiased.

Let L_k and R_k be the orthonormal interfaces before and after core k, and |.|^2 the mean square of a row. Relative to
uniform, the points have the density

    q = u m + (1 - u) sum_k s_k |L_k|^2 |R_k|^2,

where m is the grid's measure, u its share, and s_k the share of core k in the parameters (Cohen and Migliorati).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.sampling import Sampler
from ..._algebra.train import WORKSPACE, Train, highest_rank, reverse
from ..._source.grid import Grid
from ..task import Task
from .points import Points, lengths, matrices, single

SPREAD_SHARE = 0.25  # u; these points serve the directions that the train has yet to find
# A draw from a mode costs as much as its size, so points share their prefixes and suffixes. There are so many for
# each fibre's worth of points, and no fewer than the second number.
DRAWS_PER_FIBRE, LEAST_DRAWS = 4, 256
BATCH = 2**19  # points times the rank, so that a batch's arrays stay in the processor's cache
PER_INDEX = 256  # points of a batch for each index of the longest mode, so that its tiles are not too low


class Batch(NamedTuple):
    points: Points
    weights: Tensor  # (P,): one over the root of q
    values: Tensor  # (P, outputs or 1): the tensor's entries, times the weights


def batch_size(grid: Grid, rank: int) -> int:
    """Return the most points of a batch, for a train of this `rank`."""
    return max(min(BATCH // rank, WORKSPACE // len(grid.shape)), PER_INDEX * max(grid.sizes))


def sampled(task: Task, train: Canonical, count: int) -> list[Batch]:
    """Evaluate `count` new points, in a request for each batch. Return those that have not failed."""
    parts = math.ceil(count / task.pace.filled(batch_size(task.source.grid, highest_rank(train.left))))
    return [batch for part in range(parts) if (batch := _batch(task, train, (count + part) // parts))]


def _batch(task: Task, train: Canonical, count: int) -> Batch | None:
    source, grid = task.source, task.source.grid
    sizes = [len(core.data) * core.size * core.rank for core in train.left[: len(grid.sizes)]]
    shares = [(1 - SPREAD_SHARE) * size / sum(sizes) for size in sizes]
    indices = source.journal.replay("scattered", _drawn(grid, train, shares, count, task.sampler))
    values = source.rows(indices)
    if source.samples.has_failures:
        works = ~values.isnan().any(1)
        indices, values = indices[works], values[works]
    if not len(indices):
        return None
    points, roots = Points(indices, max(grid.sizes)), grid.measure.roots(indices)
    weights = (SPREAD_SHARE * roots.square() + _leverage(train, shares, points)).rsqrt()
    return Batch(points, weights, values * (roots * weights)[:, None])


def _drawn(grid: Grid, train: Canonical, shares: Sequence[float], count: int, sampler: Sampler) -> Tensor:
    """Return (count, modes of the grid) points of density q."""
    counts = [max(1, int(share * count)) for share in shares]
    draws = [
        min(own, max(LEAST_DRAWS, math.ceil(DRAWS_PER_FIBRE * own / size)))
        for own, size in zip(counts, grid.sizes, strict=True)
    ]
    draws += [1] * (len(grid.shape) - len(draws))
    prefixes, suffixes = _suffixes(reverse(train.left), draws[::-1], sampler), _suffixes(train.right, draws, sampler)
    parts = [grid.measure.spread(max(1, count - sum(counts)), sampler)]
    for own, size, before, after in zip(counts, grid.sizes, prefixes[::-1], suffixes, strict=False):
        turn = torch.arange(own, device=grid.device)
        rows, columns = turn % len(before), (turn + turn // len(after)) % len(after)
        parts.append(torch.cat([before.flip(1)[rows], sampler.uniform([size], own), after[columns]], 1))
    return torch.cat(parts)[:count, : len(grid.sizes)]


def _suffixes(right: Train, counts: Sequence[int], sampler: Sampler) -> list[Tensor]:
    """Return, for each core of a right-orthogonal train, so many of the suffixes after it, drawn by their leverage."""
    starts = {}
    for k, (core, count) in enumerate(zip(right[:-1], counts, strict=False), 1):
        directions = torch.eye(core.rank, dtype=core.data.dtype, device=core.data.device)
        starts[k] = directions[sampler.uniform([core.rank], count)[:, 0]]
    return [*sampler.endings(right, starts), torch.zeros(1, 0, dtype=torch.long, device=sampler.device)]


def _leverage(train: Canonical, shares: Sequence[float], points: Points) -> Tensor:
    """Return the sum in q at each point."""
    left, right = ([single(matrices(core)) for core in cores[: len(shares)]] for cores in (train.left, train.right))
    total = left[0].new_zeros(points.count, dtype=torch.float64)
    for k, (share, before, after) in enumerate(zip(shares, points.lefts(left), points.rights(right), strict=False)):
        sizes = (lengths(before.vectors) * lengths(after.vectors)).index_select(0, points.tiles(k).places)
        sizes = before.scales * after.scales * sizes
        total.addcmul_(sizes, sizes, value=share / left[k][0].numel())
    return total
