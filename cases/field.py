"""What users of cross approximation bring, from the literature."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tntorch_peid import peid_cross

from . import judge
from .tensors import STORE, Problem


@dataclass(frozen=True, eq=False)
class Field(Problem):
    eps: float
    peer: int  # the distinct points after which the better of xfac and teneva first met eps; see docs/benchmark.md

    @functools.cached_property
    def reference(self) -> judge.Train:
        """A closer train. It only guides the judge's points, and tells TT-SVD's ranks."""
        path = STORE / f"{self.name}.pt"
        if not path.exists():
            STORE.mkdir(exist_ok=True)
            torch.save(peid_cross(**self.source, eps=self.eps / 10, seed=1000).cores, path)
        return torch.load(path)

    @functools.cached_property
    def error(self) -> Callable[[judge.Train], float]:
        return judge.sampled(self.at, self.reference)


def chebyshev(box: Sequence[tuple[float, float]], n: int) -> list[Tensor]:
    fractions = (1 + torch.linspace(0, math.pi, n, dtype=torch.float64).cos()) / 2
    return [low + (high - low) * fractions for low, high in box]


def gauss(low: float, high: float, n: int, d: int) -> list[Tensor]:
    return [low + (high - low) / 2 * (1 + torch.from_numpy(np.polynomial.legendre.leggauss(n)[0]))] * d


def on_bits(
    function: Callable[..., Tensor], length: float, bits: int, variables: int = 1
) -> tuple[Callable[[Tensor], Tensor], list[Tensor]]:
    """A function on [0, length) for each variable, as one of their alternating bits, coarsest first."""
    steps = length / 2.0 ** torch.arange(1, bits + 1, dtype=torch.float64)

    def of_bits(digits: Tensor) -> Tensor:
        return function(*(steps @ digits.reshape(-1, bits, variables)).T)

    return of_bits, [torch.arange(2.0, dtype=torch.float64)] * (bits * variables)


def piston(x: Tensor) -> Tensor:
    """The cycle time of a piston."""
    m, s, v0, k, p0, ta, t0 = x.T
    a, work = p0 * s + 19.62 * m - k * v0 / s, p0 * v0 / t0 * ta
    v = s / (2 * k) * ((a.square() + 4 * k * work).sqrt() - a)
    return 2 * math.pi * (m / (k + work * (s / v).square())).sqrt()


def circuit(x: Tensor) -> Tensor:
    """The midpoint voltage of a push-pull circuit without a transformer."""
    rb1, rb2, rf, rc1, rc2, beta = x.T
    share = 1 / (1 + rf / (beta * (rc2 + 9)))
    return share * (12 * rb2 / (rb1 + rb2) + 0.74 + 0.74 * rf / rc1) + 11.35 * (1 - share)


def friedman(x: Tensor) -> Tensor:
    a, b, c, d, e = x.T
    return 10 * (math.pi * a * b).sin() + 20 * (c - 0.5).square() + 10 * d + 5 * e


def ising(x: Tensor) -> Tensor:
    """The integrand of the Ising susceptibility integral C_(d + 1)."""
    forward, backward = (1 + side.cumprod(1).sum(1) for side in (x, x.flip(1)))
    return 2 / forward / backward


def _diffusion(x: Tensor) -> Tensor:
    """The harmonic mean, over 64 cells, of a conductivity whose logarithm is a sine series."""
    orders = torch.arange(1.0, x.shape[1] + 1)[:, None]
    waves = (math.pi * orders * torch.arange(0.5, 64) / 64).sin() / orders**1.5
    return (-x @ waves).exp().mean(1).reciprocal()


def _spins(s: Tensor) -> Tensor:
    """Boltzmann weights, for a coupling of 0.3 over the squared distance."""
    sites = torch.arange(float(s.shape[1]))
    couplings = (0.3 / (sites[:, None] - sites).square()).triu(1)
    return (s @ couplings * s).sum(1).exp()


def _gaussian(x: Tensor) -> Tensor:
    """An autoregressive process of unit variance and correlation 0.7."""
    innovations = torch.cat([x[:, :1], (x[:, 1:] - 0.7 * x[:, :-1]) / math.sqrt(1 - 0.7**2)], 1)
    return (innovations.square().sum(1) / -2).exp()


def _oscillating(x: Tensor) -> Tensor:
    return (10 * x.square().sum(1)).cos() / (x.sum(1) ** 4 / 1000).exp()


def _damped_wave(x: Tensor) -> Tensor:
    return (2 * math.pi * x).cos() / (1 + x.square())


def _two_scales(x: Tensor) -> Tensor:
    fast = 2**30 * x
    return fast.cos() * (fast / math.sqrt(80)).cos() / x.square().exp() + 2 / x.exp()


def _ripples(x: Tensor, y: Tensor) -> Tensor:
    return (2 * math.pi * (x + 2 * y)).cos() / (1 + x.square() + y.square())


PISTON_BOX = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000), (290, 296), (340, 360)]
CIRCUIT_BOX = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
ISING_16 = 0.630503946173237264  # Bailey, Borwein and Crandall

# Surrogates after Stroessner, Sun and Kressner; integrands after Dolgov and Savostyanov, and Nunez Fernandez and
# others; quantics after Ritter and others.
FIELD = {
    field.name: field
    for field in (
        Field("piston", piston, chebyshev(PISTON_BOX, 100), 1e-8, 1_527_462),
        Field("circuit", circuit, chebyshev(CIRCUIT_BOX, 100), 1e-10, 29_178),
        Field("friedman", friedman, chebyshev([(0, 1)] * 5, 100), 1e-10, 6_558),
        Field("diffusion20", _diffusion, gauss(-1, 1, 7, 20), 1e-4, 23_846),
        Field("ising16", ising, gauss(0, 1, 33, 15), 1e-6, 122_259),
        Field("reciprocal5", lambda x: 16 / (0.5 + x.sum(1)), gauss(0, 1, 15, 5), 1e-8, 4_569),
        Field("oscillating10", _oscillating, gauss(-1, 1, 25, 10), 1e-6, 240_110),
        Field("spins24", _spins, [torch.tensor([-1, 1], dtype=torch.float64)] * 24, 1e-4, 9_283),
        Field("gaussian16", _gaussian, [torch.linspace(-5, 5, 32, dtype=torch.float64)] * 16, 1e-3, 117_831),
        Field("damped-wave", *on_bits(_damped_wave, 100, 30), 1e-8, 1_937),
        Field("two-scales", *on_bits(_two_scales, 3, 40), 1e-6, 6_326),
        Field("ripples2", *on_bits(_ripples, 100, 20, 2), 1e-4, 18_092),
    )
}
