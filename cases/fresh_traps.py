"""Kinds of traps that were written after the last change to the search. Do not tune the search to them.

Once a change is made for one of them, move it to `random_traps.py`, and write another here.
"""

from __future__ import annotations

import math

import torch
from numpy.random import Generator
from torch import Tensor

from . import traps
from .field import on_bits
from .traps import Trap

_AXIS = torch.linspace(0, 1, 24, dtype=torch.float64)


def _patch(random: Generator) -> Trap:
    """A smooth function, 1% higher on a box that has about 1% of the grid."""
    low = torch.from_numpy(random.uniform(0, 0.67, 4))
    return Trap(
        "", lambda x: x.sum(1).cos() * (1 + 0.01 * ((x > low) & (x < low + 0.33)).all(1).double()), [_AXIS] * 4, 1e-6
    )


def _crack(random: Generator) -> Trap:
    """A thin oblique layer between the first and the last variable."""
    slope, offset = random.uniform(0.4, 1.6), random.uniform(-0.2, 0.2)
    return Trap(
        "", lambda x: x.sum(1).sqrt() + (-(((x[:, 3] - slope * x[:, 0] - offset) / 0.01) ** 2)).exp(), [_AXIS] * 4, 1e-6
    )


def _residues(random: Generator) -> Trap:
    """An offset wherever a weighted sum of the indices is a multiple of a prime."""
    prime, weights = random.choice([23, 29, 31]), torch.from_numpy(random.integers(1, 9, 5)).double()
    return traps.of_levels("", lambda x: 1 + x.prod(1) / 1e4 + (x @ weights % prime == 0), "+++++", 10)


def _triangle(random: Generator) -> Trap:
    """The indicator of a triangle, on bits."""
    (a, b), size = random.uniform(0.1, 0.6, 2), random.uniform(0.15, 0.3)
    return Trap(
        "", *on_bits(lambda x, y: ((x > a) & (y > b) & (x + 1.3 * y < a + 1.3 * b + size)).double(), 1, 9, 2), 1e-6
    )


def _burst(random: Generator) -> Trap:
    """A short packet of fast waves on a slow one, on bits."""
    place, width = random.random(), random.uniform(5e-4, 2e-3)
    return traps.line(
        "", lambda x: (3 * x).sin() + 0.01 * (2e4 * x).sin() / ((x - place) / width).square().exp(), 18, 1e-7
    )


def _antidiagonals(random: Generator) -> Trap:
    """A Hankel matrix with three antidiagonals, on bits."""
    sums = torch.from_numpy(random.integers(100, 900, 3)).double()

    def entry(row: Tensor, column: Tensor) -> Tensor:
        return ((row + column)[:, None] == sums).double() @ torch.tensor([1, -2, math.pi], dtype=torch.float64)

    return Trap("", *on_bits(entry, 2**9, 9, 2), 1e-8)


FRESH = {
    "raised box": _patch,
    "oblique crack": _crack,
    "residues": _residues,
    "triangle": _triangle,
    "wave packet": _burst,
    "antidiagonals": _antidiagonals,
}
