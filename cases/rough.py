"""Kinks, jumps and noise on grids that are too large to evaluate, so that each is judged on random points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tntorch as tn
import torch
from torch import Tensor

from . import judge
from .tensors import Problem

JUDGED = 50_000  # points


@dataclass(frozen=True, eq=False)
class Rough(Problem):
    rank: int

    def start(self, seed: int) -> tuple[tn.Tensor, dict]:
        """Return the input: three sweeps of `tn.cross`."""
        return self.cross(seed, ranks_tt=self.rank, max_iter=3, eps=0)

    @property
    def parameters(self) -> int:
        sizes = list(map(len, self.domain))
        return self.rank * (sizes[0] + sizes[-1]) + self.rank**2 * sum(sizes[1:-1])

    @functools.cached_property
    def _truth(self) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        index = torch.stack([torch.randint(len(axis), (JUDGED,), generator=generator) for axis in self.domain], 1)
        return index, self.at(index)

    def error(self, cores: judge.Train) -> float:
        return judge.distance(judge.entries(cores, self._truth[0]), self._truth[1])


def hashed_noise(x: Tensor) -> Tensor:
    """Return uniform noise of variance 1 that depends only on each row of `x`, as a solver's error does."""
    state = torch.zeros(len(x), dtype=torch.long)
    for column in (x.detach().double() * 2**20).round().long().T:
        state = (state + column + 1) * 48271 % (2**31 - 1)
        state = (state ^ (state >> 15)) * 69621 % (2**31 - 1)
    return (state.to(x.dtype) / 2**31 - 0.5) * math.sqrt(12)


def noise(x: Tensor) -> Tensor:
    return (1 + 1e-3 * hashed_noise(x)) / (1 + x.sum(1))


def kink(x: Tensor) -> Tensor:
    """Return the distance from an oblique plane near the middle of the unit cube, up to a factor."""
    normal = torch.arange(1, x.shape[1] + 1).to(x).sqrt()
    return (x @ normal - 0.46 * normal.sum()).abs()


def ball(x: Tensor) -> Tensor:
    return (x.square().sum(1) < x.shape[1] / 3).to(x.dtype)


def basket(x: Tensor) -> Tensor:
    """Return the payoff of a call on the mean of lognormal assets."""
    spots = torch.linspace(1, 1.7, x.shape[1], dtype=x.dtype)
    return ((spots * torch.exp(0.3 * x)).mean(1) - 1.4).relu()


def relu(x: Tensor) -> Tensor:
    """Return the output of a random network that has one layer of 32 units."""
    d, draws = x.shape[1], np.random.default_rng(0).normal(size=(x.shape[1] + 2, 32))
    weights, biases, outer = torch.as_tensor(draws, dtype=x.dtype).split([d, 1, 1])
    return (x @ weights / math.sqrt(d) + biases / 2).relu() @ outer[0]


def on_cube(function: Callable[[Tensor], Tensor], low: float, high: float, n: int, d: int, rank: int) -> Rough:
    return Rough(function.__name__, function, [torch.linspace(low, high, n, dtype=torch.float64)] * d, rank)


ROUGH = {
    case.name: case
    for case in (
        on_cube(noise, 0, 1, 50, 6, 5),
        on_cube(kink, 0, 1, 50, 6, 6),
        on_cube(ball, 0, 1, 50, 6, 6),
        on_cube(basket, -3, 3, 32, 8, 8),
        on_cube(relu, -1, 1, 32, 8, 8),
    )
}
