"""Studies that go on, the error bars of a surrogate, and its values in the tails of a law."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean, median

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from cases.responses import TAILED, Response, covered, curves, uniform
from cases.simulators import FLOOR, SIMULATORS, Simulator
from tntorch_peid import SampleCache, Surrogate

from .harness import table
from .surrogates_against_peers import gaussian_process

HALF, ROUND, ROUNDS = 200, 100, 3
COVERAGE_BUDGETS = 100, 300, 1000
TAIL_BUDGETS = 100, 1000, 30_000


def _in_print(x: Tensor) -> Tensor:
    """After a CSV file with five significant digits."""
    file = io.StringIO()
    np.savetxt(file, x.numpy(), "%.5g", ",")
    return torch.from_numpy(np.loadtxt(io.StringIO(file.getvalue()), delimiter=","))


def _study(simulator: Simulator, seed: int) -> list[float]:
    """The errors of one call, of two halves by a cache and by `runs`, of another call, and of rounds of designs."""
    box, cache = [(0, 1)] * len(simulator.box), SampleCache()
    fit = partial(Surrogate.fit, simulator, box, "matrix")
    first, x = fit(max_evals=HALF, seed=seed, cache=cache), uniform(0, len(box), 0)
    for number in range(ROUNDS):
        x = torch.cat([x, _in_print(Surrogate.design(box, ROUND, x if number else None, seed=100 * seed + number))])
    fits = [
        fit(max_evals=2 * HALF, seed=seed),
        fit(max_evals=HALF, seed=100 + seed, cache=cache),
        fit(max_evals=HALF, seed=100 + seed, data=first.runs),
        fit(max_evals=ROUNDS * ROUND, seed=seed),
        Surrogate.fit(None, box, data=(x, simulator(x)), seed=seed),
    ]
    return [max(FLOOR, simulator.error(s)) for s in fits]


def studies(seeds: int) -> None:
    """The error of a study in parts, over that of one call with the whole budget. Each part has another seed."""

    def rows() -> Iterator[list[object]]:
        ratios = []
        for name, simulator in SIMULATORS.items():
            whole, cached, given, other, rounds = map(
                median, zip(*map(partial(_study, simulator), range(seeds)), strict=True)
            )
            ratios.append([cached / whole, given / whole, rounds / other])
            yield [name, *ratios[-1]]
        yield ["geometric mean", *map(geometric_mean, zip(*ratios, strict=True))]

    halves = f"2 x {HALF}"
    table("studies", ["model", f"{halves}, cache", f"{halves}, runs", f"{ROUNDS} x {ROUND}, design"], rows())


def coverage(seeds: int) -> None:
    """The percentage of 2,000 fresh values within twice the estimated standard deviation: the median and the range."""
    shares: dict[str, list[float]] = {"ours": [], "scikit-learn's": []}

    def ours(response: Response, d: int, budget: int, **options: object) -> str:
        x = uniform(2000, d, 20261226)
        fit = partial(Surrogate.fit, response, [(0, 1)] * d, "matrix", max_evals=budget, **options)
        own = [100 * covered(s(x), s.error(x), response(x)) for s in (fit(seed=seed) for seed in range(seeds))]
        shares["ours"] += own
        return f"{median(own):.0f} ({min(own):.0f} to {max(own):.0f})"

    def theirs(simulator: Simulator, budget: int) -> str:
        x = uniform(2000, len(simulator.box), 20261226)
        predicted = map(torch.from_numpy, gaussian_process(simulator, budget).predict(x.numpy(), return_std=True))
        shares["scikit-learn's"].append(share := 100 * covered(*predicted, simulator(x)))
        return f"{share:.0f}"

    def rows() -> Iterator[list[object]]:
        for name, simulator in SIMULATORS.items():
            own = (ours(simulator, len(simulator.box), budget) for budget in COVERAGE_BUDGETS)
            yield [name, *own, *(theirs(simulator, budget) for budget in COVERAGE_BUDGETS)]
        own = (ours(partial(curves, outputs=100), 6, budget, outputs=100) for budget in COVERAGE_BUDGETS)
        yield ["100 outputs", *own, *[""] * len(COVERAGE_BUDGETS)]

    budgets = [f"{budget:,}" for budget in COVERAGE_BUDGETS]
    table("coverage", ["model", *budgets, *(f"scikit-learn, {budget}" for budget in budgets)], rows())
    for name, own in shares.items():
        low, high = sum(share < 85 for share in own), sum(share > 99 for share in own)
        print(f"\nOf {len(own)} fits of {name}, {low} covered less than 85%, and {high} more than 99%.")


def _extremes(s: Surrogate, seed: int) -> list[float]:
    """The least and the largest value that Adam finds from 200 starts, up to 30 standard deviations out."""
    starts = torch.randn(200, len(s.bounds), generator=torch.Generator().manual_seed(seed))
    x = (starts * torch.linspace(0, 10, 200)[:, None]).requires_grad_()
    signs, optimiser, seen = torch.tensor([1, -1]).repeat(100), torch.optim.Adam([x], 0.1), []
    for _ in range(200):
        optimiser.zero_grad()
        seen.append(s(x))
        (seen[-1] @ signs.double()).backward()
        optimiser.step()
    return [float(end) for end in torch.cat(seen).detach().aminmax()]


def tails(seeds: int) -> None:
    """On normal inputs, the range of the values that an optimiser finds, over all seeds."""

    def found(name: str, budget: int) -> str:
        response, d, _ = TAILED[name]
        fit = partial(Surrogate.fit, response, [stats.norm()] * d, "matrix", max_evals=budget)
        ends = [end for seed in range(seeds) for end in _extremes(fit(seed=seed), seed)]
        return f"{min(ends):.3g} to {max(ends):.3g}"

    rows = (
        [name, d, f"{low} to {high}", *(found(name, budget) for budget in TAIL_BUDGETS)]
        for name, (_, d, (low, high)) in TAILED.items()
    )
    table("tails", ["response", "d", "true range", *(f"{budget:,} runs" for budget in TAIL_BUDGETS)], rows)
