"""Oversize requests are refused before any evaluation, with the limit that they pass."""

import sys

import pytest
import tntorch as tn
import torch

from tntorch_peid import PeidWarning, SampleCache, Surrogate, greedy_cross, peid_cross, sampled_error

from ..support import Counted, at, distance, hilbert, run_script

MEMORY = "would need about .* GB.*limit is 8 GB"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: peid_cross(f, [10**8, 5]), "mode of 100,000,000 points, and the limit is 16,777,216"),
        (lambda f: peid_cross(f, [10**10, 5]), "mode of 10,000,000,000 points"),
        (lambda f: peid_cross(f, [3] * 10_000), "10,000 modes, and the limit is 2,000"),
        (lambda f: sampled_error(tn.ones([5] * 3), None, f, [5] * 3, samples=10**10), MEMORY + ". Lower samples"),
        (lambda f: greedy_cross(f, [200] * 10, ranks_tt=10**6), MEMORY + ". Lower ranks_tt"),
        (lambda f: peid_cross(f, [200] * 10, val_size=10**8), MEMORY + ". Lower val_size"),
        (lambda f: peid_cross(f, [2**24] * 100), MEMORY + ". Use shorter modes in domain"),
        (lambda f: Surrogate.fit(f, [(0, 1)] * 3, outputs=10**9), MEMORY + ". Lower outputs"),
        (lambda f: Surrogate.fit(f, [(0, 1)], hints=[[0.5]] * 10**6), "hints has 1,000,000 points, and the limit"),
        (lambda f: peid_cross(f, [99] * 9, hints=torch.randint(99, (9999, 9)), method="par"), "Pass fewer hints"),
    ],
)
def test_oversize_requests(call, message):
    counted = Counted(hilbert)
    with pytest.raises(ValueError, match=message):
        call(counted)
    assert not counted.calls


def test_a_cache_counts_against_the_limit(monkeypatch):
    cache, counted = SampleCache(), Counted(hilbert)
    peid_cross(hilbert, [30] * 4, method="par", ranks_tt=3, oversampling=40, cache=cache)
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", str(15 * len(cache) / 1e9))
    peid_cross(hilbert, [30] * 4, ranks_tt=2)
    with pytest.raises(ValueError, match="use a smaller cache"):
        peid_cross(counted, [30] * 4, ranks_tt=2, cache=cache)
    assert not counted.calls


def test_long_modes_under_a_small_limit(monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "0.05")
    counted = Counted(hilbert)
    with pytest.raises(ValueError, match="limit is 0.05 GB. Use shorter modes"):
        peid_cross(counted, [10**6] * 4)
    assert not counted.calls


GREEDY_CALLS = {
    "outputs": "peid_cross(lambda x: 1 / (1 + x.sum(1, True) * t), [axis + 1] * 6, None, 'matrix', outputs=len(t))",
    "curves": "peid_cross(lambda x: 1 / (1 + x.sum(1, True) + j), [axis + 1] * 6, None, 'matrix', outputs=len(j))",
    "ranks": "peid_cross(wave, [axis] * 10, None, 'matrix')",
    "fast": "peid_cross(wave, [axis] * 10, None, 'matrix', method='fast')",
    "modes": "peid_cross(lambda x: 1 / (2 + x.mean(1)), [axis.repeat(2)] * 200, None, 'matrix', method='fast')",
    "checks": "peid_cross(lambda x: 1 / (1 + x.sum(1)), [10] * 30, None, 'matrix', eps=0.01, val_size=50_000)",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.parametrize("name", GREEDY_CALLS)
def test_the_peak_stays_near_the_limit(name, tmp_path):
    code = f"""
import os, torch
from cases.memory import peak_megabytes
from tntorch_peid import peid_cross
os.environ["TNTORCH_PEID_MAX_GB"] = "0.1"
torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
a, t, axis = torch.randn(10, 10), torch.linspace(0, 1, 3000), torch.linspace(-1, 1, 20)
j = torch.arange(10_000) / 10_000
wave = lambda x: ((x @ a * x).sum(1) / 2).cos()
print(peak_megabytes(lambda: {GREEDY_CALLS[name]}))
"""
    status, stdout, stderr = run_script(code, tmp_path)
    assert status == 0, stderr
    assert 20 < float(stdout) < 175


def test_a_limit_inside_the_first_sweep_still_gives_a_train(monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "0.01")
    shifts, x = torch.linspace(1, 2, 1000), torch.randint(20, (500, 6))

    def function(x):
        return 1 / (x.sum(1, True) / 19 + shifts)

    with pytest.warns(PeidWarning, match="memory limit"):
        result, info = peid_cross(function, [20] * 6, None, "matrix", outputs=1000, seed=0, return_info=True)
    found = distance(at(result, torch.nn.functional.pad(x, (0, 1), value=500)), function(x)[:, 500])
    assert [item["result"] for item in info["history"] if item["result"] != "last"] == ["memory"]
    assert info["val_eps"] / 3 < found < min(0.3, 3 * info["val_eps"])
