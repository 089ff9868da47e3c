"""The entry points that make a train: check the arguments once, run a method, and report."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import tntorch as tn
from torch import Tensor

from .._adapter.formats import read_train, write_train
from .._adapter.info import Origin
from .._algebra.pivots import IndexSets
from .._algebra.sampling import Sampler
from .._algebra.train import from_cores
from .._methods import METHODS
from .._methods.gradient import gradient_cost
from .._methods.paper import greedy
from .._methods.target import Target
from .._methods.task import Task
from .._source.cache import SampleCache
from .._source.function import GridFunction
from .._source.progress import Progress
from .._source.source import Source
from . import report
from .inputs import fresh_origin, grid_function, resolve_pivots, resolve_source
from .options import Evaluation, PerBond, Seed, checked_seed, checked_target, one_of, per_bond
from .pivots import Pivots

GREEDY = "greedy"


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
    max_evals: int | None = None,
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
        function: Maps P points to (P,) or (P, 1) finite values.
        domain: d axes, each a vector of nodes or an int.
        tensors: In place of `domain`, one tensor or a list, whose entries are the arguments.
        function_arg: "vectors" (one (P,) vector for each argument; the default without an info) or "matrix".
        method: "auto", which never returns a worse train, or one of the paper's "par", "seq",
            "par2", "seq2", "round-par" and "round-seq".
        oversampling: The indices added to the pivots: one int, or d - 1. By default the method chooses.
        ranks_tt: The ranks to return: one int, or d - 1. By default those of `tn_tensor`.
        eps: In place of `ranks_tt`, a relative Frobenius error, to be met at the smallest ranks.
        rmax: A cap on the ranks: one int, or d - 1. By default there is none.
        max_evals: The most evaluations, validation included. By default there is no limit.
        seed: An int or a `torch.Generator`. The default, None, follows `torch.manual_seed`.
        batch_size: The most points in one call of the function. By default at most 32,768.
        executor: A `concurrent.futures.Executor` to evaluate the chunks. By default this thread does.
        cache: A `SampleCache`, so that no point is evaluated twice.
        verbose: Whether to show a progress bar and a summary line.
        return_info: Whether to return `(tensor, info)`.

    Returns:
        A `tntorch.Tensor` in TT format, with the dtype and device of `tn_tensor`, differentiable in
        whatever the function's values are. The info has TnTorch's keys `lsets`, `rsets`, `Rs`,
        `left_locals`, `nsamples`, `val_eps`, `eval_time` and `total_time`, and also `val_eps_before`,
        `reduction_factor`, `method` and `stop_reason`.

    Raises:
        TypeError, ValueError: If an argument is malformed or contradicts another, the source is unknown,
            `info` does not belong to the tensor, or the function returns a wrong shape, NaN or inf.
        ValueError: If the work would pass the memory limit, or a paper's method would pass `max_evals`.

    Warns:
        PeidWarning: If `eps` is not met, a limit leaves the input unimproved, or a paper's method makes it worse.
    """
    cores = read_train(tn_tensor, "tn_tensor")
    origin, sampled = resolve_source(cores, info, function, domain, tensors, function_arg)
    ranks = [core.shape[2] for core in cores[:-1]]
    pivots = resolve_pivots(info, sampled.grid.shape, ranks)
    if one_of(method, "method", METHODS) == "auto" and not isinstance(info, Pivots):
        pivots = None  # what a cross's pivots know is in its train
    target = checked_target(sampled.grid.shape, ranks, ranks_tt, eps, rmax)
    evaluation = Evaluation(max_evals, batch_size, executor, cache)
    return _run(origin, sampled, method, target, evaluation, oversampling, seed, verbose, return_info, cores, pivots)


def peid_cross(
    function: Callable[..., Any],
    domain: Any = None,
    tensors: Any = None,
    function_arg: str = "vectors",
    *,
    eps: float | None = None,
    ranks_tt: PerBond | None = None,
    rmax: PerBond | None = None,
    method: str = "auto",
    oversampling: PerBond | None = None,
    max_evals: int | None = None,
    seed: Seed = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    cache: SampleCache | None = None,
    verbose: bool = False,
    return_info: bool = False,
) -> Any:
    """A train for `function` from nothing: a stand-in for `tntorch.cross` that refines a cheap start of its own.

    The arguments, results, errors and warnings are those of `peid_refine`. Without `ranks_tt`, `eps`
    defaults to 1e-6. Coordinates have torch's default dtype, and the result that of the function's values.
    The start has rank 1 for "auto", and is `greedy_cross` for the paper's methods. It counts against
    `max_evals`, and a budget too small for it raises ValueError.
    """
    origin = fresh_origin(function, domain, tensors, function_arg)
    sampled = grid_function(origin)
    one_of(method, "method", METHODS)
    target = checked_target(sampled.grid.shape, None, ranks_tt, eps, rmax)
    evaluation = Evaluation(max_evals, batch_size, executor, cache)
    return _run(origin, sampled, method, target, evaluation, oversampling, seed, verbose, return_info)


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
    (default 1e-6) times the function's root mean square. The arguments, results, errors and warnings are
    those of `peid_cross`; `val_eps_before` is 1, the error of no approximation.
    """
    origin = fresh_origin(function, domain, tensors, function_arg)
    sampled = grid_function(origin)
    target = checked_target(sampled.grid.shape, None, ranks_tt, eps, rmax)
    return _run(origin, sampled, GREEDY, target, Evaluation(), None, seed, False, return_info)


def _run(
    origin: Origin,
    sampled: GridFunction,
    method: str,
    target: Target,
    evaluation: Evaluation,
    oversampling: PerBond | None,
    seed: Seed,
    verbose: bool,
    return_info: bool,
    given: Sequence[Tensor] | None = None,
    pivots: IndexSets | None = None,
) -> tn.Tensor | tuple[tn.Tensor, dict[str, Any]]:
    started, shape = time.perf_counter(), sampled.grid.shape
    extra = None if oversampling is None else per_bond(oversampling, "oversampling", 0, len(shape) - 1)
    sampler = Sampler(checked_seed(seed), sampled.device)
    with closing(Progress(verbose, evaluation.max_evals)) as progress:
        source = Source(sampled, given[0].dtype if given else None, progress=progress, **vars(evaluation))
        if target.eps is None:
            source.gradient_cost = gradient_cost(shape, target.ranks)
        if method == GREEDY:
            outcome, pivots = greedy.cross(source, sampler, target)
            kept = False
        else:
            if given:
                start = from_cores(given, source.dtype)
            else:
                start, pivots = greedy.start_for(method, source, sampler, target, extra)
            outcome, pivots = METHODS[method](Task(source, sampler, start, pivots, target, extra)), None
            kept = outcome.train is start
        cores = report.result_cores(outcome, source, target, given if kept else None)
        progress.show_error(outcome.error)
    progress.summarise(report.summary(method, outcome, source))
    report.warn_of_shortfall(method, outcome, source, target, kept)
    if not return_info:
        return write_train(cores)
    info = report.result_info(cores, outcome, source, origin, pivots, method=method)
    info["total_time"] = time.perf_counter() - started
    return write_train(cores), info
