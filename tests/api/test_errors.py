"""Bad input gives an error that names the argument, what was found and what to do."""

import pickle
import sys

import numpy as np
import pytest
import tntorch as tn
import torch

from tntorch_peid import (
    PeidWarning,
    Pivots,
    SampleCache,
    greedy_cross,
    peid_cross,
    peid_refine,
    problems,
    sampled_error,
)

from ..support import (
    METHODS,
    Counted,
    axes,
    cross,
    dense,
    error,
    every_method,
    full,
    hilbert,
    random_cores,
    run_script,
    same_cross,
)

DOMAIN = [torch.linspace(0, 1, 12, dtype=torch.float64)] * 4
BAD = (TypeError, ValueError)


@pytest.fixture
def start():
    return same_cross("errors", hilbert, DOMAIN, ranks_tt=3)


ENTRIES = {
    **{m: lambda start, f, m=m: peid_refine(*start, f, method=m) for m in METHODS},
    "peid_cross": lambda start, f: peid_cross(f, DOMAIN),
    "greedy_cross": lambda start, f: greedy_cross(f, DOMAIN),
    "sampled_error": lambda start, f: sampled_error(*start, f),
}
every_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)

SHAPES = {
    r"\(1,\)": lambda *x: x[0][:1],
    r"\(1, \d+\)": lambda *x: x[0][None],
    r"\(\d+, 2\)": lambda *x: torch.stack(x[:2], 1),
    r"\(\)": lambda *x: 1.0,
}


@every_entry
@pytest.mark.parametrize("shape", SHAPES)
def test_a_wrong_shape_is_never_broadcast(entry, shape, start):
    with pytest.raises(ValueError, match=f"function returned shape {shape}.*one value for each point"):
        entry(start, SHAPES[shape])


@every_entry
@pytest.mark.parametrize("value", ["nan", "inf"])
def test_a_value_that_is_not_finite_is_located(entry, value, start):
    with pytest.raises(ValueError, match=rf"returned {value} at the point \([^,]+, 1.0, .*index \(\d+, 11, "):
        entry(start, lambda *x: hilbert(*x).masked_fill(x[1] == 1, float(value)))


@every_entry
def test_the_functions_own_exception_passes_through(entry, start):
    failure = ValueError("the solver diverged")

    def function(*x):
        raise failure

    with pytest.raises(ValueError, match="diverged") as caught:
        entry(start, function)
    assert caught.value is failure


@every_entry
def test_a_function_that_returns_nothing(entry, start):
    with pytest.raises(TypeError, match="function returned a NoneType"):
        entry(start, lambda *x: None)


def test_complex_values_for_a_real_tensor(start):
    with pytest.raises(TypeError, match="complex128 values.*imaginary"):
        peid_refine(*start, lambda *x: 1j * x[0])


OPTIONS = [
    ({"method": "best"}, "method 'best'.*'auto', 'par', 'seq', 'par2', 'seq2', 'round-par', 'round-seq', 'fast'"),
    ({"function_arg": "rows"}, "function_arg 'rows'.*'vectors', 'matrix'"),
    ({"method": "fast", "cache": SampleCache()}, "method='fast' .* cannot take a cache. Pass method='auto'"),
    ({"method": "fast", "on_failure": "skip"}, "cannot take on_failure='skip'. Pass method='auto'"),
    (
        {"function_arg": "indices", "domain": None, "tensors": tn.ones([12] * 4)},
        "function_arg='indices' needs a domain",
    ),
    ({"oversampling": -1}, "oversampling must be at least 0, found -1"),
    ({"oversampling": [1, 2]}, "oversampling has 2 entries.*3 bonds"),
    ({"oversampling": [1, 2.5, 1]}, r"oversampling\[1\] must be an int, found 2.5"),
    ({"ranks_tt": 0}, "ranks_tt must be at least 1, found 0"),
    ({"ranks_tt": [1, 2, 2, 2, 2]}, "ranks_tt has 5 entries"),
    ({"ranks_tt": True}, "ranks_tt must be an int, found True"),
    ({"rmax": -3}, "rmax must be at least 1, found -3"),
    ({"eps": -1e-3}, "eps must be finite and not negative, found -0.001"),
    ({"eps": float("nan")}, "eps must be finite"),
    ({"eps": "small"}, "eps must be a number, found 'small'"),
    ({"max_evals": -5}, "max_evals must be at least 0, found -5"),
    ({"batch_size": 0}, "batch_size must be at least 1, found 0"),
    ({"seed": 1.5}, "seed must be an int or a torch.Generator, found 1.5"),
    ({"executor": 4}, "executor must be a concurrent.futures.Executor, found int"),
    ({"cache": "samples.db"}, "cache must be a SampleCache, found 'samples.db'"),
    ({"hints": [[1, 2, 3]]}, r"hints has shape \(1, 3\).*\(K, 4\)"),
    ({"hints": [[0.5] * 4]}, "hints have dtype torch.float64.*not coordinates"),
    ({"hints": [[1, 2, 3, 12]]}, r"hints hold \[1, 2, 3, 12\], out of range"),
    ({"outputs": 0}, "outputs must be at least 1, found 0"),
    ({"callback": 3}, "callback must be callable, found 3"),
    ({"ranks_tt": 5, "rmax": 4}, "ranks_tt=5 is above rmax=4"),
    ({"tensors": tn.ones([12] * 4)}, "Both domain and tensors"),
    ({"domain": [12, 12, 0, 12]}, r"domain\[2\] must be .* found 0"),
    ({"domain": [torch.ones(12, 2)] * 4}, r"domain\[0\] must be .* shape \(12, 2\)"),
    ({"domain": 12}, "domain must be a list of axes, found 12"),
    ({"function": "sin"}, "function must be callable, found str"),
]


