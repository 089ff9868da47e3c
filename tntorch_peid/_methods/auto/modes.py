"""Sampling a mode at a few of its indices, and interpolating the rest."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.linalg import apply_left, left_singular, norm, pseudo_inverse, unit
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train
from .selection import more_rows, prominence

FULL_SHARE = 0.75  # past this share of a mode, sampling all of it is simpler and safer
SKETCH = 32


def known_fibres(train: Train, floor: float, sampler: Sampler) -> tuple[list[Tensor], list[Tensor]]:
    """Of a right-orthogonal train: each mode's singular vectors times their relative values, and each bond's values."""
    known, spectra, carry = [], [], train[0].data.new_ones(1, 1)
    for core in train:
        centre = unit(apply_left(carry, core.data))
        known.append(_principal_part(centre.transpose(0, 1).flatten(1), floor, sampler))
        carry = torch.linalg.qr(centre.flatten(0, 1), mode="r").R
        spectra.append(torch.linalg.svdvals(carry))
    return known, spectra[:-1]


def _principal_part(matrix: Tensor, floor: float, sampler: Sampler) -> Tensor:
    width = SKETCH
    while True:
        exact = 1.5 * width >= min(matrix.shape)
        sketch = matrix if exact else matrix @ sampler.gaussian(matrix.shape[1], width, dtype=matrix.dtype)
        vectors, values = left_singular(sketch)
        values = unit(values)
        if exact or values[-3] <= floor:
            return (vectors * values)[:, values > floor]
        width *= 2


class Mode:
    """A basis for one mode's fibres, and the `points` at which it is sampled. Both only grow.

    There are `spare` more points than basis vectors, so a fibre outside the basis leaves a misfit.
    `basis` becomes None once every index is a point.
    """

    def __init__(self, known: Tensor, spare: int, sampler: Sampler) -> None:
        self.size = len(known)
        self.basis: Tensor | None = known[:, :0]
        self.points = torch.zeros(0, dtype=torch.long, device=known.device)
        self.weights = known.real.new_ones(0)
        self.spare = spare
        self._known, self._sampler = known, sampler
        self._solver = known[:0, :0]

    def resolve(self, tolerance: float) -> None:
        """Take in the input's directions above `tolerance`, which cost no fibre."""
        strong = int((norm(self._known, 0) > tolerance).sum()) if self._known.shape[1] else 0
        if strong:
            self.extend(self._known[:, :strong], tolerance)
            self._known = self._known[:, strong:]
        if not len(self.points):
            self.extend(self._known.new_ones(self.size, 1), 0.0)

    def likely_growth(self, more_rank: int) -> int:
        """A guess at the fibres that `more_rank` brings. The input has shown them all if it has weaker ones left."""
        return 0 if self._known.shape[1] else min(more_rank // 2, self.size - len(self.points))

    def extend(self, fibres: Tensor, cutoff: float) -> bool:
        """Add what the (n, count) `fibres` hold outside the basis, above `cutoff`. Whether anything was."""
        if self.basis is None:
            return False
        old = self.basis / math.sqrt(self.size)
        new, values = left_singular(fibres - old @ (old.mH @ fibres))
        new = new[:, values > cutoff]
        if not new.shape[1]:
            return False
        if old.shape[1]:
            new = torch.linalg.qr(new - old @ (old.mH @ new)).Q
        self.basis = torch.cat([self.basis, new * math.sqrt(self.size)], 1)
        self.choose_points()
        return True

    def include(self, index: Tensor) -> None:
        """Make points of these indices."""
        fresh = index.unique()
        self.points = torch.cat([self.points, fresh[~torch.isin(fresh, self.points)]])
        self.choose_points()

    def choose_points(self) -> None:
        """Bring the points, their weights and the solver in line with the basis."""
        free = torch.ones(self.size, dtype=torch.bool, device=self.points.device).index_fill(0, self.points, False)
        if self.basis is None or max(len(self.points), self.basis.shape[1] + self.spare) > FULL_SHARE * self.size:
            self.basis = None
            self.points = torch.cat([self.points, free.nonzero()[:, 0]])
            self.weights = self.weights.new_full((self.size,), self.size**-0.5)
            return
        odds = prominence(self.basis)
        held = self.basis[self.points] / odds[self.points, None]
        count = self.basis.shape[1] + self.spare - len(self.points)
        picks = more_rows(held, self.basis, (odds * free)[None], count, self._sampler)
        self.points = torch.cat([self.points, picks])
        self.weights = 1 / (odds[self.points] * math.sqrt(len(self.points)))
        self._solver = pseudo_inverse(self.weights[:, None] * self.basis[self.points]) * self.weights

    def fit(self, block: Tensor) -> Core:
        """The core that best matches an (a, points, c) block."""
        if self.basis is None:
            return Core(block[:, self.points.argsort()] / math.sqrt(self.size))
        return Core(self._solver @ block, self.basis)

    def misfit(self, block: Tensor, core: Core) -> Tensor:
        """What `core` misses of `block`, as (points, a * c). Its norm estimates the miss over the whole mode."""
        spare = len(self.points) - core.data.shape[1]
        scale = self.weights[:, None] * math.sqrt(len(self.points) / max(1, spare))
        return (block - core.slices(self.points)).transpose(0, 1).flatten(1) * scale
