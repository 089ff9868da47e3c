"""What a call leaves in its info, so that the next call on the same function pays only the difference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._source.function import GridFunction
from .._source.patch import Patch
from .._source.request import Visits
from .._source.source import Evaluation, Source

WITNESSES = 16  # known points that are evaluated again; they show any change of the function but a local one
LEAST_BUDGET = 4 * WITNESSES  # below it, they would cost more than the samples can bring


@dataclass(frozen=True)
class Remains:
    function: GridFunction
    nodes: list[Tensor]  # a copy of the grid's arrays, which training may move
    visits: Visits
    state: Any  # auto's

    @classmethod
    def of(cls, source: Source, state: Any) -> Remains | None:
        """Nothing, where the values have parameters: those are there to be moved."""
        if state is None or source.budget.owes_gradient:
            return None
        return cls(
            source.function, [array.detach().clone() for array in source.function.grid.arrays], source.visits, state
        )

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

    def taken_up(self, source: Source) -> Any:
        """The state, with the values handed to `source`; or None if the function has changed since."""
        if source.memo is self.visits.memo:  # one cache, whose name says that it has not
            source.adopt(self.visits.continued(source.memo))
            return self.state
        if source.evaluation.samples is not None:
            return None  # a cache must come to hold all that the run rests on
        witnesses = [Patch.points(self.state.paid.witnesses(WITNESSES))]
        values, own = source.sample_anew(witnesses), source.visits
        source.adopt(self.visits.continued(self.visits.memo.copy()))
        if not source.budget.owes_gradient and source.agrees_with_memo(witnesses, values):
            return self.state
        source.adopt(own)
        return None
