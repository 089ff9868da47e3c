"""The package's warning, and its limits on work."""

from __future__ import annotations

import os
from collections.abc import Sequence

MEMORY_VARIABLE = "TNTORCH_PEID_MAX_GB"
DEFAULT_GIGABYTES = 8.0  # half of a common laptop
COPIES = 5  # of a sample: its key and value in the memo, its block, and two while that is factored
MOST_MODES = 2_000  # a point has d indices, so time grows as d^2, and is minutes here
LARGEST_MODE = 2**24  # float32 coordinates cannot tell more integers apart


class PeidWarning(UserWarning):
    """A result was returned, but it falls short of what was asked."""


class OverBudget(ValueError):
    """The next evaluations would pass `max_evals`."""


class OverMemory(ValueError):
    """The next arrays would pass the memory limit."""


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


def require_memory(samples: int, itemsize: int, remedy: str) -> None:
    """Refuse to hold `samples` values."""
    needed, limit = COPIES * samples * itemsize, memory_limit()
    if needed > limit:
        raise OverMemory(
            f"Holding {samples:,} samples would need about {needed / 1e9:,.2f} GB of memory, and the limit is "
            f"{limit / 1e9:g} GB. {remedy}, or raise the limit with the environment variable {MEMORY_VARIABLE}."
        )


def require_size(shape: Sequence[int], name: str) -> None:
    """Refuse a grid past the limits, before anything of its size is made."""
    if len(shape) > MOST_MODES:
        raise ValueError(f"{name} has {len(shape):,} modes, and the limit is {MOST_MODES:,}. Join or drop some.")
    if max(shape) > LARGEST_MODE:
        raise ValueError(
            f"{name} has a mode of {max(shape):,} points, and the limit is {LARGEST_MODE:,}. "
            "Split it into several short modes, as Surrogate.fit(bits=...) does."
        )
