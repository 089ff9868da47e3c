"""Asking for an error or a budget."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import geometric_mean, median

import torch

from tntorch_peid import peid_cross

from . import judge
from .cases import SMOOTH
from .fixed_ranks import refined
from .harness import measure, table

TOLERANCES = {"hilbert4": 1e-8, "hilbert10": 1e-8, "matern6": 1e-7, "tps10": 1e-5, "maxwellian6": 1e-7}


def eps(seeds: int) -> None:
    """`peid_cross` over all seeds, beside one run of `tn.cross` with its defaults."""

    def rows() -> Iterator[list[object]]:
        gains = []
        for name, tolerance in TOLERANCES.items():
            case = SMOOTH[name]
            fewest = [core.shape[2] for core in judge.rounded(case.truth, eps=tolerance)]
            errors, excess, evaluations, seconds = [], [], [], []
            for seed in range(seeds):
                run = measure(peid_cross, **case.source, eps=tolerance, seed=seed, return_info=True)
                errors.append(case.error(run.tensor.cores) / tolerance)
                excess += [core.shape[2] - rank for core, rank in zip(run.tensor.cores[:-1], fewest, strict=False)]
                evaluations.append(run.evaluations)
                seconds.append(run.seconds)
            theirs = measure(case.cross, 0, eps=tolerance)
            gains.append((theirs.evaluations / median(evaluations), theirs.seconds / median(seconds)))
            ours = [max(errors), f"{min(excess):+d} to {max(excess):+d}", round(median(evaluations))]
            yield [name, tolerance, *ours, case.error(theirs.tensor.cores) / tolerance, *gains[-1]]
        yield ["geometric mean", *[""] * 5, *map(geometric_mean, zip(*gains, strict=True))]

    header = ["problem", "eps", "worst error / eps", "ranks - TT-SVD's", "evaluations", "tn.cross error / eps"]
    table("eps", [*header, "fewer evaluations", "faster"], rows())


def budget(seeds: int) -> None:
    """Budgets on tps10, with the calls counted from outside."""
    case = SMOOTH["tps10"]
    starts = [measure(case.start, seed) for seed in range(seeds)]
    calls = []

    def counted(x: torch.Tensor) -> torch.Tensor:
        calls[-1] += len(x)
        return case.function(x)

    def row(limit: int) -> list[object]:
        errors, agree = [], True
        calls.clear()
        for seed, start in enumerate(starts):
            calls.append(0)
            run = refined(start, seed, function=counted, max_evals=limit)
            agree &= run.evaluations == calls[-1]
            errors.append((case.error(run.tensor.cores), case.error(start.tensor.cores)))
        typical, worst = median(e for e, _ in errors) / case.best, max(e / before for e, before in errors)
        return [limit, max(calls), "yes" if agree else "NO", typical, worst]

    header = ["max_evals", "most calls", "nsamples = calls", "error / best", "worst / input"]
    table("budget", header, map(row, (5_000, 20_000, 60_000, 200_000)))
