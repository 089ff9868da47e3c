"""Looking for what random points miss: the worst error of a train, or any value that is not zero."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.linalg import apply_left, norm
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train, constant, reverse
from ..._source.patch import Patch
from ..._source.source import Source

SCOUT_ROUNDS = (32, 512, 4096, 32768)


@dataclass(frozen=True)
class Find:
    point: Tensor  # (d,)
    peakedness: Tensor  # (d,): along each mode, the largest error over the root mean square error
    mass: float  # the root mean square error of the whole tensor, if its error were one separable bump


def climb(source: Source, train: Train, point: Tensor) -> Find:
    """Move each index of `point` in turn to the largest error on its fibre. Costs sum(n) evaluations."""
    point = point.clone()
    rights = [train[0].data.new_ones(1, 1)]
    for core, index in zip(reverse(train)[:-1], point.flip(0)[:, None], strict=False):
        rights.append(core.advance(rights[-1], index))
    left, peaks, spreads = rights[0], [], []
    for k, (core, right) in enumerate(zip(train, rights[::-1], strict=True)):
        values = source.sample([Patch.fibres(point[None, :k], core.size, point[None, k + 1 :])])[0]
        errors = (values - core.holding(apply_left(left, core.data) @ right.T).slices()).abs().flatten()
        peak, point[k] = errors.max(0)
        peaks.append(peak)
        spreads.append(norm(errors) / core.size**0.5)
        left = core.advance(left, point[k : k + 1])
    peakedness = (torch.stack(peaks) / torch.stack(spreads)).nan_to_num(1.0, 1.0)
    return Find(point, peakedness, float((peaks[-1].log() - peakedness.log().sum()).exp()))


def large_value(source: Source, sampler: Sampler) -> Tensor:
    """A point where the function is large: (d,)."""
    point = scout(source, sampler)  # first, since its values settle the dtype
    return climb(source, constant(source.shape, 0, source.dtype, source.device), point).point


def scout(source: Source, sampler: Sampler) -> Tensor:
    """The point of the largest value among a few uniform ones, or among many if those are all zero."""
    for count in SCOUT_ROUNDS:
        count = int(min(count, 4 * math.prod(source.shape), max(SCOUT_ROUNDS[0], source.remaining / 4)))
        points = sampler.uniform(source.shape, count)
        largest, where = source.at(points).abs().max(0)
        if largest > 0:
            break
    return points[where]
