"""What a SampleCache holds: the values of one function on one grid, in memory and in its file."""

from __future__ import annotations

import hashlib
import json
import re
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.linalg import CPU, widened
from .._algebra.train import WORKSPACE
from .cache_file import SHELLS, CacheFile, Row, Unusable
from .domain import Domain
from .function import Chunk
from .memo import Memo
from .numbers import is_inexact
from .patch import Patch
from .progress import log

FAILED = "failed"  # in place of a chunk's dtype
MOST_RUN_NUMBERS = 2_000_000  # arguments and values, up to which a cache lists its points, and a surrogate keeps them


def describe(domain: Domain) -> str:
    digest = hashlib.sha256()
    for array in domain.arrays:
        nodes = array.numpy(force=True)
        digest.update(nodes.astype(nodes.dtype.newbyteorder("<")).tobytes())
    dtype = str(domain.arrays[0].dtype).removeprefix("torch.")
    return f"{domain.argument} of shape {domain.described_shape}, dtype {dtype}, digest {digest.hexdigest()[:32]}"


def require_same_grid(held: str | None, given: str) -> None:
    if held is not None and held != given:
        # Formats 1 and 2 have no checksum of the description, but other coordinates would change the whole digest.
        doubt = "is damaged, or " * (len(held) == len(given) and sum(map(str.__ne__, held, given)) == 1)
        raise ValueError(
            f"cache {doubt}was made for another grid or dtype: it holds {held}, and this call has {given}. "
            "Use a new SampleCache with another path."
        )


