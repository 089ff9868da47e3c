"""The mean of a train and the parts of its variance, exactly and without cancellation.

A core here is (r, s, r'), in an orthonormal basis of its mode's measure in which slice 0 is the mean. The last core is
(r, outputs, 1).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .linalg import norm
from .train import WORKSPACE


def centred(values: Tensor, weights: Tensor) -> Tensor:
    """From a core's values at the nodes of a rule to such a core: the mean, then the weighted deviations from it."""
    weights = weights.to(values.dtype)[:, None]
    mean = (values * weights).sum(1, keepdim=True)
    return torch.cat([mean, (values - mean) * weights.sqrt()], 1)


def normalised(cores: list[Tensor]) -> list[Tensor]:
    """Those of a multiple of each output, whose square can neither overflow nor underflow."""
    sizes = [*(norm(core.detach()) / math.sqrt(core.shape[2]) for core in cores[:-1]), norm(cores[-1].detach(), 0)]
    return [core / size.masked_fill(size == 0, 1) for core, size in zip(cores, sizes, strict=True)]


def mean(cores: list[Tensor]) -> Tensor:
    state = cores[0].new_ones(1, 1)
    for core in cores[:-1]:
        state = state @ core[:, 0]
    return (state @ cores[-1][:, :, 0])[0]


def variances(cores: list[Tensor], own: Tensor, averaged: Tensor) -> Tensor:
    """For each row q of the (Q, modes) masks, the squared norm of the terms that depend on one of the `own` modes.

    If `averaged[q]`, the other modes are averaged out first, which gives Var E[f | own]; else it gives E Var[f | the
    others]. The result is (Q, outputs).
    """
    step = max(1, WORKSPACE // (2 * max(core.numel() for core in cores[:-1])))
    return torch.cat([_variances(cores, *parts) for parts in zip(own.split(step), averaged.split(step), strict=True)])


def _variances(cores: list[Tensor], own: Tensor, averaged: Tensor) -> Tensor:
    # Square roots of Gram matrices: of the terms that have no own mode yet, and of those that have one.
    without, within = cores[0].new_ones(len(own), 1, 1), cores[0].new_zeros(len(own), 1, 1)
    for core, is_own in zip(cores[:-1], own.T, strict=True):
        varies = (torch.arange(core.shape[1], device=core.device) > 0)[:, None]
        mine, mean_only = is_own[:, None, None, None], (averaged & ~is_own)[:, None, None, None]
        first, second = (torch.tensordot(factor, core, 1) * ~(mean_only & varies) for factor in (without, within))
        without = _compressed(first * ~(mine & varies))
        within = _compressed(torch.cat([second, first * (mine & varies)], 1))
    found = within @ cores[-1][:, :, 0]
    return (found * found.conj()).real.sum(1)


def _compressed(factor: Tensor) -> Tensor:
    """R of the QR factors. With Q held fixed, first derivatives of norms stay exact, also where R is singular."""
    matrix = factor.flatten(1, 2)
    found: Tensor = torch.linalg.qr(matrix.detach()).Q.mH @ matrix
    return found
