"""What an index and a value mean to a method: the order of the modes, the outputs, the measure and the scaling."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._algebra.linalg import working_device
from .._algebra.measure import Measure
from .domain import Domain
from .function import GridFunction
from .patch import Patch

AnyGrid = TypeVar("AnyGrid", bound="Grid")


class Scaling(NamedTuple):
    """The methods see (value - shift) / scale. Both have an entry for each output."""

    shift: Tensor
    scale: Tensor
    magnification: float  # of the values' relative rounding errors


@dataclass(frozen=True, eq=False)
class Grid:
    """The methods' mode k is the domain's mode `order[k]`. The outputs, if they are named, are one more mode.

    An entry of the tensor is the function's scaled value, times the root of the measure's density there.
    """

    domain: Domain
    outputs: int | None
    order: tuple[int, ...]
    scaling: Scaling | None = None

    @classmethod
    def of(cls: type[AnyGrid], function: GridFunction) -> AnyGrid:
        return cls(function.domain, function.outputs, tuple(range(len(function.domain.shape))))

    def reordered(self: AnyGrid, permutation: Sequence[int]) -> AnyGrid:
        """The grid whose mode k is this one's mode `permutation[k]`."""
        return replace(self, order=tuple(self.order[k] for k in permutation))

    @functools.cached_property
    def sizes(self) -> list[int]:
        """Of the modes that take evaluations."""
        sizes = self.domain.sizes
        return [sizes[k] for k in self.order]

    @property
    def fewest_nodes(self) -> list[int]:
        """To which each of those can be coarsened for a gradient."""
        fewest = self.domain.fewest_nodes
        return [fewest[k] for k in self.order]

    @functools.cached_property
    def shape(self) -> list[int]:
        """Of the train."""
        return self.sizes if self.outputs is None else [*self.sizes, self.outputs]

    @functools.cached_property
    def device(self) -> torch.device:
        """On which the methods work."""
        return working_device(self.domain.arrays[0].device)

    @functools.cached_property
    def measure(self) -> Measure:
        if (weights := self.domain.weights) is None:
            return Measure(self.shape)
        with torch.inference_mode(False):  # a graph may need the weights later
            outputs = [weights[0].new_ones(n) / n for n in self.shape[len(weights) :]]
            return Measure(self.shape, [*(weights[k] for k in self.order), *outputs])

    @property
    def magnification(self) -> float:
        """The factor by which the scaling raises the values' relative rounding errors."""
        return 1.0 if self.scaling is None else self.scaling.magnification

    def nodes(self) -> list[Tensor]:
        """For each mode but the outputs, a coordinate in which the function is likely to be smooth."""
        nodes = self.domain.nodes()
        return [nodes[k] for k in self.order]

    def no_points(self) -> Tensor:
        return torch.zeros(0, len(self.shape), dtype=torch.long, device=self.device)

    def to_domain(self, points: Tensor) -> Tensor:
        """(P, modes) indices or places, in the domain's order. A column of outputs stays the last."""
        return points if self._columns is None else points[:, self._columns.argsort()[: points.shape[1]]]

    def from_domain(self, points: Tensor) -> Tensor:
        """The inverse of `to_domain`."""
        return points if self._columns is None else points[:, self._columns[: points.shape[1]]]

    def nodes_among(self, points: Tensor) -> Tensor:
        """Those of the (P, modes of the domain) indices that are nodes, in this grid's order."""
        points = self.from_domain(points)
        return points[(points < points.new_tensor(self.sizes)).all(1)]

    def runs(self, patch: Patch) -> tuple[Patch, Tensor | None]:
        """The evaluations behind a patch of the tensor, and the index of the output. Both broadcast to its shape."""
        return (patch, None) if self.outputs is None else patch.without_last_mode()

    def on_domain(self, run: Patch) -> Patch:
        """The same evaluations in the same sequence, with the modes in the domain's order."""
        return run if self._columns is None else Patch.points(self.to_domain(run.indices()))

    def scaled(self, rows: Tensor) -> Tensor:
        """From the function's (P, outputs or 1) values."""
        return rows if self.scaling is None else (rows - self.scaling.shift) / self.scaling.scale

    def entries(self, values: Tensor, patch: Patch) -> Tensor:
        """The tensor on `patch`, from the function's `values` there."""
        if self.scaling is not None:
            output = 0 if self.outputs is None else patch.without_last_mode()[1]
            values = (values - self.scaling.shift[output]) / self.scaling.scale[output]
        if self.domain.weights is None:
            return values
        k, roots = patch.left.shape[1], self.measure.roots
        sides = roots(patch.left)[:, None] * roots(patch.middle[:, :, None], k)
        return values * sides[:, :, None] * roots(patch.right, k + 1)[:, None]

    @functools.cached_property
    def _columns(self) -> Tensor | None:
        is_moved = list(self.order) != sorted(self.order)
        return torch.tensor([*self.order, len(self.order)], device=self.device) if is_moved else None
