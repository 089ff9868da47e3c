"""The polynomials that are orthonormal under each mode's measure."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.indices import nearest_node
from ..._algebra.recurrence import Recurrence, lanczos
from ..._source.grid import Grid

DEGREES = 32  # a cross soon wins where more are needed


class Polynomials:
    """Of one mode, whose `nodes` have the probabilities `weights`."""

    def __init__(self, nodes: Tensor, weights: Tensor | None) -> None:
        self.nodes, self.weights = nodes, torch.full_like(nodes, 1 / len(nodes)) if weights is None else weights
        self._known: dict[int, tuple[Recurrence, Tensor]] = {}

    def first(self, count: int) -> tuple[Recurrence, Tensor]:
        """As `lanczos`."""
        if count not in self._known:
            self._known[count] = lanczos(self.nodes, self.weights, count)
        return self._known[count]

    def table(self, count: int) -> Tensor:
        """The first `count` at the nodes, times the roots of the weights."""
        return self.first(min((known for known in self._known if known >= count), default=count))[1][:, :count]

    @property
    def deviation(self) -> float:
        """The standard deviation of the nodes, or 1 if there is only one."""
        terms = self.first(DEGREES)[0].b
        return float(terms[1]) if len(terms) > 1 else 1.0

    def nearest(self, places: Tensor) -> Tensor:
        """The indices of the nodes that are nearest to these (P,) coordinates."""
        nodes, order = self.nodes.sort()
        return order[nearest_node(nodes, places)]


def polynomials_of(grid: Grid) -> list[Polynomials]:
    """For each mode of the grid. A recurrence takes hundreds of steps, so equal neighbours share theirs."""
    found: list[Polynomials] = []
    for k, nodes in enumerate(grid.nodes()):
        own = Polynomials(nodes, None if grid.measure.weights is None else grid.measure.weights[k])
        is_equal = found and torch.equal(found[-1].nodes, nodes) and torch.equal(found[-1].weights, own.weights)
        found.append(found[-1] if is_equal else own)
    return found


class Features:
    """The first `counts[k]` polynomials of mode k, up to DEGREES. Zeros pad them to one `width`."""

    def __init__(self, modes: Sequence[Polynomials], counts: Sequence[int]) -> None:
        self.modes, whole = modes, [mode.first(DEGREES)[0] for mode in modes]
        self.counts = [min(count, len(own.a)) for count, own in zip(counts, whole, strict=True)]
        self.width = max(self.counts)
        heads = (Recurrence(a[:n], b[:n]).padded(self.width) for (a, b), n in zip(whole, self.counts, strict=True))
        self._recurrence = Recurrence(*(torch.stack(part)[:, None] for part in zip(*heads, strict=True)))

    def at(self, places: Tensor) -> Tensor:
        """At (P, d) coordinates: (d, P, width)."""
        return self._recurrence.values(places.T, self.width)

    def gauss(self) -> tuple[Tensor, Tensor]:
        """Each mode's Gauss rule, padded with zeros.

        Gives the (d, DEGREES) nodes in standard deviations, and the (d, DEGREES, width) polynomials there, times the
        roots of the weights.
        """
        nodes = self._recurrence.a.new_zeros(len(self.modes), DEGREES)
        tables = nodes.new_zeros(len(self.modes), DEGREES, DEGREES)
        for k, mode in enumerate(self.modes):
            own = mode.first(DEGREES)[0]
            count = len(own.a)
            nodes[k, :count], tables[k, :count, :count] = own.gauss(count)
            nodes[k] /= mode.deviation
        return nodes, tables[:, :, : self.width]


def places_of(modes: Sequence[Polynomials], points: Tensor) -> Tensor:
    """The (P, d) coordinates at these indices."""
    return torch.stack([mode.nodes[index] for mode, index in zip(modes, points.T, strict=False)], 1)


def points_near(modes: Sequence[Polynomials], places: Tensor) -> Tensor:
    """The (P, d) indices of the nodes that are nearest to these coordinates."""
    return torch.stack([mode.nearest(x) for mode, x in zip(modes, places.T, strict=True)], 1)
