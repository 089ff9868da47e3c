"""`Surrogate.fit`: check the arguments once, run the method, and warn."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

from .._api.call import Call
from .._api.inputs import require_function
from .._api.options import Options, one_of, optional_number, skips_failures
from .._api.run import run
from .._api.shortfalls import shortfalls, warn
from .._methods import METHODS
from .._methods.pace import LEAST_CHECK
from .._methods.task import Method, Monitor, Task
from .._source.function import GridFunction
from .._source.memo_source import MemoSource
from .._source.runner import Runner
from .._source.state import TorchState, plain_algebra
from .bounds import read_box
from .box import BoxGrid
from .earlier_laws import grid_of_cache
from .layout import Axes, axes_state, completed
from .levels import WithStrings
from .points import as_pair, nearest_indices, read_data, read_hints
from .ranges import bounds_of_data
from .result import Fit, Make, Verified, as_surrogate, verified
from .runs import most_runs
from .solve import solve
from .source import BoxSource

LEAST_SPREAD = 920  # evenly spread points miss a feature in half a percent of the box once in 100 runs
_OTHER_OPTIONS = {"outputs", "device", "detach_evaluations", "kickrank", "data", "relative_to"}


def fit(
    make: Make,
    function: Any,
    bounds: Any,
    function_arg: Any,
    nodes: Any,
    bits: Any,
    dtype: Any,
    options: dict[str, Any],
) -> Any:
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
        if bounds is None and data is None:
            raise TypeError("bounds is None, and there are no data. Pass the inputs' bounds, or data=(x, y).")
        bounds = bounds_of_data(*as_pair(data)) if bounds is None else bounds
        read = partial(read_box, bounds, nodes, bits, dtype, options.get("device"))
        grid, names = read()
        grid, misread = grid_of_cache(options.get("cache"), grid, read)
        stored = axes_state(grid, names)
        axes = Axes.of(completed(stored))
        options["hints"] = nearest_indices(read_hints(options.get("hints"), axes), grid.rules)
        has_function = function is not _no_function
        if function_arg == "scalars" and axes.layout.levels:
            function = WithStrings(function, axes.layout.levels)
        sampled = GridFunction(function, function_arg, outputs, detached, state, skips, domain=grid)
        given = None if data is None else read_data(data, axes, BoxGrid.of(sampled), skips)
        call = Call.checked(Options.gather(options), sampled)
        warn(misread, call, stacklevel=4)
        most = 0 if call.pace.max_evals is None and given is None else most_runs(grid.arity, outputs)
        return _fitted(call, Fit(make, stored, by_deviation, has_function, given, most))


def _fitted(call: Call, given: Fit) -> Any:
    def solved(method: Method, task: Task) -> Verified:
        return verified(call, given, solve(method, task, call, given.by_deviation))

    is_complex = given.data is not None and given.data.runs.values.is_complex()
    dtype = call.function.domain.arrays[0].dtype.to_complex() if is_complex else None
    present = partial(as_surrogate, call, given)
    source, outcome, result = run(call, dtype, partial(_task, given), present, solved, given.most_runs)
    assert isinstance(outcome, Verified)
    failed = len(result.info().get("failed", ()))
    warn([*outcome.warnings, *shortfalls(call, source, outcome, failed, cause=outcome.cause)], call, stacklevel=5)
    return result.returned(call)


def _task(given: Fit, call: Call, runner: Runner, monitor: Monitor) -> Task:
    identity = call.identity(
        given.by_deviation, None if given.data is None or call.cache is None else given.data.digest()
    )
    plain = MemoSource.of(runner, call.function, call.pace.max_evals, call.cache, identity)
    task = call.task(BoxSource.around(plain, call.target.eps, call.pace, call.hints), monitor)
    spread = max(LEAST_SPREAD, call.pace.least_check) - LEAST_CHECK // 2  # the last check brings the rest
    task = replace(task, least_spread=spread)
    return task if given.data is None else replace(task, data=given.data.scattered, runs=given.data.runs)


def _no_function(*x: Any) -> None:
    raise AssertionError("A budget of zero allows no call.")
