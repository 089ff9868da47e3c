"""Tensors of low rank on which a cross can stop early and report a tiny error. Each is judged exactly."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from . import judge
from .field import on_bits
from .tensors import Problem


@dataclass(frozen=True, eq=False)
class Trap(Problem):
    eps: float
    exact: judge.Train | None = None  # for a grid too large to evaluate

    @functools.cached_property
    def truth(self) -> Tensor | judge.Train:
        return self.dense() if self.exact is None else judge.left_orthogonal(self.exact)

    def error(self, cores: judge.Train) -> float:
        return (judge.dense_error if self.exact is None else judge.train_error)(cores, self.truth)


def _axis(low: float, high: float, n: int) -> Tensor:
    return torch.linspace(low, high, n, dtype=torch.float64)


def banded(name: str, bands: dict[int, float], bits: int, *, fused: bool) -> Trap:
    """A matrix of 2^bits rows, with a value for each offset. A row's bit and a column's alternate, or share a mode."""

    def entry(row: Tensor, column: Tensor) -> Tensor:
        return sum(torch.where(column - row == offset, value, 0.0) for offset, value in bands.items()).double()

    function, domain = on_bits(entry, 2**bits, bits, 2)
    if not fused:
        return Trap(name, function, domain, 1e-8)
    return Trap(name, lambda x: function(torch.stack([x // 2, x % 2], 2)), [_axis(0, 3, 4)] * bits, 1e-8)


def mixture(name: str, count: int, d: int, n: int, width: float, seed: int) -> Trap:
    """Gaussians that do not overlap."""
    centres, axis = torch.from_numpy(np.random.default_rng(seed).uniform(-1.5, 1.5, (count, d))), _axis(-2, 2, n)

    def bell(offsets: Tensor) -> Tensor:
        return (offsets.square() / (-2 * width**2)).exp()

    first, *inner, last = (bell(axis[:, None] - column) for column in centres.T)
    exact = [first[None], *(factor.diag_embed().transpose(0, 1) for factor in inner), last.T[:, :, None]]
    return Trap(name, lambda x: bell(x[:, None] - centres).prod(2).sum(1), [axis] * d, 1e-6, exact)


def ridges(name: str, pairs: int, n: int, steepness: float) -> Trap:
    """Independent Rosenbrock densities."""
    axis = _axis(-2, 2, n)

    def energy(a: Tensor, b: Tensor) -> Tensor:
        return steepness * (b - a.square()).square() + (1 - a).square()

    exact = [torch.eye(n, dtype=torch.float64)[None], (-energy(axis[:, None], axis)).exp()[:, :, None]] * pairs
    return Trap(name, lambda x: (-energy(x[:, ::2], x[:, 1::2]).sum(1)).exp(), [axis] * (2 * pairs), 1e-3, exact)


def line(name: str, function: Callable[[Tensor], Tensor], bits: int, eps: float = 1e-8) -> Trap:
    return Trap(name, *on_bits(function, 1, bits), eps)


def step(name: str, place: float, bits: int = 20) -> Trap:
    return line(name, lambda x: torch.where(x > place, (-x).exp(), 0.0), bits)


def kink(name: str, place: float, bits: int = 20) -> Trap:
    return line(name, lambda x: (x - place).abs(), bits)


def peaks(name: str, places: Sequence[float], width: float = 1e-3) -> Trap:
    return line(name, lambda x: 1e-6 + sum((-((x - place) / width).square()).exp() for place in places), 14, 1e-6)


def lifetimes(name: str, seed: int, n: int = 33) -> Trap:
    """The posterior of a Weibull regression on 38 lifetimes, with values near 1e-170."""
    random = np.random.default_rng(seed)
    covariates = torch.from_numpy(random.normal(0, 0.5, (2, 38)))
    log_times = torch.from_numpy(random.weibull(3, 38)).log() + math.log(20_000)

    def density(x: Tensor) -> Tensor:
        slopes, shape = x[:, 1:3], x[:, 3:]
        z = shape * (log_times - x[:, :1] - slopes @ covariates)
        return ((shape.log() - log_times + z - z.exp()).sum(1) - slopes.square().sum(1) / 2).exp()

    return Trap(name, density, [_axis(9, 11.5, n), _axis(-3, 3, n), _axis(-3, 3, n), _axis(0.1, 13, n)], 1e-4)


def of_levels(name: str, function: Callable[[Tensor], Tensor], signs: str, n: int = 10) -> Trap:
    """A function of variables that take the levels 0 to n - 1. Those with the sign "-" run backwards."""
    backwards, domain = torch.tensor([sign == "-" for sign in signs]), [_axis(0, n - 1, n)] * len(signs)
    return Trap(name, lambda x: function(torch.where(backwards, n - 1 - x, x)), domain, 1e-8)


def of_sum(name: str, profile: Callable[[Tensor], Tensor], signs: str, n: int = 10) -> Trap:
    """A function of the sum of variables in [0, 1]."""
    return of_levels(name, lambda x: profile(x.sum(1) / (n - 1)), signs, n)


def resonance(name: str, place: float, signs: str = "++++++") -> Trap:
    return of_sum(name, lambda total: ((total - place).abs() + 0.01).reciprocal(), signs)


def half_space(name: str, place: float, signs: str, n: int = 10) -> Trap:
    return of_sum(name, lambda total: 0.5 + (total > place).double(), signs, n)


def staircase(name: str, jumps: dict[float, float], kinks: dict[float, float], bits: int = 16) -> Trap:
    """A smooth background, with a size for each place of a jump or a kink."""

    def function(x: Tensor) -> Tensor:
        steps = sum(size * (x > place).double() for place, size in jumps.items())
        return (-x).exp() + steps + sum(size * (x - place).abs() for place, size in kinks.items())

    return line(name, function, bits)


def largest(name: str, signs: str, n: int = 10) -> Trap:
    """The maximum of the variables, whose lowest value stands at one corner alone."""
    return of_levels(name, lambda x: x.amax(1), signs, n)


def extent(name: str, signs: str, n: int) -> Trap:
    return of_levels(name, lambda x: x.amax(1) - x.amin(1), signs, n)


def median(name: str, signs: str, n: int) -> Trap:
    return of_levels(name, lambda x: x.median(1).values, signs, n)


def pit(name: str, signs: str, n: int) -> Trap:
    """The distance in the maximum norm from an inner point, so that each step down has far fewer entries."""
    return of_levels(name, lambda x: (x - n // 3).abs().amax(1), signs, n)


def lorentzians(name: str) -> Trap:
    def peak(x: Tensor, centre: float) -> Tensor:
        return (1 + ((x - centre) / 0.02).square().sum(1)) ** -2

    return Trap(name, lambda x: peak(x, 0.25) + 0.95 * peak(x, 0.75), [_axis(0, 1, 64)] * 3, 1e-4)


def _reciprocal(x: Tensor) -> Tensor:
    return 1 / (1 + x.sum(1))


def short_diagonal(name: str, pair: tuple[int, int], low: float, high: float, n: int = 32, d: int = 4) -> Trap:
    """A smooth function that is 5% higher on a piece of the diagonal of two variables."""

    def function(x: Tensor) -> Tensor:
        first, second = x[:, pair[0]], x[:, pair[1]]
        return _reciprocal(x) * (1 + 0.05 * ((first == second) & (first > low) & (first <= high)).double())

    return Trap(name, function, [_axis(0, 1, n)] * d, 1e-6)


def disc(name: str, centre: tuple[float, float], radius: float, bits: int = 10) -> Trap:
    def inside(x: Tensor, y: Tensor) -> Tensor:
        return ((x - centre[0]).hypot(y - centre[1]) < radius).double()

    return Trap(name, *on_bits(inside, 1, bits, 2), 1e-6)


def comb(name: str, places: Sequence[float], width: float, bits: int = 20) -> Trap:
    """Narrow teeth on a background that hides their tails."""
    return line(name, lambda x: (5 * x).cos() + sum(0.1 / ((x - p) / width).square().exp() for p in places), bits, 1e-6)


def crossing(name: str, place: int, bits: int = 10) -> Trap:
    """The diagonal of a matrix, and the antidiagonal that crosses it in this row. The ranks are at most 5."""

    def entry(row: Tensor, column: Tensor) -> Tensor:
        return 2 * (row == column).double() - (row + column == 2 * place).double()

    return Trap(name, *on_bits(entry, 2**bits, bits, 2), 1e-8)


def cusp(name: str, place: Sequence[int], n: int = 24) -> Trap:
    """A root of the distance from one of the grid's points, whose fibres are unlike all others, beside a wave."""
    axis = _axis(0, 1, n)

    def function(x: Tensor) -> Tensor:
        return (x - axis[list(place)]).abs().sum(1).sqrt() + (4 * x[:, 0] * x[:, 2]).cos()

    return Trap(name, function, [axis] * len(place), 1e-6)


