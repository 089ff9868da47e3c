"""What the callback and `partial` get only gets better, and a budget is a limit and nothing more."""

import itertools

import pytest
import torch

from tntorch_peid import PeidWarning, SampleCache, Surrogate, peid_cross, peid_refine, problems, sampled_error

from ..support import Counted, all_distinct, distance, equal, failing_after, hilbert, unwarned

UNIT = (0, 1)


def paired(*x):
    """Input k is coupled to input d + 1 - k, so a fit changes their order."""
    return sum(1 / (2 + 2 * (a + 0.7 * b) ** 2) for a, b in zip(x, x[::-1], strict=True))


def miss(surrogate, function):
    x = torch.rand(3000, len(surrogate.bounds), generator=torch.Generator().manual_seed(0))
    return distance(surrogate(x), function(*x.T))


def largest_rise(errors):
    return max(later / least for later, least in zip(errors[1:], itertools.accumulate(errors, min), strict=False))


def reordered_at(surrogate):
    return next(item["evaluations"] for item in surrogate.info["history"] if item["step"] == "reorder")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4])
def test_the_callback_gets_ever_better_results_across_a_change_of_order(seed):
    shown, options = [], {"eps": 1e-5, "seed": seed}
    s = Surrogate.fit(paired, [UNIT] * 6, callback=lambda *best: shown.append(best), **options)
    errors = [miss(best, paired) for best, _ in shown]
    assert errors[0] < 0.05  # a regression, long before the cross has a train
    assert largest_rise(errors) < 1.5
    assert any(reordered_at(s) < info["nsamples"] < reordered_at(s) + 600 for _, info in shown)
    assert torch.equal(s.coefficients, Surrogate.fit(paired, [UNIT] * 6, **options).coefficients)


@pytest.mark.slow
def test_an_exception_just_after_a_change_of_order_loses_nothing():
    options = {"eps": 1e-5, "seed": 3}
    count, errors = reordered_at(Surrogate.fit(paired, [UNIT] * 6, **options)), []
    for limit in (count - 1, count + 530):  # the new cross then has a first, poor train
        with pytest.raises(KeyboardInterrupt) as caught:
            Surrogate.fit(failing_after(limit, paired), [UNIT] * 6, **options)
        errors.append(miss(caught.value.partial, paired))
    assert errors[1] <= errors[0] < 1e-3


def test_the_callback_sees_the_regression_of_a_small_budget():
    shown = []
    s = Surrogate.fit(hilbert, [UNIT] * 6, max_evals=200, seed=0, callback=lambda *best: shown.append(best))
    assert all(info["history"][-2]["step"] == "regression" for _, info in shown)
    errors = [miss(best, hilbert) for best, _ in shown]
    assert [info["nsamples"] for _, info in shown] == [32, 64, 128, 200]
    assert 0.1 > errors[0] > errors[-1] == miss(s, hilbert)


def test_an_exception_inside_a_design_keeps_half_of_it():
    with pytest.raises(KeyboardInterrupt) as caught:
        Surrogate.fit(failing_after(180, hilbert), [UNIT] * 6, max_evals=200, batch_size=10, seed=0)
    assert caught.value.partial.info["history"][-2]["result"] == "on 128 points"


@pytest.mark.slow
def test_a_budget_that_neither_method_can_use_is_not_spent():
    domain = [torch.linspace(0, 1, 1000)] * 6
    with pytest.warns(PeidWarning, match="a regression can use no more points"):
        info = peid_cross(lambda *x: 1 / (1 + sum(x) ** 2), domain, eps=1e-12, max_evals=12_000, return_info=True)[1]
    assert info["history"][-2]["result"] == "on 3000 points"
    assert info["nsamples"] < 3100


@pytest.mark.parametrize("seed", [0, 1], ids=["the same seed", "another"])
def test_a_regression_goes_on_from_its_info(seed):
    function, domain = problems.matern(6, 200)
    counted = Counted(function)
    first = peid_cross(counted, domain, max_evals=300, seed=0, return_info=True)
    with unwarned():
        second, info = peid_refine(*first, eps=1e-6, max_evals=300, seed=seed, return_info=True)
    before, after = (sampled_error(t, None, function, domain, seed=0) for t in (first[0], second))
    assert after < before / 2
    assert info["val_eps_before"] == first[1]["val_eps"]
    assert counted.count - len(torch.cat(counted.calls).unique(dim=0)) <= 24  # those that show it has not moved


