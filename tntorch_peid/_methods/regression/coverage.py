"""Where samples leave a part of the box empty, in ways that no error estimate from them could show."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import norm
from .features import DEGREES, Polynomials

SAME, CLUSTERED = 1e-6, 0.05  # standard deviations, within which values are equal, and show next to no new degree
REPEATS = 2  # rows for each level, from which on the levels are a design and not just few rows
NARROW, SPAN_ROWS = 0.25, 8  # of a mode's probability; and the rows whose span falls below it once in 2,000 designs
DEPENDENT = 0.1  # of the least singular value that independent columns have
CROWDED = 0.7  # columns for each row, beyond which some of them are dependent by chance
INVOLVED = 0.02  # of the largest squared weight in the dependences, from which on a mode has a part in them


class Gaps(NamedTuple):
    """Of the modes."""

    levels: dict[int, int]  # those with so few distinct values that some degrees cannot show
    narrow: list[int]  # those whose values span a small part of their range
    dependent: list[int]  # those of which some determine another

    @classmethod
    def of(cls, places: Tensor, modes: Sequence[Polynomials]) -> Gaps:
        """For samples at these (N, d) coordinates."""
        count, steps = len(places), _steps(places, modes)
        # A stretch of small steps counts by its length.
        levels = 1 + torch.where(steps > CLUSTERED, 1, steps / (2 * CLUSTERED)).sum(0).long()
        few = {
            k: level
            for k, (level, exact, mode) in enumerate(
                zip(levels.tolist(), distinct_values(places, modes), modes, strict=True)
            )
            if level < DEGREES and REPEATS * level <= count and (exact < len(mode.nodes))
        }
        narrow = [
            k
            for k, (mode, low, high) in enumerate(zip(modes, *places.aminmax(dim=0), strict=True))
            if count >= SPAN_ROWS and _probability(mode, low, high) < NARROW
        ]
        return cls(few, narrow, _dependent(places) if count >= SPAN_ROWS else [])


def distinct_values(places: Tensor, modes: Sequence[Polynomials]) -> list[int]:
    """In each column. With m of them, a mode shows no degree above m - 1."""
    return list((1 + (_steps(places, modes) > SAME).sum(0)).tolist())


def _steps(places: Tensor, modes: Sequence[Polynomials]) -> Tensor:
    """Between each column's neighbouring values, in standard deviations."""
    return places.sort(0).values.diff(dim=0) / places.new_tensor([mode.deviation for mode in modes])


def _probability(mode: Polynomials, low: Tensor, high: Tensor) -> float:
    """Of the nodes from the nearest to `low` to the nearest to `high`."""
    first, last = mode.nodes[mode.nearest(torch.stack([low, high]))]
    return float(mode.weights[(mode.nodes >= first) & (mode.nodes <= last)].sum())


def _dependent(places: Tensor) -> list[int]:
    """The modes in a polynomial that is nearly constant on the samples, though its terms are not.

    The terms are first linear, then squares too, then products too, as far as the rows suffice for them.
    """
    count, d = places.shape
    centred = (places - places.mean(0)).T
    is_varying = norm(centred, 1) > SAME * math.sqrt(count)
    owners = torch.eye(d, dtype=places.dtype, device=places.device)[is_varying]
    linear = centred[is_varying] / norm(centred[is_varying], 1)[:, None]
    if len(linear) > CROWDED * count:  # only two columns can then show a dependence
        return _involved(((linear @ linear.T).fill_diagonal_(0).abs() > 1 - DEPENDENT**2).double().sum(1) @ owners)
    squares = linear.square() - linear.square().mean(1, keepdim=True)
    squares -= (squares * linear).sum(1, keepdim=True) * linear
    is_curved = norm(squares, 1) > CLUSTERED / math.sqrt(count)  # on two levels, a square is linear
    terms = [(linear, owners), (squares[is_curved] / norm(squares[is_curved], 1)[:, None], owners[is_curved])]
    if len(linear) * (len(linear) + 3) / 2 <= CROWDED * count:
        i, j = torch.triu_indices(len(linear), len(linear), 1, device=places.device)
        terms.append((linear[i] * linear[j] * math.sqrt(count), owners[i] + owners[j]))
    for kinds in range(1, len(terms) + 1):
        columns, parts = map(torch.cat, zip(*terms[:kinds], strict=True))
        if len(columns) > CROWDED * count:
            break
        columns = columns - columns.mean(1, keepdim=True)
        sizes, vectors = torch.linalg.eigh(columns @ columns.T)
        is_null = sizes < (DEPENDENT * (1 - math.sqrt(len(columns) / count))) ** 2
        if is_null.any():
            return _involved(vectors[:, is_null].square().sum(1) @ parts)
    return []


def _involved(weights: Tensor) -> list[int]:
    return list((weights > INVOLVED * weights.max()).nonzero()[:, 0].tolist())
