"""Gradients of a small network's loss through `peid_refine`, against the dense ones, and training with them."""

from __future__ import annotations

import copy
import itertools
import time
from statistics import median

import tntorch as tn
import torch
from torch import nn

from cases.network import Network, goal
from cases.tensors import quiet_cross
from tntorch_peid import peid_cross, peid_refine

from .harness import table

RANKS = 6, 10
STEPS = 300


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
