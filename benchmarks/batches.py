"""Few large requests: how well they fill a cluster, and the time beside `tn.cross` on cheap functions."""

from __future__ import annotations

import contextlib
import io
import math
import time
from collections.abc import Callable, Iterator
from statistics import geometric_mean, median

import numpy as np
import tntorch as tn
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tntorch_peid import peid_cross

from . import judge
from .field_cases import FIELD, Field
from .harness import measure, table

FEW_SEEDS = 3
LARGE_BATCH = 4096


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


def _quiet_cross(seed: int, *args: object, **options: object) -> tuple[tn.Tensor, dict]:
    np.random.seed(seed)
    torch.manual_seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        return tn.cross(*args, verbose=False, return_info=True, suppress_warnings=True, **options)


def _elementwise_problems() -> dict[str, tuple[Callable[..., Tensor], list[tn.Tensor]]]:
    def of_sum(profile: Callable[[Tensor], Tensor], n: int, d: int) -> tn.Tensor:
        fine = _quiet_cross(0, lambda *x: profile(sum(x)), [torch.arange(float(n))] * d, eps=1e-10)[0]
        return tn.Tensor(judge.rounded(fine.cores, eps=1e-7))

    hilbert, wave, line = (
        of_sum(lambda s: 1 / (1 + s), 32, 5),
        of_sum(lambda s: 2 + (s / 40).cos(), 32, 5),
        of_sum(lambda s: 1 + s, 10, 4),
    )
    return {
        "square": (torch.square, [hilbert]),
        "divide": (torch.div, [hilbert, wave]),
        "exp": (torch.exp, [wave]),
        "sqrt": (torch.sqrt, [line]),
        "product 20": (torch.mul, [tn.rand([16] * 8, ranks_tt=4), tn.rand([16] * 8, ranks_tt=5)]),
        "product 64": (torch.mul, [tn.randn([16] * 6, ranks_tt=8), tn.randn([16] * 6, ranks_tt=8)]),
    }


class _Counter(TorchFunctionMode):
    calls = 0

    def __torch_function__(
        self, function: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        self.calls += function.__name__ not in ("__get__", "__len__", "dim", "size")
        return function(*args, **(kwargs or {}))


def _operations(call: Callable[[], object]) -> int:
    """Calls from Python into torch, without those that only read a size. Unlike seconds, they do not scatter."""
    with _Counter() as counter:
        call()
    return counter.calls


def elementwise(seeds: int) -> None:
    """TnTorch's own use of a cross: functions of other trains' entries, at the defaults of both."""

    def rows() -> Iterator[list[object]]:
        speeds = []
        for name, (function, trains) in _elementwise_problems().items():
            index = torch.stack([torch.randint(n, (20_000,)) for n in trains[0].shape], 1)
            truth = function(*(judge.entries(train.cores, index) for train in trains))
            theirs = [measure(_quiet_cross, seed, function, tensors=trains) for seed in range(seeds)]
            ours = [measure(peid_cross, function, tensors=trains, seed=seed, return_info=True) for seed in range(seeds)]
            errors = [
                max(float((judge.entries(r.tensor.cores, index) - truth).norm() / truth.norm()) for r in runs)
                for runs in (ours, theirs)
            ]
            speeds.append(median(run.seconds for run in theirs) / median(run.seconds for run in ours))
            yield [name, speeds[-1], _operations(ours[0].again), _operations(theirs[0].again), *errors]
        yield ["geometric mean", geometric_mean(speeds), *[""] * 4]

    header = ["problem", "faster than tn.cross", "our torch calls", "its", "our worst error", "its"]
    table("elementwise", header, rows())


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
