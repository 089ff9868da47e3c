"""Asking for an error, other ranks or a budget, from any train or from nothing."""

import math

import pytest
import tntorch as tn
import torch

from cases import judge
from tntorch_peid import PeidWarning, Pivots, peid_cross, peid_refine, problems
from tntorch_peid._methods.auto import control
from tntorch_peid._methods.auto.block import Block

from ..support import (
    Counted,
    axes,
    best,
    cross,
    dense,
    equal,
    error,
    every_method,
    full,
    hilbert,
    random_cores,
    ranks,
    table,
    unwarned,
)


@pytest.mark.parametrize("start", [1, 3, 14])
@pytest.mark.parametrize("eps", [1e-3, 1e-8])
def test_eps_is_met_at_the_smallest_ranks(start, eps):
    problem = problems.hilbert(4, 32)
    truth = dense(*problem)
    result, report = peid_refine(*cross(*problem, ranks_tt=start), eps=eps, return_info=True)
    fewest = ranks(judge.rounded(judge.tt_svd(truth, [20] * 3), eps=eps))
    assert error(result, truth) <= eps
    assert all(ours <= theirs + 1 for ours, theirs in zip(ranks(result), fewest, strict=True))
    assert report["stop_reason"] == "eps"


def test_the_search_finds_a_corner_that_uniform_points_miss():
    function, domain = problems.hilbert(4, 1000)
    corner = peid_cross(function, domain, eps=1e-8)[:4, :4, :4, :4].torch()
    # The whole tensor's norm is above 500, so this much is allowed in the corner.
    assert (corner - dense(function, [axis[:4] for axis in domain])).norm() < 1e-8 * 600


@every_method
def test_peid_cross_defaults_to_a_millionth(method):
    problem = problems.matern(4, 20)
    counted = Counted(problem.function)
    result, report = peid_cross(counted, problem.domain, method=method, return_info=True)
    assert 1e-8 < error(result, dense(*problem)) < 1.5e-6
    assert report["nsamples"] == counted.count
    assert report["method"] == method


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [problems.hilbert, problems.matern, problems.maxwellian])
def test_the_default_eps_is_met_in_single_precision(make, seed):
    function, domain = make(4, 30)
    torch.set_default_dtype(torch.float32)
    result = peid_cross(function, domain, seed=seed)
    assert result.cores[0].dtype == torch.float32
    assert (
        error([core.double() for core in result.cores], dense(function, [a.float().double() for a in domain])) < 1.1e-6
    )  # val_eps is within 10%


def test_a_flat_spectrum_is_not_taken_for_noise():
    x = full(random_cores([40, 8, 8, 40], [40, 60, 40]))
    result = peid_cross(**table(x))
    assert error(result, x) < 1e-6
    assert ranks(result) == [40, 60, 40]


@every_method
@pytest.mark.parametrize("wanted", [2, [6, 7, 5]])
def test_other_ranks(method, wanted):
    problem = problems.thin_plate(4, 20)
    truth, bonds = dense(*problem), [2] * 3 if wanted == 2 else wanted
    with unwarned():
        results = [
            peid_refine(*cross(*problem, ranks_tt=4), ranks_tt=wanted, method=method),
            peid_cross(*problem, ranks_tt=wanted, method=method),
        ]
    for result in results:
        assert ranks(result) == bonds
        assert error(result, truth) < (1.05 if method == "auto" else 3) * best(truth, bonds)


@every_method
def test_rmax(method):
    t, info = cross(*problems.hilbert(4, 24), ranks_tt=6)
    with unwarned():
        assert ranks(peid_refine(t, info, rmax=[3, 9, 4], method=method)) == [3, 6, 4]
    with pytest.warns(PeidWarning, match="rmax"):
        result, report = peid_refine(
            *cross(hilbert, [24] * 4, ranks_tt=2), eps=1e-9, rmax=5, method=method, return_info=True
        )
    assert (ranks(result), report["stop_reason"]) == ([5] * 3, "rmax")


def noisy(level):
    x = dense(hilbert, axes(5, 24))
    return x + level * x.square().mean().sqrt() * torch.randn(x.shape)


