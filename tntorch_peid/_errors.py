"""The package's warning, and its limits on work."""

from __future__ import annotations

import os

MEMORY_VARIABLE = "TNTORCH_PEID_MAX_GB"
DEFAULT_GIGABYTES = 8.0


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
    """Refuse to hold `samples` values. Factoring them takes about three copies."""
    needed, limit = 3 * samples * itemsize, memory_limit()
    if needed > limit:
        raise OverMemory(
            f"Holding {samples:,} samples would need about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:g} GB. {remedy}, or raise the limit with the environment variable {MEMORY_VARIABLE}."
        )
