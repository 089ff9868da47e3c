"""The fast method's time on cheap functions, beside other libraries, on one thread and on two."""

from __future__ import annotations

import contextlib
import functools
import io
import math
import time
from collections.abc import Callable, Iterator, Sequence
from statistics import geometric_mean, median

import numpy as np
import tntorch as tn
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cases import judge, kinetic
from cases.field import FIELD, Field
from cases.judge import RIGHT
from cases.memory import peak_megabytes
from tntorch_peid import peid_cross, peid_refine

from . import peer_crosses
from .harness import measure, table

THREADS = 1, 2
REPEATS = 3  # of each timing, of which the least counts
PATIENCE = 3  # times the fastest peer's time, after which another is stopped

Call = Callable[[], judge.Train]


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def _timed(*calls: Call, repeats: int = REPEATS) -> list[tuple[float, judge.Train]]:
    """The least seconds of each, with its result. They take turns, since the machine's speed drifts."""
    found: list[list[tuple[float, judge.Train]]] = [[] for _ in calls]
    for _ in range(repeats):
        for call, own in zip(calls, found, strict=True):
            started = time.perf_counter()
            train = call()
            own.append((time.perf_counter() - started, train))
    return [min(own, key=lambda pair: pair[0]) for own in found]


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


def _ours(seed: int, **options: object) -> judge.Train:
    return peid_cross(seed=seed, **options).cores


def _tntorch(seed: int, **options: object) -> judge.Train:
    np.random.seed(seed)
    torch.manual_seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        return tn.cross(verbose=False, suppress_warnings=True, **options).cores


def _with_means(rows: Iterator[list[object]], columns: Sequence[int]) -> Iterator[list[object]]:
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    means = (geometric_mean(row[j] for row in seen) if j in columns else "" for j in range(1, len(seen[0])))
    yield ["geometric mean", *means]


def _of_sum(profile: Callable[[Tensor], Tensor], n: int, d: int) -> tn.Tensor:
    fine = _tntorch(0, function=lambda *x: profile(sum(x)), domain=[torch.arange(float(n))] * d, eps=1e-10)
    return tn.Tensor(judge.rounded(fine, eps=1e-7))


def _judge_of(function: Callable[..., Tensor], trains: Sequence[tn.Tensor], guide: judge.Train) -> Callable:
    return judge.sampled(lambda index: function(*(judge.entries(t.cores, index) for t in trains)), guide, 4000)


def elementwise(seeds: int) -> None:
    """TnTorch's own use of a cross: functions of other trains' entries, at the defaults of both."""
    hilbert, wave = _of_sum(lambda s: 1 / (1 + s), 32, 5), _of_sum(lambda s: 2 + (s / 40).cos(), 32, 5)
    problems = {
        "square": (torch.square, [hilbert]),
        "divide": (torch.div, [hilbert, wave]),
        "exp": (torch.exp, [wave]),
        "sqrt": (torch.sqrt, [_of_sum(lambda s: 1 + s, 10, 4)]),
        "product 20": (torch.mul, [tn.rand([16] * 8, ranks_tt=4), tn.rand([16] * 8, ranks_tt=5)]),
        "product 64": (torch.mul, [tn.randn([16] * 6, ranks_tt=8), tn.randn([16] * 6, ranks_tt=8)]),
    }

    def row(name: str) -> list[object]:
        (function, trains), speeds = problems[name], []
        calls = [
            [functools.partial(library, seed, function=function, tensors=trains) for library in (_ours, _tntorch)]
            for seed in range(seeds)
        ]
        for count in THREADS:
            with _threads(count):
                runs = [_timed(*pair) for pair in calls]
            speeds.append(median(theirs[0] / ours[0] for ours, theirs in runs))
        error = _judge_of(function, trains, runs[0][0][1])
        errors = (max(error(train) for _, train in own) for own in zip(*runs, strict=True))
        return [name, *speeds, *map(_operations, calls[0]), *errors]

    header = ["problem", "faster than tn.cross", "on two threads", "our torch calls", "its", "our worst error", "its"]
    table("elementwise", header, _with_means(map(row, problems), (1, 2)))


