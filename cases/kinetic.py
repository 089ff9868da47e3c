"""A time loop: a gas in two space and two velocity dimensions, with free transport and BGK collisions."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import judge

POINTS, TOP_SPEED = 32, 6.0  # of each of the modes x, v, y, w
TIME_STEP, COLLISIONS = 0.004, 0.2  # the second is the share of the way to equilibrium in one step


def _speeds() -> Tensor:
    return torch.linspace(-TOP_SPEED, TOP_SPEED, POINTS)


def _equilibrium(fields: Tensor, v: Tensor, w: Tensor) -> Tensor:
    density, mean_v, mean_w, temperature = fields
    energy = ((v - mean_v).square() + (w - mean_w).square()) / 2
    return (-energy / temperature).exp() * density / (math.tau * temperature)


def _transported(half: Tensor) -> Tensor:
    """f(x - v t, v) for (x, v, rank) values that are periodic in x."""
    turns = torch.outer(torch.fft.fftfreq(POINTS, 1 / POINTS), _speeds()) * TIME_STEP
    return torch.fft.ifft(torch.fft.fft(half, dim=0) * (-1j * math.tau * turns).exp()[:, :, None], dim=0).real


def initial_state() -> Tensor:
    x = torch.arange(POINTS)[:, None, None, None] * math.tau / POINTS
    y = x.view(-1, 1)
    fields = torch.broadcast_tensors(1 + 0.3 * x.sin() * y.cos(), 0.4 * y.sin(), 0.3 * x.cos(), 1 + 0.2 * (x + y).cos())
    return _equilibrium(torch.stack(fields), _speeds()[:, None, None], _speeds())


def next_state(train: judge.Train) -> Callable[[Tensor], Tensor]:
    """As a function of (P, 4) indices."""
    v, cell = _speeds(), (2 * TOP_SPEED / (POINTS - 1)) ** 2
    first = torch.einsum("xa,avr->xvr", train[0][0], train[1])
    second = torch.einsum("ryb,bw->ywr", train[2], train[3][:, :, 0])

    def moment(i: int, j: int) -> Tensor:
        return cell * (v**i @ first) @ (v**j @ second).T

    density = moment(0, 0)
    means = moment(1, 0) / density, moment(0, 1) / density
    temperature = ((moment(2, 0) + moment(0, 2)) / density - means[0].square() - means[1].square()) / 2
    fields = torch.stack([density, *means, temperature])
    first, second = _transported(first).contiguous(), _transported(second).contiguous()

    def function(index: Tensor) -> Tensor:
        i, j, k, m = index.long().unbind(1)
        moved = (first[i, j] * second[k, m]).sum(1)
        return moved + COLLISIONS * (_equilibrium(fields[:, i, k], v[j], v[m]) - moved)

    return function


def exact_step(state: Tensor) -> Tensor:
    """The same step of a dense state, through its train of full ranks."""
    function = next_state(judge.tt_svd(state, [POINTS, POINTS**2, POINTS]))
    index = torch.cartesian_prod(*[torch.arange(POINTS)] * 4)
    return torch.cat([function(part) for part in index.split(POINTS**2)]).view(state.shape)
