"""The paper's test tensors at any size, ready for `tntorch.cross`.

    function, domain = problems.hilbert(4, 100)
    t, info = tn.cross(function, domain, ranks_tt=8, return_info=True)

The axes are float64 and on torch's default device. `tntorch.cross` casts them to the default dtype.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._api.options import whole_number

__all__ = ["Problem", "hilbert", "matern", "maxwellian", "thin_plate"]


class Problem(NamedTuple):
    """A function and its d axes.

    The function takes d vectors of length P or one (P, d) matrix, so either `function_arg` works.
    It returns (P,) values, and can be sent to other processes.
    """

    function: Callable[..., Tensor]
    domain: list[Tensor]


def hilbert(d: int, n: int) -> Problem:
    """1 / (1 + i_1 + ... + i_d) for indices from 0 to n - 1. Raises ValueError unless d, n >= 1."""
    _check_size(d, n, paired=False)
    return Problem(_hilbert, [torch.arange(n, dtype=torch.float64) for _ in range(d)])


def matern(d: int, n: int) -> Problem:
    """The Matern 5/2 kernel between [2, 3]^(d/2) and [0, 1]^(d/2), on n Chebyshev nodes a mode.

    Raises ValueError unless d is even and d, n >= 1.
    """
    return Problem(_matern, _boxes(d, n))


def thin_plate(d: int, n: int) -> Problem:
    """The thin-plate spline r^2 log(r^2) on the grid of `matern`. Raises ValueError as that does."""
    return Problem(_thin_plate, _boxes(d, n))


def maxwellian(d: int, n: int) -> Problem:
    """Two Maxwellian beams over (x, v_x, y, v_y, ...) in [-1/2, 1/2] x [-3, 3], on n even steps a mode.

    The paper prints the formula for d = 4. Other d are our extension of it, with one more term in the density and in
    the exponent for each pair; the authors' own example for d = 6 is scaled differently.

    Raises ValueError unless d is even and d, n >= 1.
    """
    _check_size(d, n, paired=True)
    steps = torch.linspace(-1, 1, n, dtype=torch.float64)
    return Problem(_maxwellian, [reach * steps for reach in (0.5, 3.0) * (d // 2)])


def _check_size(d: int, n: int, paired: bool) -> None:
    whole_number(n, "n", 1)
    if whole_number(d, "d", 1) % 2 and paired:
        raise ValueError(f"d must be even, found {d}, since this problem's modes come in pairs. Try d={d + 1}.")


def _boxes(d: int, n: int) -> list[Tensor]:
    _check_size(d, n, paired=True)
    nodes = 0.5 * torch.cos((torch.arange(n, dtype=torch.float64) + 0.5) * math.pi / n)
    return [centre + nodes for centre in (2.5, 0.5) for _ in range(d // 2)]


def _matrix(arguments: tuple[Tensor, ...]) -> Tensor:
    return arguments[0] if arguments[0].dim() == 2 else torch.stack(arguments, 1)


def _squared_distance(arguments: tuple[Tensor, ...]) -> Tensor:
    first, second = _matrix(arguments).chunk(2, 1)
    return (first - second).square().sum(1)


def _hilbert(*arguments: Tensor) -> Tensor:
    return (1 + _matrix(arguments).sum(1)).reciprocal()


def _matern(*arguments: Tensor) -> Tensor:
    s = (5 * _squared_distance(arguments)).sqrt()
    return (1 + s + s * s / 3) * torch.exp(-s)


def _thin_plate(*arguments: Tensor) -> Tensor:
    squared = _squared_distance(arguments)
    return squared * torch.log(squared)


def _maxwellian(*arguments: Tensor) -> Tensor:
    x = _matrix(arguments)
    wave, velocity = torch.sin(2 * math.pi * x[:, 0::2]), x[:, 1::2]
    temperature = 0.5 + 0.4 * wave
    density = ((1 + 0.875 * wave) / (2 * torch.sqrt(2 * math.pi * temperature))).sum(1)
    first, second = (torch.exp(-((velocity - u) ** 2 / (2 * temperature)).sum(1)) for u in (0.75, -0.75))
    return density * (first + second)
