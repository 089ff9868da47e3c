"""From a method's outcome to what the user gets: the tensor, its info, and any warning."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._adapter.info import Origin, write_info
from .._algebra.pivots import IndexSets, pivots_of
from .._algebra.train import from_cores, ranks_of
from .._errors import MEMORY_VARIABLE, PeidWarning
from .._methods.gradient import cores_with_graph
from .._methods.target import Target
from .._methods.task import Outcome
from .._source.source import Source

_SHORTFALLS = {
    "precision": "rounding errors in the values allow no better. Raise eps, or compute in float64",
    "stalled": "more samples stopped helping, as with noisy or rough data. Raise eps",
    "rmax": "the ranks reached rmax. Raise rmax or eps",
    "oversampling": "one pass with these pivots allows no better. Raise oversampling, or use method='auto'",
    "max_evals": "the budget ran out. Raise max_evals",
    "memory": f"more samples would pass the memory limit. Raise {MEMORY_VARIABLE}",
}


def result_cores(outcome: Outcome, source: Source, target: Target, unchanged: Sequence[Tensor] | None) -> list[Tensor]:
    """The cores to return, at the promised ranks. `unchanged` are the input's, where it was kept."""
    if source.differentiable:
        cores = cores_with_graph(outcome.train, source)
    elif unchanged is not None:
        cores = [core.detach().clone() for core in unchanged]
    else:
        cores = [core.slices() for core in outcome.train]
    if target.eps is None:
        sizes = zip(cores, [1, *target.ranks], [*target.ranks, 1], strict=True)
        cores = [torch.nn.functional.pad(c, (0, b - c.shape[2], 0, 0, 0, a - len(c))) for c, a, b in sizes]
    return [core.to(source.result_dtype) for core in cores]


def result_info(
    cores: Sequence[Tensor], outcome: Outcome, source: Source, origin: Origin, pivots: IndexSets | None, **figures: Any
) -> dict[str, Any]:
    """The info of the new tensor, with the method's own `pivots` if they match its ranks."""
    ranks = [core.shape[2] for core in cores[:-1]]
    if pivots is None or any(list(map(len, side)) != ranks for side in (pivots.left, pivots.right)):
        padded = ranks_of(outcome.train) != ranks
        pivots = pivots_of(from_cores(cores, source.dtype) if padded else outcome.train)
    return write_info(
        pivots.left,
        pivots.right,
        source.shape,
        origin,
        nsamples=source.evaluations,
        eval_time=source.seconds,
        val_eps=outcome.error,
        val_eps_before=outcome.error_before,
        reduction_factor=_reduction(outcome),
        stop_reason=outcome.stop_reason,
        **figures,
    )


def _reduction(outcome: Outcome) -> float:
    if outcome.error == outcome.error_before or math.isnan(outcome.error):
        return 1.0
    return outcome.error_before / outcome.error if outcome.error else math.inf


def summary(method: str, outcome: Outcome, source: Source) -> str:
    return (
        f"PEID ({method}): error {outcome.error_before:.2e} -> {outcome.error:.2e} in {source.evaluations:,} "
        f"evaluations; stop_reason {outcome.stop_reason!r}"
    )


def warn_of_shortfall(method: str, outcome: Outcome, source: Source, target: Target, kept_input: bool) -> None:
    """Called two levels below the user's code."""
    eps, error, reason = target.eps, outcome.error, outcome.stop_reason
    messages = []
    if eps is not None and eps < source.precision:
        messages.append(
            f"eps={eps:g} is below the precision of the values, {source.precision:.1e}; the error is about "
            f"{error:.2e}. Raise eps, or compute in float64."
        )
    elif eps is not None and reason in _SHORTFALLS:
        messages.append(f"eps={eps:g} was not assured, and the error is about {error:.2e}: {_SHORTFALLS[reason]}.")
    elif reason == "memory" or (reason == "max_evals" and kept_input):
        what = "The input is returned unimproved" if kept_input else "The result may not be the best of its ranks"
        messages.append(f"{what}: {_SHORTFALLS[reason]}.")
    if method != "auto" and error > max(outcome.error_before, source.rounding_error(), eps or 0):
        messages.append(
            f"method={method!r} gave a result worse than the input: error {error:.2e} against "
            f"{outcome.error_before:.2e}. Keep the input, raise oversampling, or use method='auto'."
        )
    for message in messages:
        warnings.warn(message, PeidWarning, stacklevel=4)
