"""The values that are known, by grid index, in 20 bytes a point whatever the number of modes."""

from __future__ import annotations

import hashlib
import math
import mmap
import threading
from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.linalg import working_dtype
from .._limits import INTEGER_BYTES
from .numbers import joint_dtype
from .patch import Patch

SMALL_RUN = 2**11  # merging runs this short takes no longer than searching one more
RUN_RATIO = 4  # of neighbouring runs' lengths: few runs to search, and few merges of each key
OWN_PAGES = 2**19  # bytes; malloc would keep the freed arrays above this, and each is too short for the next

Run = tuple[Tensor, Tensor]  # sorted keys, and their slots


def _multipliers(shape: Sequence[int]) -> list[int]:
    """A key is the flat index where that fits 63 bits. Otherwise it is a hash, equal for two points once in 2^64."""
    if math.prod(shape) < 2**63:
        return [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    digests = (hashlib.blake2b(str(k).encode(), digest_size=8).digest() for k in range(len(shape)))
    return [int.from_bytes(digest, "little", signed=True) for digest in digests]


class Memo:
    """Gives each point a slot, which holds NaN until its value arrives, and inf if it has failed.

    Threads may share it.
    """

    def __init__(self, shape: Sequence[int], device: torch.device) -> None:
        self.device = device
        self.dtype: torch.dtype | None = None  # as the function gave the values
        self.differentiable = self.has_failures = False
        self.size = 0  # slots given out
        self._values = torch.zeros(0, 1, dtype=torch.float64, device=device)
        self._multipliers = torch.tensor(_multipliers(shape), device=device)
        self._runs: list[Run] = []
        self._lock = threading.RLock()

    @property
    def values(self) -> Tensor:
        """A row for each slot that has been filled, and for some others."""
        return self._values

    def read(self, slots: Tensor, column: Tensor | int = 0) -> Tensor:
        """`values[slots, column]` for any slots."""
        held = self._values
        if not len(held):
            return torch.full_like(slots + column, math.nan, dtype=held.dtype)
        return held[slots.clamp_max(len(held) - 1), column].masked_fill(slots >= len(held), math.nan)

    def __len__(self) -> int:
        return int((~self._values[:, 0].isnan()).sum())

    def bytes_of(self, points: int) -> int:
        return points * (INTEGER_BYTES["points"] + self._values.shape[1] * self._values.itemsize)

    def __copy__(self) -> Memo:
        twin = object.__new__(Memo)
        vars(twin).update(vars(self), _values=self._values.clone(), _runs=list(self._runs), _lock=threading.RLock())
        return twin

    def keys(self, patch: Patch) -> Tensor:
        """One for each point, flat. They are sums of the parts' keys, so no point is spelled out."""
        k, factors = patch.left.shape[1], self._multipliers
        left = (patch.left * factors[:k]).sum(1, keepdim=True) + patch.middle * factors[k]
        if not patch.right.shape[2] and patch.right.shape[1] == 1:
            return left.flatten()
        return (left[:, :, None] + (patch.right * factors[k + 1 :]).sum(2)[:, None]).flatten()

    def slots(self, keys: Tensor) -> Tensor:
        """The int32 slots of distinct, ascending `keys`."""
        with self._lock:
            slots = torch.full_like(keys, -1, dtype=torch.int32)
            for known, held in self._runs:
                places = torch.searchsorted(known, keys).clamp_max_(known.shape[0] - 1)
                slots = torch.where(known.take(places) == keys, held.take(places), slots)
            new = (slots < 0).nonzero()[:, 0]
            if new.shape[0]:
                given = torch.arange(self.size, self.size + new.shape[0], dtype=torch.int32, device=self.device)
                self._add((keys.take(new), given))
                slots.index_copy_(0, new, given)
            return slots

    def any(self) -> bool:
        """Whether a value is not zero."""
        return any(part.nan_to_num(0.0, 0.0).any() for part in self._values.flatten().split(OWN_PAGES // 8))

    def lacks(self, slots: Tensor) -> Tensor:
        return self.read(slots).isnan()

    def fill(self, slots: Tensor, values: Tensor, dtype: torch.dtype, differentiable: bool) -> None:
        """Keep finite (count, width) `values`, which the function gave in this `dtype`, with or without a graph."""
        with self._lock, torch.inference_mode():  # in which the table may have been made
            if self.dtype is None or (values.is_complex() and not self._values.is_complex()):
                held = self._values[: self.size].to(working_dtype(values.dtype))
                self._values = held.expand(-1, values.shape[1]).contiguous()
            self.dtype = joint_dtype(self.dtype, dtype)
            self._grown()[slots] = values.detach().to(self.device).to(self._values.dtype)
            self.differentiable |= differentiable

    def fail(self, slots: Tensor) -> None:
        with self._lock, torch.inference_mode():
            self._grown()[slots], self.has_failures = math.inf, True

    def _grown(self) -> Tensor:
        """The table, with a row for every slot. Only a value makes it grow, since a request may yet be refused."""
        held = self._values
        if self.size > held.shape[0]:
            length, width = grown(held.shape[0], self.size, held.shape[1]), held.shape[1]
            table = _table(held, length * width).fill_(math.nan).view(length, width)
            table[: held.shape[0]] = held
            self._values = table
        return self._values

    def _add(self, run: Run) -> None:
        self.size += len(run[0])
        while self._runs and len(self._runs[-1][0]) < max(SMALL_RUN, RUN_RATIO * len(run[0])):
            run = _merged(self._runs.pop(), run)
        self._runs.append(run)


def grown(length: int, needed: int, width: int = 1) -> int:
    """The next length of a table of slots. After a leap, it has room for the check that follows."""
    return max(needed + needed // 32, length + length // 4) + SMALL_RUN // width


def _table(like: Tensor, length: int) -> Tensor:
    """`like.new_empty(length)`, whose memory goes back to the system when a longer one replaces it."""
    if not like.is_cpu or length * like.itemsize < OWN_PAGES:
        return like.new_empty(length)
    return torch.frombuffer(mmap.mmap(-1, length * like.itemsize, access=mmap.ACCESS_COPY), dtype=like.dtype)


def _merged(first: Run, second: Run) -> Run:
    """Without a sort, which would take more memory than the runs."""
    places = torch.searchsorted(first[0], second[0]).add_(torch.arange(len(second[0]), device=second[0].device))
    others = places.new_ones(len(first[0]) + len(places), dtype=torch.bool).index_fill_(0, places, False)
    keys, slots = (
        _table(old, len(others)).masked_scatter_(others, old).index_copy_(0, places, new)
        for old, new in zip(first, second, strict=True)
    )
    return keys, slots
