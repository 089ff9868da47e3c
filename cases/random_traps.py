"""Kinds of traps with random sizes, weights and places, so that every run meets another tensor."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from numpy.random import Generator
from torch import Tensor

from . import traps
from .field import on_bits
from .traps import Trap

_AXIS = torch.linspace(0, 1, 24, dtype=torch.float64)


def _signs(random: Generator, d: int) -> str:
    return "".join(random.choice(["+", "-"], d))


def _of_weighted_sum(random: Generator, profile: Callable[[Tensor], Tensor]) -> Trap:
    """`profile` has its edge at zero. The grid has about 10^5 to 10^6 points."""
    n, d = [(2, 17), (2, 19), (3, 11), (4, 9), (6, 7), (8, 6), (10, 5)][random.integers(7)]
    weights = torch.from_numpy(random.choice([1.0, 1.0, 2.0, 3.0], d))
    edge = random.uniform(0.2, 0.8)
    return traps.of_levels("", lambda x: profile(x @ weights / weights.sum() / (n - 1) - edge), _signs(random, d), n)


def _of_order(random: Generator, build: Callable[[str, str, int], Trap]) -> Trap:
    d = int(random.integers(4, 7))
    return build("", _signs(random, d), int(random.integers(8, 13) if d > 4 else random.integers(12, 20)))


def _line(random: Generator) -> Trap:
    jumps, kinks = (
        {random.random(): 10 ** random.uniform(-2, 0) for _ in range(random.integers(1, n))} for n in (5, 3)
    )
    return traps.staircase("", jumps, kinks, int(random.integers(16, 21)))


def _diagonal(random: Generator) -> Trap:
    first, second = sorted(random.choice(4, 2, replace=False).tolist())
    low = random.uniform(0, 0.85)
    return traps.short_diagonal("", (first, second), low, low + random.uniform(0.12, 0.2), int(random.integers(24, 33)))


def _disc(random: Generator) -> Trap:
    return traps.disc("", tuple(random.uniform(0.2, 0.8, 2)), random.uniform(0.05, 0.08), 9)


def _comb(random: Generator) -> Trap:
    return traps.comb("", random.random(random.integers(3, 7)).tolist(), random.uniform(1.5e-4, 4e-4), 18)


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


def _crossing(random: Generator) -> Trap:
    return traps.crossing("", int(random.integers(100, 901)))


def _cusp(random: Generator) -> Trap:
    return traps.cusp("", random.integers(2, 22, 4).tolist())


def _ball(random: Generator) -> Trap:
    return traps.ball("", random.uniform(0.25, 0.75, 4).tolist(), random.uniform(0.18, 0.24))


FAMILIES: dict[str, Callable[[Generator], Trap]] = {
    "half space": lambda random: _of_weighted_sum(random, lambda s: 0.5 + (s > 0).double()),
    "kink along a plane": lambda random: _of_weighted_sum(random, lambda s: 0.1 + s.clamp_min(0)),
    "max - min": lambda random: _of_order(random, traps.extent),
    "median": lambda random: _of_order(random, traps.median),
    "stepped pit": lambda random: _of_order(random, traps.pit),
    "line with jumps and kinks": _line,
    "short diagonal": _diagonal,
    "disc": _disc,
    "comb": _comb,
    "raised box": _patch,
    "oblique crack": _crack,
    "residues": _residues,
    "triangle": _triangle,
    "wave packet": _burst,
    "antidiagonals": _antidiagonals,
    "crossing diagonals": _crossing,
    "cusp": _cusp,
    "ball": _ball,
}
