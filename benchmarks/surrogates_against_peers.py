"""`Surrogate.fit` on small budgets, beside the tools that people with a simulator use now."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, median

import torch
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from cases.simulators import BUDGETS, FLOOR, SIMULATORS, Simulator
from tntorch_peid import Surrogate

from .harness import table

FEW_SEEDS = 3
PROCESS_BUDGETS = BUDGETS[:2]  # beyond them scikit-learn takes minutes for a model
PICTURE = Path(__file__).parent.parent / "docs" / "error-against-budget.png"


def _fit(simulator: Simulator, budget: int, seed: int) -> Surrogate:
    return Surrogate.fit(simulator, [(0, 1)] * len(simulator.box), "matrix", eps=1e-8, max_evals=budget, seed=seed)


def gaussian_process(simulator: Simulator, budget: int) -> GaussianProcessRegressor:
    """Scikit-learn's, on Sobol points: Matern 5/2 with a length for each input, tuned on the first few hundred."""
    d = len(simulator.box)
    x = torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(budget, dtype=torch.float64)
    kernel = ConstantKernel(1.0, (1e-3, 1e7)) * Matern([1.0] * d, (1e-2, 1e4), nu=2.5)
    x, y, few = x.numpy(), simulator(x).numpy(), PROCESS_BUDGETS[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        kernel = GaussianProcessRegressor(kernel, alpha=1e-9, normalize_y=True).fit(x[:few], y[:few]).kernel_
    return GaussianProcessRegressor(kernel, alpha=1e-9, optimizer=None, normalize_y=True).fit(x, y)


def _process_error(simulator: Simulator, budget: int) -> float:
    process = gaussian_process(simulator, budget)
    return simulator.error(lambda points: torch.from_numpy(process.predict(points.numpy())))


def _gain(theirs: float, ours: float) -> float:
    return max(theirs, FLOOR) / max(ours, FLOOR)


def simulators(seeds: int) -> None:
    """The best peer's error over ours, and scikit-learn's. It also draws the README's picture."""
    errors: dict[str, list[float]] = {}
    estimates: list[float] = []

    def rows() -> Iterator[list[object]]:
        gains = []
        for name, simulator in SIMULATORS.items():
            fits = [[_fit(simulator, budget, seed) for seed in range(min(seeds, FEW_SEEDS))] for budget in BUDGETS]
            true = [list(map(simulator.error, own)) for own in fits]
            estimates.extend(
                s.info["val_eps"] / e for pair in zip(fits, true, strict=True) for s, e in zip(*pair, strict=True)
            )
            errors[name] = list(map(median, true))
            theirs = [*simulator.peers, *(_process_error(simulator, budget) for budget in PROCESS_BUDGETS)]
            gains.append(list(map(_gain, theirs, 2 * errors[name])))
            yield [name, len(simulator.box), errors[name][1], *gains[-1]]
        yield ["geometric mean", "", "", *map(geometric_mean, zip(*gains, strict=True))]
        yield ["median", "", "", *map(median, zip(*gains, strict=True))]

    process = [f"scikit-learn, {budget}" for budget in PROCESS_BUDGETS]
    table("simulators", ["model", "d", "our error at 300", *(f"{budget:,}" for budget in BUDGETS), *process], rows())
    print(f"\nval_eps was within a factor of 3 in {sum(1 / 3 < e < 3 for e in estimates)} of {len(estimates)} runs.")
    _draw(errors)


def _draw(errors: dict[str, list[float]]) -> None:
    """The borehole, which is the best known model, and the one with our largest loss at any budget."""
    worst = min(errors, key=lambda name: min(map(_gain, SIMULATORS[name].peers, errors[name])))
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for ax, name, remark in zip(figure.subplots(1, 2), ("borehole", worst), ("a win", "our largest loss"), strict=True):
        ax.loglog(BUDGETS, errors[name], "o-", label="Surrogate.fit")
        ax.loglog(
            BUDGETS,
            SIMULATORS[name].peers,
            "s--",
            label="the best of a sparse grid, sparse chaos and a Gaussian process",
        )
        ax.set(title=f"{name}, {len(SIMULATORS[name].box)} inputs: {remark}", xlabel="budget of evaluations")
        ax.set_xticks(BUDGETS, [f"{budget:,}" for budget in BUDGETS])
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true relative error")
    figure.legend(handles=figure.axes[0].lines, frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(PICTURE, dpi=110)
