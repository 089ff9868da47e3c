"""Refinement on kinks, jumps and noise, where the scattered fit ends the run."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from statistics import median

import torch

from cases import rough
from cases.memory import peak_megabytes
from cases.rough import Rough

from .fixed_ranks import refined
from .harness import measure, table

BUDGETS = 6, 12, 100  # evaluations for each parameter
# The peers bring opt_einsum along. It nearly doubles the time of a small `tn.cross`, which would flatter us.
as_installed = functools.partial(torch.backends.opt_einsum.flags, enabled=False)


@as_installed()
def scattered(seeds: int) -> None:
    """Print the worst error and count of each call, and its median time. The best is the least error of any call."""

    def row(case: Rough) -> list[object]:
        case.start(0)  # the first cross of a process is slower
        starts = [measure(case.start, seed) for seed in range(seeds)]
        calls = [{}, {"method": "fast"}, *({"max_evals": each * case.parameters} for each in BUDGETS)]
        runs = [[refined(start, seed, **options) for seed, start in enumerate(starts)] for options in calls]
        errors = [[case.error(run.tensor.cores) for run in own] for own in (starts, *runs)]
        before, auto, fast, *budgeted = (f"{max(own) / min(map(min, errors)):.3f}" for own in errors)
        counts = [max(run.evaluations for run in own) / case.parameters for own in runs[:2]]
        times = [median(run.seconds for run in own) / median(start.seconds for start in starts) for own in runs[:2]]
        return [case.name, before, auto, counts[0], times[0], fast, counts[1], times[1], *budgeted]

    header = ["problem", "input", "auto", "evaluations", "time", "fast", "evaluations", "time"]
    table("scattered", [*header, *(f"on {each}" for each in BUDGETS)], map(row, rough.ROUGH.values()))


@as_installed()
def scattered_growth(seeds: int) -> None:
    """Print auto's costs on the kink as the modes, their points or the rank grow. It takes one seed."""

    def rows() -> Iterator[list[object]]:
        unit = 0.0
        sizes = [(d, 20, 5) for d in (6, 12, 24, 48)] + [(6, n, 5) for n in (80, 320, 1280)] + [(6, 50, 30)]
        for d, n, rank in sizes:
            case = rough.on_cube(rough.kink, 0, 1, n, d, rank)
            start = measure(case.start, 0)
            run = refined(start, 0)
            unit = unit or run.seconds
            gain = case.error(start.tensor.cores) / case.error(run.tensor.cores)
            times = run.seconds / unit, run.seconds / start.seconds
            yield [d, n, rank, gain, run.evaluations / case.parameters, *times, peak_megabytes(run.again)]

    header = ["d", "n", "rank", "input's error / ours", "evaluations", "time / the first row's", "time / the cross's"]
    table("scattered_growth", [*header, "peak MB"], rows())
