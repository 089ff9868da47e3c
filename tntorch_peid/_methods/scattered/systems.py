"""The least squares of one core, whose slices are independent problems, and their solution by conjugate gradients."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .design import Batch
from .points import by_tile, squares, summed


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


def conjugate_gradients(
    gradient: Tensor, systems: Sequence[System], steps: int, damping: float
) -> tuple[Tensor, float]:
    """Return the solution of each slice's damped normal equations, and the fall of the squared residuals."""
    slopes, direction, solution, fall = squares(gradient).sum((1, 2)), gradient, torch.zeros_like(gradient), 0.0
    for remaining in reversed(range(steps)):
        images, curvature = [system.image(direction) for system in systems], damping * squares(direction).sum((1, 2))
        for system, image in zip(systems, images, strict=True):
            system.add_squares(curvature, image)
        factors = (slopes / curvature).nan_to_num_(0.0, 0.0)
        solution, fall = solution + direction * factors[:, None, None], fall + float(slopes @ factors)
        if remaining:
            normal = damping * direction
            for system, image in zip(systems, images, strict=True):
                system.add_adjoint(normal, image)
            gradient = gradient - normal * factors[:, None, None]
            earlier, slopes = slopes, squares(gradient).sum((1, 2))
            direction = gradient + direction * (slopes / earlier).nan_to_num_(0.0, 0.0)[:, None, None]
    return solution, fall
