"""The same calls on a GPU and on the CPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from statistics import median

import torch

from cases import rough
from cases.devices import CALLS
from tntorch_peid import peid_cross

from .harness import table

Run = Callable[[str, int], tuple[float, dict]]


def _large(method: str, device: str, seed: int) -> tuple[float, dict]:
    case = rough.on_cube(rough.kink, 0, 1, 50, 6, 20)
    options = {"function_arg": "matrix", "ranks_tt": case.rank, "method": method, "seed": seed, "return_info": True}
    result, info = peid_cross(case.function, [axis.to(device) for axis in case.domain], **options)
    return case.error([core.cpu() for core in result.cores]), info


def _measured(run: Run, device: str, seeds: int) -> tuple[float, float, float]:
    errors, infos = zip(*(run(device, seed) for seed in range(seeds)), strict=True)
    return max(errors), median(info["nsamples"] for info in infos) or 1, median(info["total_time"] for info in infos)


def gpu(seeds: int) -> None:
    """Print each call's worst error on both devices, and the ratios of its median evaluations and time."""
    if not torch.cuda.is_available():
        raise SystemExit("The section gpu needs a CUDA device, and torch finds none.")

    def row(name: str, run: Run) -> list[object]:
        cpu, cuda = _measured(run, "cpu", seeds), _measured(run, "cuda", seeds)
        return [name, cpu[0], cuda[0], cuda[1] / cpu[1], cuda[2] / cpu[2]]

    runs = {name: call.run for name, call in CALLS.items()}
    runs |= {f"a large kink, {method}": functools.partial(_large, method) for method in ("auto", "fast")}
    header = ["call", "error, CPU", "error, GPU", "evaluations, GPU / CPU", "time, GPU / CPU"]
    table("gpu", header, map(row, runs, runs.values()))
