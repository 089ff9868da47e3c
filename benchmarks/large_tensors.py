"""Large tensors and expensive functions."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

import torch

from cases import judge
from cases.memory import peak_megabytes
from cases.tensors import MATERN10, SMOOTH, Case
from tntorch_peid import problems

from .fixed_ranks import refined
from .harness import measure, table


def growth(seeds: int) -> None:
    """What ten times the mode size, or the dimension, costs on the Hilbert tensor. All seeds refine one cross."""

    def costs(d: int, n: int, rank: int) -> list[float]:
        start = measure(Case("", *problems.hilbert(d, n), [rank] * (d - 1)).start, 0)
        runs = [refined(start, seed) for seed in range(min(seeds, 3))]
        return [median(run.evaluations for run in runs), median(run.seconds for run in runs)]

    def row(small: tuple[int, int], large: tuple[int, int], rank: int) -> list[object]:
        ratios = (b / a for a, b in zip(costs(*small, rank), costs(*large, rank), strict=True))
        return [f"{small} to {large}", rank, *ratios]

    steps = [((10, 200), (10, 2000), 8), *(((10, 20), (100, 20), rank) for rank in (3, 5, 8, 12))]
    header = ["(d, n)", "rank", "evaluations", "time"]
    table("growth", header, (row(*step) for step in steps))


def largest(seeds: int) -> None:
    """The paper's largest case, once. The errors are on weighted points, since no reference train is affordable."""
    start = measure(MATERN10.start, 0)
    error = judge.sampled(MATERN10.at, start.tensor.cores)

    def rows() -> Iterator[list[object]]:
        yield ["the input", error(start.tensor.cores), start.evaluations, "", 1.0]
        for method in ("auto", "fast"):
            run = refined(start, 0, method=method)
            costs = run.evaluations, peak_megabytes(run.again), run.seconds / start.seconds
            yield [method, error(run.tensor.cores), *costs]

    table("largest", ["train", "error", "evaluations", "peak MB", "time / the input's"], rows())


def _expensive(seconds: float, x: torch.Tensor) -> torch.Tensor:
    """Keeps a core busy, since workers that sleep would gain even on one core."""
    until = time.thread_time() + seconds * len(x)
    while time.thread_time() < until:
        pass
    return 1 / (1 + x.sum(1))


def workers(seeds: int) -> None:
    """Two worker processes against none, for a function that costs some microseconds a point."""
    small = Case("hilbert6", *problems.hilbert(6, 50), [8] * 5)
    runs = [
        (SMOOTH["hilbert10"], "auto", None, 100),
        (small, "auto", None, 100),
        (small, "auto", None, 1000),
        (small, "par", 10, 100),
    ]

    def rows() -> Iterator[list[object]]:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(partial(_expensive, 1e-4), torch.ones(100, 1000, 1)))  # long enough for both workers to start
            for case, method, oversampling, microseconds in runs:
                start, gains = measure(case.start, 0), []
                options = {
                    "function": partial(_expensive, microseconds / 1e6),
                    "method": method,
                    "oversampling": oversampling,
                }
                for seed in range(min(seeds, 3)):
                    alone, shared = (refined(start, seed, executor=executor, **options) for executor in (None, pool))
                    gains.append(alone.seconds / shared.seconds)
                yield [case.name, method, microseconds, alone.evaluations, median(gains)]

    table("workers", ["problem", "method", "microseconds a point", "evaluations", "faster on two workers"], rows())
