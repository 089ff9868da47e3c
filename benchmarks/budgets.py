"""Runs under max_evals."""

from __future__ import annotations

from statistics import median

import torch

from cases.tensors import SMOOTH, Case, large_rough
from tntorch_peid import peid_cross

from .fixed_ranks import refined, rival
from .harness import measure, table


def equal_cost(seeds: int) -> None:
    """Auto with the rival's evaluations, beside its input; and from nothing. Errors are exact."""

    def row(case: Case) -> list[object]:
        found = []
        for seed in range(min(seeds, 3)):
            start, theirs = measure(case.start, seed), measure(rival, case, seed)
            alone = measure(
                peid_cross,
                **case.source,
                ranks_tt=case.ranks,
                max_evals=theirs.evaluations,
                seed=seed,
                return_info=True,
            )
            runs = start, theirs, refined(start, seed, max_evals=theirs.evaluations), alone
            found.append([case.error(run.tensor.cores) / case.best for run in runs])
        return [case.name, theirs.evaluations, *map(median, zip(*found, strict=True))]

    header = ["problem", "evaluations", "input", "rival", "peid_refine", "peid_cross"]
    table("equal-cost", header, map(row, large_rough()))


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
    table("budget", header, map(row, (2_500, 5_000, 10_000, 20_000)))
