"""`peid_refine` as a step of something larger: after a cross at its defaults, and on a function that moves."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from statistics import median

import tntorch as tn
import torch

from cases import judge
from cases.judge import RIGHT
from cases.moving import TOLERANCES, Spot, time_steps
from cases.tensors import SMOOTH, quiet_cross
from tntorch_peid import peid_refine

from .harness import table

# A function, the end of each axis, its points, and the modes.
NOISY = {
    "sine": (lambda *x: sum(x).sin(), 3, 16, 8),
    "damped wave": (lambda *x: (4 * sum(x)).cos() * (-x[1]).exp(), 2, 24, 6),
    "chirp": (lambda *x: (sum(x).square() / 4).cos(), 1.5, 16, 6),
    "hilbert": (lambda *x: 1 / (1 + sum(x)), 99, 100, 6),
}


@contextlib.contextmanager
def _single_precision() -> Iterator[None]:
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float64)


def defaults(seeds: int) -> None:
    """The two-argument call after `tn.cross` at every default, float32 among them."""

    def run(name: str, seed: int) -> list[float]:
        function, end, n, d = NOISY[name]
        with _single_precision():
            axis = torch.linspace(0, end, n)
            start, info = quiet_cross(seed, function=function, domain=[axis] * d)
            result, report = peid_refine(start, info, seed=seed, return_info=True)
        trains = [[core.double() for core in tensor.cores] for tensor in (start, result)]
        error = judge.sampled(lambda index: function(*axis[index].T).double(), trains[1], 4000)
        return [int(max(start.ranks_tt)), info["nsamples"], report["nsamples"], *map(error, trains)]

    def row(name: str) -> list[object]:
        *counts, before, after = map(median, zip(*(run(name, seed) for seed in range(seeds)), strict=True))
        return [name, *map(round, counts), before, after]

    header = ["problem", "the cross's rank", "its evaluations", "ours", "its error", "ours"]
    table("defaults", header, map(row, NOISY))


def moving(seeds: int) -> None:
    """Twelve steps of auto, each from the last one's train and info."""

    def row(kind: str, eps: str) -> list[object]:
        steps = [step for seed in range(seeds) for step in time_steps(kind, TOLERANCES[eps], 12, seed)]
        errors, ours, anew = zip(*steps, strict=True)
        return [kind, eps, f"{sum(e <= RIGHT for e in errors)} of {len(errors)}", max(errors), sum(ours) / sum(anew)]

    header = ["the spot", "eps", "right steps", "worst error / eps", "evaluations / a new function's"]
    table("moving", header, itertools.starmap(row, itertools.product(Spot.KINDS, TOLERANCES)))


def forward(seeds: int) -> None:
    """The error of `tn.cross_forward` at the pivots of our info, over that of the cross that was refined."""

    def row(name: str) -> list[object]:
        case, ratios = SMOOTH[name], []
        for seed in range(seeds):
            start, info = case.start(seed)
            info = peid_refine(start, info, seed=seed, return_info=True)[1]
            again = tn.cross_forward(info, case.function, case.domain, function_arg="matrix")
            ratios.append(case.error(again.cores) / case.error(start.cores))
        return [name, min(ratios), max(ratios)]

    table("forward", ["problem", "least", "most"], map(row, SMOOTH))
