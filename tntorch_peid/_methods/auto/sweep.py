"""One weighted PEID-Seq sweep, which keeps more rank than is asked for and picks new rows on its way."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import apply_left, left_singular, needed, pseudo_inverse
from ..target import UNLIMITED
from .control import DEPTH, Control
from .gaps import spare_rows
from .skeleton import Skeleton

DAMPING = 0.5  # with less, noise still grows from bond to bond; with more, smooth functions take more samples


class Swept(NamedTuple):
    train: Canonical
    cut_off: list[bool]  # for each bond, whether the tensor may have more directions than the train
    budget_bound: bool  # whether the budget held a bond back


def sweep(skeleton: Skeleton, control: Control, backward: bool) -> Swept:
    source, side, d = skeleton.source, skeleton.side(backward), len(skeleton.blocks)
    train, cut_off, budget_bound = [], [], False
    interface = torch.ones(1, 1, dtype=source.dtype, device=source.device)
    damping = [0.0]
    for step in range(d):
        block = skeleton.block_at(step, backward)
        if not source.budget.binds:
            block.recall(control.bond_tolerance, math.prod(map(len, skeleton.around(block.k))), skeleton.log)
        weighted = interface / side[step].leverage_scale[:, None]
        core = skeleton.core(block, control.bond_tolerance, weighted, backward)
        data = core.data.permute(2, 1, 0) if backward else core.data
        data = apply_left(_solver(weighted, damping), data)
        if step + 1 == d:
            train.append(core.holding(data))
            break
        vectors, values = left_singular(data.flatten(0, 1))
        sampled = values.tolist()
        sampled = [value / (sampled[0] or 1) for value in sampled]
        after = skeleton.block_at(step + 1, backward)
        beyond = len(skeleton.side(not backward)[d - 2 - step])
        most = len(after.mode.points) * beyond  # no more columns than this can be had yet
        limited = (len(sampled) >= most and not after.exhausted) or (
            len(sampled) == len(vectors) and not block.exhausted
        )
        count = control.count(block.k - backward, sampled, not limited)
        room = _room(skeleton, len(side[step + 1]), most)
        clear = needed(sampled, max(DEPTH * control.bond_tolerance, source.floor, source.noise / 2))
        spare = min(count, spare_rows(after.gaps(backward))) if source.failures else 0
        rank = min(clear, room, max(count, len(side[step + 1]) - spare))
        count += spare
        if clear == len(sampled):
            rank = min(rank, control.most_rank(block.k - backward, sampled))
        core = core.holding(vectors[:, :rank].unflatten(0, data.shape[:2]))
        most_rows = min(room, max(count, len(side[step + 1])) + rank * (source.outputs or 1))
        interface = skeleton.grow(step, backward, interface, core, block.mode.points, count, most_rows)
        train.append(core)
        budget_bound |= room < count
        cut_off.append(rank < clear or (rank == len(sampled) and not limited))
        # Noise is only a guess where every direction is kept, so it must be harmless, or be tested by the next sweep.
        guessed = cut_off[-1] and (sampled[-1] <= control.bond_tolerance or len(interface) > rank)
        unexplained = math.hypot(*sampled[rank:]) if rank < len(sampled) else sampled[-1] * guessed
        damping = [DAMPING * min(1.0, unexplained / value) if value else 0.0 for value in sampled[:rank]]
    canonical = Canonical.of(train)
    return (
        Swept(canonical.reversed(), cut_off[::-1], budget_bound)
        if backward
        else Swept(canonical, cut_off, budget_bound)
    )


def _solver(interface: Tensor, damping: list[float]) -> Tensor:
    """Least squares, damped in directions that are hardly stronger than what the interface does not explain.

    Undamped, such a direction amplifies noise where the rows see it badly, and the next bond does so again.
    """
    return pseudo_inverse(torch.cat([interface, interface.new_tensor(damping).diag()]))[:, : len(interface)]


def _room(skeleton: Skeleton, held: int, price: int) -> int:
    """The most rows that the budget allows at a bond which has `held`, at `price` each."""
    return held + skeleton.spare() // price if skeleton.source.budget.binds else UNLIMITED
