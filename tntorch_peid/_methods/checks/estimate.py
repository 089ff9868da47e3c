"""Frobenius errors of trains, estimated on fresh points.

Uniform points miss corners and peaks. So some points are drawn in proportion to the squared
difference of two trains, and all are weighted by the density of the mixture. Whichever of the two is
worse, it is worse where they differ, so the comparison has a small variance for any function.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import every_index
from ..._algebra.linalg import norm, ratio, unit
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train, add, entries, right_orthogonal, root_mean_square, scaled, to_dense
from ..._source.source import Source

CHECK_POINTS = 600


def check_cost(shape: Sequence[int], count: int = CHECK_POINTS) -> int:
    return min(count, math.prod(shape))


def difference(first: Train, second: Train) -> Train:
    return add(first, scaled(second, -1))


class Check:
    """`count` fresh values: uniform ones, and as many for each guide where that train is large.

    A grid of no more than `count` points is checked in full.
    """

    def __init__(self, source: Source, sampler: Sampler, guides: Sequence[Train], count: int = CHECK_POINTS) -> None:
        self.exact = math.prod(source.shape) <= count
        if self.exact:
            self.points = every_index(source.shape, source.device)
            self._weights: Tensor | float = len(self.points) ** -0.5
        else:
            self.points, self._weights = _mixture(source.shape, sampler, guides, count)
        self.values = source.at(self.points)
        self._values = self.values * self._weights
        self._residuals: list[tuple[Train, Tensor]] = []

    def residual(self, train: Train) -> Tensor:
        """Weighted errors at the points, whose norm estimates the root mean square error."""
        for known, residual in self._residuals:
            if known is train:
                return residual
        values = to_dense(train) if self.exact else entries(train, self.points)
        self._residuals.append((train, values * self._weights - self._values))
        return self._residuals[-1][1]

    def worst_point(self, train: Train) -> Tensor:
        """The point that adds most to the train's error."""
        return self.points[self.residual(train).abs().argmax()]

    def errors(self, *trains: Train) -> list[float]:
        """The relative Frobenius error of each train."""
        absolute = [float(norm(self.residual(train))) for train in trains]
        size = self._size(trains[absolute.index(min(absolute))])
        return [ratio(error, size) for error in absolute]

    def advantage(self, challenger: Train, holder: Train) -> float:
        """By how many standard errors `challenger` is the closer of the two."""
        squares = unit(torch.stack([self.residual(holder), self.residual(challenger)])).abs().square()
        gains = squares[0] - squares[1]
        gain = float(gains.sum())
        spread = 0.0 if self.exact else float(norm(gains - gains.mean()))
        return gain / spread if spread else math.copysign(math.inf, gain) if gain else 0.0

    def _size(self, closest: Train) -> float:
        """The function's root mean square: a train's exact one, corrected by what the points show."""
        sampled = float(norm(self._values))
        if self.exact or not sampled:
            return sampled or (0.0 if self.exact or self.residual(closest).any() else root_mean_square(closest))
        known, seen = root_mean_square(closest), float(norm(self.residual(closest) + self._values))
        if float(norm(self.residual(closest))) >= known / 2:
            return sampled
        return known * math.sqrt(min(2.25, max(0.25, 1 + (sampled - seen) / known * ((sampled + seen) / known))))


def _mixture(shape: Sequence[int], sampler: Sampler, guides: Sequence[Train], count: int) -> tuple[Tensor, Tensor]:
    """Points, and for each 1 / sqrt(count * density), with the density relative to the uniform one."""
    laws = [law for law in map(_normalised, guides) if law is not None]
    share = count // (len(laws) + 1)
    uniform = count - share * len(laws)
    laws = laws if share else []
    points = torch.cat([sampler.uniform(shape, uniform), *(sampler.by_magnitude(law, share) for law in laws)])
    roots = [entries(law, points).abs() * math.sqrt(share) for law in laws]
    roots.append(sampler.fractions(count).fill_(math.sqrt(uniform)))
    return points, 1 / norm(torch.stack(roots), 0)


def _normalised(train: Train) -> Train | None:
    first, *rest = right_orthogonal(train)
    if norm(first.data) <= torch.finfo(first.data.dtype).tiny:
        return None
    return [first.holding(unit(first.data)), *rest]
