"""How large the steps of a run are, from `min_batch`, `val_size` and `max_evals`. No other method reads the first."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._source.budget import Reserve
from .._source.samples import MOST_SAMPLES
from .._source.source import Source

FIRST_POINTS = 32  # enough to show the values' kind, whether most fail, and a place to start
LEAST_CHECK = 128  # points, for an error to within about 10%
MOST_CHECK = 8  # times as many, where the verdict is in doubt
CHECK_SHARE = 0.01  # of the samples so far, for the checks and probes that grow with a run
# Samples, beyond which the checks and probes of a rough run grow no more. A draw costs as much as a whole core.
MOST_SCALE = 200_000
BUDGET_CHECKS = 40  # a check takes at most one part in so many of a budget, since a run makes several
AMPLE = 4  # times the samples so far; a budget with so much left affords a full step
FEW_BATCHES = 4  # a cross takes dozens of requests, which so small a budget does not mean to pay for
FIBRES_PER_BATCH = 16  # a batch that holds so many costs less than the requests that would save some of them


@dataclass(frozen=True)
class Pace:
    min_batch: int = 1
    least_check: int = 0  # points
    max_evals: int | None = None

    def sees_the_budget(self, source: Source, coming: int = 0) -> bool:
        """Whether its end is less than two full steps away. Until then, a run goes as if it had none.

        The first step is at least a regression, a fibre or a batch for each mode, or the `coming` evaluations.
        """
        if self.max_evals is None:
            return False
        fibres = sum(max(source.budget.fibre_price(k), self.min_batch) for k in range(len(source.grid.sizes)))
        return source.budget.available(Reserve()) < AMPLE**2 * max(source.samples.count, coming, MOST_SAMPLES, fibres)

    def first_points(self, available: float) -> int:
        """Of auto's first check."""
        return int(min(max(FIRST_POINTS, min(self.min_batch, 2 * LEAST_CHECK, available // AMPLE)), available))

    def check(self, samples: int) -> int:
        """The points of auto's next check, after so many `samples`."""
        wanted = max(LEAST_CHECK, min(self.min_batch, 2 * LEAST_CHECK), self.least_check, int(CHECK_SHARE * samples))
        return wanted if self.max_evals is None else min(wanted, max(FIRST_POINTS, self.max_evals // BUDGET_CHECKS))

    @property
    def fast_check(self) -> int:
        """The fast method makes half as many checks, of twice the size."""
        wanted = max(2 * LEAST_CHECK, self.least_check)
        if self.max_evals is None:
            return wanted
        return min(wanted, max(FIRST_POINTS // 2, 2 * self.max_evals // BUDGET_CHECKS))

    @property
    def is_batched(self) -> bool:
        """Whether a request of a few points costs more than its points."""
        return self.min_batch > 1

    def rules_out_a_cross(self, source: Source) -> bool:
        """Whether the budget is one batch, or a few that a regression can use, and less than the whole grid."""
        most = max(self.min_batch, min(FEW_BATCHES * self.min_batch, MOST_SAMPLES))
        most = min(most, math.prod(source.grid.sizes) - 1)
        return self.is_batched and self.max_evals is not None and self.max_evals <= most

    def filled(self, count: float) -> float:
        """A request of `count` points, with those that come at no further cost."""
        return max(count, self.min_batch)

    def share(self, parts: int) -> int:
        """The points that come at no further cost for each of so many `parts` of one request."""
        return self.min_batch // parts

    def batches(self, points: float) -> float:
        return points / self.min_batch
