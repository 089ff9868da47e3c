"""More rows than a bond has directions: the pivots of an LU factorisation, and then draws by leverage."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .canonical import leverage_scale
from .linalg import strong_rows
from .sampling import Sampler


class Oversampled(NamedTuple):
    """The rows of one bond. Each extends a row of the bond before by one of the n indices of the mode between them."""

    picks: Tensor  # (count,), ascending: n times the row before, plus the index
    interface: Tensor  # (count, rank): the train's orthonormal basis there
    weights: Tensor  # (count,): one over the largest leverage scale of a row and of its ancestors

    @classmethod
    def first(cls, dtype: torch.dtype, device: torch.device) -> Oversampled:
        """The one row before the first core."""
        one = torch.ones(1, 1, dtype=dtype, device=device)
        return cls(torch.zeros(1, dtype=torch.long, device=device), one, one.real[0])

    def following(
        self, data: Tensor, count: int, sampler: Sampler, anchors: Tensor | None = None, pivots: Tensor | None = None
    ) -> Oversampled:
        """`count` rows after a core's orthonormal (r, n, r') `data`.

        The picks `anchors` are among them, and the picks `pivots` take the place of LU's.
        """
        candidates, parents = self._candidates(data), self.weights.unsqueeze(1)
        own = leverage_scale(candidates).reciprocal_().view(-1, data.shape[1])
        # A row inherits the fit's error at its parent, which is as large as the parent's leverage. With the weight of
        # an ordinary row, it would spread that error over the whole tensor.
        weights = torch.minimum(own, parents).view(-1)
        if count >= candidates.shape[0]:
            return Oversampled(torch.arange(candidates.shape[0], device=data.device), candidates, weights)
        strong = strong_rows(candidates * weights.unsqueeze(1)) if pivots is None else pivots
        # The odds of a row are its leverage over that of its parent, which was drawn by that already. The largest of
        # log(U) / odds, for uniform U, are a draw without replacement. They are all below 0.
        keys = own.div_(parents).square_().view(-1).mul_(sampler.fractions(weights.shape[0]).log_())
        keys.index_fill_(0, strong, 1.0)
        if anchors is not None:
            keys.index_fill_(0, anchors, 2.0)
        picks = keys.topk(count, sorted=False).indices.sort().values
        return Oversampled(picks, candidates.index_select(0, picks), weights.index_select(0, picks))

    def moved_to(self, before: Oversampled, data: Tensor) -> Oversampled:
        """The same rows in another train, which has the interface of `before` and then the core `data`."""
        return self._replace(interface=before._candidates(data).index_select(0, self.picks))

    def solver(self) -> Tensor:
        """From values at the rows to coefficients, by weighted least squares. LU's pivots make the problem regular."""
        q, r = torch.linalg.qr(self.interface * self.weights.unsqueeze(1))
        solver: Tensor = torch.linalg.solve_triangular(r, q.mH * self.weights, upper=True)
        return solver

    def _candidates(self, data: Tensor) -> Tensor:
        return ((self.interface * math.sqrt(data.shape[1])) @ data.flatten(1)).view(-1, data.shape[2])
