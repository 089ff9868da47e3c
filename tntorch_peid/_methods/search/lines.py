"""The probe for the straight lines of a matrix whose row and column bits alternate in the modes.

A row, a column, a diagonal and an antidiagonal each cross the matrix's border, however few entries they have. An
antidiagonal is a diagonal of the mirror image, whose columns run backwards.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT
from ..pace import LEAST_CHECK
from ..target import SURPRISE
from .neighbours import second_differences
from .scene import Scene

REACH = 1024  # entries of a side of the border, and so the farthest line from a main diagonal that is sure to be seen
ROW_BITS = 61  # of a row number, which must fit an int64 with its carry
SMOOTHER = 0.2  # of the points; a function of two variables is smoother along one at a few percent, by chance
MOST_LINES = 16  # that are followed; more lie side by side, and share their carries


def may_have_lines(scene: Scene) -> bool:
    """Whether all modes are bits, and either nine entries of ten are zero or there has been a miss."""
    is_sparse = 10 * int(scene.spread_values.count_nonzero()) < len(scene.spread_values)
    return set(scene.shape) <= {2, DIGIT} and (is_sparse or (scene.has_missed and not _has_one_variable(scene)))


def _has_one_variable(scene: Scene) -> bool:
    """Whether the train is far smoother along one variable than along two. Where it is flat, that cannot be told."""
    points = scene.source.grid.measure.spread(LEAST_CHECK, scene.sampler)
    one, two = (second_differences(scene.train.left, points, n)[1].amax(0) for n in (1, 2))
    is_smoother = SURPRISE * one.clamp_min(SURPRISE * scene.source.precision.floor * scene.train.size) < two
    return float(is_smoother.double().mean()) > SMOOTHER


def across_lines(scene: Scene) -> Tensor:
    """The border, and points on the diagonals and antidiagonals that leave it where its values bend sharply."""
    shape, points = scene.shape, []
    first = border(shape, scene.source.grid.device)
    mirror = _digits(shape, first.device)[0].sum(0)
    taken, values = scene.evaluate(torch.cat([first, first ^ mirror]))
    for flip, own in zip((0 * mirror, mirror), values.chunk(2), strict=True):
        padded = torch.cat([own[:1], own, own[-1:]])
        bends = padded.diff(n=2).abs()
        count = int((bends > (SURPRISE * bends.median()).clamp_min(scene.least_find)).sum())
        points.append(_at_carries(shape, first[bends.topk(min(MOST_LINES, count)).indices], scene.sampler) ^ flip)
    return torch.cat([taken, *points])


def border(shape: Sequence[int], device: torch.device) -> Tensor:
    """Up the first column and along the first row, up to REACH entries of each. A diagonal begins at each point.

    There are no points unless all modes hold one or two bits.
    """
    if any(size not in (2, DIGIT) for size in shape):
        return torch.zeros(0, len(shape), dtype=torch.long, device=device)
    digits = _digits(shape, device)
    row, column = (_spelled(own, torch.arange(min(REACH, 2 ** len(own)), device=device)) for own in digits)
    return torch.cat([column[1:].flip(0), row])


def _at_carries(shape: Sequence[int], points: Tensor, sampler: Sampler) -> Tensor:
    """Points on the diagonals through `points`, whose columns end in 00...0, 01...1, 10...0 and 11...1 at each length.

    A train follows a diagonal by the carry from bit to bit. These points have a carry, and none, wherever any has.
    """
    digits = _digits(shape, points.device)
    powers = 2 ** torch.arange(len(digits[1]), device=points.device)
    column, row = (((points[:, None] & own[: len(powers)]).any(2) * powers).sum(1, keepdim=True) for own in digits)
    offset, last = column - row, 2 * powers[-1] - 1
    low, high = offset.clamp_min(0), last + offset.clamp_max(0)
    endings, masks = torch.cat([powers * 0, powers - 1, powers, 2 * powers - 1]), (2 * powers - 1).repeat(4)
    anywhere = low + (sampler.fractions(len(points), len(masks)) * (high - low)).long()
    columns = (anywhere & ~masks | endings).clamp(low, high)
    return _spelled(digits[0], columns.flatten()) + _spelled(digits[1], (columns - offset).flatten())


def _digits(shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """For the column and for the row, what their bits, finest first, add to an index: (bits, d)."""
    places = [(k, value) for k, size in enumerate(shape) for value in (2, 1) if value < size][::-1][: 2 * ROW_BITS]
    table = torch.zeros(len(places), len(shape), dtype=torch.long, device=device)
    for bit, (k, value) in enumerate(places):
        table[bit, k] = value
    return [table[::2], table[1::2]]


def _spelled(digits: Tensor, numbers: Tensor) -> Tensor:
    bits = numbers[:, None] >> torch.arange(len(digits), device=digits.device) & 1
    return (bits.double() @ digits.double()).long()
