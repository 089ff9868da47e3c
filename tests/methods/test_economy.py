"""Few evaluations."""

import pytest
import torch

from cases import judge
from cases.field import FIELD
from cases.traps import TRAPS
from tntorch_peid import peid_cross, peid_refine, problems, sampled_error

from ..support import Counted, all_distinct, axes, dense, error, every_method_with_a_memo, hilbert, ranks, unwarned

pytestmark = pytest.mark.slow

QUIET = {"seed": 1, "suppress_warnings": True, "return_info": True}


@every_method_with_a_memo
@pytest.mark.parametrize("domain", [axes(4, 16), axes(16, 2)], ids=["long", "binary"])
def test_no_point_is_evaluated_twice_without_a_cache(method, domain):
    counted = Counted(hilbert)
    assert peid_cross(counted, domain, ranks_tt=4, method=method, **QUIET)[1]["nsamples"] == counted.count
    assert all_distinct(counted)


@pytest.mark.parametrize(
    ("name", "gain"), [("circuit", 4), ("friedman", 2), ("reciprocal5", 1.5), ("damped-wave", 0.7)]
)
def test_fewer_evaluations_than_the_best_peer(name, gain):
    field = FIELD[name]
    result, info = peid_cross(**field.source, eps=field.eps, seed=0, return_info=True)
    assert gain * info["nsamples"] < field.peer
    assert judge.sampled(field.at, result.cores, 4000)(result.cores) < 1.5 * field.eps


def test_ranks_are_those_of_tt_svd():
    field = FIELD["reciprocal5"]
    fewest = ranks(judge.rounded(judge.tt_svd(field.dense(), [15] * 4), eps=field.eps))
    found = ranks(peid_cross(**field.source, eps=field.eps, seed=0))
    assert all(abs(ours - theirs) <= 1 for ours, theirs in zip(found, fewest, strict=True))


@pytest.mark.parametrize("seed", [2, 6])
def test_the_cost_does_not_explode_near_the_functions_own_noise(seed):
    """These seeds meet the noise, and go on for good unless auto oversamples. Other seeds take up to 104,000."""
    field = FIELD["two-scales"]
    with unwarned():
        result, info = peid_cross(**field.source, eps=1e-8, seed=seed, return_info=True)
    assert info["nsamples"] < 76_000
    found = judge.sampled(field.at, result.cores, 4000)(result.cores)
    assert found < {"eps": 1.5e-8, "stalled": 3e-8}[info["stop_reason"]]


@pytest.mark.parametrize("eps", [1e-5, 1e-8])
def test_a_binding_budget_is_used_and_used_well(eps):
    problem = problems.matern(4, 30)
    free, info = peid_cross(*problem, eps=eps, seed=0, return_info=True)
    bound, report = peid_cross(*problem, eps=1e-14, max_evals=info["nsamples"], **QUIET)
    assert 0.95 * info["nsamples"] <= report["nsamples"] <= info["nsamples"]
    assert error(bound, dense(*problem)) < 3 * error(free, dense(*problem))


@pytest.mark.parametrize(("name", "budget"), [("diffusion20", 400), ("diffusion20", 6900), ("ripples2", 7900)])
def test_a_budget_too_small_for_a_pivot_at_every_bond_is_still_used(name, budget):
    field = FIELD[name]
    result, info = peid_cross(**field.source, eps=1e-14, max_evals=budget, **QUIET)
    assert 0.95 * budget <= info["nsamples"] <= budget
    assert judge.sampled(field.at, result.cores, 2000)(result.cores) < (0.1 if budget < 1000 else 1.5 * field.eps)


def test_a_budget_is_used_where_most_draws_are_paid_for_already():
    identity = next(trap for trap in TRAPS if trap.name == "identity")
    assert 0.95 * 1500 <= peid_cross(**identity.source, max_evals=1500, **QUIET)[1]["nsamples"] <= 1500


def test_a_budget_is_not_spent_unchecked_on_a_train_that_misses_the_bulk():
    field = FIELD["gaussian16"]
    result = peid_cross(**field.source, eps=1e-14, max_evals=60_000, **QUIET)[0]
    assert judge.sampled(field.at, result.cores, 4000)(result.cores) < 0.05


def test_a_budget_below_one_sweep_at_the_inputs_ranks_can_still_improve_a_poor_input():
    problem = problems.hilbert(4, 20)
    generator = torch.Generator().manual_seed(0)
    poor = [torch.rand(a, 20, b, generator=generator) for a, b in [(1, 12), (12, 12), (12, 12), (12, 1)]]
    result, info = peid_refine(poor, None, *problem, max_evals=1500, seed=0, return_info=True)
    assert 0.95 * 1500 <= info["nsamples"] <= 1500
    assert error(result, dense(*problem)) < 0.1 < 1 < error(poor, dense(*problem))


def test_a_looser_eps_costs_no_more():
    field = FIELD["piston"]
    loose, tight = (peid_cross(**field.source, eps=eps, **QUIET)[1]["nsamples"] for eps in (0.1, 0.01))
    assert loose <= 1.1 * tight


def test_a_budget_alone_does_not_warn_of_the_default_eps():
    info = peid_cross(*problems.matern(4, 30), max_evals=100, return_info=True)[1]
    assert (info["stop_reason"], info["val_eps"] > 1e-6) == ("max_evals", True)


def test_tightening_costs_only_the_difference():
    problem = problems.matern(6, 50)
    counted, direct = Counted(problem.function), 0
    for seed in range(3):
        first = peid_cross(counted, problem.domain, eps=1e-4, seed=seed, return_info=True)
        assert sampled_error(peid_refine(*first, eps=1e-6, seed=seed), None, *problem) < 1e-6
        direct += peid_cross(*problem, eps=1e-6, seed=seed, return_info=True)[1]["nsamples"]
    assert counted.count < 1.25 * direct


def test_tightening_notices_that_the_function_has_changed():
    shift = torch.ones(())

    def function(*x):
        return 1 / (shift + sum(x))

    start = peid_cross(function, axes(4, 20), eps=1e-4, return_info=True)
    shift += 0.01
    assert error(peid_refine(*start, eps=1e-8), dense(function, axes(4, 20))) < 1e-8


@pytest.mark.parametrize("method", ["seq", "round-par"])
def test_a_papers_method_refuses_at_once_and_names_enough(method):
    function, domain = problems.hilbert(6, 100)
    counted, options = Counted(function), {"method": method, "ranks_tt": 4, "seed": 0}
    with pytest.raises(ValueError, match=r"needs at least \d+") as caught:
        peid_cross(counted, domain, **options, max_evals=50_000)
    assert not counted.calls
    need = int(str(caught.value).split("at least ")[1].split()[0])
    assert need / 2 < peid_cross(function, domain, **options, max_evals=need, return_info=True)[1]["nsamples"] <= need


def test_a_papers_method_without_ranks_gives_the_best_train_so_far():
    problem = problems.hilbert(6, 100)
    result, info = peid_cross(*problem, method="seq", max_evals=50_000, return_info=True)
    assert info["stop_reason"] == "max_evals"
    assert info["nsamples"] <= 50_000
    assert judge.sampled(lambda i: problem.function(*problem.domain[0][i].T), result.cores, 2000)(result.cores) < 1e-2
