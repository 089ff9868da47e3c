"""The fast method's check, whose points, weights and entries take one pass over the train."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.canonical import normalised
from ..._algebra.linalg import TINY, apply_left, squared_lengths
from ..._algebra.sampling import Sampler
from ..._algebra.train import IN_CACHE, LEAST_STEP, Train, reverse
from ..check import MARGIN, Check
from ..pace import MOST_CHECK
from ..target import SURPRISE
from .candidate import Candidate

KINDS = 4  # of points; see `straying`


def checked(candidate: Candidate, count: int) -> tuple[Check, Candidate]:
    """Fresh points, and the candidate with its error on them.

    The points are doubled while they leave open whether that error is low enough.
    """
    source, sampler, train, size = candidate.task.source, candidate.task.sampler, candidate.train, candidate.size
    check, law, entries, most = Check(candidate.task), normalised(reverse(train)), [], MOST_CHECK // 2 * count
    while True:
        source.memory.require("Lower val_size", indices=(len(check.points) + count) * len(source.grid.shape))
        drawn = straying(law, count, sampler)
        points = candidate.fusion.split(drawn.points if candidate.backward else drawn.points.flip(1))
        entries.append(drawn.entries * size)
        check.add(points, drawn.weights, KINDS).residual(train, torch.cat(entries))
        error = check.errors(train, size=size)[0]
        bound = error * (1 + MARGIN * check.standard_error(train))
        count = int(min(len(check.points), most - len(check.points), source.budget.available()))
        if not error <= candidate.enough < bound or count < KINDS:
            return check, replace(candidate, error=error, bound=bound)


def outliers(candidate: Candidate, check: Check, most: int) -> Tensor:
    """The worst points of its own check, if each alone shows that the train lacks something."""
    misses, where = check.residual(candidate.train).abs().topk(min(most, len(check.points)))
    return check.points[where[misses > SURPRISE * candidate.enough * candidate.size / math.sqrt(len(check.points))]]


class Drawn(NamedTuple):
    points: Tensor  # (count, d)
    weights: Tensor  # one over the root of their density
    entries: Tensor  # the train's


def straying(train: Train, count: int, sampler: Sampler) -> Drawn:
    """Points by the square of a right-orthogonal train of unit norm.

    Each index strays, that is, it is drawn uniformly, with the chance 1, 3 / d, 1 / d or 0. The points take these in
    turns. A train's errors lie where it is large, or a few indices away, or where it knows nothing.
    """
    d, shape = len(train), [core.size for core in train]
    chances = torch.tensor([1, min(0.5, 3 / d), 1 / d, 0], dtype=torch.float64, device=sampler.device)
    strays = sampler.fractions(d, count, 1) < chances.repeat(-(-count // KINDS))[:count].unsqueeze(1)
    anywhere = sampler.uniform(shape, count).T.unsqueeze(2)
    state, steps = train[0].data.new_ones(count, 1), []
    for core, *inputs in zip(train, strays, anywhere, sampler.fractions(d, count, 1), strict=True):
        size = max(LEAST_STEP, 2 * IN_CACHE // (core.size * core.rank))
        if count > size:
            parts = map(functools.partial(_step, core.data), *(x.split(size) for x in (state, *inputs)))
            state, *step = map(torch.cat, zip(*parts, strict=True))
        else:
            state, *step = _step(core.data, state, *inputs)
        steps.append(step)
    points, chosen, totals = (torch.cat(part, 1) for part in zip(*steps, strict=True))
    chosen.mul_(chances.new_tensor(shape))
    # For each kind of point and each index, its chance relative to uniform.
    relative = torch.lerp((chosen / totals).unsqueeze(0), chances.new_ones(()), chances.view(-1, 1, 1))
    weights = relative.log_().sum(2).logsumexp(0).sub_(math.log(KINDS)).mul_(-0.5).exp_()
    return Drawn(points, weights, state[:, 0] * chosen.sqrt_().prod(1))


def _step(data: Tensor, state: Tensor, strays: Tensor, anywhere: Tensor, marks: Tensor) -> tuple[Tensor, ...]:
    """The unit rows of the next state, the indices, their odds, and the sums of the odds."""
    options = apply_left(state, data)
    odds = squared_lengths(options).add_(TINY)  # even odds where the train is zero
    running = odds.cumsum(1)
    total = running[:, -1:].clone()
    index = torch.where(strays, anywhere, torch.searchsorted(running, marks * total))
    chosen = odds.gather(1, index)
    state = options.gather(1, index.unsqueeze(2).expand(-1, 1, data.shape[2])).squeeze(1)
    return state.mul_(chosen.rsqrt()), index, chosen, total
