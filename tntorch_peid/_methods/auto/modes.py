"""Sampling a mode at a few of its indices, and interpolating the rest."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.canonical import leverage_scale
from ..._algebra.linalg import left_singular, norm, strong_rows, unit
from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT, Core
from ..._source.journal import Journal

LEAST_TESTS = 6  # each time a block grows; the earlier ones stay
SKETCH = 64  # columns, of which half must show nothing; few modes have more directions, and then it is doubled


def known_fibres(centre: Core, floor: float, sampler: Sampler) -> Tensor:
    """The singular vectors of a train's mode, times their relative values: (n, count)."""
    matrix, width = unit(centre.data).transpose(0, 1).flatten(1), SKETCH
    while True:
        exact = 2 * width > min(matrix.shape)
        sketch = matrix if exact else matrix @ sampler.gaussian(matrix.shape[1], width, dtype=matrix.dtype)
        vectors, values = left_singular(sketch)
        values = unit(values)
        if exact or values[width // 2] <= floor:
            return (vectors * values)[:, values > floor]
        width *= 2


@dataclass(frozen=True)
class Mode:
    """A basis for one mode's fibres, and as many `points` to interpolate at: a spare one would cost a whole slice.

    `basis` is None once every index is a point. The points keep their order as they grow.
    """

    size: int
    basis: Tensor | None
    points: Tensor
    solver: Tensor  # from values at the points to a core's data
    tests: int = LEAST_TESTS  # the single entries that would have shown the last basis vector

    @functools.cached_property
    def scale(self) -> Tensor:
        """The leverage scale of each index."""
        assert self.basis is not None
        return leverage_scale(self.basis)

    @functools.cached_property
    def _odds(self) -> Tensor:
        return self.scale.square().index_fill_(0, self.points, 0)[None]

    @classmethod
    def empty(cls, size: int, dtype: torch.dtype, device: torch.device) -> Mode:
        nothing, index = torch.zeros(size, 0, dtype=dtype, device=device), torch.arange(size, device=device)
        return cls.whole(index) if size <= DIGIT else cls(size, nothing, index[:0], nothing[:0])

    @classmethod
    def whole(cls, points: Tensor) -> Mode:
        return cls(len(points), None, points, points.argsort())

    def extended(self, fibres: Tensor, least: float, journal: Journal, gaps: Tensor | None = None) -> Mode:
        """With what the (n, count) `fibres` hold outside the basis, where that has a norm above `least`.

        At the indices that the (n,) mask `gaps` marks, the fibres are guesses. Those neither count nor become points.
        """
        if self.basis is None:
            return self
        rest = fibres - self.basis @ (self.solver @ fibres[self.points])
        known = (
            rest.index_fill_(0, self.points, 0)
            if gaps is None
            else rest.index_fill_(0, self.points, 0) * ~gaps[:, None]
        )
        vectors, values = left_singular(known)
        count = min(int((values > least).sum()), self.size - len(self.points))
        new = vectors.index_fill_(0, self.points, 0)
        chosen = strong_rows(new[:, :count]) if count else self.points[:0]
        chosen = journal.replay(f"points {self.size} {new.shape[1]}", chosen)
        if not len(chosen):
            return self
        points = torch.cat([self.points, chosen])
        if len(points) == self.size:
            return self.whole(points)
        new = new[:, : len(chosen)] if gaps is None else rest @ (known.mH @ new[:, : len(chosen)])
        for _ in range(2):  # once is not enough, since the rest of an interpolation can lie mostly in the basis
            new = new - self.basis @ (self.basis.mH @ new) / self.size
        basis = torch.cat([self.basis, torch.linalg.qr(new).Q * math.sqrt(self.size)], 1)
        tests = max(LEAST_TESTS, self._tests_to_show(basis[:, -1]))
        return Mode(self.size, basis, points, torch.linalg.inv_ex(basis[points]).inverse, tests)

    def _tests_to_show(self, vector: Tensor) -> int:
        """Twice the draws that it takes to hit where `vector` has its weight: many for a narrow bump in a new place."""
        if self.basis is None or not len(self.points):
            return 0
        return min(self.size // 2, int(2 * (vector.abs().square() / self.scale).square().mean()))

    def fit(self, block: Tensor) -> Core:
        """The core that interpolates an (a, points, c) block."""
        if self.basis is None:
            return Core(block.index_select(1, self.solver) / math.sqrt(self.size))
        return Core(self.solver @ block, self.basis)

    def draw(self, count: int, sampler: Sampler) -> Tensor:
        """Indices at which to test the basis: no points, and more often where it is large."""
        return sampler.choose(self._odds.clone(), count)[0]


def relative(fibre: Tensor) -> Tensor:
    """An (n,) fibre as a unit column; a zero one becomes constant, so that every mode has a point."""
    return unit(fibre if norm(fibre) > 0 else torch.ones_like(fibre))[:, None]
