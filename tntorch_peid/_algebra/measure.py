"""The product measure on a grid, under which a function's error is taken."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .sampling import Sampler
from .train import DIGIT


class Measure:
    """Each mode has `weights` that sum to 1. Without them, all points weigh the same."""

    def __init__(self, shape: Sequence[int], weights: Sequence[Tensor] | None = None) -> None:
        self.shape, self.weights = list(shape), weights
        if weights is not None:
            self._roots = torch.cat([(w * len(w)).sqrt() for w in weights])
            self._starts = torch.tensor([0, *itertools.accumulate(shape[:-1])], device=weights[0].device)
            self._running = torch.nn.utils.rnn.pad_sequence([w.cumsum(0) for w in weights], True, 2.0)

    def spread(self, count: int, sampler: Sampler) -> Tensor:
        """(count, d) points, each drawn by the measure, that together leave no wide gap."""
        if self.weights is None and self.shape[0] <= DIGIT:
            return sampler.stratified(self.shape, count)
        return self.quantiles(sampler.sobol(count, len(self.shape)))

    def quantiles(self, fractions: Tensor) -> Tensor:
        """For (P, d) numbers in [0, 1), the indices at which each mode's cumulative weight passes them."""
        sizes = torch.tensor(self.shape, device=fractions.device)
        if self.weights is None:
            return (fractions * sizes).long().minimum(sizes - 1)
        return torch.searchsorted(self._running, fractions.T.contiguous(), right=True).T.minimum(sizes - 1).contiguous()

    def roots(self, points: Tensor) -> Tensor:
        """The square root of the measure's density at (P, d) points, where equal weights have density 1."""
        if self.weights is None:
            return torch.ones(len(points), dtype=torch.float64, device=points.device)
        return self._roots[points + self._starts].prod(1)
