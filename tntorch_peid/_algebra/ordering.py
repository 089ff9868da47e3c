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
SCREEN = 0.75  # of the mean distance between coupled modes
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


def _price(first: Tensor, second: Tensor) -> float:
    """The multiplications of an SVD of two neighbours."""
    rows, columns = first.shape[:2].numel(), second.shape[1:].numel()
    return max(SWAP, 10 * rows * columns * min(rows, columns))


class _Search:
    """Swaps on chains, until their `work` in multiplications is spent. Only the first `movable` places take part."""

    def __init__(self, movable: int, tolerance: float, work: float) -> None:
        self._movable, self._tolerance, self.work = movable, tolerance, work

    def _moved(self, chain: Chain, step: int, carry: bool) -> Chain:
        place = min(chain.centre, chain.centre + step)
        self.work -= _price(*chain.cores[place : place + 2])
        return chain.moved(step, self._tolerance, carry)

    def _centred_at(self, chain: Chain, place: int) -> Chain:
        while chain.centre != place:
            chain = self._moved(chain, 1 if place > chain.centre else -1, carry=False)
        return chain

    def in_order(self, chain: Chain, order: Sequence[int]) -> Chain | None:
        """By insertion sort. None if that takes too much work."""
        for place in range(1, self._movable):
            chain = self._centred_at(chain, place)
            while chain.centre and order.index(chain.order[chain.centre - 1]) > order.index(chain.order[chain.centre]):
                if self.work < 0:
                    return None
                chain = self._moved(chain, -1, carry=True)
        return self._centred_at(chain, 0)

    def improved(self, chain: Chain) -> Chain:
        """Move each mode in turn to where the train is smallest, while that helps."""
        before = math.inf
        while chain.size < before:
            before = chain.size
            for mode in chain.order[: self._movable]:
                if self.work < 0:
                    return chain
                chain = start = self._centred_at(chain, chain.order.index(mode))
                for step in (1, -1):
                    trial, slack = start, 1 + min(1.0, OVERSHOOT / self._movable)
                    while (
                        0 <= trial.centre + step < self._movable and trial.size <= slack * chain.size and self.work > 0
                    ):
                        trial = self._moved(trial, step, carry=True)
                        chain = trial if trial.size < chain.size else chain
        return chain


def better_order(
    train: Canonical, error: float, movable: int, work: float, screen: bool = False
) -> tuple[list[int], float]:
    """An order of the first `movable` modes, as the mode for each place, and the factor by which the train is smaller.

    Single modes are moved, from the present order and from a path along the strongest couplings. Nothing below the
    train's own `error` is kept, and `work` bounds the multiplications. With `screen`, nothing is moved unless that
    path brings coupled modes clearly closer together.
    """
    tolerance, bases = error / 2 / math.sqrt(len(train.right)), []
    for centre in train.centres:
        vectors, values = left_singular(centre.data.transpose(0, 1).flatten(1))
        bases.append(vectors[:, : needed((values / train.size).tolist(), tolerance)])
    cores = [basis.mH @ core.data for basis, core in zip(bases, train.right, strict=True)]
    chain = Chain((cores[0] / train.size, *cores[1:]), tuple(range(len(cores))), 0)
    couplings = _couplings(chain.cores)[:movable, :movable]
    path = _shortest_path(-(couplings + tolerance / 100).log())
    places = torch.arange(movable, device=couplings.device)
    distances = (places[:, None] - places).abs()
    if screen and (couplings[path][:, path] * distances).sum() > SCREEN * (couplings * distances).sum():
        return list(range(movable)), 1.0
    if 4 * sum(map(_price, cores, cores[1:])) > work:
        return list(range(movable)), 1.0
    chain = chain.centred_at(len(cores) - 1, tolerance).centred_at(0, tolerance)
    search = _Search(movable, tolerance, work * 2 / 3)
    # A path is as good backwards, and the way that is nearer to the present order takes fewer swaps.
    along = search.in_order(chain, max(path, path[::-1], key=lambda order: sum(j * k for j, k in enumerate(order))))
    along = chain if along is None else search.improved(along)
    search = _Search(movable, tolerance, max(0.0, search.work) + work / 3)
    best = min(search.improved(chain), along, key=lambda trial: trial.size)
    # Every swap also rounds, so only the way back shows how much of the gain is the order's.
    search = _Search(movable, tolerance, work)
    back = search.in_order(best, chain.order) if best.order != chain.order else None
    return list(best.order[:movable]), min(chain.size, (back or chain).size) / best.size


def _couplings(cores: Sequence[Tensor]) -> Tensor:
    """For each pair of modes, the coefficient with their second basis vectors and the first of all others: (d, d)."""
    firsts, seconds = [core[:, 0] for core in cores], [core[:, 1:2].sum(1) for core in cores]
    rights = [cores[0].new_ones(1)]
    for first in firsts[:0:-1]:
        rights.insert(0, first @ rights[0])
    found, left, opened = (
        cores[0].real.new_zeros(len(cores), len(cores)),
        cores[0].new_ones(1, 1),
        cores[0].new_zeros(0, 1),
    )
    for k, (first, second, right) in enumerate(zip(firsts, seconds, rights, strict=True)):
        found[:k, k] = (opened @ second @ right).abs()
        left, opened = left @ first, torch.cat([opened @ first, left @ second])
    return found + found.T


def _shortest_path(lengths: Tensor) -> list[int]:
    """Through all nodes, by nearest neighbours from the best start and then by reversals of segments (2-opt)."""
    count = len(lengths)
    paths, free = (
        torch.arange(count, device=lengths.device)[:, None],
        lengths.new_zeros(count, count).fill_diagonal_(math.inf),
    )
    for _ in range(count - 1):
        paths = torch.cat([paths, (lengths[paths[:, -1]] + free).argmin(1, keepdim=True)], 1)
        free.scatter_(1, paths[:, -1:], math.inf)
    # One more node, at no distance from any, closes the path to a tour.
    tour = torch.nn.functional.pad(paths[lengths[paths[:, :-1], paths[:, 1:]].sum(1).argmin()], (1, 0), value=count)
    lengths = torch.nn.functional.pad(lengths, (0, 1, 0, 1))
    for _ in range(count):
        after = tour.roll(-1)
        held = lengths[tour, after]
        gain, where = (
            (held[:, None] + held - lengths[tour][:, tour] - lengths[after][:, after]).triu(2).flatten().max(0)
        )
        if not gain > 1e-9:
            break
        i, j = divmod(int(where), count + 1)
        tour[i + 1 : j + 1] = tour[i + 1 : j + 1].flip(0)
    return list(tour[1:].tolist())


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
