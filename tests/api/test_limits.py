"""Oversize requests are refused before any evaluation, with the limit that they pass."""

import pytest
import tntorch as tn

from tntorch_peid import SampleCache, greedy_cross, peid_cross, sampled_error

from ..support import Counted, hilbert

MEMORY = "would need about .* GB.*limit is 8 GB"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: peid_cross(f, [10**8, 5]), "mode of 100,000,000 points, and the limit is 16,777,216"),
        (lambda f: peid_cross(f, [10**10, 5]), "mode of 10,000,000,000 points"),
        (lambda f: peid_cross(f, [3] * 10_000), "10,000 modes, and the limit is 2,000"),
        (lambda f: sampled_error(tn.ones([5] * 3), None, f, [5] * 3, samples=10**10), MEMORY + ". Lower samples"),
        (lambda f: greedy_cross(f, [200] * 10, ranks_tt=10**6), MEMORY + ". Lower ranks_tt"),
        (lambda f: peid_cross(f, [200] * 10, val_size=10**10), MEMORY),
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
