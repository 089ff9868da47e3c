"""One weighted PEID-Seq sweep that keeps more rank than is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.linalg import apply_left, left_singular, norm, pseudo_inverse, rank_within, strong_rows, tails, unit
from ..._algebra.train import Core, Train, reverse
from .modes import FULL_SHARE
from .skeleton import Skeleton

BEYOND_RANK = 0.01
STANDS_OUT = 2.0  # a singular value this many times the median is signal


def wide_sweep(
    skeleton: Skeleton,
    tolerance: float,
    least_ranks: Sequence[int],
    extra: Sequence[int],
    least_rows: Sequence[int],
    most_rows: Sequence[int],
) -> Train:
    """A train that keeps every direction above `tolerance`, with rows chosen for it on the way.

    Samples can understate a direction, so `least_ranks` are kept unless they are rounding error.
    A bond whose columns all proved independent gets `extra` more rows than its rank, so that the
    next sweep can find more; the others get fewer, but `least_rows`. `most_rows` keeps it within a budget.
    """
    train, frame = [], _unit_frame(skeleton)
    for k in range(len(skeleton.modes)):
        skeleton.block(k)
        tolerance = max(tolerance, skeleton.source.floor)  # only values show how precise they are
        core = _close_mode(skeleton, k, tolerance, most_rows)
        core = _solve(skeleton, k, frame, core)
        if k < len(extra):
            vectors, values = left_singular(core.data.flatten(0, 1))
            sure = min(least_ranks[k], rank_within(values, skeleton.source.floor))
            rank = min(max(sure, rank_within(values, tolerance)), most_rows[k])
            core = core.holding(vectors[:, :rank].unflatten(0, core.data.shape[:2]))
            unused = len(skeleton.columns[k]) - rank
            count = max(least_rows[k], rank + max(extra[k] // 2, extra[k] - unused))
            frame = skeleton.grow(k, frame, core, min(count, most_rows[k]))
        train.append(core)
    return reverse(train) if skeleton.turned else train


def narrow_sweep(skeleton: Skeleton, ranks: Sequence[int]) -> Train:
    """A train from the same samples, of only the directions that stand out from noise, but at least `ranks`.

    Its solves are far more overdetermined, which is what rough or noisy data needs.
    """
    train, frame = [], _unit_frame(skeleton)
    for k, mode in enumerate(skeleton.modes):
        core = _solve(skeleton, k, frame, mode.fit(_weighted_block(skeleton, k)))
        if k < len(ranks):
            vectors, values = left_singular(core.data.flatten(0, 1))
            rank = max(ranks[k], int((values > STANDS_OUT * values.median()).sum()))
            rank = min(rank, rank_within(values, skeleton.source.floor), len(skeleton.rows[k + 1]))
            core = core.holding(vectors[:, :rank].unflatten(0, core.data.shape[:2]))
            frame = skeleton.grow(k, frame, core, None)
        train.append(core)
    return reverse(train) if skeleton.turned else train


def _unit_frame(skeleton: Skeleton) -> Tensor:
    return skeleton.rows[0].weights.to(skeleton.source.dtype)[:, None]


def _weighted_block(skeleton: Skeleton, k: int) -> Tensor:
    return skeleton.block(k) * (skeleton.rows[k].weights[:, None, None] * skeleton.columns[k].weights)


def _solve(skeleton: Skeleton, k: int, frame: Tensor, core: Core) -> Core:
    return core.holding(apply_left(pseudo_inverse(skeleton.rows[k].weights[:, None] * frame), core.data))


def _close_mode(skeleton: Skeleton, k: int, tolerance: float, most_rows: Sequence[int]) -> Core:
    """Core k's weighted samples in its mode's basis, which takes in the worst-fitted fibres until all fit."""
    mode, source = skeleton.modes[k], skeleton.source
    attempts, keep = 0, 0.0
    if source.remaining < math.inf:
        # The later modes need their share of what the blocks leave of the budget.
        later = len(skeleton.modes) - 1 - k
        keep = (source.remaining - skeleton.cost(most_rows, k)) * later / (later + 2)
    while True:
        block = _weighted_block(skeleton, k)
        core = mode.fit(block)
        if mode.basis is None:
            return core
        misfit, allowed = mode.misfit(block, core), tolerance * float(norm(core.data))
        if source.remaining < math.inf and k < len(most_rows):
            # A budget that holds the rank down would be wasted on a mode that is resolved far better.
            reach = left_singular(core.data.flatten(0, 1))[1][: most_rows[k]]
            allowed = max(allowed, BEYOND_RANK * float(reach[-1]))
        if norm(misfit) <= allowed:
            return core
        vectors, values = left_singular(unit(misfit.T))
        spare = len(mode.points) - mode.basis.shape[1]
        count = max(1, min(spare, int((tails(values) * norm(misfit) > allowed).sum())))
        pairs = len(misfit.T)
        more_spare = spare if count == spare and attempts else 0
        price = count * mode.size + (count + more_spare) * pairs
        if len(mode.points) + count + more_spare > FULL_SHARE * mode.size:
            price = count * mode.size + (mode.size - len(mode.points)) * pairs
        if source.remaining < math.inf and price > source.remaining - skeleton.cost(most_rows, k) - max(0, keep):
            return core
        fibres = skeleton.fibres(k, strong_rows(vectors[:, :count]))
        mode.spare += more_spare
        if not mode.extend(fibres / norm(fibres, 0).clamp_min(torch.finfo(fibres.dtype).tiny), source.floor):
            return core
        attempts += 1
