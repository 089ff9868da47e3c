"""A train's interface matrices at many scattered points, a mode at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.tiles import Tiles
from ..._algebra.train import Core

HEIGHT = 256  # points of a tile; a product with lower ones is slower
UNSCALED_MODES = 4  # in a row; even beside a single large entry, so many stay within single precision's range
KEPT_MODES = 8  # whose interfaces and tiles are stored at once; those of the others are computed again


class Interface(NamedTuple):
    """One side of a bond, at the places of one mode's tiles. A right one has a column for each output direction.

    It is `vectors` times `scales`. Its size can grow or fall exponentially with the modes, which the scales take up.
    """

    vectors: Tensor  # (r, places, columns)
    scales: Tensor  # (places,), in double precision

    @classmethod
    def identity(cls, rank: int, tiles: Tiles, like: Tensor) -> Interface:
        """Return the identity matrix at each place, in the dtype and on the device of `like`."""
        matrix, count = torch.eye(rank, dtype=like.dtype, device=like.device), len(tiles.points)
        return cls(matrix[:, None].repeat(1, count, 1), like.new_ones(count, dtype=torch.float64))

    def times(self, slices: Tensor, tiles: Tiles, places: Tensor) -> Interface:
        """Multiply each of the (n, r', r) `slices` into its tiles, and return the products at these `places`."""
        product = slices.index_select(0, tiles.indices) @ by_tile(self.vectors, tiles)
        vectors = product.transpose(0, 1).reshape(slices.shape[1], len(self.scales), -1)
        return Interface(vectors.index_select(1, places), self.scales.index_select(0, places))

    def lengths(self) -> Tensor:
        """Return the Frobenius norm of `vectors` at each place."""
        return squares(self.vectors).sum(0).sum(1).sqrt_()

    def rescaled(self) -> Interface:
        """Return the same interface with vectors of unit length."""
        lengths = self.lengths()
        lengths.clamp_min_(torch.finfo(lengths.dtype).tiny ** 0.5)
        return Interface(self.vectors / lengths[:, None], self.scales * lengths)


def by_tile(vectors: Tensor, tiles: Tiles) -> Tensor:
    """View an (r, places, columns) array as (tiles, r, height * columns)."""
    return vectors.view(len(vectors), len(tiles.indices), -1).transpose(0, 1)


def squares(x: Tensor) -> Tensor:
    """Return |x|^2. A product is faster than `square`."""
    return (x * x.conj()).real


def single(x: Tensor) -> Tensor:
    """Return `x` in single precision."""
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def matrices(core: Core) -> Tensor:
    """Return the (n, r, r') slices of a core."""
    return core.slices().transpose(0, 1).contiguous()


class Points:
    """Some points of the grid, whose indices take as few bytes as they can."""

    def __init__(self, indices: Tensor, longest: int) -> None:
        """`indices` are (P, modes of the grid), and each is below `longest`."""
        dtype = torch.uint8 if longest <= 2**8 else torch.int16 if longest <= 2**15 else torch.int32
        self.columns = columns = indices.to(dtype).T.contiguous()
        self.count, self.modes = indices.shape
        self.tiles = functools.lru_cache(KEPT_MODES)(lambda k: Tiles.of(columns[k], HEIGHT))

    def advanced(self, interface: Interface, slices: Tensor, mode: int, following: int) -> Interface:
        """Return `interface` times the slices of its `mode`, at the places of the `following` mode.

        After the last mode, it is in the order of the points.
        """
        tiles = self.tiles(mode)
        places = tiles.places if following == self.modes else tiles.places.index_select(0, self.tiles(following).points)
        product = interface.times(slices, tiles, places)
        return product if (mode + 1) % UNSCALED_MODES else product.rescaled()

    def left_interfaces(self, slices: Sequence[Tensor]) -> Iterator[Interface]:
        """Yield the interface before each core in turn, and then that after the last."""
        yield (interface := Interface.identity(1, self.tiles(0), slices[0]))
        for k, own in enumerate(slices):
            yield (interface := self.advanced(interface, own.mT, k, k + 1))

    def right_interfaces(self, slices: Sequence[Tensor]) -> Iterator[Interface]:
        """Yield the interface after each core in turn."""
        last = Interface.identity(slices[-1].shape[2], self.tiles(self.modes - 1), slices[-1])
        return self._after(slices, range(self.modes), last)

    def _after(self, slices: Sequence[Tensor], modes: range, last: Interface) -> Iterator[Interface]:
        """They are made from the right and used from the left. By bisection, only about log d are stored at once."""
        if len(modes) <= KEPT_MODES:
            stack = [last]
            for k in modes[:0:-1]:
                stack.append(self.advanced(stack[-1], slices[k], k, k - 1))
            while stack:
                yield stack.pop()
            return
        half, middle = len(modes) // 2, last
        for k in modes[: half - 1 : -1]:
            middle = self.advanced(middle, slices[k], k, k - 1)
        yield from self._after(slices, modes[:half], middle)
        yield from self._after(slices, modes[half:], last)
