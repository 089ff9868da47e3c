"""Simulators as they are: noise, failed runs, and inputs in a poor order."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
from torch import Tensor

from cases.field import ising
from cases.simulators import SIMULATORS
from tntorch_peid import Surrogate

from .harness import table

Function = Callable[[Tensor], Tensor]
PATIENCE = 200_000


def _reciprocal(x: Tensor) -> Tensor:
    return 1 / (1 + x.sum(1))


def _fit(function: Function, d: int, eps: float, seed: int, **options: object) -> Surrogate:
    return Surrogate.fit(function, [(0, 1)] * d, "matrix", eps=eps, seed=seed, **options)


def _error(s: Surrogate, function: Function) -> float:
    """On 20,000 uniform points, without those at which the function fails."""
    x = torch.rand(20_000, len(s.bounds), generator=torch.Generator().manual_seed(1))
    x = x[function(x).isfinite()]
    return float((s(x) - function(x)).norm() / function(x).norm())


def noise(seeds: int) -> None:
    """Relative Gaussian noise, far above eps."""

    def row(name: str, clean: Function, d: int, level: float) -> list[object]:
        generator = torch.Generator().manual_seed(0)

        def noisy(x: Tensor) -> Tensor:
            return clean(x) * (1 + level * torch.randn(len(x), generator=generator))

        fits = [_fit(noisy, d, 1e-8, seed) for seed in range(seeds)]
        counts = [s.info["nsamples"] for s in fits]
        return [name, level, round(median(counts)), max(counts), max(_error(s, clean) for s in fits) / level]

    models = (("ishigami", 1e-3), ("wing", 1e-2), ("piston", 1e-5))
    cases = [
        ("1 / (1 + sum x), d = 4", _reciprocal, 4, 1e-4),
        *((n, SIMULATORS[n], len(SIMULATORS[n].box), v) for n, v in models),
    ]
    table("noise", ["function", "noise", "evaluations", "most", "worst error / noise"], (row(*case) for case in cases))


def _fit_or_interrupt(function: Function, seed: int) -> Surrogate:
    """After PATIENCE evaluations, the best result so far. A budget would change the run's choices from the start."""
    count = 0

    def counted(x: Tensor) -> Tensor:
        nonlocal count
        if count > PATIENCE:
            raise TimeoutError
        count += len(x)
        return function(x)

    try:
        return _fit(counted, 6, 1e-8, seed, on_failure="skip")
    except TimeoutError as error:
        return error.partial


def failures(seeds: int) -> None:
    """1 / (1 + sum x) in six variables at eps = 1e-8, with NaN in a region."""
    regions: dict[str, Function] = {
        "all x > 0.97": lambda x: (x > 0.97).all(1),
        "x0 + x3 > 1.8": lambda x: x[:, 0] + x[:, 3] > 1.8,
        "x2 > 0.9": lambda x: x[:, 2] > 0.9,
        "sum x < 1.5": lambda x: x.sum(1) < 1.5,
        "3% of all points": lambda x: 1e4 * x @ torch.arange(2.0, 8).sqrt() % 1 < 0.03,
    }
    clean = median(_fit(_reciprocal, 6, 1e-8, seed).info["nsamples"] for seed in range(seeds))

    def row(name: str) -> list[object]:
        def function(x: Tensor) -> Tensor:
            return _reciprocal(x).masked_fill(regions[name](x), math.nan)

        fits = [_fit_or_interrupt(function, seed) for seed in range(seeds)]
        costs = [s.info["nsamples"] / clean for s in fits]
        interrupted = sum(s.info["stop_reason"] == "interrupted" for s in fits)
        return [name, median(costs), max(costs), interrupted, max(_error(s, function) for s in fits) / 1e-8]

    header = ["fails where", "evaluations / clean run's", "most", "interrupted", "worst error / eps"]
    table("failures", header, map(row, regions))


def orders(seeds: int) -> None:
    """Five shuffles of the inputs, against their natural order."""
    cases: dict[str, tuple[Function, int, float]] = {
        "pairs": (lambda x: (1 + x[:, ::2] * x[:, 1::2]).prod(1).reciprocal(), 8, 1e-5),
        "chain": (lambda x: (x.diff().square().sum(1) / -2).exp(), 12, 1e-6),
        "ising": (ising, 15, 1e-6),
    }

    def row(name: str) -> list[object]:
        function, d, eps = cases[name]
        natural, costs, errors = _fit(function, d, eps, 0).info["nsamples"], [], []
        for seed in range(5):

            def shuffled(x: Tensor, seed: int = seed) -> Tensor:
                return function(x[:, np.random.default_rng(seed).permutation(d)])

            s = _fit(shuffled, d, eps, seed)
            costs.append(s.info["nsamples"] / natural)
            errors.append(_error(s, shuffled) / eps)
        return [name, d, natural, median(costs), max(costs), max(errors)]

    header = ["function", "d", "evaluations", "shuffled / natural", "worst", "worst error / eps"]
    table("orders", header, map(row, cases))
