"""One weighted PEID-Seq sweep, which keeps more rank than is asked for and picks new rows on its way."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import apply_left, left_singular, needed, pseudo_inverse
from ..._source.budget import Reserve
from ..target import UNLIMITED
from .growth import Growth
from .skeleton import Skeleton

DAMPING = 0.5  # with less, noise still grows from bond to bond; with more, smooth functions take more samples
DEPTH = 0.01  # of the level; the samples can understate a direction by about this much


class Swept(NamedTuple):
    form: Canonical
    cut_off: list[bool]  # for each bond, whether the tensor may have more directions than the train
    pinched: bool  # whether the budget held a bond back


def sweep(skeleton: Skeleton, growth: Growth, backward: bool, reserve: Reserve) -> Swept:
    source, side, d = skeleton.source, skeleton.side(backward), len(skeleton.blocks)
    train, cut_off, pinched = [], [], False
    frame = torch.ones(1, 1, dtype=source.dtype, device=source.device)
    doubts = [0.0]
    for step in range(d):
        block = skeleton.block_at(step, backward)
        if not source.budget.binds:
            block.recall(growth.level, math.prod(map(len, skeleton.around(block.k))), skeleton.ledger)
        core = skeleton.core(block, growth.level, reserve)
        data = core.data.permute(2, 1, 0) if backward else core.data
        data = apply_left(_solver(frame / side[step].prominence[:, None], doubts), data)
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
        count = growth.count(block.k - backward, sampled, not limited)
        room = _room(skeleton, len(side[step + 1]), most, reserve)
        clear = needed(sampled, max(DEPTH * growth.level, source.floor))
        rank = min(clear, room, max(count, len(side[step + 1])))
        if clear == len(sampled):
            rank = min(rank, growth.most_rank(block.k - backward, sampled))
        core = core.holding(vectors[:, :rank].unflatten(0, data.shape[:2]))
        most_rows = min(room, max(count, len(side[step + 1])) + rank * (source.outputs or 1))
        frame = skeleton.grow(step, backward, frame, core, block.mode.points, count, most_rows)
        train.append(core)
        pinched |= room < count
        cut_off.append(rank < clear or (rank == len(sampled) and not limited))
        # Noise is only a guess where every direction is kept, so it must be harmless, or be tested by the next sweep.
        guessed = cut_off[-1] and (sampled[-1] <= growth.level or len(frame) > rank)
        unexplained = math.hypot(*sampled[rank:]) if rank < len(sampled) else sampled[-1] * guessed
        doubts = [DAMPING * min(1.0, unexplained / value) if value else 0.0 for value in sampled[:rank]]
    form = Canonical.of(train)
    return Swept(form.reversed(), cut_off[::-1], pinched) if backward else Swept(form, cut_off, pinched)


def _solver(frame: Tensor, doubts: list[float]) -> Tensor:
    """Least squares, damped in directions that are hardly stronger than what the frame does not explain.

    Undamped, such a direction amplifies noise where the rows see it badly, and the next bond does so again.
    """
    return pseudo_inverse(torch.cat([frame, frame.new_tensor(doubts).diag()]))[:, : len(frame)]


def _room(skeleton: Skeleton, held: int, price: int, reserve: Reserve) -> int:
    """The most rows that the budget allows at a bond which has `held`, at `price` each."""
    return held + skeleton.spare(reserve) // price if skeleton.source.budget.binds else UNLIMITED
