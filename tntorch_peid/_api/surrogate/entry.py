"""`Surrogate.fit`: check the arguments once, and run the job."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from ..._adapter.info import Origin
from ..._methods import METHODS
from ..._source.function import GridFunction
from ..._source.state import TorchState, plain_algebra
from ..inputs import require_function
from ..options import Options, one_of, optional_number, skips_failures
from ..report import Report
from ..run import run
from .bounds import read_box
from .fit import FitJob
from .layout import Axes, axes_state, completed
from .points import nearest_indices, read_data, read_hints

_OTHER_OPTIONS = {"outputs", "device", "detach_evaluations", "kickrank", "data", "relative_to"}


def fit(
    make: Callable[[dict[str, Tensor], dict[str, Any]], Any],
    function: Any,
    bounds: Any,
    function_arg: Any,
    nodes: Any,
    bits: Any,
    dtype: Any,
    options: dict[str, Any],
) -> Report:
    """`make` gives a surrogate from its state and its info."""
    known = {field.name for field in fields(Options)} | _OTHER_OPTIONS
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"Surrogate.fit has no option {unknown[0]!r}. It takes {', '.join(sorted(known))}.")
    state, detached = TorchState.current(), bool(options.get("detach_evaluations"))
    options, data = dict(options), options.get("data")
    if function is None and data is not None:
        if options.get("method", "auto") != "auto":
            raise ValueError(f"method={options['method']!r} needs a function, which is None. Leave method out.")
        function, options["max_evals"], options["cache"] = _no_function, 0, None
    elif function is None:
        raise TypeError("function is None, and there are no data. Pass a function, or data=(x, y).")
    require_function(function, function_arg)
    if function_arg == "indices":
        raise ValueError(
            "function_arg='indices' needs a domain, and Surrogate.fit chooses its own nodes within bounds. "
            "Pass 'vectors', 'matrix' or 'scalars', or call peid_cross."
        )
    if one_of(options.get("method", "auto"), "method", METHODS) == "fast":
        raise ValueError(
            "method='fast' needs a fixed grid, and Surrogate.fit chooses its own nodes within bounds. "
            "Leave method out, or call peid_cross with a domain."
        )
    by_deviation = one_of(options.get("relative_to", "norm"), "relative_to", ("norm", "std")) == "std"
    outputs, skips = (
        optional_number(options.get("outputs"), "outputs", 1),
        skips_failures(options.get("on_failure", "raise")),
    )
    with plain_algebra():
        grid, names = read_box(bounds, nodes, bits, dtype, options.get("device"))
        stored = axes_state(grid, names)
        axes = Axes.of(completed(stored))
        options["hints"] = nearest_indices(read_hints(options.get("hints"), axes), grid.rules)
        runs, failed = (None, None) if data is None else read_data(data, axes, outputs, skips)
        origin = Origin(function, None, None, function_arg, dtype, detached, outputs)
        sampled = GridFunction(function, function_arg, outputs, detached, state, skips, grid=grid)
        extras: dict[str, Any] = {
            "axes_state": stored,
            "by_deviation": by_deviation,
            "data": runs,
            "failed_data": failed,
        }
        report = run(FitJob(origin, sampled, Options.gather(options), make=make, **extras))
    if function is _no_function:
        report.outcome = replace(report.outcome, stop_reason="data")
    return report


def _no_function(*x: Any) -> None:
    raise AssertionError("A budget of zero allows no call.")
