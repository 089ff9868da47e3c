"""What a surrogate stores of its axes, and the way from a point to each mode's coordinate."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra import polynomials
from .._algebra.indices import nearest_node
from .._algebra.linalg import widened
from .._algebra.recurrence import Recurrence
from .._source.state import in_transform
from .axes import Kind, bit_modes, from_law_places
from .box import BoxDomain

DIGITS = 5  # significant digits or decimals, that a table of runs may have kept
MOST_ROUNDING = 1e-3, 0.01  # of a number, and of its axis's width or least gap; beyond either, digits are lacking


def axes_state(grid: BoxDomain, names: list[str] | None) -> dict[str, Tensor]:
    """The buffers that describe the axes; docs/formats.md has each."""
    bounds = grid.arrays[0]
    whole = {
        "bits": grid.bits,
        "kinds": [axis.kind for axis in grid.axes],
        "table_sizes": [len(axis.table) for axis in grid.axes],
    }
    return {
        "bounds": bounds.clone(),
        **{name: torch.tensor(value, device=bounds.device) for name, value in whole.items()},
        "tables": torch.cat([axis.table for axis in grid.axes]).to(bounds.dtype).to(bounds.device),
        "labels": _as_bytes(names, bounds.device),
        "levels": _as_bytes([[k, axis.levels] for k, axis in enumerate(grid.axes) if axis.levels], bounds.device),
    }


def _as_bytes(value: list[Any] | None, device: torch.device) -> Tensor:
    return torch.tensor([*json.dumps(value).encode()] if value else [], dtype=torch.uint8, device=device)


def digits_of(dtype: torch.dtype) -> int:
    """Binary digits after the point."""
    return round(-math.log2(torch.finfo(dtype).eps))


def completed(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A state of any format, in today's. Format 1 has only uniform axes, without names, in the given order.

    Format 2 has no estimate of the error and no reach, and a cross has no kernel. Format 3 has no strings.
    """
    bounds, bits = state["bounds"], state["bits"]
    older = {
        "kinds": bits * 0,
        "table_sizes": bits * 0,
        "tables": bounds.new_zeros(0),
        "labels": bits[:0].to(torch.uint8),
        "order": torch.arange(len(bits), device=bits.device),
        "accuracy": bounds.new_zeros(()),
        "reach": bounds.new_zeros(0, 2),
        "radius": bounds.new_full((), math.inf),
        "error_terms": bounds.new_zeros(4, 0),
        "error_samples": bounds.new_zeros(0, 0),
        "kernel_family": bits.new_zeros(()),
        "kernel_parameters": bounds.new_zeros(0, 0),
        "kernel_nugget": bounds.new_zeros(()),
        "kernel_sizes": bits.new_zeros(0, 2),
        "levels": bits.new_zeros(0, dtype=torch.uint8),
        "digits": bits.new_full((), digits_of(bounds.dtype)),
    }
    return older | dict(state)


class Layout(NamedTuple):
    """The state's sizes as Python values, since a compiled graph cannot read them from buffers."""

    bits: list[int]
    kinds: list[int]
    table_sizes: list[int]
    names: list[str] | None
    modes: list[tuple[int, int]]  # in the order of the cores: the axis, and how many finer modes it has
    tailed: list[int]  # those of the modes whose reach is limited
    levels: dict[int, list[str]]  # of each axis of strings
    digits: int  # binary ones, of the coarsest dtype that the axes have been in

    @classmethod
    def of(cls, state: Mapping[str, Tensor]) -> Layout:
        bits, kinds, sizes, order = (state[name].tolist() for name in ("bits", "kinds", "table_sizes", "order"))
        names, levels = (json.loads(bytes(state[name].tolist()) or "[]") for name in ("labels", "levels"))
        modes = [(order[axis], finer) for axis, finer in bit_modes([bits[axis] for axis in order])]
        tailed = [k for k, (low, _) in enumerate(state["reach"].real.tolist()) if math.isfinite(low)]
        return cls(bits, kinds, sizes, names or None, modes, tailed, dict(levels), int(state["digits"]))

    def label(self, axis: int) -> str:
        return f"axis {axis if self.names is None else repr(self.names[axis])}"


