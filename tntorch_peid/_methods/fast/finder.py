"""The search as the fast method uses it: what counts as a find, and which finds are followed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.train import Train, entries
from ..check import Check, entry_share, least_error
from ..pace import LEAST_CHECK
from ..search.driver import Search
from ..target import SURPRISE
from ..task import Task
from .candidate import Candidate
from .sweep import Swept

FOLLOWED = 8  # finds of one search, that become anchors


class Finder:
    def __init__(self, task: Task, spread: Check, is_unguided: bool) -> None:
        """`spread` will hold the run's first, evenly spread points.

        A run `is_unguided` if no train has shown its sweeps where to look. It then always searches as after a miss.
        """
        self._task, self._spread, self._is_unguided = task, spread, is_unguided
        self._search = Search(task, at_once=True)
        self._values = spread.values[:0]  # at the finds so far
        self._retried = 0  # of those, in their order, that have had their second chance

    def finds(self, best: Candidate, error: float, swept: Swept, missed: Tensor) -> tuple[Tensor, str]:
        """Where the `best` train is wrong, and the probe that shows it; or else the earlier finds that still are.

        `error` is that of its cut. `missed` are the points at which earlier trains were wrong.
        """
        source, target, search, train = self._task.source, self._task.target, self._search, best.unrounded
        # Errors with long tails matter little beside the error that given ranks force.
        forced = 0.0 if target.promises_eps else error / 2
        # Rounding errors gather in corners, where no anchor mends them.
        rounding = min(SURPRISE * source.precision.rounding_error(), target.eps or math.inf)
        ordinary = max(best.enough, best.error, forced, rounding)
        source.samples.note(*swept.misfits(SURPRISE * ordinary * train.size))
        is_wary = len(missed) > 0 or self._is_unguided
        # A sweep takes r^2 samples and r^3 operations. A single point takes r^2, so a search can afford r of them.
        scale = math.sqrt(2 * LEAST_CHECK * source.samples.count)
        finds, probe = search.finds(train, swept.sets(scale), ordinary, self._spread.values, missed, (), is_wary, scale)
        if len(finds):
            real = best.lacks(finds, values := source.at(finds)).nonzero()[:FOLLOWED, 0]
            search.taken(finds := finds[real])
            self._values = torch.cat([self._values, values[real]])
        if len(finds) or not len(earlier := search.reported[self._retried :]):
            return finds, probe
        misses = (entries(train.left, earlier) - self._values[self._retried :]).abs() * entry_share(train.left)
        self._retried = len(search.reported)
        return earlier[misses > ordinary * train.size][:FOLLOWED], "earlier finds"

    def least_error(self, train: Train) -> float:
        """What the train's errors at the finds alone amount to."""
        return least_error(train, self._search.reported, self._values) if len(self._values) else 0.0
