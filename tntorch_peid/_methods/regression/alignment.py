"""Which of some nodes a cross has chosen, where nothing but their indices is known.

A cross's points lie on few lines, mostly where the function is large. Left out, each is predicted by its neighbours
on the line, so they must not count in an estimate of the error.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._algebra.measure import Measure

BY_CHANCE = 1e-4  # the probability that a scattered point counts as aligned, for each prefix or suffix


def is_aligned(points: Tensor, measure: Measure) -> Tensor:
    """For each of the distinct (P, d) nodes, whether more of them share its prefix or suffix than chance explains.

    Among scattered points, that number follows Poisson's law. No design goes beyond the `trimmed` measure.
    """
    found, chances = (points != measure.trimmed(points)).any(1), measure.chances(points)
    for modes in (range(points.shape[1] - 1), range(points.shape[1] - 1, 0, -1)):
        groups, expected = torch.zeros_like(points[:, 0]), torch.full_like(chances[:, 0], len(points))
        for k in modes:
            _, groups, counts = (groups * measure.shape[k] + points[:, k]).unique(
                return_inverse=True, return_counts=True
            )
            others, expected = (counts[groups] - 1).to(expected.dtype), expected * chances[:, k]
            found |= (others > 0) & (torch.special.gammainc(others, expected) < BY_CHANCE)
    return found
