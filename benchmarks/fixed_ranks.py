"""Refinement at the input's ranks, beside the paper's methods and the rival."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from statistics import geometric_mean, median

import tntorch as tn
import torch

from tntorch_peid import peid_refine
from tntorch_peid._algebra.rounding import rounded
from tntorch_peid._algebra.train import from_cores
from tntorch_peid._methods import METHODS
from tntorch_peid._methods.paper.six import schedule

from . import cases
from .cases import Case
from .harness import Run, measure, table

PAPER_METHODS = [method for method in METHODS if method != "auto"]
SLOW_SEEDS = 3  # for the paper's methods, which take millions of evaluations


def rival(case: Case, seed: int) -> tuple[tn.Tensor, dict]:
    """One sweep of `tn.cross` at ten more ranks, rounded by our own fast code."""
    wide, info = case.cross(seed, ranks_tt=[rank + 10 for rank in case.ranks], max_iter=1, eps=0)
    train = rounded(from_cores(wide.cores, torch.float64), case.ranks)
    return tn.Tensor([core.slices() for core in train]), info


def refined(start: Run, seed: int, **options: object) -> Run:
    return measure(peid_refine, start.tensor, start.info, seed=seed, return_info=True, **options)


def _compare(case: Case, seeds: int, others: list[str]) -> dict[str, list[tuple[float, ...]]]:
    """For each way and seed: error / best, evaluations, seconds, the first seed's megabytes, val_eps / error."""
    results = defaultdict(list)
    for seed in range(seeds):
        start = measure(case.start, seed)
        runs = {"input": start, "auto": refined(start, seed), "rival": measure(rival, case, seed)}
        runs |= {method: refined(start, seed, method=method) for method in others if seed < SLOW_SEEDS}
        for way, run in runs.items():
            error = case.error(run.tensor.cores)
            megabytes = results[way][0][3] if seed else run.megabytes()
            reported = float(run.info["val_eps"]) / error
            results[way].append((error / case.best, run.evaluations, run.seconds, megabytes, reported))
    return results


def _report(name: str, group: dict[str, Case], seeds: int, others: list[str]) -> None:
    summary, details = [], []
    for case in group.values():
        results = _compare(case, seeds, others)
        columns = {way: list(zip(*rows, strict=True)) for way, rows in results.items()}
        typical = {way: [float(median(column)) for column in columns[way]] for way in columns}
        auto, other, errors = typical["auto"], typical["rival"], columns["auto"][0]
        against_input = max(ours / theirs for ours, theirs in zip(errors, columns["input"][0], strict=True))
        reported = f"{min(columns['auto'][4]):.2f} to {max(columns['auto'][4]):.2f}"
        accuracy = [typical["input"][0], f"{auto[0]:.3f}", f"{max(errors):.3f}", against_input, reported]
        summary.append([case.name, *accuracy, round(auto[1]), other[0], other[1] / auto[1], other[2] / auto[2]])
        details += [[case.name, way, e, round(n), t / auto[2], mb] for way, (e, n, t, mb, _) in typical.items()]
    summary.append(["geometric mean", *[""] * 7, *(geometric_mean(row[k] for row in summary) for k in (8, 9))])
    header = ["problem", "input", "auto", "worst", "worst / input", "val_eps / error", "evaluations", "rival"]
    table(name, [*header, "fewer evaluations", "faster"], summary)
    table(f"{name}-details", ["problem", "way", "error / best", "evaluations", "time / auto's", "peak MB"], details)


def smooth(seeds: int) -> None:
    _report("smooth", cases.SMOOTH, seeds, PAPER_METHODS)


def hard(seeds: int) -> None:
    _report("hard", cases.hard(), seeds, PAPER_METHODS)


def varied(seeds: int) -> None:
    _report("varied", cases.varied(), seeds, [])


def oversampled(seeds: int) -> None:
    """The largest Frobenius error of each of the paper's methods at oversampling=50."""

    def rows() -> Iterator[list[object]]:
        for case in (cases.SMOOTH["hilbert10"], cases.SMOOTH["tps10"]):
            starts = [measure(case.start, seed) for seed in range(seeds)]
            worst = (
                max(
                    case.error(refined(start, seed, method=method, oversampling=50).tensor.cores)
                    for seed, start in enumerate(starts)
                )
                for method in PAPER_METHODS
            )
            yield [case.name, *worst]

    table("oversampled", ["problem", *PAPER_METHODS], rows())


def alpha(seeds: int) -> None:
    """PEID-Seq for each alpha of the paper's schedule: geometric means over the smooth problems."""
    starts = [
        (case, seed, measure(case.start, seed)) for case in cases.SMOOTH.values() for seed in range(min(seeds, 2))
    ]

    def row(factor: float) -> list[object]:
        gains, costs = [], []
        for case, seed, start in starts:
            run = refined(start, seed, method="seq", oversampling=schedule(start.tensor.shape, factor))
            gains.append(case.error(start.tensor.cores) / case.error(run.tensor.cores))
            costs.append(run.evaluations)
        return [factor, geometric_mean(gains), min(gains), round(geometric_mean(costs))]

    table("alpha", ["alpha", "reduction factor", "least", "evaluations"], map(row, (0.5, 1.0, 2.0, 3.0, 5.0)))
