"""The product measure on a grid, under which a function's error is taken."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .sampling import Sampler
from .train import DIGIT

TAIL = 1e-6  # about five standard deviations; further out, a simulator's inputs are often impossible


class Measure:
    """Each mode has `weights` that sum to 1. Without them, all points weigh the same."""

    def __init__(self, shape: Sequence[int], weights: Sequence[Tensor] | None = None) -> None:
        self.shape, self.weights = list(shape), weights
        if weights is not None:
            device = weights[0].device
            # One more entry for each mode, which serves every index beyond its nodes.
            self._roots = torch.cat([torch.nn.functional.pad((w * len(w)).sqrt(), (0, 1), value=1) for w in weights])
            self._sizes = torch.tensor(self.shape, device=device)
            self._starts = torch.tensor([0, *itertools.accumulate(n + 1 for n in shape[:-1])], device=device)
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

    def probabilities(self, points: Tensor) -> Tensor:
        """The inverse of `quantiles`, for (P, k) indices of the first k modes: the middle of each node's weight."""
        if self.weights is None:
            return (points.double() + 0.5) / points.new_tensor(self.shape[: points.shape[1]])
        return self._running.gather(1, points.T).T - self.chances(points) / 2

    def chances(self, points: Tensor) -> Tensor:
        """The weight of each of the (P, k) indices of the first k modes."""
        equal = 1 / points.new_tensor(self.shape[: points.shape[1]], dtype=torch.float64).expand_as(points)
        return equal if self.weights is None else equal * self._roots[points + self._starts[: points.shape[1]]].square()

    def roots(self, points: Tensor, first: int = 0) -> Tensor:
        """The square root of the density at (..., k) indices of the modes from `first` on. Equal weights give 1."""
        if self.weights is None:
            return torch.ones(points.shape[:-1], dtype=torch.float64, device=points.device)
        modes = slice(first, first + points.shape[-1])
        return self._roots[points.minimum(self._sizes[modes]) + self._starts[modes]].prod(-1)

    def trimmed(self, points: Tensor) -> Tensor:
        """(P, k) indices of the first k modes, moved out of tails that have less than TAIL of their mode's weight."""
        if self.weights is None:
            return points
        ends = self.quantiles(self._roots.new_tensor([[TAIL], [1 - TAIL]]).expand(2, len(self.shape)))
        return points.clamp(*ends[:, : points.shape[1]])
