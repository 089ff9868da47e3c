"""Few large requests: how well they fill a cluster."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from statistics import geometric_mean, median

from torch import Tensor

from cases.field import FIELD, Field
from tntorch_peid import peid_cross

from .harness import measure, table

FEW_SEEDS = 3


def steps(problem: Field, workers: int, min_batch: int, seed: int) -> tuple[int, float]:
    """The steps of a run, if a request of P points takes ceil(P / workers); and its error over eps."""
    sizes = []

    def counted(x: Tensor) -> Tensor:
        sizes.append(len(x))
        return problem.function(x)

    options = {"eps": problem.eps, "seed": seed, "min_batch": min_batch, "batch_size": 2**30}
    result = peid_cross(counted, problem.domain, function_arg="matrix", **options)
    return sum(math.ceil(size / workers) for size in sizes), problem.error(result.cores) / problem.eps


def cluster(seeds: int) -> None:
    """The default's evaluations over the steps, on 64 and on 512 workers."""

    def rows() -> Iterator[list[object]]:
        gains, few = [], range(min(seeds, FEW_SEEDS))
        for problem in FIELD.values():
            serial = median(steps(problem, 1, 1, seed)[0] for seed in few)
            runs = [[steps(problem, workers, workers, seed) for seed in few] for workers in (64, 512)]
            gains.append([serial / median(count for count, _ in own) for own in runs])
            yield [problem.name, *gains[-1], max(error for own in runs for _, error in own)]
        yield ["geometric mean", *map(geometric_mean, zip(*gains, strict=True)), ""]

    table("cluster", ["problem", "faster on 64 workers", "on 512", "worst error / eps"], rows())


def dask(seeds: int) -> None:
    """The count of steps against the clock, on a Dask cluster of 32 threads whose function sleeps."""
    from distributed import Client

    problem, workers, pause = FIELD["reciprocal5"], 32, 0.1

    def sleepy(x: Tensor) -> Tensor:
        time.sleep(pause * len(x))
        return 16 / (0.5 + x.sum(1))

    def row(min_batch: int) -> list[object]:
        options = {"eps": problem.eps, "seed": 0, "min_batch": min_batch, "executor": client.get_executor()}
        run = measure(peid_cross, sleepy, problem.domain, function_arg="matrix", return_info=True, **options)
        return [min_batch, run.evaluations, steps(problem, workers, min_batch, 0)[0], run.seconds / pause]

    with Client(n_workers=1, threads_per_worker=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        client.submit(exec, "import tntorch_peid").result()
        table("dask", ["min_batch", "evaluations", "steps counted", "time / one evaluation's"], map(row, (1, workers)))
