"""A function that reads a clock, and auto in a time loop on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tntorch_peid import peid_cross, peid_refine

from . import judge


class Spot:
    """A smooth function on [0, 1]^4 with a spot that depends on `time`. It is one function object throughout."""

    KINDS = "moves", "grows", "jumps"

    def __init__(self, kind: str) -> None:
        self.kind, self.time = kind, 0

    def __call__(self, *x: Tensor) -> Tensor:
        t = self.time
        centre, height = {
            "moves": ((0.35 + t / 100, 0.6, 0.45), 0.2),
            "grows": ((0.6, 0.4, 0.7), 0.1 + t / 100),
            "jumps": ((0.25 + 0.17 * t % 0.5, 0.2 + 0.29 * t % 0.6, 0.6), 0.2 * (t % 2)),
        }[self.kind]
        squares = sum((own - c).square() for own, c in zip(x[1:], centre, strict=True))
        return 1 / (1 + sum(x)) + height * (-(150 if self.kind == "jumps" else 300) * squares).exp()


def time_steps(kind: str, eps: Callable[[int], float], steps: int, seed: int) -> Iterator[tuple[float, int, int]]:
    """For each step: its error over eps, its evaluations, and those of the same call with a new function object."""
    function, domain = Spot(kind), [torch.linspace(0, 1, 24)] * 4
    state = peid_cross(function, domain, eps=eps(0), seed=seed, return_info=True)
    for function.time in range(1, steps + 1):
        options = {"eps": eps(function.time), "seed": steps * seed + function.time, "return_info": True}
        anew = peid_refine(*state, lambda *x: function(*x), **options)[1]["nsamples"]
        state = peid_refine(*state, **options)
        error = judge.dense_error(state[0].cores, function(*torch.meshgrid(*domain, indexing="ij")))
        yield error / options["eps"], state[1]["nsamples"], anew


TOLERANCES = {"the same": lambda step: 1e-4, "alternating": lambda step: 1e-4 * (1 + step % 2 / 10)}
