"""Responses that a small budget or given runs must serve: rough ones, whole curves, many variables, few levels.

Each takes (P, d) points, of the unit box unless it says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Response = Callable[[Tensor], Tensor]


def uniform(count: int, d: int, seed: int) -> Tensor:
    return torch.rand(count, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def factorial(levels: int, d: int) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(0, 1, levels, dtype=torch.float64)] * d)


def box_error(predict: Response, response: Response, d: int) -> float:
    """Relative, on 2,000 uniform points."""
    x = uniform(2000, d, 20261225)
    truth = response(x)
    return float((predict(x) - truth).norm() / truth.norm())


def covered(predicted: Tensor, deviations: Tensor, truth: Tensor) -> float:
    """The share of the values that lie within twice their estimated standard deviation."""
    return float(((predicted - truth).abs() <= 2 * deviations).double().mean())


def curves(x: Tensor, outputs: int = 1000) -> Tensor:
    """A damped wave on a saturating drift, at so many times. It has six inputs."""
    height, damping, frequency, phase, drift, delay = x.T[:, :, None]
    t = torch.linspace(0, 5, outputs, dtype=x.dtype)
    wave = (1 + height) * (-(0.2 + damping) * t).exp() * ((2 + frequency) * t + phase).cos()
    return wave + drift * t / (1 + delay + t)


def trip(x: Tensor) -> Tensor:
    """A machine's power, which is capped, and zero once it is too hot. It has six inputs."""
    load, ambient, cooling, supply, wear, dirt = x.T
    power = load * (1.2 - 0.3 * ambient) * (0.9 + 0.2 * supply) * (1 - 0.1 * wear * dirt)
    return power.clamp_max(0.8) * (ambient + 0.8 * load / (1 + cooling) <= 1.2)


def bumps(x: Tensor) -> Tensor:
    """Two bells on a slope, in two inputs."""
    first, second = ((x - x.new_tensor(centre)).square().sum(1) for centre in ([0.25, 0.3], [0.7, 0.65]))
    return (-30 * first).exp() + 0.6 * (-12 * second).exp() + 0.3 * (-3 * x.prod(1)).exp()


def harmonic(x: Tensor) -> Tensor:
    """1 / (1 + sum x_k / k), in any number of inputs."""
    return 1 / (1 + (x / torch.arange(1, x.shape[1] + 1)).sum(1))


def line(x: Tensor) -> Tensor:
    return 1 + x[:, 0]


def plane(x: Tensor) -> Tensor:
    return 2 + 2 * x[:, 0] + 4 * x[:, 1]


def bowl(x: Tensor) -> Tensor:
    return 1 + (2 * x - 1).square().sum(1)


def saturating(x: Tensor) -> Tensor:
    return 30 + 3 * x[:, 0].tanh() + 2 / (1 + x[:, 1].square()) + (x[:, 2] * x[:, 3] / 2).sin()


def bell(x: Tensor) -> Tensor:
    return 30 + 5 / (1 + x.square().sum(1) / 4)


def ridge(x: Tensor) -> Tensor:
    return 60 * (x @ torch.linspace(0.6, 0.1, x.shape[1], dtype=x.dtype)).sigmoid()


# These take any real inputs. Each has its number of inputs, and the range of its values.
TAILED = {"saturating": (saturating, 4, (26, 36)), "bell": (bell, 3, (30, 35)), "ridge": (ridge, 8, (0, 60))}
