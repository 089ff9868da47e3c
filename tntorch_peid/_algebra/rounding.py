"""Lowering the ranks of a train. TnTorch's `round_tt` is wrong for complex cores and tiny norms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .linalg import apply_left, left_singular, needed, norm, rank_within
from .train import Core, Train, right_orthogonal

POLISHING_PASSES = 3  # the first gains most of what TT-SVD has lost


def rounded(train: Train, ranks: Sequence[int], tolerance: float = 0.0) -> Train:
    """TT-SVD to at most `ranks`, also dropping a relative `tolerance` at each bond. Left-orthogonal."""
    return truncated(right_orthogonal(train), ranks, tolerance)[0]


def truncated(train: Train, ranks: Sequence[int], tolerance: float = 0.0) -> tuple[Train, float]:
    """`rounded` for a right-orthogonal train, with the relative error that it makes."""
    result, data, size, lost = [], train[0].data, float(norm(train[0].data)) or 1.0, 0.0
    for core, following, cap in zip(train, train[1:], ranks, strict=False):
        matrix = data.flatten(0, 1)
        vectors, values = left_singular(matrix)
        spectrum = [value / size for value in values.tolist()]
        rank = min(cap, needed(spectrum, tolerance) if tolerance else len(spectrum))
        lost = math.hypot(lost, *spectrum[rank:])
        result.append(core.holding(vectors[:, :rank].unflatten(0, data.shape[:2])))
        data = apply_left(vectors[:, :rank].mH @ matrix, following.data)
    return [*result, train[-1].holding(data)], lost


def nearest(train: Train, ranks: Sequence[int]) -> Train:
    """Return the TT-SVD of `train` at `ranks`, moved closer to it by alternating least squares.

    TT-SVD is only quasi-optimal, and at a kink it is a few percent further away.
    """
    result = rounded(train, ranks)
    for _ in range(POLISHING_PASSES):
        overlaps = [train[0].data.new_ones(1, 1)]  # of the two trains' right interfaces
        for core, own in zip(train[:0:-1], right_orthogonal(result)[:0:-1], strict=True):
            overlaps.append((core.data @ overlaps[-1]).flatten(1) @ own.data.flatten(1).mH)
        result, data = [], train[0].data
        for core, following, overlap in zip(train, train[1:], overlaps[::-1], strict=False):
            basis = torch.linalg.qr(data.flatten(0, 1) @ overlap).Q
            result.append(core.holding(basis.unflatten(0, data.shape[:2])))
            data = apply_left(basis.mH @ data.flatten(0, 1), following.data)
        result.append(train[-1].holding(data))
    return result


def ranks_within(spectra: Sequence[Sequence[float]], caps: Sequence[int], error: float) -> list[int]:
    """The lowest ranks, up to `caps`, at which one tolerance for all bonds drops no more than `error` in all."""
    ranks = [min(cap, len(values)) for values, cap in zip(spectra, caps, strict=True)]
    lost = math.hypot(*(value for values, rank in zip(spectra, ranks, strict=True) for value in values[rank:]))
    steps = ((math.hypot(*spectra[k][j:]), -j, k) for k, rank in enumerate(ranks) for j in range(1, rank))
    for _, j, k in sorted(steps):
        lost = math.hypot(lost, spectra[k][-j])
        if lost > error:
            break
        ranks[k] = -j
    return ranks


def from_dense(dense: Tensor, shape: Sequence[int], tolerance: float = 0.0) -> Train:
    """TT-SVD of a full tensor, flat or not, which drops a relative `tolerance` at each bond. Left-orthogonal."""
    train, rest = [], dense.reshape(1, -1) / math.sqrt(dense.numel())
    for size in shape[:-1]:
        rest = rest.reshape(len(rest) * size, -1)
        basis, values = left_singular(rest)
        basis = basis[:, : rank_within(values, tolerance)] if tolerance else basis
        train.append(Core(basis.unflatten(0, (-1, size))))
        rest = basis.mH @ rest
    return [*train, Core(rest[:, :, None])]
