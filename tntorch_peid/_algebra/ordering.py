"""The order of a train's modes: changing it by swaps of neighbours, and finding one that makes the train small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._limits import Memory
from .canonical import Canonical
from .linalg import cutoff, left_singular, needed, norm

OVERSHOOT = 8  # typical cores; a mode is not moved further once the train has grown by so many, or has doubled
SWAP = 3e5  # multiplications that take as long as the calls of one swap


class Chain(NamedTuple):
    """Three-way arrays of norm 1 that are orthogonal around `centre`. Place k holds the mode `order[k]`."""

    cores: tuple[Tensor, ...]
    order: tuple[int, ...]
    centre: int

    @property
    def size(self) -> int:
        return sum(core.numel() for core in self.cores)

    def moved(self, step: int, tolerance: float, carry: bool) -> Chain:
        """With the centre one place further; with `carry`, its mode goes along. It drops a norm of `tolerance`."""
        k, cores, order = min(self.centre, self.centre + step), list(self.cores), list(self.order)
        pair = torch.tensordot(cores[k], cores[k + 1], 1)
        if carry:
            pair, order[k : k + 2] = pair.transpose(1, 2), order[k : k + 2][::-1]
        matrix = pair.flatten(2).flatten(0, 1)
        # Held fixed, the singular vectors let a graph pass without the derivative of an SVD.
        vectors, values = left_singular(matrix.detach() if step > 0 else matrix.detach().T)
        vectors = vectors[:, : needed(values.tolist(), tolerance)]
        first, second = (vectors, vectors.mH @ matrix) if step > 0 else (matrix @ vectors.conj(), vectors.T)
        cores[k : k + 2] = first.reshape(*pair.shape[:2], -1), second.reshape(-1, *pair.shape[2:])
        return Chain(tuple(cores), tuple(order), self.centre + step)

    def centred_at(self, place: int, tolerance: float) -> Chain:
        chain = self
        while chain.centre != place:
            chain = chain.moved(1 if place > chain.centre else -1, tolerance, carry=False)
        return chain


def better_order(train: Canonical, error: float, movable: int, most_work: float) -> tuple[list[int], float]:
    """Move each of the first `movable` modes in turn to where the train is smallest, while that helps.

    `error` is the train's own, below which nothing is kept. `most_work` is in multiplications. Gives for each place
    its mode, and the factor by which the train is smaller in that order.
    """
    tolerance, bases = error / 2 / math.sqrt(len(train.right)), []
    for centre in train.centres:
        vectors, values = left_singular(centre.data.transpose(0, 1).flatten(1))
        bases.append(vectors[:, : needed((values / train.size).tolist(), tolerance)])
    cores = [basis.mH @ core.data for basis, core in zip(bases, train.right, strict=True)]
    chain = Chain((cores[0] / train.size, *cores[1:]), tuple(range(len(cores))), 0)
    chain = chain.centred_at(len(cores) - 1, tolerance).centred_at(0, tolerance)
    given, work, before = chain.size, 0.0, math.inf
    while chain.size < before and work < most_work:
        before = chain.size
        for mode in chain.order[:movable]:
            if work >= most_work:
                break
            work += SWAP * abs(chain.order.index(mode) - chain.centre)
            chain = start = chain.centred_at(chain.order.index(mode), tolerance)
            for step in (1, -1):
                trial = start
                while 0 <= trial.centre + step < movable and work < most_work:
                    moving = trial.cores[trial.centre].numel() + trial.cores[trial.centre + step].numel()
                    trial, work = trial.moved(step, tolerance, carry=True), work + max(SWAP, 10 * moving**1.5)
                    chain = trial if trial.size < chain.size else chain
                    if trial.size > chain.size + chain.size * min(1.0, OVERSHOOT / movable):
                        break
    return list(chain.order[:movable]), given / chain.size


def sorted_cores(cores: Sequence[Tensor], roots: Sequence[Tensor], modes: Sequence[int], error: float) -> list[Tensor]:
    """The cores whose places hold these `modes`, in ascending order, to a relative `error` in the norm of the `roots`.

    Raises OverMemory if the ranks on the way pass the limit.
    """
    weighted = [core * root[:, None] for core, root in zip(cores, roots, strict=False)] + list(cores[len(roots) :])
    for k in range(len(weighted) - 1, 0, -1):
        basis = torch.linalg.qr(weighted[k].detach().flatten(1).T).Q
        weighted[k - 1], weighted[k] = (
            weighted[k - 1] @ (weighted[k].flatten(1) @ basis.conj()),
            basis.T.reshape(-1, *weighted[k].shape[1:]),
        )
    size, memory = float(norm(weighted[0].detach())) or 1.0, Memory()
    chain = Chain((weighted[0] / size, *weighted[1:]), (*modes, *range(len(modes), len(cores))), 0)
    tolerance = max(error / len(cores), cutoff(steps=len(cores)))
    for place in range(1, len(modes)):  # insertion sort
        chain = chain.centred_at(place, 0.0)
        while chain.centre and chain.order[chain.centre - 1] > chain.order[chain.centre]:
            before, after = chain.cores[chain.centre - 1 : chain.centre + 1]
            memory.require("Or use `s(x)`", entries=chain.size + 3 * before.shape[:2].numel() * after.shape[1:].numel())
            chain = chain.moved(-1, tolerance, carry=True)
    by_mode = dict(zip(modes, roots, strict=True))
    found = [
        core / by_mode[mode][:, None] if mode in by_mode else core
        for mode, core in zip(chain.order, chain.cores, strict=True)
    ]
    return [found[0] * size, *found[1:]]
