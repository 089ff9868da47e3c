"""Kinds of traps that were written after the last change to the search. Do not tune the search to them.

Once a change is made for one of them, move it to `random_traps.py`, and write another here.
"""

from __future__ import annotations

import torch
from numpy.random import Generator
from torch import Tensor

from . import traps
from .field import on_bits
from .traps import Trap


def _checkerboard(random: Generator) -> Trap:
    """A smooth function with an oscillation from point to point, on a square of 4 by 4 in two of its variables."""
    pair, low = random.choice(4, 2, replace=False), torch.from_numpy(random.integers(0, 23, 2))

    def function(x: Tensor) -> Tensor:
        inside = ((x[:, pair] >= low) & (x[:, pair] < low + 4)).all(1)
        return (5 + x.sum(1)).log() + 0.01 * (1 - 2 * (x.sum(1) % 2)) * inside

    return traps.of_levels("", function, "++++", 26)


def _stride(random: Generator) -> Trap:
    """The identity, and a matrix that takes every second, third or fourth entry from some column on; on bits."""
    stride, first = int(random.integers(2, 5)), int(random.integers(0, 500))

    def entry(row: Tensor, column: Tensor) -> Tensor:
        return (row == column).double() + 0.5 * (column == first + stride * row).double()

    return Trap("", *on_bits(entry, 2**10, 10, 2), 1e-8)


def _blocks(random: Generator) -> Trap:
    """The identity, with three small full blocks on its diagonal; on bits."""
    low = torch.from_numpy(random.integers(0, 1000, 3))
    high = low + torch.from_numpy(random.integers(4, 24, 3))

    def entry(row: Tensor, column: Tensor) -> Tensor:
        inside = (row.minimum(column)[:, None] >= low) & (row.maximum(column)[:, None] < high)
        return (row == column).double() + 0.3 * inside.double().sum(1)

    return Trap("", *on_bits(entry, 2**10, 10, 2), 1e-8)


def _arc(random: Generator) -> Trap:
    """A smooth function of two variables with a thin bright quarter of a ring, on bits."""
    (a, b), radius = random.uniform(0.2, 0.6, 2), random.uniform(0.1, 0.2)

    def function(x: Tensor, y: Tensor) -> Tensor:
        on_ring = ((x - a).hypot(y - b) - radius).abs() < 0.008
        return (x + 2 * y).cos() + (on_ring & (x > a) & (y > b)).double()

    return Trap("", *on_bits(function, 1, 9, 2), 1e-6)


def _quorum(random: Generator) -> Trap:
    """A system that loses half of its output once five of its eight parts are each in one bad state of five."""
    bad = torch.from_numpy(random.integers(0, 5, 8))
    return traps.of_levels("", lambda x: (x.sum(1) / 16).exp() * (1 - 0.5 * ((x == bad).sum(1) >= 5)), "+" * 8, 5)


def _clipped(random: Generator) -> Trap:
    """A broad peak that saturates on a few thousandths of the grid."""
    centre, top = torch.from_numpy(random.uniform(0.2, 0.8, 4)), random.uniform(0.96, 0.98)
    axis = torch.linspace(0, 1, 28, dtype=torch.float64)
    return Trap("", lambda x: (1 + (x - centre).square().sum(1)).reciprocal().clamp_max(top), [axis] * 4, 1e-6)


FRESH = {
    "checkerboard patch": _checkerboard,
    "strided line": _stride,
    "diagonal blocks": _blocks,
    "arc": _arc,
    "quorum": _quorum,
    "clipped peak": _clipped,
}
