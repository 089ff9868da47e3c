"""Gradients of a small network's loss through `peid_refine`, against the dense ones, and training with them."""

from __future__ import annotations

import copy
import itertools
import time
from collections.abc import Sequence
from statistics import median

import tntorch as tn
import torch
from torch import Tensor, nn

from tntorch_peid import peid_cross, peid_refine

from . import judge
from .cases import quiet_cross
from .harness import table

RANKS = 6, 10
STEPS = 300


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


def gradients(seeds: int) -> None:
    """The gradient's error after one refinement of `tn.cross`, over the orthogonal projection's."""

    def row(activation: type, rank: int) -> list[object]:
        runs = []
        for seed in range(seeds):
            network = Network(seed, activation=activation)
            start = quiet_cross(seed, **network.source, ranks_tt=rank, max_iter=2)
            figures = []
            for options in ({"method": "fast"}, {"oversampling": 0}, {}):
                result, info = peid_refine(*start, seed=seed, return_info=True, **options)
                ours, least = network.gradient_errors(result.cores)
                figures.append(ours / least)
            with torch.no_grad():
                plain = peid_refine(*start, seed=seed, return_info=True)[1]["nsamples"]
            runs.append([least, figures[2], *figures[:2], plain, info["nsamples"] - plain])
        *errors, plain, more = map(median, zip(*runs, strict=True))
        return [activation.__name__, rank, f"{errors[0]:.1e}", *errors[1:], round(plain), round(more)]

    header = ["activation", "rank", "orthogonal", "auto", "fast", "oversampling=0", "auto's values", "its gradient"]
    table("gradients", header, itertools.starmap(row, itertools.product((nn.Tanh, nn.GELU, nn.ELU, nn.ReLU), RANKS)))


def training(seeds: int) -> None:
    """STEPS of Adam through the fast method and through `tn.cross_forward`, which take turns."""

    def run(activation: type, rank: int, seed: int) -> list[float]:
        ours = Network(seed, activation=activation)
        theirs, first = copy.deepcopy(ours), ours.loss()
        target = peid_cross(goal, ours.domain, function_arg="matrix", eps=1e-10, seed=seed)
        train, info = quiet_cross(seed, **ours.source, ranks_tt=rank, max_iter=2)
        optimisers, spent = [torch.optim.Adam(n.module.parameters(), lr=0.01) for n in (ours, theirs)], [0.0, 0.0]
        for _, (j, optimiser) in itertools.product(range(STEPS), enumerate(optimisers)):
            started = time.perf_counter()
            if j:
                result = tn.cross_forward(info, **theirs.source)
            else:
                result = train = peid_refine(train, info, method="fast")
            optimiser.zero_grad()
            tn.normsq(result - target).backward()
            optimiser.step()
            spent[j] += time.perf_counter() - started
        return [spent[0] / spent[1], first, ours.loss(), theirs.loss()]

    def row(activation: type, rank: int) -> list[object]:
        ratio, *losses = map(median, zip(*(run(activation, rank, seed) for seed in range(seeds)), strict=True))
        return [activation.__name__, rank, ratio, *(f"{loss:.1e}" for loss in losses)]

    header = ["activation", "rank", "our step / its", "first loss", "our last", "its last"]
    cases = [*itertools.product((nn.Tanh, nn.GELU), RANKS), (nn.ELU, 6), (nn.ReLU, 6)]
    table("training", header, itertools.starmap(row, cases))