def _fastest_peer(problem: Field, calls: dict[str, Callable[[Field], judge.Train]]) -> str:
    """Among those that end within RIGHT times eps."""
    times: dict[str, float] = {}
    for name, call in calls.items():
        deadline = time.perf_counter() + PATIENCE * min(times.values(), default=math.inf)

        def watched(x: Tensor, deadline: float = deadline) -> Tensor:
            if time.perf_counter() > deadline:
                raise TimeoutError
            return problem.function(x)

        with contextlib.suppress(TimeoutError):
            own = Field(problem.name, watched, problem.domain, problem.eps, problem.peer)
            ((seconds, train),) = _timed(functools.partial(call, own), repeats=1)
            if problem.error(train) <= RIGHT * problem.eps:
                times[name] = seconds
    return min(times, key=times.__getitem__)


def seconds(seeds: int) -> None:
    """The field problems, against the fastest peer on each. Every library stops by itself."""
    usual = {
        "teneva": functools.partial(peer_crosses.by_quick_teneva, growth=1),
        "tn.cross": lambda problem: _tntorch(0, **problem.source, eps=problem.eps),
        "torchTT": peer_crosses.by_torchtt,
    }
    tuned = {f"teneva +{growth}": functools.partial(peer_crosses.by_quick_teneva, growth=growth) for growth in (2, 4)}

    def row(problem: Field) -> list[object]:
        first = _fastest_peer(problem, usual)
        second = _fastest_peer(problem, {first: usual[first]} | tuned)
        rivals = [functools.partial((usual | tuned)[name], problem) for name in (first, second)]
        ours = [
            functools.partial(_ours, seed, **problem.source, eps=problem.eps, method="fast") for seed in range(seeds)
        ]
        speeds = []
        for count in THREADS:
            with _threads(count):
                theirs, best, *runs = _timed(*rivals, *ours, repeats=2)
            speeds.append([rival[0] / median(run[0] for run in runs) for rival in (theirs, best)])
        fewest = judge.rounded(problem.reference, eps=problem.eps)
        excess = [a.shape[2] - b.shape[2] for _, train in runs for a, b in zip(train, fewest, strict=True)]
        worst = max(problem.error(train) for _, train in runs) / problem.eps
        figures = worst, f"{min(excess):+d} to {max(excess):+d}", _operations(ours[0])
        return [problem.name, first, speeds[0][0], speeds[1][0], speeds[0][1], *figures]

    header = ["problem", "fastest peer", "faster than it", "on two threads", "than a tuned one", "worst error / eps"]
    table("seconds", [*header, "ranks - TT-SVD's", "torch calls"], _with_means(map(row, FIELD.values()), (2, 3, 4)))


