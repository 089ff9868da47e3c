"""The polynomials that are orthonormal under each mode's measure."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._algebra.recurrence import Recurrence
from ..._source.source import Source

DEGREES = 21  # a cross soon wins where more are needed
MOST_NODES = 4096  # of a mode, from which its polynomials are computed


class Features:
    def __init__(self, source: Source) -> None:
        self._nodes, weights, recurrences = source.nodes(), source.measure.weights, []
        for k, nodes in enumerate(self._nodes):
            own = torch.ones_like(nodes) if weights is None else weights[k]
            step = 1 + len(nodes) // MOST_NODES if weights is None else 1
            recurrences.append(Recurrence.of(nodes[::step], own[::step], DEGREES).padded(DEGREES))
        self._recurrence = Recurrence(*map(torch.stack, zip(*recurrences, strict=True)))

    def at(self, places: Tensor, first: int = 0) -> Tensor:
        """At (P, k) coordinates of the modes from `first` on: (k, P, DEGREES)."""
        own = Recurrence(*(part[first : first + places.shape[1], None] for part in self._recurrence))
        return own.values(places.T, DEGREES)

    def on_grid(self, points: Tensor, first: int = 0) -> Tensor:
        """`at`, for indices."""
        columns = [nodes[index] for nodes, index in zip(self._nodes[first:], points.T, strict=False)]
        return self.at(torch.stack(columns, 1), first)