@pytest.mark.slow
def test_noise_above_eps_stops_soon():
    x = noisy(1e-3)
    with pytest.warns(PeidWarning, match="noisy"):
        result, report = peid_cross(**table(x), eps=1e-6, return_info=True)
    assert report["stop_reason"] == "stalled"
    assert report["nsamples"] < x.numel() / 10
    assert error(result, x) < 1.5e-3


@pytest.mark.slow
def test_rows_that_cannot_grow_are_not_taken_for_a_spent_budget(monkeypatch):
    monkeypatch.setattr(control, "WIDENING", 1e5)  # two sweeps in place of a hundred
    monkeypatch.setattr(Block, "needs_test", lambda *_: False)  # so the modes' bases offer no new rows
    with unwarned():
        _, report = peid_cross(lambda x, y: (x > y).to(x.dtype), axes(2, 500), seed=0, return_info=True)
    assert report["stop_reason"] == "stalled"


@pytest.mark.slow
def test_noise_below_eps_is_left_out():
    x = noisy(1e-3)
    result = peid_cross(**table(x), eps=2e-3)
    assert error(result, x) < 2e-3
    assert max(ranks(result)) <= 4


@pytest.mark.parametrize("budget", [0, 1, 40, 700, 2500, 6000, 10**6])
@pytest.mark.parametrize("options", [{}, {"eps": 1e-9}, {"oversampling": 30}])
def test_budgets_are_kept(budget, options):
    problem = problems.matern(4, 30)
    t, info = cross(*problem, ranks_tt=5)
    counted, truth = Counted(problem.function), dense(*problem)
    with unwarned():
        result, report = peid_refine(t, info, function=counted, max_evals=budget, return_info=True, **options)
    assert report["nsamples"] == counted.count <= budget
    assert error(result, truth) <= (0.7 if budget >= 2500 else 1 + 1e-9) * error(t, truth)
    assert math.isnan(report["val_eps"]) == (budget == 0)


def test_too_small_a_budget_returns_the_input_with_a_warning():
    t, info = cross(hilbert, axes(4, 30), ranks_tt=5)
    with pytest.warns(PeidWarning, match="input is returned.*max_evals"):
        result, report = peid_refine(t, info, max_evals=100, return_info=True)
    assert equal(result, t)
    assert report["stop_reason"] == "max_evals"


@pytest.mark.slow
def test_peid_cross_improves_with_its_budget():
    problem, errors = problems.matern(4, 30), []
    for budget in (400, 2000, 6000):
        counted = Counted(problem.function)
        with pytest.warns(PeidWarning, match="max_evals"):
            result = peid_cross(counted, problem.domain, eps=1e-13, max_evals=budget)
        assert counted.count <= budget
        errors.append(error(result, dense(*problem)))
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


FORMATS = {
    "cp": lambda shape: tn.rand(shape, ranks_cp=3),
    "tucker": lambda shape: tn.rand(shape, ranks_tt=3, ranks_tucker=4),
    "mixed": lambda shape: tn.rand(
        shape, ranks_tt=[3, None, None], ranks_cp=[None, None, 3, 3], ranks_tucker=[4, None, 4, None]
    ),
    "torch cores": lambda shape: random_cores(shape, [3] * 3),
    "numpy cores": lambda shape: [core.numpy() for core in random_cores(shape, [3] * 3)],
}


@every_method
@pytest.mark.parametrize("form", FORMATS)
def test_any_train_is_a_start(method, form):
    shape = [12, 13, 14, 15]
    x = full(random_cores(shape, [3] * 3, seed=4))
    result = peid_refine(FORMATS[form](shape), **table(x), method=method)
    assert error(result, x) < 1e-11
    assert ranks(result) == [3] * 3


@every_method
def test_pivots_that_are_not_nested(method):
    cores = random_cores([14] * 4, [3] * 3)
    pivots = Pivots(*([torch.randint(14, (3, k)) for k in widths] for widths in ((1, 2, 3), (3, 2, 1))))
    assert not pivots.nested
    result = peid_refine(random_cores([14] * 4, [3] * 3, seed=1), pivots, **table(full(cores)), method=method)
    assert error(result, full(cores)) < 1e-11
