"""Values of the function, remembered by grid index."""

from __future__ import annotations

import os
import threading
from pathlib import Path

from .._source.cache import Cache, describe, require_same_grid
from .._source.cache_file import CacheFile
from .._source.domain import Domain
from .._source.state import without_autocast


class SampleCache:
    """Remembers function values from call to call, and with a path from process to process. Pass it as `cache=`.

    A cache belongs to the first grid it is used on. It cannot see whether the function has
    changed: give each function its own `name`.

    Args:
        path: An SQLite file, made on first use, to which each chunk is committed as it arrives.
            The default, None, keeps the values in memory alone.
        name: Which function the values belong to. One file can hold several names.

    Raises:
        ValueError: If the file is damaged, is no sample cache or has a newer format, or, on use, if it was made
            for another grid or dtype, or a value is needed that could not be written. The file is left as it is.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, *, name: str = "default") -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, found {name!r}. Pass a label such as 'viscosity=0.1'.")
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"path must be a file name, found {path!r}. Leave it out for a cache in memory.")
        self._file = None if path is None else CacheFile(Path(path), name)
        self._lock = threading.Lock()
        self._cache: Cache | None = None

    @without_autocast
    def __len__(self) -> int:
        """The number of distinct points held under this name."""
        if self._cache is None:
            description = None if self._file is None else self._file.grid()
            return 0 if description is None else len(self._described(description).memo)
        self._cache.refresh_quietly()
        return len(self._cache.memo)

    def _can_take(self, domain: Domain) -> bool:
        """Whether it belongs to this grid, or to none yet."""
        held = self._cache.description if self._cache is not None else self._file and self._file.grid()
        return held in (None, describe(domain))

    def _open(self, domain: Domain) -> Cache:
        return self._described(describe(domain))

    def _described(self, description: str) -> Cache:
        with self._lock:
            cache = self._cache or Cache(description, self._file)
            require_same_grid(cache.description, description)
            cache.open()
            self._cache = cache
            return cache
