"""TT-PEID-Par: a basis for each block on its own, then cores from neighbouring bases."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..._algebra.indices import empty_prefix, positions
from ..._algebra.linalg import apply_left
from ..._algebra.pivots import closed
from ..._algebra.sampling import Sampler
from ..._algebra.train import Train, from_cores
from .sweep import Bonds, Sweep, column_basis, interface_inverse, visible


def draw_rows(bonds: Bonds, length: int, sampler: Sampler) -> list[Tensor]:
    """Nested sets: K_j comes from (I u K)_(j-1) x [n_j]. The paper's K_(j-1) x [n_j] is empty at j = 1."""
    rows = [empty_prefix(sampler.device)]
    for k, pivots in enumerate(closed(bonds.left[:length])):
        rows.append(sampler.top_up_nested(pivots, rows[-1], bonds.shape[k], bonds.total(k, pivots)))
    return rows


def factor(
    blocks: Sequence[Tensor], rows: Sequence[Tensor], ranks: Sequence[int], tolerance: float
) -> tuple[Train, Tensor]:
    cores, interface = [], blocks[0].new_ones(1, 1)
    for k, block in enumerate(blocks):
        basis = column_basis(block, ranks[k], tolerance)
        following = basis[positions(rows[k + 1][:, :-1], rows[k]), rows[k + 1][:, -1]]
        kept = visible(following)
        cores.append(apply_left(interface_inverse(interface), basis[:, :, kept]))
        interface = following[:, kept]
    return from_cores(cores, interface.dtype), interface


SWEEP = Sweep(draw_rows, factor)
