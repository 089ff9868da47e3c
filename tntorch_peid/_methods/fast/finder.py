"""The search as the fast method uses it: what counts as a find, and which finds are followed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._algebra.train import Train, entries
from ..check import Check, entry_share, least_error
from ..sample_log import SampleLog
from ..search.driver import Search
from ..target import SURPRISE
from ..task import Task
from .candidate import Candidate
from .sweep import Swept

MOST_FINDS = 8  # of one search, that become anchors


class Finder:
    def __init__(self, task: Task, log: SampleLog, spread: Check, is_unguided: bool) -> None:
        """`spread` will hold the run's first, evenly spread points.

        A run `is_unguided` if no train has shown its sweeps where to look. It then always searches as after a miss.
        """
        self._task, self._log, self._spread, self._is_unguided = task, log, spread, is_unguided
        self._search = Search(log, task.sampler, at_once=True)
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
        rounding = min(SURPRISE * source.rounding_error(), target.eps or math.inf)
        ordinary = max(best.enough, best.error, forced, rounding)
        self._log.note(*swept.misfits(SURPRISE * ordinary * train.size))
        is_wary = len(missed) > 0 or self._is_unguided
        finds, probe = search.finds(train, swept.sets(), ordinary, self._spread.values, missed, has_missed=is_wary)
        if len(finds):
            real = best.lacks(finds, values := source.at(finds)).nonzero()[:MOST_FINDS, 0]
            search.taken(finds := finds[real])
            self._values = torch.cat([self._values, values[real]])
        if len(finds) or not len(earlier := search.reported[self._retried :]):
            return finds, probe
        misses = (entries(train.left, earlier) - self._values[self._retried :]).abs() * entry_share(train.left)
        self._retried = len(search.reported)
        return earlier[misses > ordinary * train.size][:MOST_FINDS], "earlier finds"

    def least_error(self, train: Train) -> float:
        """What the train's errors at the finds alone amount to."""
        return least_error(train, self._search.reported, self._values) if len(self._values) else 0.0
