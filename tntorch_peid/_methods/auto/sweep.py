"""One weighted PEID-Seq sweep, which keeps more rank than is asked for and picks new rows on its way."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import block_sizes
from ..._algebra.linalg import apply_left, left_singular, needed, norm, pseudo_inverse
from ..check import Check
from ..pace import AMPLE
from ..search.scene import CONCENTRATED
from ..target import UNLIMITED
from ..task import Task
from .block import Block
from .control import DEPTH, Control
from .skeleton import Skeleton

DAMPING = 0.5  # with less, noise still grows from bond to bond; with more, smooth functions take more samples
ALONE = 2  # batches, from which on a block's own request leaves few workers idle
MOST_FILL = 6  # rows, beyond doubling them, that fill a request; the algebra grows as their cube


class Swept(NamedTuple):
    train: Canonical
    cut_off: list[bool]  # for each bond, whether the tensor may have more directions than the train
    budget_bound: bool  # whether the budget held a bond back


def allows_one_request(first: Check, task: Task) -> bool:
    """Not for a concentrated function: rows that are chosen before their values are seen miss its bulk."""
    if not task.pace.is_batched or not len(sizes := first.spread_values.abs()):
        return False
    is_broad = bool(sizes.median() > CONCENTRATED * norm(sizes) / math.sqrt(len(sizes)))
    return task.source.journal.decide("at once", is_broad)


def plan_request(skeleton: Skeleton, control: Control) -> list[int] | None:
    """The rows and columns of each bond, if the next sweep is to be one request, as in PEID-Par.

    That is so if the requests of its single blocks would be less than a batch, and the budget has room. The counts
    are the control's forecast, raised until the request is full.
    """
    source, held, pace = skeleton.source, skeleton.widths, skeleton.task.pace
    points = [len(block.mode.points) for block in skeleton.blocks]
    paid = sum(block.values.numel() for block in skeleton.blocks)

    def price(counts: list[int]) -> float:
        return (block_sizes(source.grid.shape, counts, points) - paid) / (source.grid.outputs or 1)

    counts = list(map(max, held, control.forecast()))
    if pace.batches(price(counts)) > ALONE * len(points):
        return None
    for _ in range(max(held) + MOST_FILL):
        if pace.batches(price(more := [count + 1 for count in counts])) > 1:
            break
        counts = more
    return counts if price(counts) <= source.budget.available() / AMPLE else None


def request(skeleton: Skeleton, control: Control, train: Canonical, counts: list[int]) -> None:
    """Choose the rows and columns of all bonds from the present `train`, and sample all blocks together."""
    skeleton.choose(train.left, counts, backward=False, drawn=True)
    skeleton.choose(train.mirrored_right, counts[::-1], backward=True, drawn=True)
    for block in skeleton.blocks:
        block.recall(control.bond_tolerance, math.prod(map(len, skeleton.around(block.k))), skeleton.source)
    skeleton.sample(
        skeleton.blocks, control.bond_tolerance, lambda block: block.fit(*skeleton.around(block.k), skeleton.task)
    )


def sweep(skeleton: Skeleton, control: Control, backward: bool, requested: bool) -> Swept:
    """If the blocks were `requested` together, it takes no sample and picks no row."""
    source, side, d = skeleton.source, skeleton.side(backward), len(skeleton.blocks)
    train, cut_off, budget_bound = [], [], False
    interface = torch.ones(1, 1, dtype=source.dtype, device=source.grid.device)
    damping, task = [0.0], skeleton.task
    # Each direction that a mode takes from the input costs a slice of the block, and may not be needed.
    recalls = not (requested or task.pace.sees_the_budget(source, skeleton.extent))
    for step in range(d):
        block = skeleton.block_at(step, backward)
        damped, sets = _damped(interface / side[step].leverage_scale[:, None], damping), skeleton.around(block.k)
        if recalls:
            block.recall(control.bond_tolerance, math.prod(map(len, sets)), source)
        if not requested:
            skeleton.sample(
                [block],
                control.bond_tolerance,
                partial(Block.fit, rows=sets[0], columns=sets[1], task=task, interface=damped, backward=backward),
            )
        core = block.fit(*sets, task, damped, backward)
        data = core.data.permute(2, 1, 0) if backward else core.data
        data = apply_left(pseudo_inverse(damped)[:, : len(interface)], data)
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
        clear = needed(sampled, max(DEPTH * control.bond_tolerance, source.precision.floor, source.precision.noise / 2))
        spare = min(count, after.spare_rows(backward))
        rank = min(clear, room, max(count, len(side[step + 1]) - spare))
        count += spare
        if requested:  # the rows were chosen before these directions were seen, so some must be spare
            rows = len(side[step + 1])
            count = room = rows
            rank = min(clear, rows if rows >= len(side[step]) * core.size else max(1, rows - 1 - spare))
        if clear == len(sampled):
            rank = min(rank, control.most_rank(block.k - backward, sampled))
        core = core.holding(vectors[:, :rank].unflatten(0, data.shape[:2]))
        most_rows = min(room, max(count, len(side[step + 1])) + rank * (source.grid.outputs or 1))
        interface = skeleton.grow(step, backward, interface, core, block.mode.points, count, most_rows)
        train.append(core)
        budget_bound |= room < count
        cut_off.append(rank < clear or (rank == len(sampled) and not limited))
        # If every direction is kept, the last singular value stands in for the residual. That is safe if it is small,
        # or if there are spare rows by which the next sweep can correct it.
        guessed = cut_off[-1] and (sampled[-1] <= control.bond_tolerance or len(interface) > rank)
        unexplained = math.hypot(*sampled[rank:]) if rank < len(sampled) else sampled[-1] * guessed
        damping = [DAMPING * min(1.0, unexplained / value) if value else 0.0 for value in sampled[:rank]]
    canonical = Canonical.of(train)
    return (
        Swept(canonical.reversed(), cut_off[::-1], budget_bound)
        if backward
        else Swept(canonical, cut_off, budget_bound)
    )


def _damped(interface: Tensor, damping: list[float]) -> Tensor:
    """Return the interface above rows that damp each direction which is hardly stronger than what it does not explain.

    Undamped, such a direction amplifies noise where the rows see it badly, and the next bond does so again.
    """
    return torch.cat([interface, interface.new_tensor(damping).diag()])


def _room(skeleton: Skeleton, held: int, price: int) -> int:
    """The most rows that the budget allows at a bond which has `held`, at `price` each."""
    return int(min(UNLIMITED, held + skeleton.spare() / price))
