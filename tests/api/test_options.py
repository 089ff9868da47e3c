"""Several outputs, functions of one point, callbacks, and the arguments of tn.cross."""

import inspect
import itertools
import math
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import tntorch as tn
import torch

import tntorch_peid
from tntorch_peid import PeidWarning, SampleCache, peid_cross, peid_refine, problems, sampled_error

from ..support import (
    Counted,
    all_distinct,
    at,
    axes,
    dense,
    distance,
    equal,
    error,
    every_method,
    every_method_with_a_memo,
    full,
    hilbert,
    ranks,
    unwarned,
)

TIMES = torch.linspace(0, 3, 50, dtype=torch.float64)


def oscillation(*x):
    amplitude, damping, frequency, phase, offset, drift = (v[:, None] for v in x)
    wave = ((3 + frequency / 2) * TIMES + phase).cos()
    return (1 + amplitude) * (-(0.1 + damping / 2) * TIMES).exp() * wave + offset + drift * TIMES


def decays(*x):
    return (-sum(x)[:, None] * TIMES[:7]).exp() / (1 + x[0] * x[1])[:, None]


def with_outputs(function, domain):
    return function(*torch.cartesian_prod(*domain).T).view(*map(len, domain), -1)


def test_a_trajectory_is_paid_for_once():
    counted, domain, points = Counted(oscillation), axes(6, 16), torch.randint(16, (300, 6))
    result, info = peid_cross(counted, domain, outputs=50, eps=1e-4, seed=0, return_info=True)
    index = torch.cat([points.repeat_interleave(50, 0), torch.arange(50).repeat(300)[:, None]], 1)
    assert distance(at(result, index), oscillation(*domain[0][points].T).flatten()) < 1e-4
    assert info["nsamples"] == counted.count <= 5000
    assert all_distinct(counted)


@pytest.mark.slow
@every_method_with_a_memo
def test_outputs_with_a_cache_and_an_executor(method, tmp_path):
    counted, domain, truth = Counted(decays), axes(4, 12), with_outputs(decays, axes(4, 12))
    with ThreadPoolExecutor(2) as pool:
        options = {"outputs": 7, "method": method, "seed": 0, "executor": pool, "return_info": True}
        first, second = (peid_cross(counted, domain, cache=SampleCache(tmp_path / "c"), **options) for _ in range(2))
    assert error(second[0], truth) < 2e-6
    assert first[1]["nsamples"] == counted.count == len(SampleCache(tmp_path / "c"))
    assert error(peid_refine(*first, eps=1e-9), truth) < 1e-9


def test_outputs_with_a_budget_and_a_gradient():
    a, domain = torch.ones((), requires_grad=True), axes(4, 12)
    counted = Counted(lambda *x: decays(*(a * v for v in x)))
    result = peid_cross(counted, domain, outputs=7, max_evals=2500)
    assert counted.count <= 2500
    ours, true = (torch.autograd.grad(x.sum(), a)[0] for x in (full(result), with_outputs(counted.function, domain)))
    assert ours.item() == pytest.approx(true.item(), rel=1e-4)


def test_a_forgotten_option_is_named():
    with pytest.raises(ValueError, match="pass outputs=7"):
        peid_cross(decays, axes(4, 12))
    with pytest.raises(ValueError, match=r"With outputs=6, return shape \(\d+, 6\)"):
        peid_cross(decays, axes(4, 12), outputs=6)
    for function in (lambda x, y: math.sin(x + y), lambda x, y: x if x > y else y):
        with pytest.raises((ValueError, RuntimeError), match="function_arg='scalars'"):
            peid_cross(function, axes(2, 50))


def test_scalars():
    def function(*x):
        assert all(type(v) is float for v in x)
        return [math.sin(sum(x)), x[0]]

    truth = with_outputs(lambda *x: torch.stack([sum(x).sin(), x[0]], 1), axes(3, 20))
    assert error(peid_cross(function, axes(3, 20), function_arg="scalars", outputs=2), truth) < 1e-12


@pytest.mark.parametrize("workers", [0, 3])
def test_an_interruption_of_scalars_loses_only_the_points_in_flight(workers, tmp_path):
    calls, finished = itertools.count(), []

    def function(*x):
        if next(calls) == 57:
            raise KeyboardInterrupt
        finished.append(x)
        return sum(x)

    with ThreadPoolExecutor(3) as pool, pytest.raises(KeyboardInterrupt):
        options = {"cache": SampleCache(tmp_path / "c"), "executor": pool if workers else None}
        peid_cross(function, axes(4, 20), function_arg="scalars", **options)
    assert len(SampleCache(tmp_path / "c")) == len(finished) >= 57


