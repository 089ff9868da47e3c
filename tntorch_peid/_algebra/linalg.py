"""Pure functions on matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

CPU = torch.device("cpu")
ROUNDOFFS = 4  # the backward error of a small factorisation, in machine epsilons
TINY = 1e-290  # a number at rounding error of this one still has a reciprocal
SMALL_MATRIX = 400  # entries; below it `torch.bmm` takes a plain loop, which is slower than a product and a sum
LANES = 8  # entries; a sum of shorter rows is not vectorised


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to factor in: always double precision."""
    return torch.promote_types(dtype, torch.float64)


def working_device(device: torch.device) -> torch.device:
    """The device to factor on: the CPU, where `device` has no double precision."""
    return CPU if device.type == "mps" else device


def widened(x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`x` on its working device, in the working dtype of `dtype` or of its own."""
    return x.to(working_device(x.device)).to(working_dtype(dtype or x.dtype))


def cutoff(precision: float = 0.0, steps: int = 1) -> float:
    """The relative size below which a singular direction is rounding error. This is the one rule for cutoffs.

    `precision` is the machine epsilon of the values, and `steps` the factorisations that they have been through.
    """
    return max(precision, ROUNDOFFS * steps * torch.finfo(torch.float64).eps)


def lengths(x: Tensor, dim: int | None) -> Tensor:
    """`torch.linalg.vector_norm`, which is ten times slower along an axis whose entries are not adjacent."""
    if dim is not None and x.stride(dim) > 1:
        return (x.abs() if x.is_complex() else x).square().sum(dim).sqrt_()
    plain: Tensor = torch.linalg.vector_norm(x, dim=dim)
    return plain


def squared_lengths(x: Tensor) -> Tensor:
    """Along the last axis. A sum is slow on short rows, and a large temporary array costs page faults."""
    if x.shape[-1] >= 2 * LANES:
        return lengths(x, -1).square_()
    squares = (x.abs() if x.is_complex() else x).square()
    return squares @ squares.new_ones(x.shape[-1])


def norm(x: Tensor, dim: int | None = None) -> Tensor:
    """The Euclidean norm, for entries whose squares would overflow or underflow too."""
    plain = lengths(x, dim)
    if not x.numel():
        return plain
    least, most = (float(plain),) * 2 if dim is None else map(float, plain.aminmax())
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


def pseudo_inverse(matrix: Tensor, relative_cutoff: float | None = None) -> Tensor:
    """The one way to solve: by truncated SVD, since `lstsq` is erratic on singular systems."""
    least = relative_cutoff or cutoff()
    if matrix.shape[0] >= matrix.shape[1]:
        # Several times faster, and the same wherever this bound on the condition shows that nothing would be cut.
        q, r = torch.linalg.qr(matrix)
        inverse: Tensor = torch.linalg.solve_triangular(r, q.mH, upper=True)
        if 0 < float(torch.linalg.vector_norm(inverse)) * float(torch.linalg.vector_norm(r)) * least < 1:
            return inverse
    inverse = torch.linalg.pinv(matrix, rtol=least)
    return inverse


def needed(values: Sequence[float], tail: float) -> int:
    """The fewest of these falling singular values, at least one, that leave no more than `tail`."""
    lost = 0.0
    for count in range(len(values), 1, -1):
        lost = math.hypot(lost, values[count - 1])
        if lost > tail:
            return count
    return 1


def shares(values: Tensor) -> list[float]:
    """Singular values over their norm; zeros stay zeros."""
    listed = values.tolist()
    size = math.hypot(*listed) or 1.0
    return [value / size for value in listed]


def rank_within(values: Tensor, tolerance: float) -> int:
    """`needed` for a relative error."""
    return needed(shares(values), tolerance)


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
    height, size, width = core.shape
    return matrix.mm(core.reshape(height, size * width)).view(matrix.shape[0], size, width)


def slices_at(core: Tensor, index: Tensor) -> Tensor:
    """`core[:, i]` for each i of `index`: (P, r, r'). Whole blocks of memory are copied several times faster."""
    slices = core.transpose(0, 1)
    return (slices.contiguous() if index.shape[0] > slices.shape[0] else slices).index_select(0, index)


def row_products(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each of the (P, a) `vectors` times its own of the (P, a, b) `matrices`: (P, b)."""
    _, height, width = matrices.shape
    if height * width < SMALL_MATRIX and width >= LANES:
        return (vectors.unsqueeze(2) * matrices).sum(1)
    return torch.bmm(vectors.unsqueeze(1), matrices).squeeze(1)
