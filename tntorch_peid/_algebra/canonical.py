"""A train in every orthogonal form at once, and its values on blocks of entries."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import lengths, norm, unit
from .train import Train, reverse


@dataclass(frozen=True)
class Canonical:
    """For every k the tensor is `left[:k]`, then `centres[k]`, then `right[k + 1 :]`, and the sides are orthonormal."""

    left: Train
    centres: Train
    right: Train
    bonds: list[Tensor]  # the matrix between the two sides, at each bond

    @classmethod
    def of(cls, left: Train) -> Canonical:
        """From a left-orthogonal train."""
        centres, right, bonds = [left[-1]], [], []
        for before in left[-2::-1]:
            core = centres[-1]
            q, r = torch.linalg.qr(core.data.flatten(1).T)
            right.append(core.holding(q.T.reshape(-1, *core.data.shape[1:])))
            bonds.append(r.T)
            centres.append(before.holding(before.data @ r.T))
        return cls(left, centres[::-1], [centres[-1], *right[::-1]], bonds[::-1])

    def reversed(self) -> Canonical:
        bonds = [matrix.T for matrix in self.bonds[::-1]]
        return Canonical(self.mirrored_right, reverse(self.centres), reverse(self.left), bonds)

    @functools.cached_property
    def mirrored_right(self) -> Train:
        return reverse(self.right)

    @property
    def normalised(self) -> Train:
        return normalised(self.right)

    @functools.cached_property
    def size(self) -> float:
        """The root mean square."""
        return float(norm(self.left[-1].data))

    @functools.cached_property
    def spectra(self) -> list[list[float]]:
        """The singular values of each bond, relative to the norm."""
        return [[value / (self.size or 1) for value in torch.linalg.svdvals(matrix).tolist()] for matrix in self.bonds]

    @functools.cached_property
    def directions(self) -> list[tuple[Tensor, Tensor]]:
        """U and V^H of each bond's singular value decomposition."""
        return [(u, vh) for u, _, vh in (torch.linalg.svd(matrix, full_matrices=False) for matrix in self.bonds)]

    def sides_at(self, points: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The orthonormal (P, r) sides of each bond at (P, d) points."""
        mirrored = list(_states(self.mirrored_right, points.flip(1)))
        return list(zip(_states(self.left, points), mirrored[::-1], strict=True))

    def leverage_scale(self, points: Tensor) -> Tensor:
        """How far each of the (P, d) points stands out from a typical one, in the interfaces of the train's bonds."""
        left, right = (
            torch.stack(list(map(leverage_scale, _states(*side))))
            for side in ((self.left, points), (self.mirrored_right, points.flip(1)))
        )
        return (left * right.flip(0)).amax(0)

    def interfaces(self, rows: Sequence[Tensor], columns: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """The orthonormal sides at each set of prefixes `rows` and of suffixes `columns`."""
        mirrored = [suffixes.flip(1) for suffixes in columns]
        return list(zip(interfaces_at(self.left, rows), interfaces_at(self.mirrored_right, mirrored), strict=True))


def _states(train: Train, points: Tensor) -> Iterator[Tensor]:
    state = train[0].data.new_ones(len(points), 1)
    for core, column in zip(train[:-1], points.T, strict=False):
        yield (state := core.advance(state, column))


def normalised(right: Train) -> Train:
    """A right-orthogonal train at unit norm, as a sampler wants it."""
    return [right[0].holding(unit(right[0].data)), *right[1:]]


def leverage_scale(interface: Tensor) -> Tensor:
    """sqrt(density) of each row of an orthonormal interface, under an even mix of leverage and uniform sampling."""
    return lengths(interface, -1).square_().mul_(0.5 / interface.shape[-1]).add_(0.5).sqrt_().nan_to_num_()


def interfaces_at(train: Train, sets: Sequence[Tensor]) -> list[Tensor]:
    """The product of the first cores at each set of prefixes, in one pass over the modes."""
    order = sorted(range(len(sets)), key=lambda j: sets[j].shape[1])
    longest = sets[order[-1]].shape[1]
    index = torch.cat([torch.nn.functional.pad(sets[j], (0, longest - sets[j].shape[1])) for j in order])
    state, done, depth, found = train[0].data.new_ones(len(index), 1), 0, 0, {}
    for j in order:
        count, length = sets[j].shape
        for k in range(depth, length):
            state = train[k].advance(state, index[done:, k])
        found[j], state, done, depth = state[:count], state[count:], done + count, length
    return [found[j] for j in range(len(sets))]
