"""The train that a round starts from: at higher ranks, and without stray parts where the function fails."""

from __future__ import annotations

import math

import torch

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import norm
from ..._algebra.rounding import rounded
from ..._algebra.sampling import Sampler
from ..._algebra.train import (
    Core,
    Train,
    constant,
    feasible_ranks,
    highest_rank,
    left_orthogonal,
    padded,
    ranks_of,
    right_orthogonal,
    root_mean_square,
    shape_of,
)
from ..check import HALVED
from .als import Fit

RANK_STEP = 1.2  # the factor by which a train grows from a constant, so that high ranks take few steps


def widened(train: Train, ranks: list[int], sampler: Sampler) -> Canonical:
    """Return the same tensor at no less than these `ranks`. New directions are random, and of negligible weight."""
    ranks = feasible_ranks(list(map(max, ranks, ranks_of(train))), shape_of(train))
    cores = []
    for data in padded([core.data for core in rounded(train, ranks)], ranks):
        noise = sampler.gaussian(*data.shape, dtype=data.dtype) / math.sqrt(data.numel())
        cores.append(Core(data + noise * (torch.finfo(torch.float64).eps * norm(data))))
    return Canonical.of(left_orthogonal(cores))


def regrown(fit: Fit, sampler: Sampler) -> Fit:
    """Return a fit of the same ranks that has grown from a constant, unless the given one gets twice as close.

    Where the function fails, a train from few sweeps can be far too large. No point corrects that, and it takes up
    ranks. A train that has grown from the points alone has no such part.
    """
    like, ranks, most = fit.train[0].data, ranks_of(fit.train), 0
    grown = fit._replace(train=constant(shape_of(fit.train), root_mean_square(fit.train), like.dtype, like.device))
    while most < highest_rank(fit.train):
        most = int(RANK_STEP * most) + 1
        grown = Fit.of(widened(grown.train, [min(most, rank) for rank in ranks], sampler).right, fit.batches).improved()
    given = continued(fit).improved()
    return given if HALVED * given.size < grown.size else grown


def continued(fit: Fit) -> Fit:
    """Return the fit with a copy of the nearest slice in place of each that no point has met, since all have failed."""
    cores = list(fit.train)
    for k in range(fit.batches[0].points.modes):
        met = torch.cat([batch.points.columns[k] for batch in fit.batches]).long().unique()
        nearest = torch.searchsorted(met[:-1] + met[1:], 2 * torch.arange(cores[k].size, device=met.device))
        cores[k] = Core(cores[k].data[:, met[nearest]])
    return fit._replace(train=right_orthogonal(cores))
