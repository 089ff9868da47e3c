"""A train's interface matrices at many scattered points, a mode at a time."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.tiles import Tiles
from ..._algebra.train import Core

HEIGHT = 256  # points of a tile; a product with lower ones is slower
UNSCALED_MODES = 4  # in a row; even beside a single large entry, so many stay within single precision's range
KEPT_MODES = 16  # whose interfaces and tiles are stored at once; those of the others are computed again


class Interface(NamedTuple):
    """One side of a bond, at each point. A right one has a column for each output direction.

    It is `vectors` times `scales`. Its size can grow or fall exponentially with the modes, which the scales take up.
    """

    vectors: Tensor  # (r, places of one mode's tiles, columns)
    scales: Tensor  # (P,), in double precision


def by_tile(vectors: Tensor, tiles: Tiles) -> Tensor:
    """View an (r, places, columns) array as (tiles, r, height * columns)."""
    return vectors.view(len(vectors), len(tiles.indices), -1).transpose(0, 1)


def squares(x: Tensor) -> Tensor:
    """Return |x|^2. A product is faster than `square`."""
    return (x * x.conj()).real


def lengths(vectors: Tensor) -> Tensor:
    """Return the Frobenius norm at each place of an (r, places, columns) array."""
    return summed(squares(vectors).sum(0)).sqrt_()[:, 0]


def summed(columns: Tensor) -> Tensor:
    """Return the sum over the last axis, which is kept. Torch's is slow on an axis of size 1."""
    return columns if columns.shape[-1] == 1 else columns.sum(-1, keepdim=True)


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

    def lefts(self, slices: Sequence[Tensor]) -> Iterator[Interface]:
        """Yield the left interface of each mode, from the (n, r, r') `slices` of all, and the one after the last."""
        return self._along([own.mT for own in slices], range(self.modes + 1), self.identity(1, 0, slices[0]))

    def rights(self, slices: Sequence[Tensor]) -> Iterator[Interface]:
        """Yield the right interface of each mode, from the (n, r, r') `slices` of all, beginning with the first."""
        modes = range(self.modes)[::-1]
        return self._against(slices, modes, self.identity(slices[-1].shape[2], modes[0], slices[0]))

    def identity(self, rank: int, mode: int, like: Tensor) -> Interface:
        """Return the identity matrix at each place of a `mode`, in the dtype and on the device of `like`."""
        matrix, places = torch.eye(rank, dtype=like.dtype, device=like.device), len(self.tiles(mode).points)
        return Interface(matrix[:, None].repeat(1, places, 1), like.new_ones(self.count, dtype=torch.float64))

    def advanced(self, interface: Interface, slices: Tensor, mode: int, following: int) -> Interface:
        """Return the (n, r', r) `slices` of a `mode` times its `interface`, at the places of the `following` mode.

        After the last mode, it is in the order of the points.
        """
        tiles, (vectors, scales) = self.tiles(mode), interface
        product = slices.index_select(0, tiles.indices) @ by_tile(vectors, tiles)
        vectors, places = product.transpose(0, 1).reshape(slices.shape[1], len(tiles.points), -1), tiles.places
        if (mode + 1) % UNSCALED_MODES == 0:
            sizes = lengths(vectors).clamp_min_(torch.finfo(vectors.dtype).tiny ** 0.5)
            vectors, scales = vectors.div_(sizes[:, None]), scales * sizes.index_select(0, places)
        if following < self.modes:
            places = places.index_select(0, self.tiles(following).points)
        return Interface(vectors.index_select(1, places), scales)

    def _along(self, slices: Sequence[Tensor], modes: range, first: Interface) -> Iterator[Interface]:
        """Yield the interface of each of these `modes` in turn. `slices` are those of every mode, as in `advanced`."""
        yield (interface := first)
        for k, following in itertools.pairwise(modes):
            yield (interface := self.advanced(interface, slices[k], k, following))

    def _against(self, slices: Sequence[Tensor], modes: range, first: Interface) -> Iterator[Interface]:
        """Yield those of `_along` in the opposite order. By bisection, only about log d are stored at once."""
        if len(modes) <= KEPT_MODES:
            stack = list(self._along(slices, modes, first))
            while stack:  # so that each is freed after its use
                yield stack.pop()
        else:
            half = len(modes) // 2
            yield from self._against(slices, modes[half:], last(self._along(slices, modes[: half + 1], first)))
            yield from self._against(slices, modes[:half], first)


def last(interfaces: Iterator[Interface]) -> Interface:
    """Return the last of the `interfaces`, and store no other."""
    return collections.deque(interfaces, maxlen=1).pop()