@pytest.mark.parametrize("refine", [False, True])
def test_a_callback_sees_every_doubling_and_changes_nothing(refine):
    problem, seen = problems.matern(4, 30), []
    start = [peid_cross(*problem, ranks_tt=2), None] if refine else []

    def call(**options):
        return (peid_refine if refine else peid_cross)(*start, *problem, eps=1e-10, seed=0, **options)

    result = call(callback=lambda tensor, info: seen.append((tensor, info["nsamples"])))
    counts = [count for _, count in seen]
    assert all(after <= 2 * before for before, after in itertools.pairwise(counts) if before > 300)
    assert counts[0] < 300 < 4000 < counts[-1]
    assert equal(result, seen[-1][0])
    assert equal(result, call())


def test_a_callback_ends_the_run_with_its_train():
    problem, seen = problems.matern(4, 30), []
    counted = Counted(problem.function)

    def enough(tensor, info):
        seen.append((tensor, info["nsamples"]))
        return info["val_eps"] < 1e-4

    result, info = peid_cross(counted, problem.domain, eps=1e-12, callback=enough, return_info=True)
    assert (info["stop_reason"], counted.count) == ("callback", seen[-1][1])
    assert equal(result, seen[-1][0])
    assert error(result, dense(*problem)) < 1e-3


def test_every_argument_of_tn_cross_is_taken_in_its_place():
    theirs = [name for name in inspect.signature(tn.cross).parameters if name != "_minimize"]
    assert list(inspect.signature(peid_cross).parameters)[: len(theirs)] == theirs
    x = tn.rand([12] * 4, ranks_tt=[2, 3, 2])
    options = {"ranks_tt": x.ranks_tt, "eps": 1e-8, "kickrank": 3, "max_iter": 25, "val_size": 500, "device": "cpu"}
    result, info = peid_cross(tensors=x, **options, return_info=True)
    assert ranks(result) == [2, 3, 2]
    assert error(result, x.torch()) < 1e-12
    assert info["val_epss"][-1] == info["val_eps"]
    assert info["nsamples"] > 500


def test_the_arguments_of_tn_cross_that_have_a_meaning():
    a, domain = torch.ones((), requires_grad=True), axes(4, 20)
    options = {"record_samples": True, "detach_evaluations": True, "return_info": True}
    result, info = peid_cross(lambda *x: a * hilbert(*x), domain, **options)
    assert not result.cores[0].requires_grad
    assert info["sample_positions"].shape == (info["nsamples"], 4)
    assert torch.allclose(info["sample_values"], hilbert(*info["sample_positions"].T))
    rough = {"function": lambda *x: (sum(x) - 2).abs(), "domain": domain, "max_iter": 1, "return_info": True}
    with pytest.warns(PeidWarning, match="Raise max_iter"):
        assert len(peid_cross(**rough)[1]["val_epss"]) == 1
    assert peid_cross(**rough, suppress_warnings=True)[1]["stop_reason"] == "max_iter"


def test_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", tntorch_peid.__version__)


@every_method
def test_a_function_of_indices(method):
    """The float32 coordinates of this domain are not distinct, and so could not stand for the indices."""
    values, domain = dense(hilbert, axes(4, 14)), [1e9 + torch.arange(14.0)] * 4
    torch.set_default_dtype(torch.float32)

    def function(index):
        assert (index.dtype, index.shape[1]) == (torch.int64, 4)
        found = values[tuple(index.T)]
        index.zero_()
        return found

    options = {"method": method, "seed": 0, "return_info": True}
    result, info = peid_cross(function, domain, function_arg="indices", record_samples=True, **options)
    assert error(result, values) < 2e-6
    assert info["sample_positions"].dtype == torch.int64
    assert error(peid_refine(result, info, eps=1e-9, seed=0), values) < 1e-9
    assert sampled_error(result, info) < 2e-6


@pytest.mark.slow
def test_indices_with_a_cache_a_gradient_and_failures(tmp_path):
    a, values = torch.ones((), requires_grad=True), dense(hilbert, axes(4, 14))
    source = {"domain": [14] * 4, "function_arg": "indices", "seed": 0, "return_info": True}
    for _ in range(2):
        result, info = peid_cross(lambda i: values[tuple(i.T)], cache=SampleCache(tmp_path / "c"), **source)
    assert info["nsamples"] == 0
    assert error(result, values) < 1e-6
    result = peid_cross(lambda i: a * values[tuple(i.T)], **source)[0]
    assert torch.autograd.grad(full(result).sum(), a)[0] == pytest.approx(float(values.sum()), rel=1e-5)
    with unwarned():
        info = peid_cross(lambda i: values[tuple(i.T)] / (i.sum(1) < 50), on_failure="skip", **source)[1]
    assert info["failed"].dtype == torch.int64
    assert len(info["failed"]) and info["failed"].sum(1).min() >= 50
