"""The runs behind a fit, which its surrogate keeps so that a study can go on."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._algebra.indices import first_occurrence
from .._algebra.linalg import widened
from .._source.cache import MOST_RUN_NUMBERS
from .._source.patch import Patch, Selection
from .source import BoxSource

Table = tuple[Tensor, Tensor]  # the (N, d) arguments, and their (N, outputs or 1) values; NaN where a run has failed


def most_runs(arity: int, outputs: int | None) -> int:
    return MOST_RUN_NUMBERS // (arity + (outputs or 1))


def kept_runs(source: BoxSource, data: Table | None, most: int) -> Table | None:
    """The user's `data`, then the cached and the new evaluations, each once. None if more than `most`.

    The values are a vector unless the call names its outputs.
    """
    function, cache, record = source.function, source.cache, source.runner.record
    given = 0 if data is None else len(data[0])
    if not most or record is None or given > most or (cache is not None and len(cache.memo) > min(most, cache.listed)):
        return None
    nothing = function.no_arguments()
    parts = [data or (nothing, nothing.new_zeros(0, function.outputs or 1)), *_cached(source), *record]
    x, y = (_joined(list(columns), nothing) for columns in zip(*parts, strict=True))
    works = y.isfinite().all(1)
    y[~works] = math.nan
    is_kept = ~_is_repeat(x, y, given) & (works | function.skips_failures)
    x, y = x[is_kept], y[is_kept]
    return None if len(x) > most else (x, y[:, 0] if function.outputs is None else y)


def _cached(source: BoxSource) -> list[Table]:
    if source.cache is None or not source.cache.listed:
        return []
    points, function = source.cache.points().to(source.grid.device), source.function
    x = function.arguments([Selection.whole(Patch.points(points.to(function.device)))])
    values = source.samples.rows(source.grid.from_domain(points))
    return [(x, values.to(torch.promote_types(source.samples.memo.dtype or x.dtype, x.dtype)))]


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts), like.dtype)
    return torch.cat([part.to(dtype).to(like.device) for part in parts])


def _is_repeat(x: Tensor, y: Tensor, given: int) -> Tensor:
    """Whether each row repeats an evaluation, or one of the first `given` rows with its value. Those are all kept."""
    bits = widened(x).contiguous().view(torch.int32).long().to(x.device) + 2**31
    order, first = torch.arange(len(x), device=x.device), first_occurrence(bits)
    is_repeat = (first < given) & torch.isclose(y, y[first], 0, 0, equal_nan=True).all(1)
    is_repeat[given:] |= first_occurrence(bits[given:]) + given < order[given:]
    return is_repeat & (order >= given)
