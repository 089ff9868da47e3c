"""A box as a domain, and as the grid on which the methods see it."""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._algebra import polynomials
from .._source.cache_file import SHELLS
from .._source.domain import AxesDomain, Domain
from .._source.grid import Grid
from .._source.patch import Patch, Selection
from .axes import Axis, Kind, bit_modes

GRADIENT_NODES = 3  # the fewest of a continuous axis; with two, a derivative could not even be curved


class BoxDomain(Domain):
    """`bounds=`: a mode holds the `places` of its axis, or a bit of a uniform axis's cell. See docs/formats.md."""

    argument = "bounds"
    is_portable = False  # the last digits of its nodes depend on the machine

    def __init__(self, axes: Sequence[Axis], dtype: torch.dtype, device: torch.device) -> None:
        self.axes, self.arity, self.bits = list(axes), len(axes), [axis.bits for axis in axes]
        self.modes, place = bit_modes(self.bits), axes[0].places.device
        self.rules = [polynomials.halves(place) if finer else axes[k].rule for k, finer in self.modes]
        self.places = [
            r.nodes if finer else axes[k].places for r, (k, finer) in zip(self.rules, self.modes, strict=True)
        ]
        bounds = torch.tensor([axis.bounds for axis in axes], dtype=dtype, device=device)
        # No nodes, whose last digits depend on the machine.
        flags = torch.tensor([any(axis.adaptive for axis in axes), *self.bits], device=device)
        self.arrays = [bounds, flags, *(_fingerprint(k, axis) for k, axis in enumerate(axes) if len(axis.table))]
        parts = [
            ((rule.nodes + 0.5) / 2 if finer else axes[k].coordinates) * 0.5 ** (max(1, self.bits[k]) - 1 - finer)
            for (k, finer), rule in zip(self.modes, self.rules, strict=True)
        ]
        self.shape, self._parts = list(map(len, parts)), AxesDomain(parts)
        self._owners = torch.tensor([axis for axis, _ in self.modes], device=place)
        self._uniform = torch.tensor([axis.kind == Kind.UNIFORM for axis in axes], device=device)
        listed = torch.tensor([axis.kind == Kind.LISTED for axis in axes], device=device)
        self._inside = torch.where(listed[:, None], bounds, bounds.nextafter(bounds.flip(1))).unbind(1)
        self.weights = None if all(self.bits) else [rule.weights for rule in self.rules]
        self.may_reorder = not any(self.bits)
        self.is_fine = all(axis.adaptive or not axis.is_continuous for axis in axes)

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.rules))

    @property
    def fewest_nodes(self) -> list[int]:
        axes = (self.axes[number] for number, _ in self.modes)
        return [
            min(GRADIENT_NODES, size) if axis.is_continuous else size
            for axis, size in zip(axes, self.sizes, strict=True)
        ]

    def nodes(self) -> list[Tensor]:
        return [rule.nodes for rule in self.rules]

    @property
    def described_shape(self) -> list[int]:
        """Without the shells, which the first caches did not have."""
        return [n - 2 * SHELLS * (n > len(rule)) for n, rule in zip(self.shape, self.rules, strict=True)]

    def first_alike(self, number: int, points: Tensor) -> Tensor:
        """For (P, modes of this axis) points, the first index of the last mode that gives the same argument.

        The deepest shells lie closer together than floating-point numbers do, and so do the points of a small cell.
        """
        alone = BoxDomain([self.axes[number]], self.arrays[0].dtype, self.arrays[0].device)
        patch = Patch.block(points[:, :-1], alone.shape[-1], points[:1, :0])
        x = alone.arguments(Selection.whole(patch), False).view(len(points), -1).to(points.device)
        return (x == x.gather(1, points[:, -1:])).int().argmax(1)

    def arguments(self, points: Selection, by_mode: bool) -> Tensor:
        """A new (count, arity) matrix. No rounding puts a point on the boundary."""
        bounds, device = self.arrays[0], self._owners.device
        parts = self._parts.arguments(Selection(points.patch.to(device), points.positions.to(device)), False)
        sums = parts.new_zeros(len(parts), self.arity).index_add_(1, self._owners, parts)  # exact up to 52 bits
        sums = sums.to(bounds.dtype).to(bounds.device)
        return torch.where(self._uniform, torch.lerp(bounds[:, 0], bounds[:, 1], sums), sums).clamp_(*self._inside)


@dataclass(frozen=True, eq=False)
class BoxGrid(Grid):
    """A tensor whose Frobenius norm is the function's L2 norm. Its lists go by the methods' modes."""

    domain: BoxDomain

    @functools.cached_property
    def rules(self) -> list[polynomials.Rule]:
        return [self.domain.rules[k] for k in self.order]

    @functools.cached_property
    def modes(self) -> list[tuple[int, int]]:
        """The number of each mode's axis, and how many finer modes that axis has."""
        return [self.domain.modes[k] for k in self.order]

    @functools.cached_property
    def axes(self) -> list[Axis]:
        return [self.domain.axes[number] for number, _ in self.modes]

    def places(self, points: Tensor) -> Tensor:
        """Each mode's coordinate at (P, modes of the grid) indices, which may lie beyond the nodes."""
        return torch.stack([self.domain.places[k][index] for k, index in zip(self.order, points.T, strict=False)], 1)

    def coarsened(self, counts: Sequence[int]) -> BoxGrid:
        """With so many Gauss nodes on each mode. Only a continuous axis can have another number than it has."""
        axes = list(self.domain.axes)
        for (number, _), size, count in zip(self.modes, self.sizes, counts, strict=True):
            if axes[number].adaptive or count != size:
                axes[number] = axes[number].coarsened(count)
        return replace(self, domain=BoxDomain(axes, self.domain.arrays[0].dtype, self.domain.arrays[0].device))


def _fingerprint(number: int, axis: Axis) -> Tensor:
    """Ten digits of a law's parameters and first moments, or of the values, their weights and their strings."""
    if axis.is_continuous:
        (origin, centre, scale), terms = axis.table[:3, None], axis.table[3:].view(2, -1)[:, :6].flatten()
        rounded = torch.cat([origin, centre / scale, scale.log(), terms]).round(decimals=10) + 0.0  # no -0.0
        if axis.is_revised:  # deeper tails move the nodes, but not these digits
            rounded = torch.nn.functional.pad(rounded, (0, 1))
    else:
        rounded = torch.cat([axis.coordinates, axis.rule.weights.round(decimals=10)])
        if axis.levels:
            rounded = torch.cat([rounded, rounded.new_tensor([*json.dumps(axis.levels).encode()])])
    return torch.nn.functional.pad(rounded, (1, 0), value=number * len(Kind) + axis.kind)
