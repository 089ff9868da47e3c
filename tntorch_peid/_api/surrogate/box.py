"""Checks of a box, its resolution and points in it; and from coordinates to the modes of a train."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._algebra import polynomials
from ..._algebra.linalg import widened, working_device
from ..._limits import require_size
from ..._source.grid import BoxGrid, bit_modes
from ..._source.state import in_transform
from ..options import as_hints, as_points, plain, whole_number

FINEST = 1023  # nodes of an adaptive axis; a function that needs more is better served by bits
MOST_NODES = 2048  # a rule takes cubic time
MOST_BITS = 52  # the middle of a cell needs one more, and float64 has 53


def read_box(bounds: Any, nodes: Any, bits: Any, dtype: Any, device: Any) -> BoxGrid:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, found {dtype!r}. It is the coordinates'.")
    box = _read_bounds(bounds, dtype, device)
    place = working_device(box.device)
    if nodes is not None and bits is not None:
        raise ValueError(
            f"nodes={nodes!r} and bits={bits!r} contradict each other: one asks for polynomials, the other for a "
            "quantics grid. Pass one of them."
        )
    if bits is not None:
        depths = _per_axis(bits, "bits", len(box), MOST_BITS, "float64 cannot tell finer cells apart")
        require_size([2] * sum(depths), "The grid of these bounds and bits")
        return BoxGrid(box, depths, [polynomials.halves(place)] * sum(depths), adaptive=False)
    require_size([2] * len(box), "bounds")
    if nodes is None:
        return BoxGrid(box, [0] * len(box), [polynomials.nested(FINEST, place)] * len(box), adaptive=True)
    counts = _per_axis(nodes, "nodes", len(box), MOST_NODES, "for finer features there is bits=")
    return BoxGrid(box, [0] * len(box), [polynomials.gauss(count, place) for count in counts], adaptive=False)


def _read_bounds(bounds: Any, dtype: torch.dtype, device: Any) -> Tensor:
    box = as_points(bounds, "bounds", (2,), "one (low, high) for each axis")
    if not len(box) or box.is_complex():
        raise ValueError(f"bounds must hold real numbers, found {bounds!r}. Give one (low, high) for each axis.")
    if device is None:
        device = box.device if isinstance(bounds, Tensor) else torch.get_default_device()
    box = box.to(dtype, copy=True)
    widths = box[:, 1] - box[:, 0]
    for problem, bad in (("is not finite", ~widths.isfinite()), ("is reversed or empty", widths <= 0)):
        if bad.any():
            axis = int(bad.nonzero()[0])
            raise ValueError(
                f"bounds[{axis}] = {tuple(box[axis].tolist())} {problem}. Give finite (low, high) with low < high; "
                "map an infinite range to a finite one inside the function."
            )
    return box.to(device)


def _per_axis(value: Any, name: str, axes: int, most: int, why: str) -> list[int]:
    value = plain(value)
    if not isinstance(value, list | tuple):
        value = [value] * axes
    if len(value) != axes:
        raise ValueError(f"{name} has {len(value)} entries, but bounds has {axes} axes. Pass one int, or one for each.")
    counts = [whole_number(entry, name, 1) for entry in value]
    if max(counts) > most:
        raise ValueError(f"{name} must be at most {most}, found {max(counts)}. Pass less: {why}.")
    return counts


def outside(points: Tensor, bounds: Tensor) -> Tensor:
    """For each coordinate of (P, d) points, whether it is out of bounds by more than its rounding or theirs."""
    slack = 2 * max([torch.finfo(x.dtype).eps for x in (points, bounds) if x.is_floating_point()]) * bounds.abs()
    return ~((points >= bounds[:, 0] - slack[:, 0]) & (points <= bounds[:, 1] + slack[:, 1]))


def require_inside(points: Tensor, bounds: Tensor, name: str) -> None:
    strays = outside(points, bounds)
    if not torch.func.debug_unwrap(strays.any()).any():  # under vmap, of the whole batch
        return
    found = f"{name} is outside the box"
    if not in_transform():
        row, axis = strays.nonzero()[0].tolist()
        found = (
            f"{name}[{row}] is outside the box: it has {points[row, axis].item()} on axis {axis}, whose bounds are "
            f"{tuple(bounds[axis].tolist())}"
        )
    raise ValueError(f"{found}. Leave the point out, or fit on larger bounds.")


def mode_coordinates(points: Tensor, bounds: Tensor, bits: Sequence[int]) -> list[Tensor]:
    """For each mode, where the (P, d) points lie in [-1, 1]. A bit is at -1/2 or 1/2."""
    fractions = ((points - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])).unbind(1)
    counts = [2 ** max(0, depth - 1) for depth in bits]
    cells = [(x.detach() * count).long().clamp(0, count - 1) for x, count in zip(fractions, counts, strict=True)]
    return [
        (cells[axis] >> finer - 1 & 1).to(fractions[axis].dtype) - 0.5
        if finer
        else 2 * (fractions[axis] * counts[axis] - cells[axis]) - 1
        for axis, finer in bit_modes(bits)
    ]


def nearest_indices(hints: Any, grid: BoxGrid) -> Tensor:
    """The grid indices that are nearest to (K, d) coordinates."""
    points, bounds = as_hints(hints, (grid.arity,), "coordinates"), grid.arrays[0]
    points = points.to(bounds.dtype if points.device != bounds.device else points.dtype).to(bounds.device)
    require_inside(points, bounds, "hints")
    places = mode_coordinates(widened(points), widened(bounds), grid.bits)
    middles = [(rule.nodes[1:] + rule.nodes[:-1]) / 2 for rule in grid.rules]
    return torch.stack([torch.bucketize(x.contiguous(), m) for x, m in zip(places, middles, strict=True)], 1)
