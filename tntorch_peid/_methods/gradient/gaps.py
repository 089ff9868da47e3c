"""The derivative at the points of a block that have failed, from that at the others.

Along each of a block's three axes, the train has some singular directions. A tangent vector of the train leaves them
along at most one axis at a time. So the gaps take the values that minimise x* Q x, where

    Q = (the projector onto what lies outside along two or three axes) + TIE_BREAK Σ_axes (I - U (I - W) U*).

The second term decides what the first leaves open, as where a whole slice has failed. It prefers strong directions:
W holds min(1, WEAKEST / s) for the relative singular value s of each column of U. Before and after Q, the train's
own values are projected out, so that a change in proportion to them is exact.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import cutoff, left_singular, norm, rank_within, unit
from ..._source.patch import Patch
from ..misfits import on_patches

TIE_BREAK, WEAKEST = 1e-4, 1e-6
MOST_ITERATIONS, RESIDUAL = 300, 1e-11  # of the conjugate gradients


def completed(block: Tensor, patch: Patch, train: Canonical, tolerance: float) -> Tensor:
    """The `block` with the train's values at its NaN. Directions below `tolerance` are not the train's own."""
    if not (gaps := block.isnan()).any():
        return block
    model, known = on_patches(train, [patch])[0][0], block.masked_fill(gaps, 0)
    weighed = functools.partial(_weighed, unit(model), [_directions(unit(model), axis, tolerance) for axis in range(3)])
    change: Tensor = _Solved.apply(-weighed(known - known.detach()), gaps, weighed)  # type: ignore[no-untyped-call]
    return known + model * gaps + change


def _directions(model: Tensor, axis: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """U, and the diagonal of W."""
    vectors, values = left_singular(model.movedim(axis, 0).flatten(1))
    rank = rank_within(values, tolerance)
    return vectors[:, :rank], (WEAKEST / values[:rank]).clamp_max(1)


def _weighed(model: Tensor, directions: Sequence[tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
    """Q x, for a `model` of norm 1."""
    x = x - model * (model.conj() * x).sum()
    inside, once, weak = x, torch.zeros_like(x), torch.zeros_like(x)  # `once` lies outside along exactly one axis
    for axis, (basis, weights) in enumerate(directions):
        projected = _along(inside, axis, basis, basis)
        inside, once = projected, _along(once, axis, basis, basis) + inside - projected
        weak = weak + x - _along(x, axis, basis, basis * (1 - weights))
    x = x - inside - once + TIE_BREAK * weak
    return x - model * (model.conj() * x).sum()


def _along(x: Tensor, axis: int, first: Tensor, second: Tensor) -> Tensor:
    """`second @ first.mH`, applied along one axis."""
    return (x.movedim(axis, -1) @ first.conj() @ second.T).movedim(-1, axis)


class _Solved(torch.autograd.Function):
    """The solution of Q x = b on the gaps, and zero elsewhere. The value of b is zero, and Q is Hermitian."""

    @staticmethod
    def forward(context: Any, b: Tensor, gaps: Tensor, weighed: Callable[[Tensor], Tensor]) -> Tensor:
        vars(context).update(gaps=gaps, weighed=weighed)
        return torch.zeros_like(b)

    @staticmethod
    def backward(context: Any, b: Tensor) -> tuple[Tensor, None, None]:
        size = float(norm(b := b * context.gaps))
        x, rest = torch.zeros_like(b), unit(b)
        direction, square = rest, float(size > 0)
        for _ in range(MOST_ITERATIONS):
            image = context.weighed(direction) * context.gaps
            curvature = float((direction.conj() * image).sum().real)
            # Without curvature, no working entry says anything of this direction, and it stays zero.
            if square < RESIDUAL**2 or curvature < cutoff() * float(norm(direction)) ** 2:
                break
            x, rest = x + square / curvature * direction, rest - square / curvature * image
            last, square = square, float(norm(rest)) ** 2
            direction = rest + square / last * direction
        return x * size, None, None
