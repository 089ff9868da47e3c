"""Asking for an error, beside other libraries: what it costs on the field problems, and who is right on the traps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from statistics import geometric_mean, median

from cases import judge
from cases.field import FIELD, Field
from cases.judge import RIGHT
from cases.traps import HALF_SEEN, RELATIVES, TRAPS, Trap
from tntorch_peid import greedy_cross, peid_cross, peid_refine

from . import peer_crosses
from .harness import Run, measure, table

PEER_SEEDS = 1  # the others take minutes


def _ours(problem: Field | Trap, seeds: int, **options: object) -> list[Run]:
    options |= {**problem.source, "eps": problem.eps, "return_info": True}
    return [measure(peid_cross, **options, seed=seed) for seed in range(seeds)]


def field(seeds: int) -> None:
    """Ours over all seeds, beside one run of each other library."""

    def rows() -> Iterator[list[object]]:
        gains = []
        for problem in FIELD.values():
            runs, fewest = _ours(problem, seeds), judge.rounded(problem.reference, eps=problem.eps)
            count, worst = median(r.evaluations for r in runs), max(problem.error(r.tensor.cores) for r in runs)
            excess = [a.shape[2] - b.shape[2] for r in runs for a, b in zip(r.tensor.cores, fewest, strict=True)]
            theirs, (cores, points) = (
                measure(problem.cross, 0, eps=problem.eps),
                peer_crosses.by_teneva(problem, 0, judged=True),
            )
            others = [
                f"{paid:,}" + "*" * (not problem.error(train) <= RIGHT * problem.eps)
                for train, paid in ((cores, points), (theirs.tensor.cores, theirs.evaluations))
            ]
            gains.append(problem.peer / count)
            ours = [worst / problem.eps, f"{min(excess):+d} to {max(excess):+d}", round(count)]
            yield [problem.name, problem.eps, *ours, problem.peer, gains[-1], *others]
        yield ["geometric mean", *[""] * 5, geometric_mean(gains), "", ""]

    header = ["problem", "eps", "worst error / eps", "ranks - TT-SVD's", "evaluations", "best peer", "peer / ours"]
    table("field", [*header, "teneva", "tn.cross"], rows())


def _right(trap: Trap, call: Callable[[int], judge.Train], seeds: int) -> int:
    def error(seed: int) -> float:
        try:
            return trap.error(call(seed))
        except (ValueError, RuntimeError):  # singular pivots
            return math.inf

    return sum(error(seed) <= RIGHT * trap.eps for seed in range(seeds))


def traps(seeds: int) -> None:
    """Runs that end within 3 eps. Every library stops by itself."""
    few = min(seeds, PEER_SEEDS)

    def rows() -> Iterator[list[object]]:
        for trap in TRAPS + RELATIVES + HALF_SEEN:
            runs = _ours(trap, seeds)
            errors = [trap.error(run.tensor.cores) / trap.eps for run in runs]
            calls = (
                lambda seed, trap=trap: greedy_cross(**trap.source, eps=trap.eps, seed=seed).cores,
                lambda seed, trap=trap: peer_crosses.by_teneva(trap, seed, judged=False)[0],
                lambda seed, trap=trap: peer_crosses.by_tntorch(trap, seed)[0],
            )
            others = [_right(trap, call, few) if trap in TRAPS else "" for call in calls]
            right = sum(error <= RIGHT for error in errors)
            fast = sum(trap.error(run.tensor.cores) <= RIGHT * trap.eps for run in _ours(trap, seeds, method="fast"))
            yield [trap.name, right, max(errors), round(median(run.evaluations for run in runs)), fast, *others]

    others = [f"{name}, of {few}" for name in ("greedy_cross", "teneva", "tn.cross")]
    table(
        "traps",
        ["trap", f"right, of {seeds}", "worst error / eps", "evaluations", f"fast, of {seeds}", *others],
        rows(),
    )


def tightening(seeds: int) -> None:
    """To 1e-4 and then on to 1e-6, over one run to 1e-6."""

    def row(problem: Field) -> list[object]:
        ratios = []
        for seed in range(min(seeds, 3)):
            options = {"seed": seed, "return_info": True}
            first, direct = (peid_cross(**problem.source, eps=eps, **options) for eps in (1e-4, 1e-6))
            second = peid_refine(*first, eps=1e-6, **options)
            ratios.append((first[1]["nsamples"] + second[1]["nsamples"]) / direct[1]["nsamples"])
        return [problem.name, median(ratios)]

    chosen = (problem for problem in FIELD.values() if problem.eps <= 1e-6)
    table("tightening", ["problem", "two runs / one"], map(row, chosen))
