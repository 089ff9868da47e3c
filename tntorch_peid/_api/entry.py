"""The entry points that make a train: check the arguments once, run a method, and report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._adapter.formats import one_device, read_train
from .._adapter.info import Origin
from .._methods import METHODS
from .._methods.task import Monitor, Task
from .._source.direct import DirectSource
from .._source.memo_source import MemoSource
from .._source.runner import Runner
from .._source.state import TorchState, plain_algebra
from .cache import SampleCache
from .call import Call
from .checkpoint import Checkpoint
from .inputs import Given, grid_function, identity, resolve_pivots, resolve_source
from .options import Options, PerBond, Seed, one_of, optional_number
from .pivots import Pivots
from .result import as_tensor
from .run import GREEDY, run
from .shortfalls import shortfalls, warn

Callback = Callable[[Any, dict[str, Any]], Any]


def peid_refine(
    tn_tensor: Any,
    info: Mapping[str, Any] | Pivots | None = None,
    function: Callable[..., Any] | None = None,
    domain: Any = None,
    tensors: Any = None,
    function_arg: str | None = None,
    *,
    method: str = "auto",
    oversampling: PerBond | None = None,
    ranks_tt: PerBond | None = None,
    eps: float | None = None,
    rmax: PerBond | None = None,
    hints: Any = None,
    outputs: int | None = None,
    callback: Callback | None = None,
    max_evals: int | None = None,
    min_batch: int | None = None,
    on_failure: str = "raise",
    seed: Seed = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    cache: SampleCache | None = None,
    verbose: bool = False,
    return_info: bool = False,
) -> Any:
    """A more accurate train for the function that `tn_tensor` approximates. No input is modified.

    Args:
        tn_tensor: A `tntorch.Tensor` of d modes in any format, or a list of (r, n, r') cores.
        info: The second result of `tntorch.cross`, which remembers the next four arguments; or
            `Pivots`; or None, to take the pivots from the tensor.
        function: Maps P points to (P,) or (P, 1) finite values, or to (P, outputs).
        domain: d axes, each a vector of nodes or an int.
        tensors: In place of `domain`, one tensor or a list, whose entries are the arguments.
        function_arg: "vectors" (one (P,) vector for each argument; the default without an info), "matrix" (one
            (P, d) matrix), "scalars" (d Python numbers, for one point), or on a `domain`, "indices" (one (P, d) int64
            matrix of grid indices).
        method: "auto" takes the fewest evaluations, and "fast" the least time on a cheap function. Neither returns a
            worse train, except that values with a graph always give a new one if the budget allows a sweep. With
            `tensors`, auto runs fast unless `max_evals`, `min_batch`, `cache`, `executor` or `on_failure="skip"` is
            given. The paper's are "par", "seq", "par2", "seq2", "round-par" and "round-seq".
        oversampling: The indices added to the pivots, for the values and for their gradient: one int, or d - 1. By
            default the method chooses.
        ranks_tt: The ranks to return: one int, d - 1, or TnTorch's d + 1. By default those of `tn_tensor`.
        eps: In place of `ranks_tt`, a relative Frobenius error, to be met at the smallest ranks.
        rmax: A cap on the ranks: one int, or d - 1. By default there is none.
        hints: (K, d) grid indices of known features. With `eps`, the result of auto or fast is right there.
        outputs: The number m of values that the function gives for each point. They are the train's last mode.
        callback: Called as `callback(tensor, info)` with the best train so far, at least once for every doubling of
            auto's evaluations. A true result ends the run with that train and `stop_reason="callback"`.
        max_evals: The most evaluations, validation included. By default there is no limit for an `eps`. At given ranks
            the default is 32 for each parameter of the train (300 for "fast"), or 40,000 if that is more. A larger
            number lets a run on kinks, jumps or noise come closer to the best train.
        min_batch: The number of points that cost about as much as one, such as a cluster's workers. Auto then makes
            fewer, larger requests, and may evaluate more. By default 1.
        on_failure: "raise", or "skip" to take a value that is not finite, or an exception of a "scalars" function, as
            missing. One warning counts those points, `info["failed"]` holds them, and `eps` is for the others.
        seed: An int or a `torch.Generator`. The default, None, follows `torch.manual_seed`.
        batch_size: The most points in one call of the function. By default at most 32,768.
        executor: A `concurrent.futures.Executor` to evaluate the chunks. By default this thread does.
        cache: A `SampleCache`, so that no later call evaluates a point again. Within a call none is, except by
            the fast method, which takes neither a cache nor `on_failure="skip"`.
        verbose: Whether to show a progress bar and a summary line.
        return_info: Whether to return `(tensor, info)`.

    Returns:
        A `tntorch.Tensor` in TT format, with the dtype and device of `tn_tensor`, differentiable in
        whatever the function's values are. The info has TnTorch's keys `lsets`, `rsets`, `Rs`,
        `left_locals`, `nsamples`, `val_eps`, `val_epss`, `eval_time` and `total_time`, and also
        `val_eps_before`, `reduction_factor`, `method`, `history` and `stop_reason`.

    Raises:
        TypeError, ValueError: If an argument is malformed or contradicts another, the source is unknown,
            `info` does not belong to the tensor, or the function returns a wrong shape, NaN or inf.
        BaseException: Whatever the function raises, and Ctrl-C. Its attribute `partial` holds what the call would
            have returned at that moment, without a graph.
        ValueError: If the work would pass the memory limit, or a paper's method would pass `max_evals`.

    Warns:
        PeidWarning: If `eps` is not met, a limit leaves the input unimproved, a paper's method makes it worse, every
            sample was zero, the rounding of the nodes exceeds `eps`, or the cache's file could not be written.
    """
    options, state = Options.gather(locals()), TorchState.current()
    with plain_algebra():
        cores = read_train(tn_tensor, "tn_tensor")
        origin, sampled = resolve_source(cores, info, Given(function, domain, tensors, function_arg, outputs), state)
        pivots = resolve_pivots(info, sampled.shape, [core.shape[2] for core in cores[:-1]])
        one_of(method, "method", METHODS)
        own, crosses = (pivots, None) if isinstance(info, Pivots) else (None, pivots)
        call = replace(Call.checked(options, sampled, cores), pivots=own, cross_pivots=crosses)
        return _train(call, origin, getattr(info, "checkpoint", None))


def peid_cross(
    function: Callable[..., Any] = identity,
    domain: Any = None,
    tensors: Any = None,
    function_arg: str = "vectors",
    ranks_tt: PerBond | None = None,
    kickrank: int | None = None,
    rmax: PerBond | None = None,
    eps: float | None = None,
    max_iter: int | None = None,
    val_size: int | None = None,
    verbose: bool = False,
    return_info: bool = False,
    record_samples: bool = False,
    *,
    device: Any = None,
    suppress_warnings: bool = False,
    detach_evaluations: bool = False,
    method: str = "auto",
    oversampling: PerBond | None = None,
    hints: Any = None,
    outputs: int | None = None,
    callback: Callback | None = None,
    max_evals: int | None = None,
    min_batch: int | None = None,
    on_failure: str = "raise",
    seed: Seed = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    cache: SampleCache | None = None,
) -> Any:
    """A train for `function` from nothing. It takes every argument of `tntorch.cross`, in the same order.

    Without `ranks_tt`, `eps` defaults to 1e-6. With both, the result has those ranks, and the work ends early
    once it meets `eps`. Coordinates have torch's default dtype, and the result that of the function's values.
    So under a float32 default, a "scalars" or NumPy function can give float64 cores. `tn.sobol` and `tn.sample` need
    the default dtype: call `torch.set_default_dtype(torch.float64)`, or pass `tn.Tensor([c.float() for c in t.cores])`.
    The paper's methods start from `greedy_cross`. At fixed ranks they refuse a small `max_evals` before any evaluation.

    Args:
        kickrank: Has no effect, since each bond grows by what it needs.
        max_iter: The most checks of auto or fast, each after the sweeps that it needs. By default there is no limit.
        val_size: The fewest points in each check of auto or fast, and the fewest evenly spread ones in all. By
            default they choose.
        record_samples: Whether to put every argument and value in the info, as `sample_positions` and `sample_values`.
        device: Where to put the axes of `domain`, and so the result. By default they stay.
        suppress_warnings: Whether to leave out every `PeidWarning`.
        detach_evaluations: Whether to drop the graph of the values, so that the result has none.

    The other arguments, the results, errors and warnings are those of `peid_refine`.
    """
    options, state = Options.gather(locals()), TorchState.current()
    one_of(method, "method", METHODS)
    optional_number(kickrank, "kickrank", 0)
    with plain_algebra():
        origin = Given(function, domain, tensors, function_arg, outputs).fresh_origin(bool(detach_evaluations))
        place = None if device is None else torch.empty(0, device=device)
        if place is not None and isinstance(domain, list | tuple):
            origin = replace(origin, domain=[x.to(device) if isinstance(x, Tensor) else x for x in domain])
        sampled = grid_function(origin, state, None if place is None else place.device)
        if place is not None:
            one_device([place, sampled.domain.arrays[0]], f"device and {sampled.domain.argument}")
        return _train(Call.checked(options, sampled), origin)


def greedy_cross(
    function: Callable[..., Any],
    domain: Any = None,
    tensors: Any = None,
    function_arg: str = "vectors",
    *,
    eps: float | None = None,
    ranks_tt: PerBond | None = None,
    rmax: PerBond | None = None,
    seed: Seed = None,
    return_info: bool = False,
) -> Any:
    """TT-ACA, the paper's starting point: a cross that adds one nested pivot at a time, where the error is largest.

    It takes O(d n r^2) evaluations. It stops at `ranks_tt`, or once no error that it finds is above `eps`
    (default 1e-6) times the function's root mean square, and a search like auto's finds nothing. The arguments,
    results, errors and warnings are those of `peid_cross`; `val_eps_before` is 1, the error of no approximation.
    """
    options, state = replace(Options.gather(locals()), method=GREEDY), TorchState.current()
    with plain_algebra():
        origin = Given(function, domain, tensors, function_arg).fresh_origin()
        return _train(Call.checked(options, grid_function(origin, state)), origin)


def _train(call: Call, origin: Origin, checkpoint: Checkpoint | None = None) -> Any:
    earlier = checkpoint if checkpoint is not None and checkpoint.serves(call) else None
    dtype = None if call.given is None else call.given[0].dtype
    source, outcome, result = run(call, dtype, partial(_task, earlier), partial(as_tensor, call, origin))
    warn(shortfalls(call, source, outcome, len(source.samples.failed), origin.domain), call, stacklevel=4)
    return result.returned(call)


def _task(earlier: Checkpoint | None, call: Call, runner: Runner, monitor: Monitor) -> Task:
    function, max_evals, cache = call.function, call.pace.max_evals, call.cache
    if call.method == "fast":
        return call.task(DirectSource.of(runner, function, max_evals), monitor)
    if earlier is None:
        return call.task(MemoSource.of(runner, function, max_evals, cache, call.identity()), monitor)
    source = MemoSource.of(runner, function, max_evals, cache, call.identity(earlier.samples.count), earlier.samples)
    # A cache's name says that the function is the same.
    return replace(call.task(source, monitor), earlier=earlier.outcome, may_have_moved=cache is None)
