"""What the paper's sweeps share: their index sets, their bases, and the core at which two of them meet."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra.indices import with_point
from ..._algebra.linalg import apply_left, cutoff, left_singular, pseudo_inverse, rank_within
from ..._algebra.pivots import mirrored
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train, from_cores, reverse
from ..._source.patch import Patch

INTERFACE_STEPS = 60  # with less, rank-deficient interfaces of exact low-rank tensors were inverted


@dataclass(frozen=True)
class Bonds:
    """For each bond: its pivots, the number of indices to add to them, and its largest rank."""

    shape: list[int]
    left: list[Tensor]
    right: list[Tensor]
    extra: list[int]
    ranks: list[int]

    def reversed(self) -> Bonds:
        return Bonds(self.shape[::-1], mirrored(self.right), mirrored(self.left), self.extra[::-1], self.ranks[::-1])

    def including(self, point: Tensor) -> Bonds:
        left, right = with_point(self.left, self.right, point)
        return replace(self, left=left, right=right)

    def total(self, k: int, pivots: Tensor) -> int:
        return len(pivots) + self.extra[k]


@dataclass(frozen=True)
class Sweep:
    """An algorithm that builds the first m cores, from left to right.

    `draw_rows(bonds, m, sampler)` gives the m + 1 row sets I u K, the empty prefix first.
    `factor(blocks, rows, ranks, tolerance)` gives the cores, and their product at the last row set.
    """

    draw_rows: Callable[[Bonds, int, Sampler], list[Tensor]]
    factor: Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[int], float], tuple[Train, Tensor]]


def interface_inverse(interface: Tensor) -> Tensor:
    """An interface is a product of factorisations, so its zeros are well above one roundoff."""
    return pseudo_inverse(interface, cutoff(steps=INTERFACE_STEPS))


def visible(interface: Tensor) -> Tensor:
    """The directions that the rows can tell from stronger ones. A solve would give others a share of those."""
    heights = torch.linalg.qr(interface, mode="r").R.diagonal().abs()
    seen: Tensor = heights > cutoff(steps=INTERFACE_STEPS) * heights.max()
    seen[0] |= ~seen.any()
    return seen.nonzero()[:, 0]


def column_basis(block: Tensor, rank: int, tolerance: float) -> Tensor:
    """Up to `rank` orthonormal columns for an (a, n, c) block, as (a, n, rank).

    Directions below `tolerance` are left out: they are arbitrary, and can make the next solve singular.
    """
    vectors, values = left_singular(block.flatten(0, 1))
    basis: Tensor = vectors[:, : min(rank, rank_within(values, tolerance))].unflatten(0, block.shape[:2])
    return basis


@dataclass(frozen=True)
class Half:
    """The index sets of one sweep over the first `len(columns)` modes of `bonds`."""

    bonds: Bonds
    rows: list[Tensor]
    columns: list[Tensor]

    @classmethod
    def draw(cls, sweep: Sweep, bonds: Bonds, length: int, sampler: Sampler) -> Half:
        columns = [
            sampler.top_up(pivots, bonds.shape[k + 1 :], bonds.total(k, pivots))
            for k, pivots in enumerate(bonds.right[:length])
        ]
        return cls(bonds, sweep.draw_rows(bonds, length, sampler), columns)

    def patches(self) -> list[Patch]:
        return list(map(Patch.block, self.rows, self.bonds.shape, self.columns))


@dataclass(frozen=True)
class Meeting:
    """A sweep from each end, up to one middle core. With that core at an end, the method is one-sided."""

    sweep: Sweep
    forward: Half
    backward: Half  # of the reversed tensor

    @classmethod
    def draw(cls, sweep: Sweep, bonds: Bonds, middle: int, sampler: Sampler) -> Meeting:
        forward = Half.draw(sweep, bonds, middle, sampler)
        return cls(sweep, forward, Half.draw(sweep, bonds.reversed(), len(bonds.shape) - 1 - middle, sampler))

    def patches(self) -> list[Patch]:
        """The d blocks to sample, in the order of the modes. None depends on the values of another."""
        size = self.forward.bonds.shape[len(self.forward.columns)]
        middle = Patch.block(self.forward.rows[-1], size, self.backward.rows[-1].flip(1))
        return [*self.forward.patches(), middle, *(patch.mirrored() for patch in self.backward.patches()[::-1])]

    def build(self, blocks: Sequence[Tensor], tolerance: float) -> Train:
        m = len(self.forward.columns)
        left, left_inverse = self._factor(self.forward, blocks[:m], blocks[m], tolerance)
        mirrored_blocks = [block.permute(2, 1, 0) for block in blocks[:m:-1]]
        right, right_inverse = self._factor(self.backward, mirrored_blocks, blocks[m], tolerance)
        middle = apply_left(left_inverse, blocks[m]) @ right_inverse.T
        return [*left, *from_cores([middle], middle.dtype), *reverse(right)]

    def _factor(self, half: Half, blocks: Sequence[Tensor], like: Tensor, tolerance: float) -> tuple[Train, Tensor]:
        if not blocks:
            return [], like.new_ones(1, 1)
        cores, interface = self.sweep.factor(blocks, half.rows, half.bonds.ranks, tolerance)
        return cores, interface_inverse(interface)
