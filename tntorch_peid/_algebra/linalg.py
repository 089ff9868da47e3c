"""Pure functions on matrices."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def working_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype to factor in: double precision where the device has it."""
    return torch.promote_types(dtype, torch.float32 if device.type == "mps" else torch.float64)


def norm(x: Tensor, dim: int | None = None) -> Tensor:
    """The Euclidean norm, for entries whose squares would overflow or underflow too."""
    plain: Tensor = torch.linalg.vector_norm(x, dim=dim)
    if plain.numel():
        least, most = map(float, plain.aminmax())
        if least > torch.finfo(plain.dtype).tiny ** 0.25 and most < math.inf:
            return plain
    size = x.abs()
    peak = size.amax(() if dim is None else dim, keepdim=True).clamp_min(torch.finfo(size.dtype).tiny)
    result: Tensor = torch.linalg.vector_norm(size / peak, dim=dim, keepdim=True) * peak
    return result.squeeze() if dim is None else result.squeeze(dim)


def unit(x: Tensor) -> Tensor:
    """`x` over its norm; zero stays zero."""
    return x / norm(x).clamp_min(torch.finfo(x.dtype).tiny)


def ratio(error: float, size: float) -> float:
    """A relative error, which is zero where nothing is missed of nothing."""
    return error / size if size else math.inf if error else 0.0


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and singular values."""
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = torch.linalg.qr(matrix.mH, mode="r").R.mH
    vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors, values


def pseudo_inverse(matrix: Tensor, precision: float = 0.0) -> Tensor:
    """The one way to solve: by truncated SVD, since `lstsq` is erratic on singular systems.

    `precision` is the roundoff of the entries, where that is coarser than their dtype's.
    """
    inverse: Tensor = torch.linalg.pinv(matrix, rtol=4 * max(precision, torch.finfo(matrix.dtype).eps))
    return inverse


def tails(values: Tensor) -> Tensor:
    """Entry j is the relative error of keeping only j of these singular values."""
    return unit(values).square().flip(0).cumsum(0).flip(0).sqrt()


def rank_within(values: Tensor, tolerance: float) -> int:
    """The fewest singular values, at least one, that leave a relative error within `tolerance`."""
    return max(1, int((tails(values) > tolerance).sum()))


def strong_rows(matrix: Tensor) -> Tensor:
    """As many well-conditioned rows as `matrix` has columns, by LU with partial pivoting."""
    swaps = torch.linalg.lu_factor_ex(matrix).pivots.tolist()
    # Replay LAPACK's swaps: `lu_unpack` would build a dense square permutation.
    moved: dict[int, int] = {}
    for step, swap in enumerate(swaps):
        moved[step], moved[swap - 1] = moved.get(swap - 1, swap - 1), moved.get(step, step)
    return torch.tensor([moved[step] for step in range(len(swaps))], dtype=torch.long, device=matrix.device)


def apply_left(matrix: Tensor, core: Tensor) -> Tensor:
    """Multiply a matrix into the first axis of a three-way array."""
    return (matrix @ core.flatten(1)).view(len(matrix), *core.shape[1:])
