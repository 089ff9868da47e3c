"""How many evaluations a call may still make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import NamedTuple

from .._errors import OverBudget


class Reserve(NamedTuple):
    """What must stay affordable after a request: some points, and the gradient of a train of these ranks."""

    points: int = 0
    ranks: Sequence[int] | None = None


def parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """The entries of a train's cores, which is also the least that its gradient costs."""
    return sum(n * left * right for n, (left, right) in zip(shape, itertools.pairwise([1, *ranks, 1]), strict=False))


class Budget:
    """The count of evaluations against `max_evals`.

    A `rehearsal` plans as if there were no limit, but pays for nothing, so it gets as far as a cache reaches.
    """

    def __init__(self, limit: int | None, shape: Sequence[int], rehearsal: bool = False) -> None:
        self.limit, self.rehearsal = limit, rehearsal
        self.spent = 0
        self.reserve = Reserve()
        self.set_aside = 0  # for what follows the method
        self.owes_gradient = False  # only values can show it
        self._shape, self._gradient_share = shape, 0

    @property
    def binds(self) -> bool:
        return self.limit is not None and not self.rehearsal

    @contextmanager
    def keeping(self, points: int = 0, ranks: Sequence[int] | None = None) -> Iterator[None]:
        """Inside this block, no request may spend this reserve. It takes the place of the one outside."""
        outer, self.reserve = self.reserve, Reserve(points, ranks)
        try:
            yield
        finally:
            self.reserve = outer

    @contextmanager
    def sharing(self, count: int) -> Iterator[None]:
        """Inside this block, a reserve for a gradient is at least `count` evaluations."""
        self._gradient_share = count
        try:
            yield
        finally:
            self._gradient_share = 0

    @property
    def unspent(self) -> float:
        """What `require_in_earnest` allows."""
        return math.inf if self.limit is None else self._left(self.reserve)

    def if_affordable(self) -> AbstractContextManager[None]:
        """For work that can be left out. A rehearsal leaves nothing out, since it must be the run without a limit."""
        return nullcontext() if self.rehearsal else suppress(OverBudget)

    def available(self, reserve: Reserve | None = None) -> float:
        """What a method may plan to spend, besides the present reserve or another."""
        return self._left(reserve or self.reserve) if self.binds else math.inf

    def require(self, count: int) -> None:
        """Raise OverBudget unless `count` evaluations fit besides the reserve."""
        if count and self.rehearsal:
            raise OverBudget
        self.require_in_earnest(count)

    def require_in_earnest(self, count: int) -> None:
        """`require`, even in a rehearsal."""
        if count and self.limit is not None and count > self._left(self.reserve):
            raise OverBudget(
                f"max_evals={self.limit} is too small: this call needs at least "
                f"{self.limit - self._left(self.reserve) + count} evaluations. "
                "Raise max_evals, or ask for lower ranks or less oversampling."
                + " That includes the samples of the gradient, which torch.no_grad() leaves out."
                * self.owes_gradient
            )

    def _left(self, reserve: Reserve) -> int:
        gradient = 0
        if self.owes_gradient and reserve.ranks is not None:
            # A mode of outputs, if the ranks have one, costs one evaluation for each row.
            gradient = max(parameters([*self._shape, 1], reserve.ranks), self._gradient_share)
        return (self.limit or 0) - self.spent - self.set_aside - reserve.points - gradient
