"""The points that a user brings to a fit: hints, and runs that are already made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.indices import nearest_node
from .._algebra.linalg import widened
from .._algebra.polynomials import Rule
from .._algebra.sampling import Sampler
from .._api.options import as_hints
from .._methods.task import Data
from .layout import Axes


def nearest_indices(places: Tensor, rules: Sequence[Rule]) -> Tensor:
    """The nodes that are nearest to (K, modes) places."""
    return torch.stack([nearest_node(rule.nodes, x) for rule, x in zip(rules, places.T, strict=True)], 1)


def read_hints(hints: Any, axes: Axes) -> Tensor:
    """(K, modes) places."""
    return _places(as_hints(hints, (len(axes.bounds),), "coordinates"), axes, "hints")


def read_data(data: Any, axes: Axes, outputs: int | None, skips: bool) -> tuple[Data, Tensor]:
    """The runs that worked, with the mean value at a repeated point; and the (K, d) points of those that failed."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"data must be a pair (x, y), found {type(data).__name__}. "
            "From a table, pass its input columns and its output columns."
        )
    (x, y), d, names = data, len(axes.bounds), axes.layout.names
    if names is not None and hasattr(x, "columns"):
        if missing := [name for name in names if name not in x.columns]:
            raise ValueError(f"data's x has no column {missing[0]!r}. Give it one for each of {names}.")
        x = x[names]
    x, y = _array(x, "x"), _array(y, "y")
    x = x[:, None] if d == x.dim() == 1 else x
    if x.dim() != 2 or x.shape[1] != d or not len(x) or x.is_complex():
        raise ValueError(f"data's x has shape {tuple(x.shape)} and {x.dtype}. Give N >= 1 real points, (N, {d}).")
    if y.shape not in ((len(x), outputs or 1), (len(x),) * ((outputs or 1) == 1) or None):
        remedy = f"pass outputs={y.shape[1]}" if y.dim() == 2 and len(y) == len(x) else "correct it"
        raise ValueError(
            f"data's y has shape {tuple(y.shape)} for {len(x)} points. Give ({len(x)}, {outputs or 1}), or {remedy}."
        )
    places, y = _places(x, axes, "data's x"), widened(y.reshape(len(x), -1).to(axes.bounds.device))
    works = y.isfinite().all(1)
    if not works.all() and not (skips and works.any()):
        remedy = "Pass at least one run that worked" if skips else "Leave such runs out, or pass on_failure='skip'"
        raise ValueError(
            f"data's y is not finite in row {int((~works).nonzero()[0])}, and {int((~works).sum())} in all. {remedy}."
        )
    places, groups, counts = places[works].unique(dim=0, return_inverse=True, return_counts=True)
    means = y.new_zeros(len(places), y.shape[1]).index_add_(0, groups, y[works]) / counts[:, None]
    order = Sampler(0, places.device).fractions(len(places)).argsort()
    return Data(places, means, counts.double()).take(order), x[~works.to(x.device)]


def _array(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    try:
        array = np.array(value, order="C")
        return torch.tensor(array if array.dtype.kind in "fc" else array.astype(float), device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"data's {name} is no array of numbers ({error}). Pass only numeric columns.") from error


def _places(points: Tensor, axes: Axes, name: str) -> Tensor:
    bounds = axes.bounds
    points = points.to(bounds.dtype if points.device != bounds.device else points.dtype).to(bounds.device)
    axes.require_inside(points, name)
    return widened(torch.stack(axes.places(widened(points).to(bounds.device) if bounds.is_cpu else points), 1))