class Axes:
    """A layout with its numbers, in single precision at least: half precision cannot count a quantics grid's cells."""

    def __init__(self, layout: Layout, bounds: Tensor, tables: Tensor) -> None:
        dtype, ends = (
            torch.promote_types(bounds.real.dtype, torch.float32),
            [0, *itertools.accumulate(layout.table_sizes)],
        )
        self.layout, self.bounds, self._eps = layout, bounds.real.to(dtype), 2.0**-layout.digits
        self.tables = [tables.real[ends[k] : ends[k + 1]].to(dtype) for k in range(len(layout.kinds))]

    @classmethod
    def of(cls, state: Mapping[str, Tensor]) -> Axes:
        return cls(Layout.of(state), state["bounds"], state["tables"])

    def outside(self, points: Tensor, printed: bool = True) -> Tensor:
        """For each coordinate of (P, d) points, whether it is off its axis by more than its rounding or the axis's.

        Nor is it off if it may be an end or a listed value that was `printed` with DIGITS digits.
        """
        slack = 2 * max(self._eps, torch.finfo(points.dtype).eps if points.is_floating_point() else 0.0)

        def is_within(x: Tensor, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
            if printed:
                low, high = -_printed_up(-low, gap, slack), _printed_up(high, gap, slack)
            return (x >= low - slack * low.abs()) & (x <= high + slack * high.abs())

        low, high = self.bounds.unbind(1)
        strays = ~(is_within(points, low, high, high - low) & points.isfinite())
        if Kind.LISTED not in self.layout.kinds:
            return strays
        columns = list(strays.unbind(1))
        for axis, kind in enumerate(self.layout.kinds):
            if kind == Kind.LISTED:
                values = self.values(axis)
                gap = torch.nn.functional.pad(values.diff(), (0, 1), value=math.inf).min()
                nearest = values[self._nearest(axis, points[:, axis])]
                columns[axis] = ~is_within(points[:, axis], nearest, nearest, gap)
        return torch.stack(columns, 1)

    def require_inside(self, points: Tensor, name: str) -> None:
        for printed in (False, True):  # the first is quicker, and mostly enough
            strays = self.outside(points, printed)
            if not torch.func.debug_unwrap(strays.any()).any():  # under vmap, of the whole batch
                return
        found, remedy = f"{name} is outside the box", "fit on larger bounds"
        if not in_transform():
            row, axis = strays.nonzero()[0].tolist()
            has, value = f"whose bounds are {tuple(self.bounds[axis].tolist())}", points[row, axis].item()
            if self.layout.kinds[axis] == Kind.LISTED:
                values = [f"{value:g}" for value in self.values(axis).tolist()]
                has = f"which takes only {', '.join(values if len(values) < 7 else [*values[:3], '...', values[-1]])}"
            if axis in self.layout.levels:
                has += f", the places of {self.layout.levels[axis]}"
            where = f"{str(value).removesuffix('.0')} on {self.layout.label(axis)}"
            found = f"{name}[{row}] is outside the box: it has {where}, {has}"
            remedy = "fill in the missing value" if math.isnan(value) else remedy
        raise ValueError(f"{found}. Leave the point out, or {remedy}.")

    def places(self, points: Tensor) -> list[Tensor]:
        """For each mode, the coordinate of the (P, d) points in which its polynomials are. A bit is at -1/2 or 1/2."""
        found, points = [], points.to(torch.promote_types(points.dtype, self.bounds.dtype))
        for axis, finer in self.layout.modes:
            x, kind, table = points[:, axis], self.layout.kinds[axis], self.tables[axis]
            if kind == Kind.LISTED:
                found.append(self._nearest(axis, x).to(x.dtype))
            elif kind != Kind.UNIFORM:
                variable = (x - table[0]).clamp_min(torch.finfo(x.dtype).tiny).log() if kind == Kind.LOG_LAW else x
                found.append((variable - table[1]) / table[2])
            else:
                count = 2 ** max(0, self.layout.bits[axis] - 1)
                x = (x - self.bounds[axis, 0]) / (self.bounds[axis, 1] - self.bounds[axis, 0]) * count
                cell = x.detach().long().clamp(0, count - 1) if count > 1 else 0
                found.append((cell >> finer - 1 & 1) - x.new_full((), 0.5) if finer else 2 * (x - cell) - 1)
        return found

    def values(self, axis: int) -> Tensor:
        """Of a listed axis."""
        return self.tables[axis][: self.layout.table_sizes[axis] // 2]

    def recurrence(self, axis: int) -> Recurrence:
        """Of a law's polynomials."""
        terms = self.tables[axis][3:].view(2, -1)
        return Recurrence(terms[0], terms[1])

    def rules(self, counts: Sequence[int], squares: bool = False, only: int | None = None) -> list[polynomials.Rule]:
        """For each mode a rule of so many nodes. With `squares`, it integrates a square exactly inside a cell too."""
        found: list[polynomials.Rule] = []
        for (axis, finer), count in zip(self.layout.modes if only is None else [(only, 0)], counts, strict=False):
            table, kind = widened(self.tables[axis]), self.layout.kinds[axis]
            if kind == Kind.LISTED:
                found.append(polynomials.Rule(torch.arange(count, device=table.device).double(), table[count:]))
            elif kind != Kind.UNIFORM:
                found.append(polynomials.LawRule.of(Recurrence(*map(widened, self.recurrence(axis))), count))
            elif finer or (self.layout.bits[axis] and not squares):
                found.append(polynomials.halves(table.device))
            else:
                found.append(polynomials.gauss(count, table.device))
        return found

    def nodes(self, axis: int, rule: polynomials.Rule) -> Tensor:
        """The rule's nodes as arguments; on a quantics axis, the digits 0 and 1."""
        kind, nodes = self.layout.kinds[axis], rule.nodes.to(self.bounds)
        if kind == Kind.LISTED:
            return self.values(axis).clone()
        if kind != Kind.UNIFORM:
            return from_law_places(nodes, kind, self.tables[axis])
        return (
            nodes + 0.5
            if self.layout.bits[axis]
            else torch.lerp(self.bounds[axis, 0], self.bounds[axis, 1], (nodes + 1) / 2)
        )

    def likely_values(self, axis: int, count: int) -> Tensor:
        """Up to `count` ascending values, over all of an axis but tails of a thousandth."""
        kind = self.layout.kinds[axis]
        if kind == Kind.UNIFORM:
            low, high = self.bounds[axis].tolist()
            return torch.linspace(low, high, count, dtype=self.bounds.dtype, device=self.bounds.device)
        size = self.layout.table_sizes[axis]
        rule = self.rules([size // 2 if kind == Kind.LISTED else (size - 3) // 2], only=axis)[0]
        running = rule.weights.cumsum(0)
        likely = self.nodes(axis, rule)[((running > 1e-3) & (running - rule.weights < 1 - 1e-3)).to(self.bounds.device)]
        return likely[:: 1 + len(likely) // count]

    def _nearest(self, axis: int, x: Tensor) -> Tensor:
        values = self.values(axis)
        return nearest_node(values, x.detach().to(values.dtype))


def _printed_up(values: Tensor, gap: Tensor, slack: float) -> Tensor:
    """The most that each of the `values` can become in print: itself, if it has no more than DIGITS digits."""
    sizes = values.abs()
    step = 10 ** (sizes.log10().floor() + 1 - DIGITS).clamp_min(-DIGITS)
    rise = (((values - slack * sizes) / step).ceil() * step - values).nan_to_num(0.0).clamp_min(0)
    return values + rise.minimum((MOST_ROUNDING[0] * sizes).minimum(MOST_ROUNDING[1] * gap))
