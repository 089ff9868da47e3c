"""The limits on a call's size, and the one count of its memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence

from ._errors import OverMemory

MEMORY_VARIABLE = "TNTORCH_PEID_MAX_GB"
DEFAULT_GIGABYTES = 8.0  # half of a common laptop
MOST_MODES = 2_000  # a point has d indices, so time grows as d^2, and is minutes here
LARGEST_MODE = 2**24  # float32 coordinates cannot tell more integers apart
MOST_HINTS = 100_000  # each is compared with the train at every check
LEAST_FIBRES = 12  # of each mode, that a run holds in its samples, bases and first cores

# The measured bytes for each thing that a run holds, with its temporary copies. Complex numbers take twice as many.
INTEGER_BYTES = {
    "points": 12,  # a key and a slot in the memo
    "indices": 48,  # one index of a point that is listed in full, as those of a check are
}
NUMBER_BYTES = {
    "values": 8,  # in the memo: points times outputs
    "entries": 20,  # of the blocks, and of their factorisation
    "interfaces": 5,  # in single precision, at the points of a scattered fit
    "equations": 20,  # of a fit's direct solves, in double precision
    "parameters": 200,  # of auto's train: its orthogonal forms, its rounding, and their differences in a check
}


def memory_limit() -> float:
    """The limit in bytes."""
    text = os.environ.get(MEMORY_VARIABLE) or str(DEFAULT_GIGABYTES)
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = 0
    if not gigabytes > 0:
        raise ValueError(f"{MEMORY_VARIABLE} is {text!r}. Set it to a positive number of gigabytes, or unset it.")
    return gigabytes * 1e9


class Memory:
    """Counts the things of INTEGER_BYTES and NUMBER_BYTES that one call holds, against the limit."""

    def __init__(self, cached: int = 0, is_complex: Callable[[], bool] = bool) -> None:
        """`cached` are the bytes that a cache holds for other calls. Only values can show that they are complex."""
        self._cached, self._is_complex = cached, is_complex
        self._limit = memory_limit()
        self._held: dict[str, int] = {}

    def require(self, remedy: str, **counts: int) -> None:
        """Raise OverMemory, with this `remedy`, unless there is room for these counts in place of those held."""
        if not self.has_room(**counts):
            own = self._bytes(counts)
            raise OverMemory(
                f"This call would need about {(own + self._cached) / 1e9:,.2f} GB of memory, and the limit is "
                f"{self._limit / 1e9:g} GB. {remedy}{', use a smaller cache' * (self._cached > own)}, or raise the "
                f"limit with the environment variable {MEMORY_VARIABLE}."
            )

    def has_room(self, **counts: int) -> bool:
        """Whether `require` would pass."""
        return self._bytes(counts) + self._cached <= self._limit

    def _bytes(self, counts: dict[str, int]) -> int:
        prices = INTEGER_BYTES | {kind: price * (1 + self._is_complex()) for kind, price in NUMBER_BYTES.items()}
        return sum(prices[kind] * count for kind, count in (self._held | counts).items())

    def hold(self, remedy: str, **counts: int) -> None:
        """`require`, and count them from now on."""
        self.require(remedy, **counts)
        self._held |= counts

    def require_samples(self, count: int, remedy: str) -> None:
        """`require` for blocks of so many samples."""
        self.require(remedy, points=count, values=count, entries=count)


def require_size(shape: Sequence[int], name: str) -> None:
    """Refuse a grid past the limits, before anything of its size is made."""
    if len(shape) > MOST_MODES:
        raise ValueError(f"{name} has {len(shape):,} modes, and the limit is {MOST_MODES:,}. Join or drop some.")
    if max(shape) > LARGEST_MODE:
        raise ValueError(
            f"{name} has a mode of {max(shape):,} points, and the limit is {LARGEST_MODE:,}. "
            "Split it into several short modes, as Surrogate.fit(bits=...) does."
        )


def require_fibres(shape: Sequence[int], name: str) -> None:
    """`require_size`, and room for the fibres that any method takes."""
    require_size(shape, name)
    Memory().require_samples(LEAST_FIBRES * sum(shape), f"Use shorter modes in {name}")
