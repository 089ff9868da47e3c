"""Refinement at the input's ranks, beside the paper's methods and the rival."""

from __future__ import annotations

from collections.abc import Iterator
from operator import truediv
from statistics import geometric_mean, median

import tntorch as tn
import torch

from cases import tensors
from cases.tensors import Case
from tntorch_peid import peid_refine
from tntorch_peid._algebra.rounding import rounded
from tntorch_peid._algebra.train import from_cores
from tntorch_peid._methods import METHODS

from .harness import Run, measure, table

PAPER_METHODS = [method for method in METHODS if method not in ("auto", "fast")]
RIVAL_SEEDS = 3  # its cost is the same on every seed


def rival(case: Case, seed: int) -> tuple[tn.Tensor, dict]:
    """One sweep of `tn.cross` at ten more ranks, rounded by our own fast code."""
    wide, info = case.cross(seed, ranks_tt=[rank + 10 for rank in case.ranks], max_iter=1, eps=0)
    train = rounded(from_cores(wide.cores, torch.float64), case.ranks)
    return tn.Tensor([core.slices() for core in train]), info


def refined(start: Run, seed: int, **options: object) -> Run:
    return measure(peid_refine, start.tensor, start.info, seed=seed, return_info=True, **options)


def _report(name: str, group: dict[str, Case], seeds: int) -> None:
    def rows() -> Iterator[list[object]]:
        gains = []
        for case in group.values():
            starts = [measure(case.start, seed) for seed in range(seeds)]
            runs = [refined(start, seed) for seed, start in enumerate(starts)]
            rivals = [measure(rival, case, seed) for seed in range(min(seeds, RIVAL_SEEDS))]
            before, errors, theirs = (
                [case.error(r.tensor.cores) / case.best for r in rs] for rs in (starts, runs, rivals)
            )
            counts = [median(run.evaluations for run in rs) for rs in (starts, runs, rivals)]
            speed = median(run.seconds for run in rivals) / median(run.seconds for run in runs)
            gains.append((counts[2] / counts[1], counts[2] / (counts[0] + counts[1]), speed))
            accuracy = median(before), f"{median(errors):.3f}", f"{max(errors):.3f}", max(map(truediv, errors, before))
            fast = max(
                case.error(refined(start, seed, method="fast").tensor.cores) for seed, start in enumerate(starts)
            )
            yield [case.name, *accuracy, f"{fast / case.best:.3f}", median(theirs), *map(round, counts[:2]), *gains[-1]]
        yield ["geometric mean", *[""] * 8, *map(geometric_mean, zip(*gains, strict=True))]

    header = [
        "problem",
        "input",
        "auto",
        "worst",
        "worst / input",
        "fast's worst",
        "rival",
        "input's evaluations",
        "auto's",
    ]
    table(name, [*header, "rival's / auto's", "rival's / both", "faster"], rows())


def smooth(seeds: int) -> None:
    _report("smooth", tensors.SMOOTH, seeds)


def rough(seeds: int) -> None:
    _report("rough", tensors.hard() | tensors.varied(), seeds)


def six(seeds: int) -> None:
    """Error / best of the paper's methods at their default oversampling, on one seed."""

    def row(case: Case) -> list[object]:
        start = measure(case.start, 0)
        runs = [refined(start, 0, method=method) for method in PAPER_METHODS]
        return [case.name, *(case.error(run.tensor.cores) / case.best for run in runs), runs[1].evaluations]

    chosen = [tensors.SMOOTH[name] for name in ("hilbert10", "matern4", "tps10", "maxwellian4")]
    table("six", ["problem", *PAPER_METHODS, "seq's evaluations"], map(row, [*chosen, *tensors.hard().values()]))
