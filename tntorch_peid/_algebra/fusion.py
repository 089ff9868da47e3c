"""Neighbouring short modes taken as one, so that a pass over the cores has fewer steps."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .canonical import Canonical
from .linalg import apply_left, left_singular, needed, shares
from .train import Core, Train


class Fusion:
    """Each of `groups` is a run of modes with at most `limit` points, or a single mode. `shape` has their sizes."""

    def __init__(self, shape: Sequence[int], limit: int, device: torch.device) -> None:
        self.modes, self.groups = list(shape), [range(1)]
        for k in range(1, len(shape)):
            first = self.groups[-1].start
            if math.prod(shape[first : k + 1]) <= limit:
                self.groups[-1] = range(first, k + 1)
            else:
                self.groups.append(range(k, k + 1))
        self.shape = [math.prod(shape[k] for k in group) for group in self.groups]
        self.is_trivial = len(self.groups) == len(shape)
        places = [(g, math.prod(shape[k + 1 : own.stop]), shape[k]) for g, own in enumerate(self.groups) for k in own]
        self._owners, self._strides, self._sizes = torch.tensor(places, device=device).unbind(1)

    @property
    def bonds(self) -> list[int]:
        """Those of the modes that lie between two groups."""
        return [group.stop - 1 for group in self.groups[:-1]]

    def joined(self, points: Tensor) -> Tensor:
        """(P, modes) indices as (P, groups)."""
        return points.new_zeros(len(points), len(self.groups)).index_add_(1, self._owners, points * self._strides)

    def split(self, points: Tensor) -> Tensor:
        """(P, groups) indices as (P, modes)."""
        return points if self.is_trivial else points.index_select(1, self._owners) // self._strides % self._sizes

    def joined_cores(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """The products of the (r, n, r') `cores` of each group."""

        def product(first: Tensor, second: Tensor) -> Tensor:
            return (first.flatten(0, 1) @ second.flatten(1)).view(len(first), -1, second.shape[2])

        return [functools.reduce(product, cores[group.start : group.stop]) for group in self.groups]

    def joined_train(self, train: Train) -> Train:
        return list(map(Core, self.joined_cores([core.projected(None).data for core in train])))

    def split_train(self, train: Train, backward: bool, tolerance: float) -> tuple[Canonical, float]:
        """The train of the modes, by TT-SVD from the far end of a left-orthogonal `train` of the groups.

        That one is of the reversed tensor if `backward`. Each bond drops a relative `tolerance`. Also gives the
        relative error of that.
        """
        split: Train = []
        rest, lost = train[-1].data.new_ones(1, 1), 0.0
        for core, group in zip(train[::-1], self.groups if backward else self.groups[::-1], strict=True):
            sizes = self.modes[group.start : group.stop]
            if backward:
                rest = apply_left(rest, core.data.permute(2, 1, 0))
            else:
                data = core.data.unflatten(1, sizes).permute(*range(len(sizes) + 1, -1, -1))
                rest, sizes = apply_left(rest, data.flatten(1, -2)), sizes[::-1]
            for size in sizes:
                matrix = rest.reshape(len(rest) * size, -1)
                if len(split) + 1 == len(self.modes):
                    split.append(Core(matrix.view(-1, size, 1)))
                    break
                basis, values = left_singular(matrix)
                spectrum = shares(values)
                rank = needed(spectrum, tolerance)
                basis, lost = basis[:, :rank], math.hypot(lost, *spectrum[rank:])
                split.append(Core(basis.reshape(len(rest), size, -1)))
                rest = basis.mH @ matrix
        return Canonical.of(split) if backward else Canonical.of(split).reversed(), lost