class Cache:
    """A memo on the host, and the choices of the runs that filled it. The file follows both."""

    def __init__(self, description: str, file: CacheFile | None) -> None:
        self.description = description
        shape = json.loads(re.findall(r"\[.*\]", description)[0])
        is_box = description.startswith("bounds")
        fewest_arguments = max(1, sum(size > 2 or not is_box for size in shape))  # a box's other modes may be bits
        shape = [size + 2 * SHELLS * is_box for size in shape]
        self.memo = Memo(shape, CPU)
        self.failure: str | None = None  # why the file lacks some of the values
        self._file, self._modes = file, len(shape)
        self._index_type = np.dtype(np.min_scalar_type(max(shape) - 1)).newbyteorder("<")
        self._listed = bytearray()  # the indices of the first points
        self._most_listed = MOST_RUN_NUMBERS // (fewest_arguments + 1) * self._modes * self._index_type.itemsize
        self._choices: dict[bytes, bytes] = {}
        self._unwritten_rows: list[Row] = []
        self._unwritten_choices: dict[bytes, bytes] = {}
        self._retry_above = 0
        self._lock = threading.Lock()

    def refresh(self) -> bool:
        """Take in what others have added to the file. Whether there was anything."""
        if self._file is None or self.failure is not None:
            return False
        with self._lock:
            gained = False
            for row in self._file.new_rows():
                if not gained:
                    require_same_grid(self._file.grid(), self.description)
                self._remember(row)
                gained = True
            return gained

    def open(self) -> None:
        """Before a call: read the file anew."""
        self.failure = None
        if self._file is not None:
            require_same_grid(self._file.grid(), self.description)
            self.refresh()
            self._choices = self._file.choices() | self._choices

    def refresh_quietly(self) -> bool:
        """`refresh` in the middle of a run, which a failing disk must not end."""
        with suppress(Unusable):
            return self.refresh()
        return False

    def require_writable(self) -> None:
        if self._file is not None:
            self._file.require_writable()

    def claim(self, work: str, patience: float) -> AbstractContextManager[None]:
        return nullcontext() if self._file is None else self._file.claim(work, patience)

    def require_kind(self, dtype: torch.dtype | None, width: int) -> None:
        """Refuse values of another precision, or another number of outputs, than those held. Integers go with any."""
        held = self.memo.dtype, self.memo.values.shape[1]
        precisions = {own.to_real() for own in (dtype, held[0]) if own is not None and is_inexact(own)}
        if held[0] is not None and (held[1] != width or len(precisions) > 1):
            raise ValueError(
                f"cache holds values of dtype {held[0]}, {held[1]} a point, but function gives {width} a point"
                f"{f' of {dtype}' if dtype else ''}. Give another function its own cache: SampleCache(path, name=...)."
            )

    @property
    def listed(self) -> int:
        """How many `points` there are."""
        return len(self._listed) // (self._modes * self._index_type.itemsize)

    def points(self) -> Tensor:
        """The (listed, modes) indices in the order of arrival, failed ones too. Twin runs can list one twice."""
        with self._lock:
            indices = np.frombuffer(self._listed, self._index_type).astype(np.int64)
        return torch.from_numpy(indices).view(-1, self._modes)

    def recall(self, key: bytes) -> bytes | None:
        return self._choices.get(key)

    def record(self, key: bytes, choice: bytes) -> None:
        with self._lock:
            self._choices[key] = choice
            if self._file is not None:
                self._unwritten_choices[key] = choice

    def write(self, chunk: Chunk, values: Tensor | None) -> None:
        """Commit finite `values`, or with None that the points have failed.

        The choices that led to them go along, and whatever an earlier write has failed on.
        """
        if self._file is None and len(self._listed) == self._most_listed:
            return
        narrow = torch.uint8 if self._index_type.itemsize == 1 else torch.int32
        points = torch.cat([part.indices(narrow) for part in chunk]).cpu().numpy().astype(self._index_type, copy=False)
        with self._lock:
            self._list(points)
        if self._file is None:
            return
        row = Row(FAILED, False, len(points), points.tobytes(), b"")
        if values is not None:
            data = (
                widened(values.detach()).numpy(force=True).astype("<c16" if values.is_complex() else "<f8", copy=False)
            )
            dtype = str(values.dtype).removeprefix("torch.")
            row = row._replace(dtype=dtype, differentiable=values.requires_grad, data=data.tobytes())
        with self._lock:
            self._unwritten_rows.append(row)
        self._flush()

    def commit(self) -> None:
        """Write the choices now, which would otherwise wait for the next values."""
        self._flush(last=True)

    def close(self) -> None:
        """After a call: try once more to write the values that are waiting."""
        if self._unwritten_rows:
            self._flush(last=True)

    def _flush(self, last: bool = False) -> None:
        """After a failure, try again only when twice as much is waiting or the call ends, and wait for no lock."""
        with self._lock:
            if self._file is None or not (last or len(self._unwritten_rows) > self._retry_above):
                return
            try:
                self._file.append(self.description, self._unwritten_rows, self._unwritten_choices, self.failure is None)
            except ValueError as error:
                if self.failure is None:
                    log.warning("%s The run goes on, and keeps its values in memory.", error)
                self.failure, self._retry_above = str(error), 2 * len(self._unwritten_rows)
            else:
                self.failure, self._unwritten_rows, self._unwritten_choices, self._retry_above = None, [], {}, 0

    def _list(self, indices: np.ndarray[Any, Any]) -> None:
        room = (self._most_listed - len(self._listed)) // self._index_type.itemsize
        self._listed += indices.reshape(-1)[:room].astype(self._index_type).tobytes()

    def _remember(self, row: Row) -> None:
        width, rest = divmod(len(row.indices), row.points * self._modes)
        if rest or width not in (1, 2, 4):
            raise ValueError("cache is damaged: its chunks do not fit its grid. Move it away, or use another path.")
        indices, step = np.frombuffer(row.indices, f"<u{width}").reshape(-1, self._modes), WORKSPACE // 8 // self._modes
        dtype: torch.dtype | None = None if row.dtype == FAILED else getattr(torch, row.dtype)
        if dtype is not None:
            data = np.frombuffer(row.data, "<c16" if dtype.is_complex else "<f8").reshape(row.points, -1)
            self.require_kind(None, data.shape[1])
        self._list(indices)
        for start in range(0, row.points, step):
            points = torch.from_numpy(indices[start : start + step].astype(np.int64))
            keys, inverse = self.memo.keys(Patch.points(points)).unique(return_inverse=True)
            if dtype is None:
                self.memo.fail(self.memo.slots(keys))
            else:
                values = torch.from_numpy(data[start : start + step].copy())
                self.memo.fill(self.memo.slots(keys)[inverse], values, dtype, bool(row.differentiable))
