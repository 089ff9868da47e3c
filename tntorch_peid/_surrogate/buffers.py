"""The buffers of a surrogate's state, and the checks that they belong together. docs/formats.md has each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .axes import Kind
from .layout import Axes, Layout, digits_of

FORMAT_1 = "bounds", "bits", "shapes", "coefficients"
FORMAT_2 = *FORMAT_1, "kinds", "tables", "table_sizes", "labels", "order", "accuracy"
KERNEL = "kernel_family", "kernel_parameters", "kernel_nugget", "kernel_sizes"
FORMAT_3 = *FORMAT_2, "reach", "radius", "error_terms", "error_samples", *KERNEL
BUFFERS = *FORMAT_3, "levels", "digits"
FORMATS = tuple(map(set, (FORMAT_1, FORMAT_2, FORMAT_3, BUFFERS)))
LAYOUT = "bits", "shapes", "kinds", "table_sizes", "labels", "levels", "order"
SIZES = *LAYOUT, "reach", "digits"  # those whose values are read into Python

State = Mapping[str, Tensor]


def signature(state: State) -> Tensor:
    """Whole numbers that are equal for two states if the same steps evaluate both."""
    tailed = state["reach"].real[:, 0].isfinite()
    return torch.cat([*(state[name].flatten().long() for name in LAYOUT), tailed.long()])


def require_consistent(state: State) -> None:
    """Raises ValueError, with the first buffer that does not fit the others."""
    try:
        wrong = next((name for name, fits in _checks(state) if not fits), None)
    except (TypeError, ValueError, IndexError, RuntimeError):
        wrong = "sizes or labels"
    if wrong is not None:
        raise ValueError(
            f"the state's {wrong} do not fit its other buffers, so it is cut or mixed from several fits. "
            "Pass the whole state_dict of one surrogate."
        )


def _checks(state: State) -> Iterator[tuple[str, bool]]:
    """Each may rely on those before it."""
    shape, d = {name: tuple(value.shape) for name, value in state.items()}, len(state["bits"])
    yield from ((name, not state[name].is_floating_point()) for name in LAYOUT)
    yield "bounds", shape["bounds"] == (d, 2)
    yield from ((name, shape[name] == (d,)) for name in ("bits", "kinds", "table_sizes"))
    yield from (
        (name, shape[name] == ()) for name in ("accuracy", "radius", "digits", "kernel_family", "kernel_nugget")
    )
    yield "order", sorted(state["order"].tolist()) == list(range(d))
    layout, cores = Layout.of(state), state["shapes"].tolist()
    modes = len(layout.modes)
    yield "labels", layout.names is None or len(layout.names) == d
    yield "levels", all(2 * len(levels) == layout.table_sizes[axis] for axis, levels in layout.levels.items())
    yield "tables", shape["tables"] == (sum(layout.table_sizes),)
    yield "shapes", len(cores) - modes in (0, 1) and [a for a, _, _ in cores] + [1] == [1] + [b for _, _, b in cores]
    for (axis, _), (_, count, _) in zip(layout.modes, cores, strict=False):
        kind, size = Kind(layout.kinds[axis]), layout.table_sizes[axis]
        yield (
            "shapes",
            size == 2 * count if kind == Kind.LISTED else size == 0 if kind == Kind.UNIFORM else size > 2 * count,
        )
    yield "coefficients", shape["coefficients"] == (sum(map(math.prod, cores)),)
    yield "reach", shape["reach"] in ((0, 2), (modes, 2))
    yield "error_terms", shape["error_terms"] in ((4, 0), (4, cores[-1][1] if len(cores) > modes else 1))
    kernel = shape["error_samples"][1], shape["kernel_parameters"][0], shape["kernel_sizes"]
    yield "error_samples", kernel in ((0, 0, (0, 2)), (modes + 1, modes, (modes, 2)))


def in_dtype(state: State, dtype: torch.dtype) -> dict[str, Tensor]:
    """With its real numbers in this `dtype`. Raises ValueError as `require_representable`."""
    require_representable(state, dtype)
    return _converted(state, dtype) | {"digits": state["digits"].clamp_max(digits_of(dtype))}


def _converted(state: State, dtype: torch.dtype) -> dict[str, Tensor]:
    wide = torch.promote_types(dtype, torch.complex64)
    return {
        name: value.to(wide if value.is_complex() else dtype if value.is_floating_point() else value.dtype)
        for name, value in state.items()
    }


def require_representable(state: State, dtype: torch.dtype) -> None:
    """Raises ValueError if a number would overflow, or if two bounds or listed values would become one."""
    converted = _converted(state, dtype)
    for name, value in state.items():
        if (value.isfinite() & ~converted[name].isfinite()).any():
            raise ValueError(f"The surrogate's {name} overflow in {dtype}. Keep it in a wider dtype.")
    before, after = Axes.of(state), Axes.of(converted)
    for axis, kind in enumerate(before.layout.kinds):
        old, new = (axes.values(axis) if kind == Kind.LISTED else axes.bounds[axis] for axes in (before, after))
        if (new.diff() <= 0).sum() > (old.diff() <= 0).sum():
            raise ValueError(
                f"{dtype} cannot tell the values of {before.layout.label(axis)} apart. Keep the surrogate in a wider "
                "dtype, or fit in the offset from that input's lower bound."
            )
