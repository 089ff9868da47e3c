"""The probe at which the function's arguments are extreme. What is monotone in them has its rarest values there."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import extended
from ..._algebra.linalg import apply_left
from ..._algebra.train import WORKSPACE
from .scene import Scene

BEAM = 16  # the largest entries of an input that are sought, and as many of the smallest
DEVIATIONS = 3  # by which the most extreme entry after a prefix is taken to differ from their mean


def of_arguments(scene: Scene) -> Tensor:
    """Corners of a domain's grid, all those of six modes; or with `tensors=`, the largest and least entries of each."""
    if scene.inputs:
        # Where one extreme entry has been a find, the next may be too.
        count = max(BEAM, scene.further // len(scene.inputs) // 2)
        return torch.cat([extreme_entries(cores, count) for cores in scene.inputs])
    last = torch.tensor(scene.shape, device=scene.source.grid.device) - 1
    return scene.sampler.top_up(last.new_zeros(0, len(last)), [2] * len(last), scene.brief) * last


def extreme_entries(cores: Sequence[Tensor], count: int) -> Tensor:
    """Up to `count` points at which the real part of a train of plain cores is large, and as many where it is small.

    A beam search keeps the prefixes that are best by the mean and the deviation of the entries that begin with them.
    """
    count = max(1, min(count, WORKSPACE // max(core[0].numel() for core in cores)))
    moments = [(cores[0].new_ones(1), cores[0].new_ones(1, 1))]  # of the products of the cores after a bond
    for core in cores[:0:-1]:
        mean, square = moments[-1]
        moments.append((core.mean(1) @ mean, (core @ square).flatten(1) @ core.flatten(1).mH / core.shape[1]))
    signs = torch.tensor([[1], [-1]], device=cores[0].device)  # the first half of the beam seeks large entries
    rows, state = signs[:, :0], cores[0].new_ones(2, 1)
    for core, (mean, square) in zip(cores, moments[::-1], strict=True):
        size, children = core.shape[1], apply_left(state, core).flatten(0, 1)
        variances = torch.linalg.vecdot(children, children @ square.addr(mean, mean.conj(), alpha=-1)).real
        means, deviations = (children @ mean).real.view(2, -1), variances.abs().sqrt_().view(2, -1)
        scores = deviations.addcmul_(signs, means, value=1 / DEVIATIONS)
        best = scores.topk(min(count, scores.shape[1])).indices.add_(signs < 0, alpha=scores.shape[1]).view(-1)
        rows, state = extended(rows, best // size, best % size), children[best]
    return rows
