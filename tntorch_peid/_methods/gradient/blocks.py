"""The blocks behind a gradient, with the graph of their values."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import empty_prefix, extended
from ..._algebra.linalg import apply_left, left_singular, pseudo_inverse, strong_rows
from ..._algebra.oversampling import Oversampled
from ..._algebra.sampling import Sampler
from ..._source.patch import Patch
from ..._source.source import Source
from .gaps import completed


@dataclass(frozen=True)
class Side:
    """The rows of a bond, or its columns as the rows of the reversed tensor."""

    index: Tensor  # (count, modes)
    chosen: Oversampled

    @classmethod
    def first(cls, source: Source) -> Side:
        return cls(empty_prefix(source.grid.device), Oversampled.first(source.dtype, source.grid.device))

    def following(self, data: Tensor, count: int, sampler: Sampler) -> Side:
        chosen, size = self.chosen.following(data, count, sampler), data.shape[1]
        return Side(extended(self.index, chosen.picks // size, chosen.picks % size), chosen)

    @functools.cached_property
    def solver(self) -> Tensor:
        return self.chosen.solver()


def block_price(rows: int, size: int, columns: int, pivots: int) -> int:
    """The evaluations of `block_with_graph`. `pivots` is the product of the result's ranks on both sides."""
    width = max(rows, columns)
    return min(rows * size * columns, (pivots + width) * size + rows * width * columns)


def block_with_graph(source: Source, train: Canonical, rows: Side, columns: Side, rank: int) -> Tensor:
    """The (rows, n, columns) values. The first `rank` directions of the rows are about those of the result, `train`.

    A long mode is sampled at only as many indices as there are rows, and interpolated in a basis of its fibres. What
    that basis lacks is taken from the whole fibres at the pivots, so a change of one core alone is still exact.
    """

    def sampled(*patches: Patch) -> list[Tensor]:
        blocks, tolerance = source.sample_anew(patches), source.precision.rounding_error()
        if not source.samples.has_failures:
            return blocks
        return [completed(block, patch, train, tolerance) for block, patch in zip(blocks, patches, strict=True)]

    left, right = rows.index, columns.index.flip(1)
    shape = len(left), source.grid.shape[left.shape[1]], len(right)
    bases, width = (rows.chosen.interface[:, :rank], columns.chosen.interface), max(shape[0], shape[2])
    paid = *shape[:2], shape[2] if left.shape[1] + 1 < len(source.grid.sizes) else 1  # outputs share an evaluation
    if block_price(*paid, bases[0].shape[1] * bases[1].shape[1]) == math.prod(paid):
        return sampled(Patch.block(left, shape[1], right))[0]
    (i, to_rows), (j, to_columns) = map(_interpolation, bases)
    a, c = (torch.arange(width, device=source.grid.device) % count for count in (shape[0], shape[2]))
    patches = [Patch.block(left[i], shape[1], right[j]), Patch.fibres(left[a], shape[1], right[c])]
    fibres, further = sampled(*patches)
    u, v = rows.chosen.weights, columns.chosen.weights
    known = [
        (fibres.detach() * u[i, None, None] * v[j]).transpose(0, 1).flatten(1),
        further.detach()[:, :, 0].T * u[a] * v[c],
    ]
    points, to_mode = _interpolation(left_singular(torch.cat(known, 1))[0][:, :width])
    slices = sampled(Patch.block(left, points, right))[0]
    return to_mode @ slices + apply_left(to_rows, fibres - to_mode @ fibres[:, points]) @ to_columns.T


def _interpolation(basis: Tensor) -> tuple[Tensor, Tensor]:
    """Well-conditioned rows of `basis`, and the matrix that takes values there to all rows."""
    points = strong_rows(basis)
    return points, basis @ pseudo_inverse(basis[points])
