"""The paper's eight configurations at full size, by the paper's measure."""

from __future__ import annotations

from statistics import mean

from cases.tensors import MATERN10, SMOOTH, Case
from tntorch_peid import greedy_cross, sampled_error

from .fixed_ranks import PAPER_METHODS, refined
from .harness import Run, measure, table

CASES = SMOOTH | {MATERN10.name: MATERN10}
REPORTED = {
    "hilbert4": 50,
    "hilbert10": 70,
    "matern4": 5.5,
    "matern10": 2,
    "tps4": 2.5,
    "tps10": 100,
    "maxwellian4": 5,
    "maxwellian6": 5,
}
RUNS = 5  # as in the paper
SAMPLES = 100_000


def _error(case: Case, start: Run, seed: int, method: str | None = None) -> float:
    """Of the start, or of its refinement. The paper's methods take p = 50 on Hilbert, and elsewhere their schedule."""
    oversampling = 50 if case.name.startswith("hilbert") and method in PAPER_METHODS else None
    run = start if method is None else refined(start, seed, method=method, oversampling=oversampling)
    return sampled_error(run.tensor, start.info, samples=SAMPLES, seed=RUNS)


def paper(seeds: int) -> None:
    """The mean error of TT-ACA, over that of each method."""

    def errors(case: Case, seed: int) -> list[float]:
        start = measure(greedy_cross, **case.source, ranks_tt=case.ranks, seed=seed, return_info=True)
        return [_error(case, start, seed, method) for method in (None, *PAPER_METHODS, "auto")]

    def row(name: str) -> list[object]:
        before, *after = map(mean, zip(*(errors(CASES[name], seed) for seed in range(min(seeds, RUNS))), strict=True))
        return [name, before, REPORTED[name], *(before / error for error in after)]

    table("paper", ["problem", "TT-ACA error", "paper", *PAPER_METHODS, "auto"], map(row, REPORTED))


def starts(seeds: int) -> None:
    """The range of PEID-Par's reduction factor over the seeds, from `tn.cross` after one sweep and after three."""

    def factor(case: Case, sweeps: int, seed: int) -> float:
        start = measure(case.cross, seed, ranks_tt=case.ranks, max_iter=sweeps, eps=0)
        return _error(case, start, seed) / _error(case, start, seed, "par")

    def row(name: str) -> list[object]:
        found = ([factor(CASES[name], sweeps, seed) for seed in range(min(seeds, RUNS))] for sweeps in (1, 3))
        return [name, REPORTED[name], *(end(own) for own in found for end in (min, max))]

    header = ["problem", "paper", "after one sweep, least", "largest", "after three, least", "largest"]
    table("starts", header, map(row, REPORTED))