def time_loop(seeds: int) -> None:
    """Twenty steps of `kinetic`, against one sweep of `tn.cross` at ranks that are known to do, and a rounding."""
    eps, steps, spare, domain = 1e-5, 20, (4, 10, 4), [kinetic.POINTS] * 4
    truth = kinetic.initial_state()
    start = judge.rounded(judge.tt_svd(truth, [kinetic.POINTS, 200, kinetic.POINTS]), eps=eps)
    for _ in range(steps):
        truth = kinetic.exact_step(truth)

    def ours(train: judge.Train, function: Callable, seed: int) -> judge.Train:
        return peid_refine(train, None, function, domain, None, "indices", method="fast", eps=eps, seed=seed).cores

    def rival(train: judge.Train, function: Callable, seed: int) -> judge.Train:
        ranks = [core.shape[2] + more for core, more in zip(train, spare, strict=False)]
        options = {"domain": [torch.arange(float(n)) for n in domain], "function_arg": "matrix", "max_iter": 1}
        wide = tn.Tensor(_tntorch(seed, function=function, ranks_tt=ranks, **options))
        wide.round_tt(eps)
        return wide.cores

    def row(count: int) -> list[object]:
        speeds, errors = [], []
        for seed in range(seeds):
            trains, spent = [start, start], np.zeros(2)
            for step in range(steps):
                inputs = [(train, kinetic.next_state(train), steps * seed + step) for train in trains]
                calls = [functools.partial(library, *own) for library, own in zip((ours, rival), inputs, strict=True)]
                with _threads(count):
                    times, trains = zip(*_timed(*calls, repeats=1), strict=True)
                spent += times
            speeds.append(spent[1] / spent[0])
            errors.append([judge.dense_error(train, truth) for train in trains])
        return [count, float(median(speeds)), *map(_operations, calls), *map(max, zip(*errors, strict=True))]

    header = ["threads", "faster than one sweep", "our torch calls a step", "its", "our worst error at the end", "its"]
    table("time_loop", header, map(row, THREADS))


def products(seeds: int) -> None:
    """The entrywise product of two random trains of rank 32 at rank 32, against successive randomized compression."""
    rank = 32

    def row(shape: list[int]) -> list[object]:
        generator, bonds = torch.Generator().manual_seed(0), [1, *[rank] * (len(shape) - 1), 1]
        sizes = list(zip(bonds, shape, bonds[1:], strict=False))
        # With a positive mean, the singular values fall after the first, and then hardly at all.
        trains = [
            tn.Tensor([(1.5 * torch.rand(size, generator=generator) - 0.5) / 8 for size in sizes]) for _ in range(2)
        ]
        runs = [
            _timed(
                functools.partial(_ours, seed, function=torch.mul, tensors=trains, ranks_tt=rank),
                functools.partial(peer_crosses.by_src, *(train.cores for train in trains), rank, seed),
                repeats=2,
            )
            for seed in range(seeds)
        ]
        error = _judge_of(torch.mul, trains, runs[0][0][1])
        errors = (median(error(train) for _, train in own) for own in zip(*runs, strict=True))
        return [f"{len(shape)} of {shape[0]}", median(theirs[0] / ours[0] for ours, theirs in runs), *errors]

    table("products", ["modes", "faster than src-method", "our error", "its"], map(row, ([2] * 30, [8] * 10, [32] * 6)))


def fast_growth(seeds: int) -> None:
    """What ten times the modes or points cost, for 1 / (1 + the coordinates' mean) and for exp of that mean."""

    def costs(d: int, n: int, of_train: bool) -> list[float]:
        axis = torch.linspace(0, 1, n)
        source: dict = {"function": lambda x: 1 / (1 + x.mean(1)), "domain": [axis] * d, "function_arg": "matrix"}
        if of_train:
            core = torch.eye(2)[:, None].repeat(1, n, 1)
            core[0, :, 1] = axis / d
            source = {"function": torch.exp, "tensors": tn.Tensor([core[:1], *[core] * (d - 2), core[:, :, 1:]])}
        runs = [measure(peid_cross, **source, method="fast", seed=seed, return_info=True) for seed in range(seeds)]
        return [
            median(run.evaluations for run in runs),
            min(run.seconds for run in runs),
            peak_megabytes(runs[0].again),
        ]

    def row(of_train: bool, large: tuple[int, int]) -> list[object]:
        before, after = costs(20, 50, of_train), costs(*large, of_train)
        ratios = after[0] / before[0], after[1] / before[1]
        return [
            "tensors" if of_train else "domain",
            f"(20, 50) to {large}",
            *ratios,
            f"{before[2]:.0f} to {after[2]:.0f}",
        ]

    rows = (row(of_train, large) for of_train in (False, True) for large in ((200, 50), (20, 500)))
    table("fast_growth", ["source", "(d, n)", "evaluations", "time", "peak MB"], rows)
