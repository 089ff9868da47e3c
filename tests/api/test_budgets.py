"""A few hundred evaluations, runs that the user has, and noise."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tntorch_peid import PeidWarning, SampleCache, Surrogate, peid_cross, problems, sampled_error

from ..support import Counted, all_distinct, axes, dense, distance, error, hilbert, unwarned

UNIT = (0.0, 1.0)


def smooth(*x):
    return (x[0] + x[1] * x[2]).exp() / (2 + x[3]) + x[4].square() - 1


def miss(s, function, d=5):
    x = torch.rand(4000, d)
    return distance(s(x), function(*x.T))


@pytest.mark.parametrize(("budget", "most"), [(2, 2.0), (10, 0.7), (30, 0.2), (100, 0.01), (300, 5e-4), (1000, 1e-6)])
def test_every_budget_gives_a_result_with_an_honest_estimate(budget, most):
    counted = Counted(smooth)
    with unwarned():
        s = Surrogate.fit(counted, [UNIT] * 5, eps=1e-10, max_evals=budget, seed=0)
    found, mean = miss(s, smooth), smooth(*torch.cat(counted.calls).T).mean()
    assert counted.count == s.info["nsamples"] <= budget
    assert all_distinct(counted)
    assert found < min(most, 1.05 * miss(lambda x: mean.expand(len(x)), smooth))
    assert budget < 30 or 1 / 3 < s.info["val_eps"] / found < 3


def test_a_cross_takes_over_where_the_ranks_end():
    def wave(*x):
        return (1.2 * sum(x)).cos()

    assert miss(Surrogate.fit(wave, [UNIT] * 8, max_evals=1000, eps=1e-8, seed=0), wave, 8) < 1e-8


def test_a_budget_that_ends_below_eps_does_not_warn_and_does_not_say_eps():
    assert Surrogate.fit(smooth, [UNIT] * 5, eps=0.05, max_evals=100, seed=0).info["stop_reason"] == "max_evals"
    with pytest.warns(PeidWarning, match="Raise max_evals"):
        Surrogate.fit(smooth, [UNIT] * 5, eps=1e-9, max_evals=50, seed=0)


def test_a_small_budget_on_a_grid():
    problem = problems.matern(6, 200)
    assert sampled_error(peid_cross(*problem, max_evals=300, seed=0), None, *problem) < 0.02
    assert error(peid_cross(hilbert, [2] * 12, max_evals=60, seed=0), dense(hilbert, axes(12, 2))) < 0.1


def test_outputs_complex_values_an_executor_and_a_resume(tmp_path):
    def function(*x):
        return (1j * sum(x)[:, None] * torch.tensor([0.5, 1, 1.5])).exp()

    counted, options = Counted(function), {"outputs": 3, "max_evals": 80, "seed": 0, "batch_size": 8}
    with pytest.raises(ZeroDivisionError) as caught:
        Surrogate.fit(
            lambda *x: 1 // (counted.count < 56) * counted(*x), [UNIT] * 3, cache=SampleCache(tmp_path / "c"), **options
        )
    assert miss(caught.value.partial, function, 3) < 0.1
    with ThreadPoolExecutor(2) as pool:
        s = Surrogate.fit(counted, [UNIT] * 3, cache=SampleCache(tmp_path / "c"), executor=pool, **options)
    assert miss(s, function, 3) < 0.01
    assert all_distinct(counted)


def test_a_gradient_on_a_small_budget():
    a = torch.ones((), requires_grad=True)
    counted = Counted(lambda x, y: (a * (x + y)).exp())
    s = Surrogate.fit(counted, [UNIT] * 2, max_evals=60, seed=0)
    assert torch.autograd.grad(s.mean(), a)[0].item() == pytest.approx(2 * (math.e - 1), rel=1e-2)
    assert counted.count <= 60
    with pytest.raises(ValueError, match="too small.*gradient"):
        Surrogate.fit(counted, [UNIT] * 2, max_evals=6, seed=0)


@pytest.fixture
def runs():
    x = torch.rand(200, 5)
    return x, smooth(*x.T)


def test_data_alone(runs):
    s = Surrogate.fit(None, [UNIT] * 5, data=runs, seed=0)
    assert (s.info["stop_reason"], s.info["nsamples"]) == ("data", 0)
    assert s.info["val_eps"] / 3 < miss(s, smooth) < min(2e-3, 3 * s.info["val_eps"])


def test_data_in_a_corner_do_not_vouch_for_the_box(runs):
    s = Surrogate.fit(None, [UNIT] * 5, data=(runs[0][:80] / 2, smooth(*runs[0][:80].T / 2)), seed=0)
    assert s.info["val_eps"] > miss(s, smooth) / 5


def test_data_improve_a_small_budget_and_check_a_large_one(runs):
    alone, helped = (Surrogate.fit(smooth, [UNIT] * 5, max_evals=30, seed=0, data=data) for data in (None, runs))
    assert miss(helped, smooth) < miss(alone, smooth) / 10
    with pytest.warns(PeidWarning, match="misses data by"):
        assert miss(Surrogate.fit(smooth, [UNIT] * 5, data=(runs[0].flip(1), runs[1])), smooth) < 1e-6


def test_repeated_points_failed_rows_and_a_table():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["b", "a"])
    table = pandas.concat([table.assign(y=table.a + 2 * table.b + step) for step in (-0.1, 0.1, math.nan)])
    with pytest.raises(ValueError, match="not finite in row 80, and 40 in all.*on_failure='skip'"):
        Surrogate.fit(None, {"a": UNIT, "b": UNIT}, data=(table, table.y))
    with pytest.warns(PeidWarning, match="failed at 40 points"):
        s = Surrogate.fit(None, {"a": UNIT, "b": UNIT}, data=(table, table.y), on_failure="skip")
    assert miss(s, lambda a, b: a + 2 * b, 2) < 1e-5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "function is None, and there are no data"),
        (np.zeros((4, 3)), "data must be a pair"),
        ((np.zeros((4, 3)), np.zeros(4)), r"x has shape \(4, 3\)"),
        ((np.zeros((4, 2)), np.zeros((4, 3))), "pass outputs=3"),
        (([[0, 0], [0.5, 1.5]], [1, 2]), r"data's x\[1\] is outside the box"),
        (([["a", "b"]], [1]), "no array of numbers"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Surrogate.fit(None, [UNIT] * 2, data=data)


@pytest.mark.parametrize("options", [{}, {"nodes": 12}])
@pytest.mark.parametrize(
    ("noisy", "level"),
    [(lambda y: y * (1 + 1e-4 * torch.randn(y.shape)), 1e-4), (lambda y: y.round(decimals=5), 6.5e-6)],
)
def test_noise_stalls_soon_and_is_named(noisy, level, options):
    with pytest.warns(PeidWarning, match=r"noise of about \d.\de-0[456].*Raise eps") as caught:
        s = Surrogate.fit(lambda *x: noisy(hilbert(*x)), [UNIT] * 3, eps=1e-8, seed=0, **options)
    assert (s.info["stop_reason"], len(caught)) == ("stalled", 1)
    assert s.info["nsamples"] < 5000
    assert miss(s, hilbert, 3) < 1.5 * level