def test_a_regression_does_not_go_on_from_the_samples_of_a_function_that_has_moved():
    shift, domain = torch.ones(()), [torch.linspace(0, 1, 50)] * 5
    first = peid_cross(lambda *x: 1 / (shift + sum(x)), domain, max_evals=150, seed=0, return_info=True)
    shift += 0.3
    with unwarned():
        assert sampled_error(peid_refine(*first, eps=1e-6, max_evals=600, seed=0), first[1]) < 0.01


def test_each_other_call_with_a_cache_adds_its_budget_to_a_regression():
    counted, cache, domain = Counted(hilbert), SampleCache(), [torch.linspace(0, 1, 50)] * 6
    for budget, seed, held in (60, 0, 60), (60, 0, 60), (50, 0, 110), (60, 1, 170), (60, 0, 170), (0, 2, 170):
        info = peid_cross(counted, domain, max_evals=budget, seed=seed, cache=cache, return_info=True)[1]
        assert (info["history"][-2]["result"], counted.count) == (f"on {held} points", held)
    assert all_distinct(counted)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"min_batch": 64}, {"method": "fast"}, {"ranks_tt": 4}], ids=str)
@pytest.mark.parametrize("problem", [problems.matern(6, 50), (hilbert, [2] * 40)], ids=["long", "binary"])
def test_a_distant_budget_changes_nothing(problem, options):
    assert equal(*(peid_cross(*problem, seed=0, max_evals=budget, **options) for budget in (None, 10**9)))


def test_a_distant_budget_changes_no_surrogate():
    fits = (Surrogate.fit(paired, [UNIT] * 6, eps=1e-5, seed=3, max_evals=budget) for budget in (None, 10**9))
    assert torch.equal(*(s.coefficients for s in fits))


@pytest.mark.parametrize("budget", [8, 9, 12, 100])
def test_too_few_nodes_never_pass_for_want_of_a_last_check(budget):
    def wave(*x):
        return (3 * sum(x)).sin()

    with pytest.warns(PeidWarning):
        s = Surrogate.fit(wave, [UNIT] * 3, nodes=2, eps=1e-6, max_evals=budget, seed=0)
    assert s.info["stop_reason"] == ("max_evals" if budget < 16 else "resolution")
    assert 1 / 3 < s.info["val_eps"] / miss(s, wave) < 3


@pytest.mark.parametrize("method", ["seq", "round-par"])
def test_a_papers_method_gives_a_result_for_what_it_has_paid(method):
    s = Surrogate.fit(hilbert, [UNIT] * 3, method=method, max_evals=300, seed=0)
    assert (s.info["stop_reason"], s.info["nsamples"]) == ("max_evals", 300)
    assert miss(s, hilbert) < 1e-4


def test_a_gradient_in_six_variables_on_a_budget_of_fifty():
    a, x = torch.ones((), requires_grad=True), torch.rand(20_000, 6)
    s = Surrogate.fit(lambda *x: 1 / (a + sum(x)), [UNIT] * 6, max_evals=50, seed=0)
    assert s.info["nsamples"] <= 50
    assert miss(s, lambda *x: 1 / (1 + sum(x))) < min(0.05, 3 * s.info["val_eps"])
    assert torch.autograd.grad(s.mean(), a)[0].item() == pytest.approx(-(1 + x.sum(1)).pow(-2).mean().item(), rel=0.1)


def test_a_gradient_that_no_result_could_afford_is_refused_after_one_evaluation():
    a = torch.ones((), requires_grad=True)
    counted = Counted(lambda *x: 1 / (a + sum(x)))
    with pytest.raises(ValueError, match="too small.*gradient"):
        peid_cross(counted, [20] * 6, max_evals=100)
    assert counted.count == 1


@pytest.mark.slow
@pytest.mark.parametrize("share", [1.0, 0.5], ids=["finished", "interrupted"])
def test_a_repeat_under_a_budget_pays_nothing_twice_over(share, tmp_path):
    def fit(function):
        options = {"eps": 1e-8, "max_evals": 6000, "min_batch": 32, "relative_to": "std", "seed": 3}
        return Surrogate.fit(function, [UNIT] * 4, cache=SampleCache(tmp_path / str(id(function))), **options)

    whole = fit(paired)
    function = failing_after(share * whole.info["nsamples"], paired)
    try:
        fit(function)
    except KeyboardInterrupt:
        assert share < 1
    function.limit = None
    again = fit(function)
    assert (again.info["stop_reason"], function.counted.count) == ("eps", whole.info["nsamples"])
    assert torch.equal(again.coefficients, whole.coefficients)
