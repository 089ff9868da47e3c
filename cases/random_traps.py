"""Kinds of traps with random sizes, weights and places, so that every run meets another tensor."""

from __future__ import annotations

from collections.abc import Callable

import torch
from numpy.random import Generator
from torch import Tensor

from . import traps
from .traps import Trap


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
}
