"""Scattered points in the unit cube: the sequence that a design follows, and its points away from earlier ones."""

from __future__ import annotations

import torch
from torch import Tensor

from .sampling import Sampler, arcsine
from .train import WORKSPACE

SPARE = 3  # candidates that are passed over, for each that is chosen; among more, the farthest are all in corners
CHOICES = 32  # steps of the greedy choice, so that a large one takes no step for each point


def design_fractions(sampler: Sampler, count: int, d: int, outlying: bool = False) -> Tensor:
    """Sobol points, moved halfway towards the arcsine law, since polynomials are least certain at the ends.

    `outlying` ones are moved all the way, twice, and so lie near the corners.
    """
    fractions = sampler.sobol(count, d)
    moved = arcsine(fractions)
    return arcsine(moved) if outlying else (fractions + moved) / 2


def continued(sequence: Tensor, earlier: Tensor, count: int) -> Tensor:
    """The order in which the points of a `sequence` are to follow the (M, d) `earlier` ones.

    First come `count` that are far from them and from each other, out of those that end at position M + `count`. All
    later ones follow, and last those passed over. So if the earlier points are the head of the sequence, it goes on.
    """
    order, end = torch.arange(len(sequence), device=sequence.device), len(earlier) + count
    if not len(earlier):
        return order
    pool = order[max(0, len(earlier) - SPARE * count) : end]
    gaps, chosen = _distances(sequence[pool], earlier), []
    for part in order[:count].chunk(CHOICES):
        chosen.append(best := gaps.topk(len(part)).indices)
        gaps = gaps.minimum(_distances(sequence[pool], sequence[pool[best]])).index_fill(0, best, -1)
    stages = (order < end).long().add(1).index_fill(0, pool[torch.cat(chosen)], 0)
    return stages.argsort(stable=True)


def _distances(points: Tensor, others: Tensor) -> Tensor:
    """From each of the `points` to the nearest of the `others`."""
    return torch.cat([torch.cdist(part, others).amin(1) for part in points.split(max(1, WORKSPACE // len(others)))])
