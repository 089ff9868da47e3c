"""TT-PEID-Seq: each block is projected onto the cores so far, and its basis is the next core."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..._algebra.indices import empty_prefix
from ..._algebra.linalg import apply_left
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train, interface_at
from .sweep import Bonds, Sweep, column_basis, interface_inverse, visible


def draw_rows(bonds: Bonds, length: int, sampler: Sampler) -> list[Tensor]:
    """Independent sets: K_j comes from all prefixes of length j."""
    drawn = (
        sampler.top_up(pivots, bonds.shape[: k + 1], bonds.total(k, pivots))
        for k, pivots in enumerate(bonds.left[:length])
    )
    return [empty_prefix(sampler.device), *drawn]


def factor(
    blocks: Sequence[Tensor], rows: Sequence[Tensor], ranks: Sequence[int], tolerance: float
) -> tuple[Train, Tensor]:
    cores: Train = []
    interface = blocks[0].new_ones(1, 1)
    for k, block in enumerate(blocks):
        basis = column_basis(apply_left(interface_inverse(interface), block), ranks[k], tolerance)
        interface = interface_at([*cores, Core(basis)], rows[k + 1])
        kept = visible(interface)
        cores, interface = [*cores, Core(basis[:, :, kept])], interface[:, kept]
    return cores, interface


SWEEP = Sweep(draw_rows, factor)
