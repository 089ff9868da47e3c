"""Models that people with an expensive simulator bring, on the unit box. All but one come from `uqtestfuns`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import uqtestfuns
from torch import Tensor

from .field import FIELD

BUDGETS = 100, 300, 1_000, 3_000, 10_000
FLOOR = 1e-6  # smaller errors count as this, so that a model which one method gets exactly does not decide a mean


@dataclass(frozen=True)
class Simulator:
    name: str
    model: Callable[[np.ndarray], np.ndarray]
    box: Sequence[Sequence[float]]
    peers: Sequence[float]  # the least error of three peers at each of BUDGETS; docs/benchmark.md says how it was made

    def __call__(self, unit: Tensor) -> Tensor:
        low, high = torch.tensor(self.box, dtype=torch.float64).T
        return torch.from_numpy(self.model(torch.lerp(low, high, unit).numpy())).flatten()

    def error(self, predict: Callable[[Tensor], Tensor]) -> float:
        """Relative, on 5,000 uniform points."""
        x = torch.from_numpy(np.random.default_rng(20261224).random((5000, len(self.box))))
        return float((predict(x) - self(x)).norm() / self(x).norm())


def _own_box(name: str, model: uqtestfuns.UQTestFun, *peers: float) -> Simulator:
    return Simulator(name, model, [marginal.parameters[:2].tolist() for marginal in model.prob_input.marginals], peers)


def _lognormal(name: str, model: uqtestfuns.UQTestFun, *peers: float) -> Simulator:
    """Uniform in the logarithms, within two standard deviations."""
    laws = (marginal.parameters[:2] for marginal in model.prob_input.marginals)
    return Simulator(name, lambda x: model(np.exp(x)), [(m - 2 * s, m + 2 * s) for m, s in laws], peers)


def _genz(name: str, family: type, difficulty: float, *peers: float) -> Simulator:
    """In ten variables, whose coefficients fall linearly and sum to `difficulty`."""
    model = family(input_dimension=10)
    model.parameters["aa"][:] = np.linspace(10, 1, 10) * difficulty / 55
    return _own_box(name, model, *peers)


def _diffusion(x: np.ndarray) -> np.ndarray:
    return FIELD["diffusion20"].function(torch.from_numpy(x)).numpy()


_FLOOD_BOX = [(500, 3000), (15, 54), (49, 51), (54, 56), (7, 9), (55, 56), (4990, 5010), (295, 305)]

SIMULATORS = {
    simulator.name: simulator
    for simulator in (
        _own_box("ishigami", uqtestfuns.Ishigami(), 1.5e-3, 3.4e-14, 5.1e-16, 5.1e-16, 5.1e-16),
        _own_box("otl", uqtestfuns.OTLCircuit(), 1.0e-3, 5.2e-5, 1.4e-6, 3.7e-8, 2.3e-10),
        _own_box("piston", uqtestfuns.Piston(), 1.6e-2, 5.0e-3, 1.9e-3, 1.2e-3, 2.1e-4),
        _own_box("borehole", uqtestfuns.Borehole(input_id="Morris1993"), 1.8e-3, 6.0e-4, 2.3e-4, 1.3e-4, 8.1e-6),
        _own_box("wing", uqtestfuns.WingWeight(), 1.7e-3, 3.4e-4, 5.7e-5, 3.2e-6, 1.6e-7),
        Simulator("flood", uqtestfuns.Flood(), _FLOOD_BOX, (7.5e-4, 1.8e-4, 1.0e-5, 4.1e-7, 5.7e-9)),
        _lognormal("sulfur", uqtestfuns.Sulfur(), 0.23, 0.12, 4.9e-2, 1.6e-2, 5.2e-3),
        _lognormal("damped", uqtestfuns.DampedOscillator(), 0.17, 8.5e-2, 4.1e-2, 4.1e-2, 2.7e-2),
        _own_box("robot", uqtestfuns.RobotArm(), 0.35, 0.21, 0.11, 0.11, 0.11),
        _own_box("welch", uqtestfuns.Welch20D(), 0.10, 2.5e-2, 6.1e-3, 1.6e-12, 1.0e-14),
        _own_box("morris", uqtestfuns.MorrisM(input_dimension=30), 8.2e-16, 3.0e-16, 3.0e-16, 3.0e-16, 3.0e-16),
        _own_box("sobolg", uqtestfuns.SobolG(input_dimension=8), 0.52, 0.30, 0.20, 0.20, 0.20),
        _genz("corner", uqtestfuns.GenzCornerPeak, 1.85, 0.46, 0.39, 0.22, 0.14, 7.0e-2),
        _genz("oscill", uqtestfuns.GenzOscillatory, 9.0, 0.22, 6.0e-2, 2.0e-2, 1.9e-2, 4.6e-3),
        Simulator("diffusion", _diffusion, [(-1, 1)] * 20, (3.1e-3, 1.1e-3, 2.4e-4, 2.0e-4, 7.6e-6)),
    )
}
