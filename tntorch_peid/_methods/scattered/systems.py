"""The least squares of one core, whose slices are independent problems, and two ways to solve them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import norm, ratio, widened
from .design import Batch
from .points import by_tile, squares, summed

SOLVED_RANK = 10  # up to which a slice is solved for at once, whatever the damping
RANK_PER_DIGIT = 2  # of the damping; at rank 12 and a damping of 1e-10, two blocks lose a factor of 20 in the error
LEAST_DIRECT_DAMPING = 1e-13


class System:
    """One batch's least squares, for one core after another."""

    def __init__(self, batch: Batch, slices: Sequence[Tensor], residual: Tensor) -> None:
        self._batch, self._mode, self._rights = batch, 0, batch.points.rights(slices)
        self.left = batch.points.identity(1, 0, residual)
        self.residual = residual  # (P, columns of the right interfaces)

    def residual_at_next_core(self) -> Tensor:
        """Move to the next core's right interface, and return the residual at the places of its tiles."""
        tiles, right = self._batch.points.tiles(self._mode), next(self._rights)
        scales = (self._batch.weights * self.left.scales * right.scales).float()
        padded = scales.new_zeros(len(tiles.points)).scatter_(0, tiles.places, scales)
        self._right, self._scales = right.vectors, padded[:, None]
        return self.residual.index_select(0, tiles.points)

    def add_adjoint(self, totals: Tensor, entries: Tensor) -> None:
        """Add the adjoint of `image`, applied to (places, columns) `entries`, to the (n, r, r') `totals`."""
        tiles, terms = self._batch.points.tiles(self._mode), summed(self._right.conj() * (entries * self._scales))
        tiles.add_to(totals, by_tile(self.left.vectors, tiles).conj() @ by_tile(terms, tiles).mT)

    def add_squares(self, totals: Tensor, entries: Tensor) -> None:
        """Add the squared norm of each slice's (places, columns) `entries` to the (n,) `totals`."""
        tiles = self._batch.points.tiles(self._mode)
        tiles.add_to(totals, squares(entries).view(len(tiles.indices), -1).sum(1))

    def add_normal_equations(self, gram: Tensor, moments: Tensor, columns: slice, entries: Tensor) -> None:
        """Add those of each slice's `columns`, for the right side `entries`. They need double precision."""
        tiles, right = self._batch.points.tiles(self._mode), widened(self._right[columns] * self._scales)
        design = by_tile((widened(self.left.vectors)[:, None] * right).flatten(0, 1), tiles)
        tiles.add_to(gram, design.conj() @ design.mT)
        tiles.add_to(moments, design.conj() @ widened(entries).view(len(design), -1, 1))

    def move_on(self, change: Tensor, orthonormal: Tensor) -> None:
        """Take the core's `change` into the residual, and its `orthonormal` factor into the left interface."""
        points, k = self._batch.points, self._mode
        self.residual = self.residual - self.image(change).index_select(0, points.tiles(k).places)
        self.left, self._mode = points.advanced(self.left, orthonormal.mT, k, k + 1), k + 1
        del self._right

    def image(self, slices: Tensor) -> Tensor:
        """Return the weighted (places, columns) entries of the train that has these (n, r, r') slices."""
        tiles = self._batch.points.tiles(self._mode)
        product = slices.index_select(0, tiles.indices).mT @ by_tile(self.left.vectors, tiles)
        entries = (product[..., None] * by_tile(self._right, tiles).view(*product.shape, -1)).sum(1)
        return entries.flatten(0, 1) * self._scales


class Problem(NamedTuple):
    """The least squares of one core, on all batches."""

    slices: Tensor  # (n, r, r'), as they stand
    systems: Sequence[System]
    size: float  # the root mean square of the residuals
    per_slice: float  # the mean number of points


def steepest_descent(problem: Problem) -> tuple[Tensor, float]:
    """Return the best step along the gradient of each slice, and the fall of the squared residuals.

    That is nearly the solution, since leverage sampling makes each slice's normal equations nearly the identity.
    """
    systems = problem.systems
    gradient = systems[0].residual.new_zeros(problem.slices.shape)
    for system in systems:
        system.add_adjoint(gradient, system.residual_at_next_core())
    slopes = squares(gradient).sum((1, 2))
    curvature = torch.zeros_like(slopes)
    for system in systems:
        system.add_squares(curvature, system.image(gradient))
    factors = (slopes / curvature).nan_to_num_(0.0, 0.0)
    return gradient * factors[:, None, None], float(slopes @ factors)


def solved_rank(damping: float) -> int:
    """Return the rank up to which a slice is solved for at once. Each point then costs the rank's fourth power.

    Smaller blocks are cheaper, but they converge the more slowly the less they are damped.
    """
    return max(SOLVED_RANK, int(-RANK_PER_DIGIT * math.log10(damping)))


def directly(problem: Problem, damping: float, prior: float) -> tuple[Tensor, float]:
    """Return the step that solves each slice's normal equations, and the fall of the squared residuals.

    The `damping` is relative to the points of a slice, whose count is about the mean eigenvalue. A Gaussian prior
    expects the train to have the root mean square `prior`, which removes a larger part that no point sees. A large
    slice takes one step of block Gauss-Seidel over its columns, which keeps the cost linear in its entries.
    """
    slices, systems, size, per_slice = problem
    residuals, (n, rank, end) = [system.residual_at_next_core() for system in systems], slices.shape
    solution, fall, width = residuals[0].new_zeros(slices.shape), 0.0, max(1, solved_rank(damping) ** 2 // rank)
    ridge = min(1.0, ratio(size, prior)) ** 2 * rank * end
    for first in range(0, end, width):
        block = solution[:, :, (columns := slice(first, first + width))]
        moments = -ridge * slices[:, :, columns].reshape(n, -1, 1)
        gram = torch.diag_embed(torch.full_like(moments[:, :, 0], ridge + damping * per_slice))
        for system, own in zip(systems, residuals, strict=True):
            system.add_normal_equations(gram, moments, columns, own - system.image(solution) if first else own)
        step = torch.linalg.solve(gram, moments)
        block.copy_(step.view(block.shape))
        fall += float((step.conj() * moments).sum().real)
    return solution, fall


def size_of(parts: Sequence[Tensor]) -> float:
    """Return the root mean square of the entries of all `parts`."""
    return math.hypot(*(float(norm(part)) for part in parts)) / math.sqrt(sum(part.numel() for part in parts))
