"""The probe for a banded matrix whose row and column bits alternate in the modes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.sampling import Sampler
from ..._algebra.train import DIGIT
from .scene import Scene

EDGE = 1024  # entries of a first row or column, and so the farthest band that is sure to be seen
ROW_BITS = 61  # of a row number, which must fit an int64 with its carry
MOST_BANDS = 16  # that are followed; more lie side by side, and share their carries


def may_be_banded(scene: Scene) -> bool:
    """Whether all modes are bits, and nine entries of ten are zero."""
    return set(scene.shape) <= {2, DIGIT} and 10 * int(scene.spread_values.count_nonzero()) < len(scene.spread_values)


def along_bands(scene: Scene) -> Tensor:
    """Points on the bands that the first row and column show."""
    lines, values = scene.evaluate(edges(scene.shape, scene.source.grid.device))
    bands = lines[values.abs().topk(min(MOST_BANDS, int(values.count_nonzero()))).indices]
    return torch.cat([lines[values.abs() > scene.least_find], _at_carries(scene.shape, bands, scene.sampler)])


def edges(shape: Sequence[int], device: torch.device) -> Tensor:
    """The first row and column of the matrix whose row and column bits alternate in these modes, up to EDGE entries.

    Every band crosses one of them. There are no points unless all modes hold one or two bits.
    """
    digits = _digits(shape, device)
    along = [torch.arange(min(EDGE, 2 ** len(own)), device=device) for own in digits]
    lines = [_spelled(own, numbers) for own, numbers in zip(digits, along, strict=True)]
    return torch.cat(lines) if lines else torch.zeros(0, len(shape), dtype=torch.long, device=device)


def _at_carries(shape: Sequence[int], points: Tensor, sampler: Sampler) -> Tensor:
    """Points on the diagonals through `points` of `edges`, where a row or column has just carried into each bit."""
    digits = _digits(shape, points.device)
    powers = 2 ** torch.arange(min(map(len, digits)), device=points.device)
    first, second = (
        ((points[:, None] & own[: len(powers)]).any(2) * powers).sum(1, keepdim=True).expand(-1, 2 * len(powers))
        for own in digits
    )
    behind = (sampler.fractions(*first.shape) * (first + second)).long()
    steps = (powers.repeat(2) - 1 - behind).clamp_min(0)
    return _spelled(digits[0], (first + steps).flatten()) + _spelled(digits[1], (second + steps).flatten())


def _digits(shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """For each of two interleaved variables, what its bits, finest first, add to an index: (bits, d)."""
    if any(size not in (2, DIGIT) for size in shape):
        return []
    places = [(k, value) for k, size in enumerate(shape) for value in (2, 1) if value < size][::-1][: 2 * ROW_BITS]
    table = torch.zeros(len(places), len(shape), dtype=torch.long, device=device)
    for bit, (k, value) in enumerate(places):
        table[bit, k] = value
    return [table[::2], table[1::2]]


def _spelled(digits: Tensor, numbers: Tensor) -> Tensor:
    bits = numbers[:, None] >> torch.arange(len(digits), device=digits.device) & 1
    return (bits.double() @ digits.double()).long()
