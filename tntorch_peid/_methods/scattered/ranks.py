"""The two changes of rank in a round: more directions before the fit, and the cut to the target's ranks after it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import norm, ratio
from ..._algebra.rounding import nearest, rounded
from ..._algebra.sampling import Sampler
from ..._algebra.train import Core, Train, feasible_ranks, left_orthogonal, padded, ranks_of, root_mean_square, shape_of
from ..check import difference
from .als import Fit, Solver


class Cut(NamedTuple):
    """The result of a round."""

    train: Train  # of the target's ranks
    gain: float  # the share of the error that it has removed, since the round before
    fit: Fit  # from which the next round starts


def widened(train: Train, ranks: list[int], sampler: Sampler) -> Canonical:
    """Return the same tensor at no less than these `ranks`. New directions are random, and of negligible weight."""
    ranks = feasible_ranks(list(map(max, ranks, ranks_of(train))), shape_of(train))
    cores = []
    for data in padded([core.data for core in rounded(train, ranks)], ranks):
        noise = sampler.gaussian(*data.shape, dtype=data.dtype) / math.sqrt(data.numel())
        cores.append(Core(data + noise * (torch.finfo(torch.float64).eps * norm(data))))
    return Canonical.of(left_orthogonal(cores))


def cut_on_the_grid(fit: Fit, ranks: list[int], earlier: Train) -> Cut:
    """Improve the `fit`, and return the train of these `ranks` that is nearest to it. `earlier` is the last such."""
    fit = fit.improved(Solver())
    train = nearest(fit.train, ranks)
    return Cut(train, gain(earlier, train, fit.train, fit.size), fit)


def gain(earlier: Train, later: Train, train: Train, residual: float) -> float:
    """Return the share of the error that `later` removes, from the distances of both to a closer `train`.

    `residual` is the absolute error of that one.
    """
    far, near = (root_mean_square(difference(own, train)) for own in (earlier, later))
    error = math.hypot(residual, near)
    return (ratio(far, error) ** 2 - ratio(near, error) ** 2) / 2
