"""What auto leaves in its info, so that the next call on the same function pays only the difference."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._methods.auto.inherited import REPEATED
from .._methods.stop import Stop
from .._methods.target import Target
from .._methods.task import Outcome
from .._source.function import GridFunction
from .._source.samples import Samples
from .._source.source import Source
from .call import Call

LEAST_BUDGET = 4 * REPEATED  # below it, confirming the samples would cost more than they can bring


@dataclass(frozen=True)
class Checkpoint:
    function: GridFunction
    nodes: list[Tensor]  # a copy of the domain's arrays, which training may move
    samples: Samples
    target: Target
    outcome: Outcome

    @classmethod
    def of(cls, call: Call, source: Source, outcome: Outcome) -> Checkpoint | None:
        """Nothing while the run goes on, or where the values have parameters: those are there to be moved.

        Nor for a grid that was taken whole at once, since no new sample could then show that the function has changed.
        """
        if call.method != "auto" or outcome.stop_reason is Stop.RUNNING or source.budget.owes_gradient:
            return None
        if outcome.state is None and outcome.regression is None:
            return None
        nodes = [array.detach().clone() for array in call.function.domain.arrays]
        return cls(call.function, nodes, source.samples, call.target, outcome)

    def serves(self, call: Call) -> bool:
        """Whether this `call` is to go on from here."""
        if call.method == "fast" or not self._is_of(call.function):
            return False
        if call.cache is not None:  # it must come to hold all that the run rests on
            return call.cache.memo is self.samples.memo
        # Only a function that has moved is a reason to ask again for what was reached.
        is_repeat = call.target == self.target and not self.outcome.stop_reason.is_cut_short
        return not is_repeat and (call.pace.max_evals is None or call.pace.max_evals >= LEAST_BUDGET)

    def _is_of(self, function: GridFunction) -> bool:
        """Whether, as far as can be seen without a call, this is the same function on the same domain."""
        old, arrays = self.function, function.domain.arrays
        if self.samples.has_failures and not function.skips_failures:
            return False
        same_call = all(getattr(old, name) == getattr(function, name) for name in ("function", "function_arg", "shape"))
        same_domain = len(arrays) == len(self.nodes) and all(
            (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)
            for a, b in zip(arrays, self.nodes, strict=True)
        )
        return same_call and same_domain
