"""The paper's eight configurations at full size, from TT-ACA, by the paper's measure."""

from __future__ import annotations

from statistics import mean

from cases.tensors import MATERN10, SMOOTH
from tntorch_peid import greedy_cross, sampled_error

from .fixed_ranks import PAPER_METHODS, refined
from .harness import measure, table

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


def starts(seeds: int) -> None:
    """PEID-Par's reduction factor on Hilbert at p = 50, from `tn.cross` after one to three sweeps."""

    def row(name: str, sweeps: int) -> list[object]:
        case, factors = SMOOTH[name], []
        for seed in range(min(seeds, 2)):
            start = measure(case.cross, seed, ranks_tt=case.ranks, max_iter=sweeps, eps=0)
            run = refined(start, seed, method="par", oversampling=50)
            before, after = (sampled_error(r.tensor, start.info, samples=SAMPLES, seed=RUNS) for r in (start, run))
            factors.append(before / after)
        return [name, sweeps, REPORTED[name], min(factors), max(factors)]

    rows = (row(name, sweeps) for name in ("hilbert4", "hilbert10") for sweeps in (1, 2, 3))
    table("starts", ["problem", "sweeps", "paper", "least factor", "largest"], rows)


def paper(seeds: int) -> None:
    """The start's mean sampled error over each method's: at p = 50 for Hilbert, at the schedule for the others."""

    def row(name: str) -> list[object]:
        case = (SMOOTH | {MATERN10.name: MATERN10})[name]
        errors = {way: [] for way in ("start", *PAPER_METHODS, "auto")}
        for seed in range(min(seeds, RUNS)):
            start = measure(greedy_cross, **case.source, ranks_tt=case.ranks, seed=seed, return_info=True)
            for way, found in errors.items():
                oversampling = 50 if name.startswith("hilbert") and way != "auto" else None
                run = start if way == "start" else refined(start, seed, method=way, oversampling=oversampling)
                found.append(sampled_error(run.tensor, start.info, samples=SAMPLES, seed=RUNS))
        before, *after = map(mean, errors.values())
        return [name, before, REPORTED[name], *(before / error for error in after)]

    table("paper", ["problem", "TT-ACA error", "paper", *PAPER_METHODS, "auto"], map(row, REPORTED))
