"""What the user asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._algebra.train import feasible_ranks

UNLIMITED = 2**31


@dataclass(frozen=True)
class Target:
    """What is asked for: `ranks`, or with `eps` the smallest ranks up to those."""

    ranks: list[int]
    eps: float | None

    def capped(self, ranks: Sequence[int], shape: Sequence[int]) -> bool:
        """Whether one of `ranks` is held down by this target, and not by the mode sizes."""
        room = feasible_ranks([UNLIMITED] * len(ranks), shape)
        return any(cap <= rank < most for rank, cap, most in zip(ranks, self.ranks, room, strict=True))

    def verdict(self, error: float, ranks: Sequence[int], shape: Sequence[int], otherwise: str) -> str:
        """The `stop_reason` of a method that has run its course."""
        if self.eps is None:
            return "done"
        return "eps" if error <= self.eps else "rmax" if self.capped(ranks, shape) else otherwise
