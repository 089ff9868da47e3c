"""TT-ACA."""

import pytest
import tntorch as tn
import torch

from tntorch_peid import PeidWarning, Pivots, greedy_cross, peid_refine, problems

from ..support import Counted, at, dense, equal, error, every_method, full, random_cores, ranks, table, unwarned


def test_interpolates_on_the_fibres_of_its_nested_pivots():
    problem = problems.matern(4, 14)
    t, info = greedy_cross(*problem, ranks_tt=[3, 5, 4], return_info=True)
    pivots, x = Pivots.from_info(info), dense(*problem)
    assert ranks(t) == [len(rows) for rows in pivots.left] == [3, 5, 4]
    points = torch.tensor(
        [[*a, i, *b] for a in pivots.left[0].tolist() for i in range(14) for b in pivots.right[1].tolist()]
    )
    assert torch.allclose(at(t, points), x[tuple(points.T)], rtol=1e-10, atol=0)
    assert 1e-7 < error(t, x) < 1e-2
    assert error(tn.cross_forward(info, *problem), full(t)) < 1e-8


@pytest.mark.parametrize("eps", [1e-3, 1e-8])
@pytest.mark.parametrize("make", [problems.hilbert, problems.thin_plate, problems.maxwellian])
def test_meets_a_tolerance(make, eps):
    problem = make(4, 24)
    t, info = greedy_cross(*problem, eps=eps, return_info=True)
    assert eps / 1000 < error(t, dense(*problem)) < 2 * eps
    assert info["stop_reason"] == "eps"


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_finds_the_ranks_of_a_low_rank_tensor(dtype):
    x = full(random_cores([9, 10, 11, 8], [3, 5, 2], dtype))
    t = greedy_cross(**table(x))
    assert ranks(t) == [3, 5, 2]
    assert error(t, x) < 1e-12


def test_rmax():
    with pytest.warns(PeidWarning, match="rmax"):
        assert ranks(greedy_cross(*problems.hilbert(4, 24), rmax=3)) == [3, 3, 3]


@pytest.mark.slow
def test_evaluations_are_linear_in_n_and_d():
    def cost(d, n):
        function, domain = problems.hilbert(d, n)
        counted = Counted(function)
        runs = [greedy_cross(counted, domain, ranks_tt=4, seed=seed, return_info=True) for seed in range(3)]
        assert sum(info["nsamples"] for _, info in runs) == counted.count
        return counted.count

    assert cost(6, 400) < 4.4 * cost(6, 100)
    assert cost(24, 100) < 5.5 * cost(6, 100)  # 23 bonds against 5


@every_method
def test_peid_refine_takes_its_result(method):
    problem = problems.hilbert(4, 32)
    t, info = greedy_cross(*problem, ranks_tt=6, seed=0, return_info=True)
    assert equal(t, greedy_cross(*problem, ranks_tt=6, seed=0))
    with unwarned():
        assert error(peid_refine(t, info, method=method, oversampling=30), dense(*problem)) < error(t, dense(*problem))


def test_given_ranks_above_100_are_reached_on_a_flat_spectrum():
    values = torch.randn(150, 150)
    assert torch.linalg.matrix_rank(full(greedy_cross(**table(values), ranks_tt=130, seed=0))) == 130
