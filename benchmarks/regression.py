"""`Surrogate.fit` where the regression gives the answer."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import torch
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from torch import Tensor

from cases import responses as cases
from cases.memory import peak_megabytes
from cases.responses import Response, box_error, covered, factorial, uniform
from cases.simulators import SIMULATORS
from tntorch_peid import Surrogate

from .harness import table

LADDER = 100, 200, 300, 500, 1000, 2000, 3000, 5000
GIVEN_ROWS, TUNING_ROWS = 1000, 400
FIRST_NOISES = 1e-2, 0.5  # of the variance; from the first alone, the peer takes a noisy table for nothing but noise


def _fit(response: Response, d: int, runs: int | Tensor, seed: int) -> Surrogate:
    """On a budget of so many `runs`, or on data at those points."""
    shape = response(uniform(1, d, 0)).shape
    options = {"outputs": shape[1] if len(shape) > 1 else None, "seed": seed}
    if isinstance(runs, int):
        return Surrogate.fit(response, [(0, 1)] * d, "matrix", max_evals=runs, **options)
    return Surrogate.fit(None, [(0, 1)] * d, data=(runs, response(runs)), **options)


def responses(seeds: int) -> None:
    """Many outputs, many variables, few levels and rough responses."""

    def row(name: str, response: Response, d: int, runs: int | Tensor) -> list[object]:
        fits = [_fit(response, d, runs, seed) for seed in range(seeds)]
        errors = [box_error(s, response, d) for s in fits]
        given = runs if isinstance(runs, int) else f"{len(runs):,} given"
        return [name, d, given, median(errors), max(errors), median(s.info["val_eps"] for s in fits)]

    chosen = [
        ("1,000 outputs", cases.curves, 6, 210),
        ("1,000 outputs", cases.curves, 6, uniform(210, 6, 0)),
        ("1 / (1 + sum x_k / k)", cases.harmonic, 100, 300),
        ("1 / (1 + sum x_k / k)", cases.harmonic, 100, 1000),
        ("1 + x_0", cases.line, 200, 100),
        ("a plane on two levels", cases.plane, 6, factorial(2, 6)),
        ("a bowl on three levels", cases.bowl, 4, factorial(3, 4)),
        ("robot", SIMULATORS["robot"], 8, 1000),
        ("trip", cases.trip, 6, 1000),
    ]
    table("responses", ["response", "d", "runs", "error", "worst", "val_eps"], (row(*case) for case in chosen))


def outputs(seeds: int) -> None:
    """The cost of more outputs, on 210 given runs."""

    def rows() -> Iterator[list[object]]:
        times = []
        for count in (100, 1000, 10_000, 30_000):
            response, x = partial(cases.curves, outputs=count), uniform(210, 6, 0)
            call = partial(Surrogate.fit, None, [(0, 1)] * 6, data=(x, response(x)), outputs=count)
            own = []
            for seed in range(seeds):
                started = time.perf_counter()
                call(seed=seed)
                own.append(time.perf_counter() - started)
            times.append(median(own))
            yield [count, times[-1] / times[0], peak_megabytes(call)]

    table("outputs", ["outputs", "time / the first row's", "peak MB"], rows())


def ladder(seeds: int) -> None:
    """The error at growing budgets, and how much worse than a smaller budget any seed has been."""

    def row(name: str, response: Response, d: int) -> list[object]:
        errors = [[box_error(_fit(response, d, runs, seed), response, d) for runs in LADDER] for seed in range(seeds)]
        floored = [[max(error, 1e-6) for error in own] for own in errors]  # the default eps
        rise = max(e / least for own in floored for e, least in zip(own, accumulate(own, min), strict=True))
        return [name, d, *map(median, zip(*errors, strict=True)), rise]

    chosen = [
        ("bumps", cases.bumps, 2),
        ("trip", cases.trip, 6),
        ("1 / (1 + sum x_k / k)", cases.harmonic, 10),
    ]
    chosen += [(name, SIMULATORS[name], len(SIMULATORS[name].box)) for name in ("piston", "borehole", "robot")]
    header = ["response", "d", *(f"{runs:,}" for runs in LADDER), "largest rise"]
    table("ladder", header, (row(*case) for case in chosen))


def _held_out_errors(rows: np.ndarray, seed: int) -> list[float]:
    """Ours, a Gaussian process's and that of boosted trees, on one random split; then what the first two cover."""
    rows, count = np.random.default_rng(seed).permutation(rows), min(GIVEN_ROWS, len(rows) * 4 // 5)
    x, y = rows[:, :-1], rows[:, -1]
    ours = Surrogate.fit(None, list(zip(x.min(0), x.max(0), strict=True)), data=(x[:count], y[:count]), seed=seed)
    unit, few = (x - x.min(0)) / np.ptp(x, axis=0), min(count, TUNING_ROWS)
    signal = ConstantKernel(1.0, (1e-3, 1e7)) * Matern([1.0] * x.shape[1], (1e-2, 1e4), nu=2.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        tuned = [
            GaussianProcessRegressor(signal + WhiteKernel(noise), normalize_y=True).fit(unit[:few], y[:few])
            for noise in FIRST_NOISES
        ]
    kernel = max(tuned, key=lambda process: process.log_marginal_likelihood_value_).kernel_
    peers = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True), HistGradientBoostingRegressor()
    found = [ours(x[count:]).numpy(), *(peer.fit(unit[:count], y[:count]).predict(unit[count:]) for peer in peers)]
    deviations = ours.error(x[count:]), peers[0].predict(unit[count:], return_std=True)[1]
    shares = (covered(*map(torch.as_tensor, (*pair, y[count:]))) for pair in zip(found, deviations, strict=False))
    return [*(float(np.linalg.norm(values - y[count:]) / np.linalg.norm(y[count:])) for values in found), *shares]


def _tables(folder: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    """Each with its response in the last column."""
    yield "diabetes", np.column_stack(load_diabetes(return_X_y=True, scaled=False))
    for path in sorted(folder.glob("*.csv")) if folder else []:
        yield path.stem, np.loadtxt(path, delimiter=",", skiprows=1)


def tables(seeds: int, folder: Path | None) -> None:
    """On the table that scikit-learn ships, and on each CSV file in the `folder`: a line of names, then numbers."""

    def rows() -> Iterator[list[object]]:
        gains = []
        for name, data in _tables(folder):
            found = [*map(median, zip(*(_held_out_errors(data, seed) for seed in range(seeds)), strict=True))]
            gains.append(min(found[1:3]) / found[0])
            errors, shares = (f"{error:#.3g}" for error in found[:3]), (f"{share:.0%}" for share in found[3:])
            yield [name, len(data), data.shape[1] - 1, *errors, gains[-1], *shares]
        yield ["geometric mean", *[""] * 5, geometric_mean(gains), "", ""]

    errors = ["our error", "process", "trees", "better peer / ours"]
    table("tables", ["table", "rows", "d", *errors, "we cover", "the process covers"], rows())
