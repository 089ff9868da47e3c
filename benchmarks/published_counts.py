"""Surrogate.fit against published counts."""

from __future__ import annotations

import math
from statistics import median

import torch

from cases.field import CIRCUIT_BOX, ISING_16, PISTON_BOX, circuit, friedman, ising, piston
from tntorch_peid import Surrogate

from .harness import table

# The errors and evaluations of Stroessner, Sun and Kressner's adaptive extended functional train.
PUBLISHED = [
    (circuit, CIRCUIT_BOX, 7.9e-11, 6_670),
    (friedman, [(0, 1)] * 5, 2.2e-11, 5_238),
    (piston, PISTON_BOX, 3.7e-9, 174_188),
]


def surrogates(seeds: int) -> None:
    """The error is taken on 10,000 uniform points of the box."""
    rows = []
    for function, box, eps, theirs in PUBLISHED:
        low, high = torch.tensor(box, dtype=torch.float64).T
        x = low + (high - low) * torch.rand(10_000, len(box), generator=torch.Generator().manual_seed(0))
        fits = [Surrogate.fit(function, box, "matrix", eps=eps, seed=seed) for seed in range(seeds)]
        worst = max(float((s(x) - function(x)).norm() / function(x).norm()) for s in fits)
        rows.append([function.__name__, eps, theirs, worst, round(median(s.info["nsamples"] for s in fits))])
    table("surrogates", ["function", "their error", "their evaluations", "our worst error", "our evaluations"], rows)

    def integral(eps: float) -> list[object]:
        fits = [Surrogate.fit(ising, [(0, 1)] * 15, "matrix", eps=eps, seed=seed) for seed in range(min(seeds, 5))]
        digits = [-math.log10(max(abs(float(s.integral()) / ISING_16 - 1), 1e-16)) for s in fits]
        return [eps, min(digits), median(digits), round(median(s.info["nsamples"] for s in fits))]

    table("integral", ["eps", "fewest digits", "digits", "evaluations"], map(integral, (1e-8, 1e-10)))
