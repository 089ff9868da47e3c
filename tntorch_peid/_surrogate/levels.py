"""Inputs that are strings. Inside a fit, each is its place in sorted order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

Levels = Mapping[int, Sequence[str]]  # by the axis


class WithStrings(NamedTuple):
    """A function of one point, which gets the strings."""

    function: Callable[..., Any]
    levels: Levels

    def __call__(self, *point: float) -> Any:
        return self.function(*(self.levels[k][round(x)] if k in self.levels else x for k, x in enumerate(point)))


def as_table(x: Tensor, names: Sequence[str] | None, levels: Levels) -> Any:
    """(N, d) points with their strings: a dict of columns by `names`; or else a tensor, or an array of objects."""
    columns = [
        np.array(levels[k], dtype=object)[column.long().numpy(force=True)] if k in levels else column.clone()
        for k, column in enumerate(x.T)
    ]
    if names is not None:
        return dict(zip(names, columns, strict=True))
    return np.array([column.tolist() for column in columns], dtype=object).T if levels else x
