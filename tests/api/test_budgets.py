"""A few hundred evaluations, and noise."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from cases.responses import box_error, bumps, trip
from tntorch_peid import PeidWarning, SampleCache, Surrogate, peid_cross, problems, sampled_error

from ..support import Counted, all_distinct, axes, dense, distance, error, hilbert, unwarned

pytestmark = pytest.mark.slow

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


@pytest.mark.parametrize("seed", range(4))
def test_a_larger_budget_is_no_worse(seed):
    """A cross of these bells needs more than 300 evaluations, and must not take them from the regression."""
    fits = (Surrogate.fit(bumps, [UNIT] * 2, "matrix", max_evals=budget, seed=seed) for budget in (150, 300))
    fewer, more = (box_error(s, bumps, 2) for s in fits)
    assert more < min(fewer / 2, 5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_sees_an_error_in_the_corners(seed):
    s, x = Surrogate.fit(bumps, [UNIT] * 2, "matrix", max_evals=450, seed=seed), torch.rand(40_000, 2)
    assert distance(s(x), bumps(x)) < min(1e-4, 3 * s.info["val_eps"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "most"),
    [(lambda x: x[:, 0].abs() + x[:, 1] * x[:, 2], 0.04), (lambda x: 1 / (1 + x.square().sum(1) / 4), 0.004)],
)
def test_a_regression_stays_tame_in_the_tails_of_a_law(function, most, seed):
    s = Surrogate.fit(function, [torch.distributions.Normal(0.0, 1.0)] * 3, "matrix", max_evals=300, seed=seed)
    x = torch.randn(20_000, 3)
    assert distance(s(x), function(x)) < min(most, 3 * s.info["val_eps"])
    assert s.info["val_eps"] < most


def test_a_jump_gets_the_whole_budget_in_a_regression():
    with unwarned():
        s = Surrogate.fit(trip, [UNIT] * 6, "matrix", max_evals=1000, seed=0)
    assert s.info["history"][-2]["result"] == "on 1000 points"
    assert s.info["val_eps"] / 3 < box_error(s, trip, 6) < 0.18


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
