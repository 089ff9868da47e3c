"""Values of the function, remembered by grid index."""

from __future__ import annotations

import hashlib
import itertools
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.train import WORKSPACE
from .cache_file import CacheFile, Chunk
from .grid import Grid
from .patch import Patch


class SampleCache:
    """Remembers function values, so that no point is evaluated twice. Pass it as `cache=`.

    A cache belongs to the first grid it is used on. It cannot see whether the function has
    changed: give each function its own `name`.

    Args:
        path: An SQLite file, made on first use, to which each chunk is committed as it arrives.
            The default, None, keeps the values in memory alone.
        name: Which function the values belong to. One file can hold several names.

    Raises:
        ValueError: If the file is damaged, is no sample cache or has a newer format, or, on use,
            if it was made for another grid or dtype. The file is left as it is.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, *, name: str = "default") -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, found {name!r}. Pass a label such as 'viscosity=0.1'.")
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"path must be a file name, found {path!r}. Leave it out for a cache in memory.")
        self._file = None if path is None else CacheFile(Path(path), name)
        self._lock = threading.Lock()
        self._samples: Samples | None = None

    def __len__(self) -> int:
        """The number of points held under this name."""
        if self._samples is None:
            return 0 if self._file is None else self._file.count()
        return len(self._samples)

    def _open(self, grid: Grid) -> Samples:
        description = _describe(grid)
        with self._lock:
            if self._samples is None:
                self._samples = Samples(grid.shape, description, self._file)
            else:
                _require_same_grid(self._samples.description, description)
            self._samples.load()
            return self._samples


def _describe(grid: Grid) -> str:
    digest = hashlib.sha256()
    for array in grid.arrays:
        nodes = array.numpy(force=True)
        digest.update(nodes.astype(nodes.dtype.newbyteorder("<")).tobytes())
    dtype = str(grid.arrays[0].dtype).removeprefix("torch.")
    return f"{grid.argument} of shape {grid.shape}, dtype {dtype}, digest {digest.hexdigest()[:32]}"


def _require_same_grid(held: str | None, given: str) -> None:
    if held not in (None, given):
        raise ValueError(
            f"cache was made for another grid or dtype: it holds {held}, and this call has {given}. "
            "Use a new SampleCache with another path."
        )


class Samples:
    """The values of one function on one grid. A key is the bytes of a multi-index, so it cannot overflow."""

    def __init__(self, shape: Sequence[int], description: str, file: CacheFile | None) -> None:
        if file is not None:
            _require_same_grid(file.grid(), description)
        self.description = description
        self.dtype: torch.dtype | None = None
        self.differentiable = False
        self._file = file
        self._modes = len(shape)
        self._index_type = np.dtype(np.min_scalar_type(max(shape) - 1)).newbyteorder("<")
        self._key_type = np.dtype((np.void, self._modes * self._index_type.itemsize))
        self._values: dict[bytes, Any] = {}

    def __len__(self) -> int:
        return len(self._values)

    def load(self) -> None:
        """Take in what the file has gained since the last look."""
        if self._file is not None:
            _require_same_grid(self._file.grid(), self.description)
            for chunk in self._file.new_chunks():
                self._remember(chunk)

    def missing(self, patches: Sequence[Patch]) -> Tensor:
        """The distinct points of `patches` that have no value yet: (P, d)."""
        keys = itertools.chain.from_iterable(map(self._keys, patches))
        absent = dict.fromkeys(itertools.filterfalse(self._values.__contains__, keys))
        indices = np.frombuffer(b"".join(absent), self._index_type).reshape(-1, self._modes)
        return torch.as_tensor(indices.astype(np.int64), device=patches[0].left.device)

    def values(self, patch: Patch, dtype: torch.dtype, fallback: Tensor | None = None) -> Tensor:
        """The values on `patch`, with those of `fallback` where there are none."""
        keys = self._keys(patch)
        if fallback is None:
            found = list(map(self._values.__getitem__, keys))
        else:
            found = list(map(self._values.get, keys, fallback.flatten().tolist()))
        return torch.tensor(found, dtype=dtype, device=patch.left.device).view(patch.shape)

    def store(self, points: Tensor, values: Tensor) -> None:
        if self.dtype not in (None, values.dtype):
            raise ValueError(
                f"cache holds values of dtype {self.dtype}, but function returned {values.dtype}. "
                "Give another function its own cache: SampleCache(path, name=...)."
            )
        wide = values.detach().cpu().to(torch.complex128 if values.is_complex() else torch.float64).numpy(force=True)
        data = wide.astype("<c16" if values.is_complex() else "<f8").tobytes()
        dtype = str(values.dtype).removeprefix("torch.")
        chunk = Chunk(dtype, values.requires_grad, len(values), self._pack(points), data)
        if self._file is not None:
            self._file.append(self.description, chunk)
        self._remember(chunk)

    def _remember(self, chunk: Chunk) -> None:
        dtype: torch.dtype = getattr(torch, chunk.dtype)
        values = np.frombuffer(chunk.data, "<c16" if dtype.is_complex else "<f8")
        self._values.update(zip(np.frombuffer(chunk.indices, self._key_type).tolist(), values.tolist(), strict=True))
        self.dtype = dtype
        self.differentiable |= bool(chunk.differentiable)

    def _pack(self, points: Tensor) -> bytes:
        return points.cpu().numpy().astype(self._index_type).tobytes()

    def _keys(self, patch: Patch) -> list[bytes]:
        parts = patch.split(max(1, WORKSPACE // self._modes))
        keys: list[bytes] = np.frombuffer(b"".join(self._pack(p.indices()) for _, p in parts), self._key_type).tolist()
        return keys
