"""A small network on a grid, with the dense gradient of its loss."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from . import judge


def goal(x: Tensor) -> Tensor:
    return (x @ torch.linspace(1.2, 0.3, x.shape[1])).cos() - x[:, 0] * x[:, 2]


class Network:
    """One hidden layer on a grid in [-1, 1]^d, trained a little towards `goal`. The loss is the mean squared misfit."""

    def __init__(self, seed: int, shape: Sequence[int] = (10,) * 5, activation: type = nn.Tanh) -> None:
        self.domain = [torch.linspace(-1, 1, n) for n in shape]
        self._points = torch.cartesian_prod(*self.domain)
        self._goal = goal(self._points).view(*shape)
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.module = nn.Sequential(nn.Linear(len(shape), 16), activation(), nn.Linear(16, 1), nn.Flatten(0))
            batch = 2 * torch.rand(1000, len(shape)) - 1
        optimiser = torch.optim.Adam(self.module.parameters(), lr=0.03)
        for _ in range(50):
            optimiser.zero_grad()
            nn.functional.mse_loss(self.module(batch), goal(batch)).backward()
            optimiser.step()

    @property
    def source(self) -> dict:
        return {"function": self.module, "domain": self.domain, "function_arg": "matrix"}

    def values(self) -> Tensor:
        return self.module(self._points).view(self._goal.shape)

    def loss(self) -> float:
        return nn.functional.mse_loss(self.values(), self._goal).item()

    def gradient_errors(self, train: judge.Train) -> tuple[float, float]:
        """The relative error of the gradient through `train`, and that of the orthogonal projection at `train`."""
        values, approximation = self.values(), judge.full(train)
        misfit = approximation.detach() - self._goal

        def gradient(tensor: Tensor, weights: Tensor) -> Tensor:
            parts = torch.autograd.grad(tensor, list(self.module.parameters()), weights, retain_graph=True)
            return nn.utils.parameters_to_vector(parts)

        exact = gradient(values, values.detach() - self._goal)
        ours, least = gradient(approximation, misfit), gradient(values, judge.tangent_part(train, misfit))
        return float((ours - exact).norm() / exact.norm()), float((least - exact).norm() / exact.norm())