@pytest.mark.parametrize(("options", "message"), OPTIONS, ids=[message[:30] for _, message in OPTIONS])
def test_bad_options_are_refused_before_any_evaluation(options, message, start):
    (t, info), counted = start, Counted(hilbert)
    before = full(t).clone(), pickle.dumps(info)
    arguments = {"function": counted, "domain": DOMAIN} | options
    with pytest.raises(BAD, match=message):
        peid_refine(t, info, **arguments)
    with pytest.raises(BAD, match=message):
        peid_cross(**arguments)
    assert not counted.calls
    assert torch.equal(full(t), before[0])
    assert pickle.dumps(info) == before[1]


def test_refining_to_both_an_eps_and_ranks(start):
    with pytest.raises(ValueError, match="eps=0.001 and ranks_tt=3 contradict"):
        peid_refine(*start, eps=1e-3, ranks_tt=3)


@pytest.mark.parametrize("entry", [peid_refine, sampled_error])
def test_misplaced_arguments(entry, start):
    t, info = start
    source = {"function": hilbert, "domain": DOMAIN}
    for arguments, message in [
        (((t, info),), r"tn_tensor is the tuple \(tensor, info\). Unpack"),
        ((info, t), "swapped"),
        ((tn.rand([2, 12, 12, 12, 12], ranks_tt=2, batch=True), info), "tn_tensor is a batched"),
        ((full(t), info), "tn_tensor must be .* found Tensor"),
        ((t.cores[:-1], info), "tn_tensor has cores of shapes"),
        (([core * torch.nan for core in t.cores], info), "tn_tensor has NaN or inf in core 0"),
        ((t, hilbert), "info must be .* found function"),
    ]:
        with pytest.raises(BAD, match=message):
            entry(*arguments, **source)


def test_a_missing_source(start):
    t, info = start
    with pytest.raises(ValueError, match=r"function and domain must.*loaded.*peid_refine\(t, info, function=f, domain"):
        peid_refine(t, dict(info))
    with pytest.raises(ValueError, match="The domain must be given"):
        peid_refine(t, function=hilbert)
    with pytest.raises(ValueError, match="Neither domain nor tensors"):
        peid_cross(hilbert)


@every_method
def test_an_info_or_a_domain_of_another_tensor(method, start):
    t, info = start
    with pytest.raises(ValueError, match=r"domain has shape \[12, 12, 12, 9\], but tn_tensor has shape \[12, 12, "):
        peid_refine(t, info, domain=[12, 12, 12, 9], method=method)
    for d, n in ((3, 12), (4, 30)):
        other = cross(hilbert, axes(d, n), ranks_tt=3)[1]
        for arguments in ((other,), (dict(other), hilbert, DOMAIN)):
            with pytest.raises(ValueError, match="info does not belong to tn_tensor.*Pass the info that came"):
                peid_refine(t, *arguments, method=method)
    with pytest.raises(ValueError, match="info must be a dict with 'lsets' and 'rsets'"):
        peid_refine(t, {}, hilbert, DOMAIN, method=method)


def test_bad_pivots(start):
    left, right = [[[0]], [[0, 0]], [[0, 0, 0]]], [[[0, 0, 0]], [[0, 0]], [[0]]]
    for last, message in [
        ([[12]], "index 12, which is out of range for mode 3 of size 12"),
        ([[-1]], r"right\[2\] hold -1, which is out of range"),
        ([[0.5]], r"right\[2\] have dtype torch.float64"),
        ([[0, 1]], r"right\[2\] have shape \(1, 2\). Give them the shape \(count, 1\)"),
        (np.zeros((0, 1), int), r"right\[2\] have shape \(0, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            peid_refine(start[0], Pivots(left, [*right[:2], last]), hilbert, DOMAIN)
    with pytest.raises(ValueError, match="3 left and 2 right"):
        Pivots(left, right[:2])


@every_method
def test_work_past_the_memory_limit(method):
    counted = Counted(hilbert)
    message = r"would need about [\d,.]+ GB.*limit is 8 GB.*oversampling.*TNTORCH_PEID_MAX_GB"
    with pytest.raises(ValueError, match=message):
        peid_refine(random_cores([200] * 10, [4] * 9), None, counted, [200] * 10, method=method, oversampling=10**6)
    with pytest.raises(ValueError, match=message):
        peid_cross(counted, [200] * 10, method=method, oversampling=10**6)
    assert not counted.calls


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the data segment")
def test_the_refusal_itself_needs_little_memory(tmp_path):
    code = f"""
import resource, pytest, torch, tntorch as tn, tntorch_peid
torch.set_num_threads(1)
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
t = tn.rand([200] * 10, ranks_tt=8)
for method in {METHODS}:
    for option in ("oversampling", "ranks_tt"):
        with pytest.raises(ValueError, match="would need"):
            tntorch_peid.peid_refine(t, None, lambda *x: sum(x), [200] * 10, method=method, **{{option: 10**6}})
"""
    status, _, stderr = run_script(code, tmp_path)
    assert status == 0, stderr


def test_the_memory_limit_is_adjustable(monkeypatch, start):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "1e-5")
    with pytest.raises(ValueError, match="limit is 1e-05 GB"):
        peid_refine(*start)
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "plenty")
    with pytest.raises(ValueError, match="TNTORCH_PEID_MAX_GB is 'plenty'"):
        peid_refine(*start)


def test_meeting_the_limit_later_keeps_the_work_so_far(monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "2e-4")
    problem = problems.matern(4, 30)
    with pytest.warns(PeidWarning, match="memory limit"):
        result, info = peid_cross(*problem, eps=1e-13, return_info=True)
    assert info["stop_reason"] == "memory"
    assert error(result, dense(*problem)) < 1e-3