def ball(name: str, centre: Sequence[float], radius: float, n: int = 20) -> Trap:
    """A constant that is twice as large inside."""
    middle = torch.tensor(centre, dtype=torch.float64)
    return Trap(name, lambda x: 1 + ((x - middle).norm(dim=1) < radius).double(), [_axis(0, 1, n)] * len(centre), 1e-6)


# A run sees a part of each feature, and has to look for the rest.
HALF_SEEN = [
    short_diagonal("short diagonal", (1, 3), 0.9, 1),
    disc("disc", (0.4, 0.55), math.sqrt(0.004)),
    comb("comb", [0.13, 0.41, 0.58, 0.93], 2e-4),
]

TRAPS = [
    banded("identity", {0: 1}, 10, fused=False),
    banded("laplacian", {-1: -1, 0: 2, 1: -1}, 10, fused=True),
    mixture("mixture", 4, 10, 50, 0.25, seed=1),
    ridges("ridges", 4, 60, 100),
    step("step", 0.7123),
    kink("kink", 1 / 3),
    peaks("two-peaks", [0.2, 0.83]),
    lifetimes("lifetimes", seed=0),
    resonance("resonance", 2.5),
]

# The same kinds with other parameters.
RELATIVES = [
    banded("shift", {3: 1}, 10, fused=False),
    banded("bands", {-5: 1, 0: 3, 17: -2}, 9, fused=False),
    banded("far band", {0: 1, 100: 0.5}, 10, fused=True),
    mixture("six bells", 6, 6, 40, 0.2, seed=5),
    ridges("wide ridges", 3, 40, 30),
    step("late step", 0.98761),
    kink("early kink", 0.0517),
    peaks("three peaks", [0.07, 0.51, 0.9], 7e-4),
    lifetimes("other lifetimes", seed=3),
    resonance("low resonance", 1.3, "+++++"),
    resonance("skew resonance", 2.5, "+-+--+"),
    half_space("half space", 2.3, "-++-+-", 8),
    staircase("staircase", {0.637: 0.024, 0.041: 0.061}, {0.2698: 0.015, 0.8165: 0.35}),
    largest("largest", "+--+-+"),
    extent("extent", "+++++", 11),
    median("median", "+-+-", 14),
    lorentzians("lorentzians"),
]
