"""The sweeps of a run: the first columns, the anchors, the direction, and the rows that a budget allows."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..._algebra.pivots import closed, mirrored
from ..._algebra.train import Train, add, constant, from_cores, left_orthogonal, ranks_of, reverse
from ..._errors import OverBudget
from ..._source.blocks import Blocks
from ..target import UNLIMITED
from ..task import Task
from .control import Control
from .ranks import Rule, affordable_rows
from .sets import Chooser, Side
from .sweep import Swept, sweep

FIRST_COLUMNS = 12  # the fewest without an input; with fewer, most functions need one more sweep
FIRST_SHARE = 0.9  # of a budget, for the first sweep; one sweep gets more out of a small budget than two
HEADROOM = 0.125, 0.375  # of the ranks: the further directions that the first sweep expects, for an eps and for ranks
LEAST_HEADROOM = 6  # for ranks; a spectrum takes about so many to fall to a small share of what they cut off
MOST_ANCHORS = 16  # the latest; a feature that the train has taken in keeps its rows by their leverage


class Sweeper:
    """Sweeps alternate in direction, and the rows of one are the columns of the next.

    An anchor is a point that gives every bond a row and a column: the largest value, a hint, or a miss.
    """

    def __init__(self, task: Task, blocks: Blocks, control: Control, anchors: Tensor, start: Train | None) -> None:
        """`start` is the input, at no more than the target's ranks."""
        self._task, self._blocks, self._anchors = task, blocks, blocks.fusion.joined(anchors)
        self._backward, self._is_blind, self._rank = False, start is None, 1
        self._columns = self._first_columns(control, start)

    def next(self, control: Control) -> Swept:
        """Raises OverBudget if the budget has no room for the last sweep's ranks."""
        counts = [len(side.chosen.weights) for side in reversed(self._columns)]
        most = affordable_rows(
            self._prices[:: -1 if self._backward else 1], counts, self._task.source.budget.available()
        )
        if most < len(self._anchors) + min(self._rank, max(self._task.target.ranks)):
            raise OverBudget
        rule = self._rule(control, self._backward, most)
        swept = sweep(self._chooser(self._backward), self._columns, rule, self._is_blind)
        self._columns, self._backward, self._is_blind = swept.sides, not self._backward, False
        self._rank = max(ranks_of(swept.train))
        return swept

    def anchor(self, points: Tensor, last: Swept) -> None:
        """Choose the rows of the `last` sweep anew, with these (K, d) points among them."""
        self._anchors = torch.cat([self._anchors, self._blocks.fusion.joined(points)])[-MOST_ANCHORS:]
        counts = [bond.rows + len(points) for bond in last.bonds]
        self._columns = self._chooser(last.chooser.backward).along(last.train, counts)

    def _first_columns(self, control: Control, start: Train | None) -> list[Side]:
        """By a cross's pivots, by the input's own, by those of the trains that are the arguments, or else at random."""
        task, fusion, source = self._task, self._blocks.fusion, self._task.source
        allowed = FIRST_SHARE * source.budget.available()
        rule = self._rule(control, True, max(len(self._anchors) + 1, affordable_rows(self._prices, None, allowed)))
        if start is not None:
            guide = left_orthogonal(reverse(fusion.joined_train(start)))
        elif self._blocks.trains and source.dtype == self._blocks.trains[0][0].dtype:
            trains = [left_orthogonal(reverse(from_cores(cores, source.dtype))) for cores in self._blocks.trains]
            guide = left_orthogonal(functools.reduce(add, trains)) if len(trains) > 1 else trains[0]
        else:
            guide = constant(fusion.shape[::-1], 1, source.dtype, source.grid.device)
        is_fixed = not (task.target.promises_eps or task.target.eps)
        ranks = rule.caps if is_fixed else map(min, ranks_of(guide), rule.caps)
        fewest = [FIRST_COLUMNS * (start is None)] * len(rule.caps)
        pivots = None
        if (given := task.pivots or task.cross_pivots) is not None:
            nested = closed(mirrored([columns.to(source.grid.device) for columns in given.right]))
            pivots = [nested[-1 - k].flip(1) for k in reversed(fusion.bonds)]
            fewest = [len(own) + len(self._anchors) for own in pivots]
        expected = (rank + max(int(rank * HEADROOM[is_fixed]), LEAST_HEADROOM * is_fixed) + 1 for rank in ranks)
        wanted = (rule.rows(k, count) for k, count in enumerate(expected))
        counts = [min(rule.most, max(pair)) for pair in zip(wanted, fewest, strict=True)]
        return self._chooser(True).along(guide, counts, pivots)

    @property
    def _prices(self) -> list[int]:
        """The evaluations that a fibre of each group takes. All outputs share one."""
        *shape, last = self._blocks.fusion.shape
        return [*shape, last // (self._task.source.grid.outputs or 1)]

    def _chooser(self, backward: bool) -> Chooser:
        return Chooser(self._blocks, self._task.sampler, self._anchors, backward)

    def _rule(self, control: Control, backward: bool, most: int = UNLIMITED) -> Rule:
        task, fusion, order = self._task, self._blocks.fusion, -1 if backward else 1
        caps = [task.target.ranks[k] for k in fusion.bonds[::order]]
        oversampling = [task.oversampling[k] if task.oversampling else 0 for k in fusion.bonds[::order]]
        return Rule(
            control, fusion.shape[::order], caps, oversampling, task.source.precision.eps, len(self._anchors), most
        )
