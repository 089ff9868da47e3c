"""The points at which the function has failed, under `on_failure="skip"`."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.indices import distinct


class Failures:
    def __init__(self, modes: int, device: torch.device) -> None:
        self.points = torch.zeros(0, modes, dtype=torch.long, device=device)  # on the function's own grid
        # For where a method cannot do without a value: from (P, d) points to what the methods are to see there.
        self.guess: Callable[[Tensor], Tensor] | None = None
        self._spread = self._failed = 0

    def __bool__(self) -> bool:
        return len(self.points) > 0

    def add(self, points: Tensor) -> None:
        self.points = distinct(torch.cat([self.points, points.to(self.points.device)]))

    def count_spread(self, values: Tensor) -> None:
        """Take in the values at evenly spread points. Raises ValueError once clearly more than half have failed."""
        self._spread, self._failed = self._spread + len(values), self._failed + int(values.isnan().sum())
        if self._failed - self._spread / 2 > math.sqrt(self._spread):  # two standard deviations
            raise ValueError(
                f"function failed at most points: at {self._failed} of {self._spread} that were spread evenly. Narrow "
                "the inputs to where it works, or pass on_failure='raise' to see its first failure."
            )
