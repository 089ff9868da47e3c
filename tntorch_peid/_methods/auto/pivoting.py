"""Making pivots of the points at which a train is wrong."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.indices import positions
from ..._algebra.train import entries
from ..._errors import OverBudget
from ..check import WORST_POINTS, entry_share
from ..target import SURPRISE
from .skeleton import Skeleton
from .trace import trace


class Pivoting:
    """A point first becomes a pivot of the bonds at which its error arises, and of all if it stays wrong."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton, self._source = skeleton, skeleton.source
        self.made = self._source.grid.no_points()
        self._everywhere = self.made

    @property
    def capacity(self) -> int:
        """The points that `add` looks at."""
        return WORST_POINTS * self._skeleton.stride

    def add(self, points: Tensor, train: Canonical, tolerance: float) -> Tensor:
        """From `points`, worst first. Gives the new pivots, or raises OverBudget if none is affordable."""
        # Where both its row and its column look like others, a pivot helps only once every bond holds it.
        again = self.still_wrong(self.made, train, tolerance)[-1:]
        local = trace(self._source, train, self._skeleton.sampled(), points[: self.capacity])
        local = local[positions(local, self.made) < 0]  # a pivot that has not helped is not made again
        taken = torch.cat(
            [self._skeleton.absorb(again, everywhere=True), self._skeleton.absorb(local if len(local) else points)]
        )
        self._everywhere = torch.cat([self._everywhere, again])
        if not len(taken):
            raise OverBudget
        self._skeleton.weigh(train)
        self.made = torch.cat([self.made, taken])
        return taken

    def add_hints(self, hints: Tensor, train: Canonical, error: float) -> bool:
        """Give every bond the hints at which the train is far more wrong than its `error` explains. Whether any was."""
        if not len(hints) or not len(hints := hints[positions(hints, self._everywhere) < 0]):
            return False
        misses = (entries(train.left, hints) - self._source.at(hints)).abs() / train.leverage_scale(hints)
        misses, order = misses.sort(descending=True, stable=True)
        far = self._source.journal.replay("hints", hints[order[misses > SURPRISE * error * train.size]])
        if not len(taken := self._skeleton.absorb(far, everywhere=True)):
            return False
        self._everywhere = torch.cat([self._everywhere, taken])
        self._skeleton.weigh(train)
        return True

    def still_wrong(self, pivots: Tensor, train: Canonical, tolerance: float) -> Tensor:
        """Those of `pivots` whose error alone is above `tolerance`, and which some bonds do not hold yet."""
        if not len(pivots) or not len(pivots := pivots[positions(pivots, self._everywhere) < 0]):
            return pivots
        errors = (entries(train.left, pivots) - self._source.at(pivots)).abs() * entry_share(train.left)
        return self._source.journal.replay("still wrong", pivots[errors > tolerance * train.size])
