"""Odd but ordinary input gives the right answer, for every method and entry point."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tntorch_peid import PeidWarning, greedy_cross, peid_cross, peid_refine, sampled_error

from ..support import (
    METHODS,
    at,
    axes,
    cross,
    dense,
    distance,
    equal,
    error,
    every_method,
    full,
    hilbert,
    random_cores,
    ranks,
    same_cross,
    table,
    unwarned,
)


def total(*x):
    return sum(x)


def from_cross(method, function, domain, rank, **source):
    if len(domain) < 50:
        key = function, repr(domain), repr(rank)
        return peid_refine(*same_cross(key, function, domain, ranks_tt=rank), method=method, return_info=True)
    # tn.cross takes minutes on hundreds of modes.
    start = [core.abs() for core in random_cores(domain, [rank] * (len(domain) - 1))]
    options = {"method": method, "oversampling": None if method == "auto" else 8}
    return peid_refine(start, None, function, domain, **source, **options, return_info=True)


def from_nothing(entry, fixed, function, domain, rank, **options):
    return entry(function, domain, ranks_tt=rank if fixed else None, return_info=True, **options)


WAYS = {
    **{method: functools.partial(from_cross, method) for method in METHODS},
    "peid_cross": functools.partial(from_nothing, peid_cross, True),
    "peid_cross eps": functools.partial(from_nothing, peid_cross, False),
    "peid_cross seq": functools.partial(from_nothing, peid_cross, False, method="seq", oversampling=12),
    "greedy": functools.partial(from_nothing, greedy_cross, True),
    "greedy eps": functools.partial(from_nothing, greedy_cross, False),
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def doubles_in_place(*x):
    for column in x:
        column *= 2
    return sum(x)


class Callable:
    def __call__(self, *x):
        return sum(x)


LOW_RANK = {
    "excess rank": (total, axes(4, 10), 6),
    "excess rank, larger": (total, axes(4, 24), 6),
    "constant": (lambda *x: 0 * x[0] + 3, axes(4, 16), 3),
    "one variable": (lambda *x: x[2].sin(), axes(4, 16), 3),
    "far coupling": (lambda *x: 1 + x[0] * x[4], axes(5, 10), 3),
    "modes of size 1": (total, [torch.rand(n) + 1 for n in (1, 30, 1, 1, 30, 30, 1)], 3),
    "one entry": (total, [torch.ones(1)] * 3, 2),
    "modes of size 2": (total, axes(6, 2), 5),
    "tiny": (lambda *x: 1e-200 * sum(x), axes(4, 16), 3),
    "huge": (lambda *x: 1e200 * sum(x), axes(4, 16), 3),
    "vector": (torch.cos, axes(1, 9), 1),
    "matrix": (total, axes(2, 9), 3),
    "large matrix": (total, axes(2, 400), 3),
    "integer axes": (total, [torch.arange(n) for n in (18, 19, 20)], 2),
    "unsorted axes": (total, [torch.randperm(20).double() for _ in range(4)], 2),
    "repeated nodes": (total, [torch.tensor([0.0, 1, 1, 2, 0, 1] * 3)] * 4, 3),
    "column": (lambda *x: sum(x)[:, None], axes(4, 16), 2),
    "partial": (functools.partial(total), axes(4, 16), 2),
    "callable object": (Callable(), axes(4, 16), 2),
}


@every_way
@pytest.mark.parametrize("name", LOW_RANK)
def test_low_rank_tensors_are_exact(way, name):
    function, domain, rank = LOW_RANK[name]
    result, info = way(function, domain, rank)
    assert error(result, dense(function, [axis.double() for axis in domain])) < 1e-11
    assert info["val_eps"] < 1e-11
    assert sampled_error(result, info, samples=50) < 1e-11
    assert list(info["Rs"][1:-1]) == ranks(result)


@every_way
@pytest.mark.parametrize("n", [3, 16])
def test_zero(way, n):
    with pytest.warns(PeidWarning, match="were zero.*hints="):
        result, info = way(lambda *x: 0 * x[0], axes(4, n), 3)
    assert not full(result).any()
    assert info["val_eps"] == sampled_error(result, info) == 0
    assert math.isfinite(info["reduction_factor"]) or info["method"] == "greedy"


@every_way
def test_sizes_as_axes(way):
    assert error(way(total, [8, 9, 10], 2)[0], dense(total, [torch.arange(n * 1.0) for n in (8, 9, 10)])) < 1e-12


@every_method
def test_more_oversampling_than_indices(method):
    t, info = cross(hilbert, [2] * 6, ranks_tt=5)
    result, report = peid_refine(t, info, method=method, oversampling=50, return_info=True)
    assert error(result, dense(hilbert, axes(6, 2))) < 1e-12
    assert report["nsamples"] < 1000


@pytest.mark.slow
@every_way
@pytest.mark.parametrize(("d", "n"), [(70, 2), (310, 10)])
def test_grids_past_int64_and_float64(way, d, n):
    result, info = way(lambda x: x.sum(1), [n] * d, 2, function_arg="matrix")
    points = torch.randint(n, (200, d))
    assert distance(at(result, points), points.sum(1).double()) < 1e-9
    assert info["val_eps"] < 1e-9


@pytest.mark.slow
@every_way
def test_nearly_every_sample_is_zero(way):
    domain = axes(8, 16, -3, 3)
    result, info = way(lambda *x: torch.exp(-200 * torch.stack(x).square().sum(0)), domain, 3)
    points = torch.randint(6, 10, (500, 8)).index_fill(0, torch.tensor([0]), 7)
    assert distance(at(result, points), torch.exp(-200 * domain[0][points].square().sum(1))) < 1e-10
    assert info["val_eps"] < 1e-10


@every_way
def test_a_sparse_table(way):
    factors = [core * (torch.rand(core.shape) < 0.3) for core in random_cores([20] * 3, [1, 1])]
    x = full(factors)
    assert 0.01 < x.count_nonzero() / x.numel() < 0.05
    assert error(way(*table(x).values(), 2)[0], x) < 1e-12


@every_method
def test_a_sparse_table_of_full_rank(method):
    x = torch.randn([12] * 4) * (torch.rand([12] * 4) < 0.03)
    t, info = cross(**table(x), ranks_tt=4)
    with unwarned():
        result = peid_refine(t, info, method=method)
    assert full(result).isfinite().all()
    assert method != "auto" or error(result, x) <= min(1, error(t, x))


OUTPUTS = {
    "integers": (lambda *x: sum(x).long(), total),
    "booleans": (lambda *x: (x[0] > 5) & (x[2] > 3), lambda *x: ((x[0] > 5) & (x[2] > 3)).double()),
    "numpy": (lambda *x: np.sum([v.numpy() for v in x], 0), total),
    "float32": (lambda *x: sum(x).float(), total),
    "changes its argument": (doubles_in_place, lambda *x: 2 * sum(x)),
}


@every_method
@pytest.mark.parametrize("name", OUTPUTS)
def test_kinds_of_output(method, name):
    function, plain = OUTPUTS[name]
    domain = [torch.arange(16.0) for _ in range(4)]
    truth = dense(plain, domain)
    assert error(peid_refine(*same_cross("total", total, domain, ranks_tt=2), function, method=method), truth) < 1e-12
    assert error(peid_cross(function, domain, method=method), truth) < 1e-6
    assert error(greedy_cross(function, domain), truth) < 1e-6
    assert torch.equal(domain[0], torch.arange(16.0))


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_a_float32_default_with_a_float64_domain(method, dtype):
    domain, seen = axes(4, 16), set()

    def function(*x):
        seen.add(x[0].dtype)
        return sum(v.to(dtype) for v in x) * (1 + 2j if dtype.is_complex else 1)

    torch.set_default_dtype(torch.float32)
    truth = dense(function, [axis.float() for axis in domain])
    t, info = cross(lambda *x: function(*x).real, domain, ranks_tt=2)
    start = [core.to(dtype) for core in t.cores]
    for result in (peid_refine(start, info, function, method=method), peid_cross(function, domain, method=method)):
        assert result.cores[0].dtype == dtype
        assert error(result, truth) < 100 * torch.finfo(dtype).eps
    assert seen == {torch.float32}


@every_method
def test_eps_below_the_precision_of_the_values(method):
    t, info = cross(hilbert, axes(4, 20), ranks_tt=6)
    with pytest.warns(PeidWarning) as caught:
        result = peid_refine(t, info, lambda *x: hilbert(*x).float(), eps=1e-12, method=method)
    assert "below the precision" in str(caught[0].message)
    assert error(result, dense(hilbert, axes(4, 20))) < 1e-6
    assert max(ranks(result)) < 12


@every_method
def test_a_tensor_rounded_after_the_cross(method):
    t, info = cross(total, axes(4, 16), ranks_tt=6)
    t.round_tt(1e-10)
    result = peid_refine(t, info, method=method)
    assert ranks(result) == [2, 2, 2]
    assert error(result, dense(total, axes(4, 16))) < 1e-12


@every_method
def test_ranks_that_the_modes_cannot_hold(method):
    cores = random_cores([2, 3, 20, 20, 2], [5, 9, 4, 6])
    result = peid_refine(cores, **table(full(cores)), method=method)
    assert ranks(result) == [2, 6, 4, 2]
    assert error(result, full(cores)) < 1e-11


@every_method
def test_another_function_is_refined_and_the_report_shows_it(method):
    t, info = cross(hilbert, axes(4, 16), ranks_tt=2)
    result, report = peid_refine(t, info, total, method=method, return_info=True)
    truth = dense(total, axes(4, 16))
    assert error(result, truth) < 1e-12
    assert report["val_eps_before"] == pytest.approx(error(t, truth), rel=0.2)


@pytest.mark.slow
@every_method
def test_two_threads_at_once(method):
    t, info = cross(hilbert, axes(4, 20), ranks_tt=3)

    def refine(seed):
        return peid_refine(t, info, method=method, seed=seed, oversampling=30)

    with ThreadPoolExecutor(2) as pool:
        assert all(map(equal, pool.map(refine, range(4)), map(refine, range(4))))
