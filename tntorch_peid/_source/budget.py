"""How many evaluations a call may still make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._errors import OverBudget
from .runner import Runner


class Reserve(NamedTuple):
    """What must stay affordable after a request: some points, and the gradient of a train of these ranks."""

    points: int = 0
    ranks: Sequence[int] | None = None


def parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """The entries of a train's cores, which is also the least that its gradient costs."""
    return sum(n * left * right for n, (left, right) in zip(shape, itertools.pairwise([1, *ranks, 1]), strict=False))


class _Terms(NamedTuple):
    reserve: Reserve = Reserve()
    set_aside: int = 0  # for what follows the method
    least_gradient: int = 0  # kept for a gradient, whatever the reserve
    gradient_share: int = 0  # kept for it by a reserve that has ranks
    listeners: tuple[Callable[[int], None], ...] = ()


@dataclass(eq=False)
class Budget:
    """The runner's evaluations against `max_evals`. Its terms change only for the length of a `with` block."""

    limit: int | None
    _runner: Runner
    _fibre_price: Callable[[int], int]  # for a mode of the domain
    _order: Sequence[int]  # as in the grid
    _terms: _Terms = field(default_factory=_Terms)

    def in_order(self, order: Sequence[int]) -> Budget:
        """The same budget on the present terms, for the ranks of a train whose modes are in this order."""
        return replace(self, _order=order)

    def limited_to(self, limit: int | None) -> Budget:
        return replace(self, limit=limit)

    @property
    def spent(self) -> int:
        return self._runner.spent

    @property
    def owes_gradient(self) -> bool:
        return self._runner.has_graph

    def fibre_price(self, k: int) -> int:
        """The evaluations that a fibre of mode k takes. One gives all outputs."""
        return self._fibre_price(self._order[k]) if k < len(self._order) else 1

    def available(self, reserve: Reserve | None = None) -> float:
        """What a method may still spend, besides the present reserve or another."""
        if self.limit is None:
            return math.inf
        points, ranks = reserve or self._terms.reserve
        if self.owes_gradient:
            gradient = self._terms.least_gradient
            if ranks is not None:
                prices = [self.fibre_price(k) for k in range(len(ranks) + 1)]
                gradient = max(parameters(prices, ranks), self._terms.gradient_share)
            points += self._runner.gradient_passes * gradient
        return self.limit - self.spent - self._runner.replayed - self._terms.set_aside - points

    @property
    def gradient_points(self) -> float:
        """How many a gradient can have of what is `available`."""
        return self.available() / self._runner.gradient_passes

    def require(self, count: int) -> None:
        """Raise OverBudget unless `count` evaluations fit besides the reserve."""
        if count and self.limit is not None and count > (left := self.available()):
            raise OverBudget(
                f"max_evals={self.limit} is too small: this call needs at least {self.limit - left + count} "
                "evaluations. Raise max_evals, or ask for lower ranks or less oversampling."
                + " That includes the samples of the gradient, which torch.no_grad() leaves out."
                * self.owes_gradient
            )

    def announce(self, price: int) -> None:
        """Before a request: tell the listeners, each of which may refuse it by an exception."""
        for listener in self._terms.listeners:
            listener(price)

    def keeping(self, points: int = 0, ranks: Sequence[int] | None = None) -> AbstractContextManager[None]:
        """No request may spend this reserve. It takes the place of the one outside."""
        return self._with(reserve=Reserve(points, ranks))

    def setting_aside(self, count: int) -> AbstractContextManager[None]:
        """So many evaluations are kept for later, besides any reserve."""
        return self._with(set_aside=count)

    def keeping_gradient(self, least: int, share: int = 0) -> AbstractContextManager[None]:
        """If a gradient is owed, it always has `least` evaluations, and a reserve for it is at least `share`."""
        return self._with(least_gradient=least, gradient_share=share)

    def watched_by(self, listener: Callable[[int], None]) -> AbstractContextManager[None]:
        """The `listener` is told the price of each request, before those outside."""
        return self._with(listeners=(listener, *self._terms.listeners))

    @contextmanager
    def _with(self, **changes: Any) -> Iterator[None]:
        outer, self._terms = self._terms, self._terms._replace(**changes)
        try:
            yield
        finally:
            self._terms = outer
