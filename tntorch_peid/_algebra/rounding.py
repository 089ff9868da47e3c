"""Lowering the ranks of a train. TnTorch's `round_tt` is wrong for complex cores and tiny norms."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from .linalg import apply_left, left_singular, rank_within, tails
from .train import Core, Train, right_orthogonal


def rounded(train: Train, ranks: Sequence[int], tolerance: float = 0.0) -> Train:
    """TT-SVD to at most `ranks`, also dropping a relative `tolerance` at each bond. Left-orthogonal."""
    return truncated(right_orthogonal(train), ranks, tolerance)[0]


def truncated(train: Train, ranks: Sequence[int], tolerance: float = 0.0) -> tuple[Train, list[Tensor]]:
    """`rounded` for a right-orthogonal train, with all the singular values met at each bond."""
    result, spectra, data = [], [], train[0].data
    for core, following, cap in zip(train, train[1:], ranks, strict=False):
        matrix = data.flatten(0, 1)
        vectors, values = left_singular(matrix)
        kept = vectors[:, : min(cap, rank_within(values, tolerance)) if tolerance else cap]
        result.append(core.holding(kept.unflatten(0, data.shape[:2])))
        spectra.append(values)
        data = apply_left(kept.mH @ matrix, following.data)
    return [*result, train[-1].holding(data)], spectra


def smallest_within(train: Train, ranks: Sequence[int], error: float) -> Train:
    """The lowest ranks, up to `ranks`, at which one tolerance for all bonds keeps a relative `error`."""
    train = right_orthogonal(train)
    # TT-SVD's tolerance is safe but seldom used up, so bisect for a larger one.
    low, high = error / math.sqrt(max(1, len(train) - 1)), error
    best = truncated(train, ranks, low)[0]
    while high > 1.1 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        trial, spectra = truncated(train, ranks, middle)
        dropped = (tails(values)[core.rank : core.rank + 1].sum() for core, values in zip(trial, spectra, strict=False))
        if math.hypot(*map(float, dropped)) <= error:
            low, best = middle, trial
        else:
            high = middle
    return best


def from_dense(dense: Tensor, shape: Sequence[int]) -> Train:
    """A full tensor, flat or not, as an exact train of full ranks."""
    train, rest = [], dense.reshape(1, -1) / math.sqrt(dense.numel())
    for size in shape[:-1]:
        rest = rest.reshape(len(rest) * size, -1)
        basis = left_singular(rest)[0]
        train.append(Core(basis.unflatten(0, (-1, size))))
        rest = basis.mH @ rest
    return [*train, Core(rest[:, :, None])]
