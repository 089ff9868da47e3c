"""What a call leaves in its info, so that the next call on the same function pays only the difference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._methods.sample_log import REPEATED
from .._methods.target import Target
from .._methods.task import Outcome
from .._source.function import GridFunction
from .._source.request import Visits
from .._source.source import Evaluation, Source

LEAST_BUDGET = 4 * REPEATED  # below it, confirming the samples would cost more than they can bring
CUT_SHORT = "max_evals", "max_iter", "memory", "callback", "interrupted"


@dataclass(frozen=True)
class Remains:
    function: GridFunction
    nodes: list[Tensor]  # a copy of the grid's arrays, which training may move
    visits: Visits
    state: Any  # auto's
    reached: Target | None  # that of the call, unless it was cut short

    @classmethod
    def of(cls, source: Source, target: Target, outcome: Outcome) -> Remains | None:
        """Nothing, where the values have parameters: those are there to be moved."""
        if outcome.state is None or source.budget.owes_gradient:
            return None
        nodes = [array.detach().clone() for array in source.function.grid.arrays]
        reached = None if outcome.stop_reason in CUT_SHORT else target
        return cls(source.function, nodes, source.visits, outcome.state, reached)

    def suit(self, function: GridFunction, evaluation: Evaluation) -> bool:
        """Whether, as far as can be seen without a call, this is the same function on the same grid."""
        old, arrays = self.function, function.grid.arrays
        same_call = (old.function, old.function_arg, old.shape) == (
            function.function,
            function.function_arg,
            function.shape,
        )
        same_grid = len(arrays) == len(self.nodes) and all(
            (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)
            for a, b in zip(arrays, self.nodes, strict=True)
        )
        return same_call and same_grid and (evaluation.max_evals is None or evaluation.max_evals >= LEAST_BUDGET)

    def taken_up(self, source: Source, target: Target) -> Any:
        """The state, with the values handed to `source`; or None if the call is to start afresh."""
        if source.memo is self.visits.memo:  # one cache, whose name says that the function is the same
            source.adopt(self.visits.continued(source.memo))
            return self.state
        if source.evaluation.samples is not None:
            return None  # a cache must come to hold all that the run rests on
        if target == self.reached:
            return None  # only a function that has moved is a reason to ask for the same again
        source.adopt(self.visits.continued(self.visits.memo.copy()))
        return self.state
