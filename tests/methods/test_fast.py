"""The fast method, on grids too large for it to evaluate in full."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import tntorch as tn
import torch

from cases import judge, traps
from cases.field import FIELD, on_bits
from tntorch_peid import PeidWarning, Pivots, SampleCache, Surrogate, peid_cross, peid_refine, problems
from tntorch_peid._methods.fast import loop

from ..support import (
    Counted,
    all_distinct,
    at,
    axes,
    best,
    cross,
    dense,
    distance,
    equal,
    error,
    full,
    hilbert,
    random_cores,
    ranks,
    unwarned,
)

FAST = {"method": "fast", "seed": 0}
TRAPS = traps.TRAPS + traps.RELATIVES + traps.HALF_SEEN


@pytest.fixture
def without_the_whole_grid(monkeypatch):
    """So that a grid which a test can hold stands for a large one."""
    monkeypatch.setattr(loop, "SMALL_GRID", 0)
    monkeypatch.setattr(loop, "WHOLE_GRID", 0)


def wave(*x):
    return (3 * sum(x)).cos() / (1 + sum(v * v for v in x))


def sampled_distance(tensor, function, domain, count=3000):
    index = torch.stack([torch.randint(len(axis), (count,)) for axis in domain], 1)
    return distance(at(tensor, index), function(*(axis[i] for axis, i in zip(domain, index.T, strict=True))))


SHAPES = [[24] * 4, [2] * 18, [3, 2, 1, 40, 2, 2, 1, 30, 3, 2], [300, 400], [1, 60, 50, 40, 1]]


@pytest.mark.usefixtures("without_the_whole_grid")
@pytest.mark.parametrize("eps", [1e-3, 1e-10])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_eps_is_met_near_the_ranks_of_tt_svd(shape, eps):
    domain = [torch.linspace(0, 4 / (k + 2), n) for k, n in enumerate(shape)]
    truth, (result, info) = dense(wave, domain), peid_cross(wave, domain, eps=eps, return_info=True, **FAST)
    fewest = ranks(judge.rounded(judge.tt_svd(truth, [60] * (len(shape) - 1)), eps=eps))
    assert (info["stop_reason"], info["method"]) == ("eps", "fast")
    assert info["val_eps"] / 2 < error(result, truth) < min(eps, 2 * info["val_eps"])
    assert all(abs(ours - theirs) <= 2 for ours, theirs in zip(ranks(result), fewest, strict=True))


@pytest.mark.parametrize("name", ["diffusion20", "gaussian16", "two-scales"])
def test_grids_of_many_modes(name):
    problem = FIELD[name]
    result = peid_cross(**problem.source, eps=problem.eps, **FAST)
    assert judge.sampled(problem.at, result.cores, 4000)(result.cores) < 1.3 * problem.eps


def test_three_hundred_modes():
    def function(*x):
        return (sum(x) / 30).cos()

    result = peid_cross(function, axes(300, 5), **FAST)
    assert set(ranks(result)) == {2}
    assert sampled_distance(result, function, axes(300, 5), 300) < 1e-10


def test_a_row_below_a_corner_keeps_the_corners_weight():
    """With the weight of its own leverage, five checks are not enough for this tensor."""
    function, domain = problems.hilbert(14, 60)
    result, info = peid_cross(function, domain, eps=1e-10, max_iter=5, return_info=True, **FAST)
    assert info["stop_reason"] == "eps"
    assert sampled_distance(result, function, domain) < 1e-10


@pytest.mark.slow
@pytest.mark.usefixtures("without_the_whole_grid")
@pytest.mark.parametrize("trap", TRAPS, ids=lambda trap: trap.name)
def test_traps(trap):
    result, info = peid_cross(**trap.source, eps=trap.eps, return_info=True, **FAST)
    assert info["stop_reason"] == "eps"
    assert trap.error(result.cores) < 1.5 * trap.eps


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.hilbert(4, 40), problems.matern(4, 40), problems.maxwellian(4, 40)])
@pytest.mark.parametrize("bonds", [None, [3, 7, 4]])
def test_fixed_ranks_come_near_the_best(problem, bonds):
    truth, (t, info) = dense(*problem), cross(*problem, ranks_tt=5)
    result, report = peid_refine(t, info, ranks_tt=bonds, return_info=True, **FAST)
    assert (ranks(result), report["stop_reason"]) == (bonds or [5] * 3, "converged")
    assert error(result, truth) < 1.05 * best(truth, ranks(result))
    assert report["val_eps_before"] == pytest.approx(error(t, truth), rel=0.5)


@pytest.mark.usefixtures("without_the_whole_grid")
@pytest.mark.parametrize("domain", [axes(4, 30), axes(16, 2)], ids=["long", "binary"])
def test_the_first_columns_are_those_of_the_cross(domain):
    t, info = cross(wave, domain, ranks_tt=4)
    peid_refine(t, info, counted := Counted(wave), **FAST)
    first_block, bond = counted.calls[1], 0 if len(domain[0]) > 2 else 2
    columns = {tuple(row) for row in (first_block[:, bond + 1 :] * (len(domain[0]) - 1)).round().long().tolist()}
    assert {tuple(row) for row in info["rsets"][bond][:, :-1].tolist()} <= columns


def test_the_best_train_comes_back_untouched():
    truth = dense(wave, axes(4, 24))
    given = tn.Tensor(judge.tt_svd(truth, [4] * 3))
    assert equal(peid_refine(given, None, wave, axes(4, 24), **FAST), given)


@pytest.mark.parametrize("draw", [tn.rand, tn.randn])
def test_the_flat_spectrum_of_a_product_is_no_noise(draw):
    x, y = (draw([12] * 6, ranks_tt=11) for _ in range(2))
    result, info = peid_cross(torch.mul, tensors=[x, y], eps=1e-7, seed=0, return_info=True)
    assert info["stop_reason"] == "eps"
    assert error(result, x.torch() * y.torch()) < 1e-7


@pytest.mark.parametrize(("size", "d", "rank"), [(2, 16, 5), (12, 4, 3)], ids=["short modes", "long modes"])
def test_the_entries_of_a_train_of_integers_arrive_as_integers(size, d, rank):
    generator, bonds = torch.Generator().manual_seed(0), [1, *[rank] * (d - 1), 1]
    x = tn.Tensor(
        [torch.randint(-1, 2, (bonds[k], size, bonds[k + 1]), generator=generator).double() for k in range(d)]
    )
    result, info = peid_cross(tensors=x, eps=1e-10, seed=0, record_samples=True, return_info=True)
    assert torch.isin(info["sample_positions"], x.torch()).all()
    assert info["nsamples"] < size**d
    assert error(result, x.torch()) < 1e-10


def hashed(*x):
    return (43758.5453 * sum((k + 1.618) * 12.9 * v for k, v in enumerate(x)).sin()).remainder(1).sub(0.5) * 12**0.5


@pytest.mark.parametrize("noise", [hashed, lambda *x: torch.randn_like(x[0])], ids=["fixed", "random"])
def test_noise_ends_as_stalled_below_the_noise(noise):
    domain = axes(6, 14)
    with pytest.warns(PeidWarning, match="more samples stopped helping"):
        result, info = peid_cross(lambda *x: hilbert(*x) * (1 + 1e-3 * noise(*x)), domain, return_info=True, **FAST)
    assert info["stop_reason"] == "stalled"
    assert info["val_eps"] == pytest.approx(1e-3, rel=0.25)
    assert sampled_distance(result, hilbert, domain) < 0.6e-3
    assert max(ranks(result)) < 10
    assert info["nsamples"] < (2e7 if noise is hashed else 2e6)


def test_float32_at_the_defaults():
    truth = dense(wave, axes(4, 24))
    torch.set_default_dtype(torch.float32)
    result = peid_cross(wave, axes(4, 24), **FAST)
    assert result.cores[0].dtype == torch.float32
    assert distance(full([core.double() for core in result.cores]), truth) < 1.5e-6
    with pytest.warns(PeidWarning, match="below the precision"):
        result, info = peid_cross(wave, axes(4, 24), eps=1e-9, return_info=True, **FAST)
    assert info["stop_reason"] == "precision"
    assert distance(full([core.double() for core in result.cores]), truth) < 1.5e-6


@pytest.mark.parametrize("factor", [1e-200, 1e200, 1 + 2j])
def test_tiny_huge_and_complex_values(factor):
    def function(*x):
        return factor * wave(*x) * ((2j * x[1] * x[2]).exp() if isinstance(factor, complex) else 1)

    assert error(peid_cross(function, axes(4, 24), eps=1e-8, **FAST), dense(function, axes(4, 24))) < 1e-8


def test_complex_trains_as_arguments():
    x, y = (tn.Tensor(random_cores([2] * 4 + [14] * 3, [2, 3, 3, 3, 3, 3], torch.complex128, seed)) for seed in (0, 1))
    assert error(peid_cross(lambda a, b: a * b.conj(), tensors=[x, y], seed=0), full(x) * full(y).conj()) < 1e-12
    assert error(peid_cross(lambda a: a.real, tensors=x, seed=0), full(x).real) < 1e-12


@pytest.mark.parametrize("domain", [axes(4, 14), axes(14, 2)], ids=["long", "binary"])
@pytest.mark.usefixtures("without_the_whole_grid")
def test_outputs(domain):
    counted = Counted(lambda *x: hilbert(*x)[:, None] ** torch.tensor([1, 0.5, 3]))
    result, info = peid_cross(counted, domain, outputs=3, return_info=True, **FAST)
    assert error(result, dense(hilbert, domain)[..., None] ** torch.tensor([1, 0.5, 3])) < 1e-6
    assert info["nsamples"] == counted.count


def test_a_needle_that_hints_or_pivots_name():
    spikes = torch.randint(50, (6, 4))

    def function(index):
        return 1 / (1 + index.sum(1)) + (index[:, None] == spikes).all(2).any(1)

    source = {"function": function, "domain": [50] * 4, "function_arg": "indices"} | FAST
    blind = peid_cross(**source)
    pivots = Pivots([spikes[:, :k] for k in (1, 2, 3)], [spikes[:, k:] for k in (1, 2, 3)])
    assert distance(at(blind, spikes), function(spikes)) > 0.5
    for result in (peid_cross(**source, hints=spikes), peid_refine(blind, pivots, **source, eps=1e-6)):
        assert distance(at(result, spikes), function(spikes)) < 1e-4


def test_a_function_that_is_zero_but_for_a_corner():
    domain = axes(4, 24)

    def function(*x):
        return (sum(x) - 3.4).clamp_min(0)

    assert error(peid_cross(function, domain, **FAST), dense(function, domain)) < 1e-6
    with pytest.warns(PeidWarning, match="samples of the function were zero"):
        assert peid_cross(lambda *x: 0 * x[0], axes(8, 24), return_info=True, **FAST)[1]["stop_reason"] == "zero"


def test_a_callback_watches_without_changing_the_result_and_can_stop():
    seen, domain = [], axes(5, 20, 0, 2)
    watched = peid_cross(wave, domain, eps=1e-9, callback=lambda *shown: seen.append(shown), **FAST)
    assert equal(watched, peid_cross(wave, domain, eps=1e-9, **FAST))
    assert [info["stop_reason"] for _, info in (seen[0], seen[-1])] == ["running", "eps"]
    stopped, info = peid_cross(wave, domain, eps=1e-9, callback=lambda *_: True, return_info=True, **FAST)
    assert info["stop_reason"] == "callback"
    assert equal(stopped, seen[0][0])
    assert sampled_distance(stopped, wave, domain) < 0.1


def test_gradients_of_parameters_axes_and_trains():
    a, axis = torch.tensor(1.5, requires_grad=True), torch.linspace(0, 1, 20).requires_grad_()
    x = tn.rand([20] * 4, ranks_tt=2, requires_grad=True)
    calls = [
        (a, lambda *v: hilbert(*v) ** a, {"domain": axes(4, 20)}, lambda: dense(hilbert, axes(4, 20)) ** a),
        (axis, hilbert, {"domain": [axis] * 4}, lambda: dense(hilbert, [axis] * 4)),
        (x.cores[1], torch.square, {"tensors": x}, lambda: full(x) ** 2),
    ]
    for parameter, function, grid, truth in calls:
        result = full(peid_cross(function, **grid, eps=1e-10, **FAST))
        ours, exact = (torch.autograd.grad(values.square().sum(), parameter)[0] for values in (result, truth()))
        assert distance(ours, exact) < 1e-6


@pytest.mark.parametrize("function_arg", ["vectors", "matrix", "indices"])
def test_an_executor_chunks_and_a_record_change_nothing(function_arg):
    def function(*x):
        sizes.append(len(x[0]))
        return wave(*(x if function_arg == "vectors" else (x[0] / 10).T))

    sizes, source = [], {"function": function, "domain": [2, 2, 11, 2, 12, 12, 3, 2], "function_arg": function_arg}
    plain = peid_cross(**source, **FAST)
    with ThreadPoolExecutor(2) as pool:
        assert distance(full(peid_cross(**source, executor=pool, **FAST)), full(plain)) < 1e-9
    sizes.clear()
    assert distance(full(peid_cross(**source, batch_size=50, **FAST)), full(plain)) < 1e-9
    assert max(sizes) <= 50
    info = peid_cross(**source, record_samples=True, return_info=True, **FAST)[1]
    assert len(info["sample_values"]) == len(info["sample_positions"]) == info["nsamples"]


def test_chunks_of_the_entries_of_trains():
    x, counted = tn.rand([14] * 5, ranks_tt=3), Counted(torch.square)
    assert error(peid_cross(counted, tensors=x, batch_size=100, seed=0), x.torch() ** 2) < 1e-10
    assert max(map(len, counted.calls)) <= 100
    with ThreadPoolExecutor(2) as pool:
        shared, alone = (peid_cross(torch.exp, tensors=x / 99, executor=own, **FAST) for own in (pool, None))
    assert distance(full(shared), full(alone)) < 1e-10


@pytest.mark.parametrize(
    ("budget", "reached"), [(0, math.inf), (50, math.inf), (1000, 0.1), (8000, 1e-5), (30_000, 1e-8)]
)
def test_a_budget_is_never_passed(budget, reached):
    counted = Counted(hilbert)
    with unwarned():
        result, info = peid_cross(counted, axes(6, 30), eps=1e-13, max_evals=budget, return_info=True, **FAST)
    assert info["nsamples"] == counted.count <= budget
    assert info["stop_reason"] == "max_evals"
    assert sampled_distance(result, hilbert, axes(6, 30)) < reached


def test_a_budget_keeps_the_gradient_affordable():
    a = torch.ones((), requires_grad=True)
    for budget in (300, 3000, 12_000):
        counted = Counted(lambda *x: a * wave(*x))
        assert peid_cross(counted, axes(5, 20), max_evals=budget, suppress_warnings=True, **FAST).cores[0].requires_grad
        assert counted.count <= budget


def test_the_memory_limit_ends_a_run_with_its_best_train(monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "0.01")
    function, domain = FIELD["piston"].function, FIELD["piston"].domain
    with pytest.warns(PeidWarning, match="memory limit"):
        result, info = peid_cross(function, domain, function_arg="matrix", eps=1e-10, return_info=True, **FAST)
    assert info["stop_reason"] == "memory"
    assert sampled_distance(result, lambda *x: function(torch.stack(x, 1)), domain) < min(1e-3, 3 * info["val_eps"])


def test_rmax_max_iter_and_oversampling():
    source = {"function": wave, "domain": axes(4, 30), "eps": 1e-10, "return_info": True} | FAST
    with unwarned():
        capped, info = peid_cross(**source, rmax=4)
        early = peid_cross(*problems.hilbert(10, 100), eps=1e-8, max_iter=1, return_info=True, **FAST)[1]
    assert (ranks(capped), info["stop_reason"], early["stop_reason"]) == ([4] * 3, "rmax", "max_iter")
    assert error(capped, truth := dense(wave, axes(4, 30))) < 1.05 * best(truth, [4] * 3)
    assert peid_cross(**source, oversampling=60)[1]["nsamples"] > 2 * peid_cross(**source)[1]["nsamples"]


def test_a_value_that_is_not_finite_is_named():
    function, domain = on_bits(lambda x: x, 1, 20)[0], [torch.arange(2.0)] * 20
    calls = []

    def failing(x):
        calls.append(x)
        return function(x) / (len(calls) < 3 or (torch.arange(len(x)) != 7))

    with pytest.raises(ValueError, match="function returned inf at the point") as raised:
        peid_cross(failing, domain, function_arg="matrix", **FAST)
    assert f"index {tuple(calls[-1][7].long().tolist())}" in str(raised.value)


def test_its_info_and_its_partial_result_feed_peid_refine():
    x, calls = tn.rand([16] * 5, ranks_tt=3) + 1, []

    def function(values):
        calls.append(values)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return values.log()

    with pytest.raises(KeyboardInterrupt) as raised:
        peid_cross(function, tensors=x, seed=0, return_info=True)
    assert error(raised.value.partial[0], truth := x.torch().log()) < 0.1
    first = peid_refine(*raised.value.partial, eps=1e-4, seed=0, return_info=True)
    assert error(first[0], truth) < 1e-4
    assert error(peid_refine(*first, eps=1e-6, seed=0), truth) < 1e-6


def test_tensors_run_it_unless_an_option_says_that_evaluations_count():
    x = tn.rand([12] * 5, ranks_tt=2)
    source = {"function": torch.square, "tensors": x, "seed": 0}
    fast, thrifty = peid_cross(**source, method="fast"), peid_cross(**source, min_batch=1, return_info=True)
    result, info = peid_cross(**source, return_info=True)
    assert equal(result, fast)
    assert info["method"] == "auto"
    assert thrifty[1]["nsamples"] < info["nsamples"] / 2
    with ThreadPoolExecutor(1) as pool:
        for option in ({"max_evals": 10**9}, {"cache": SampleCache()}, {"executor": pool}, {"on_failure": "skip"}):
            assert peid_cross(**source, **option, return_info=True)[1]["nsamples"] < info["nsamples"] / 2
    t, theirs = cross(torch.square, tensors=x, ranks_tt=2)
    assert equal(peid_refine(t, theirs, seed=0), peid_refine(t, theirs, **FAST))


def test_min_batch_keeps_the_samples_of_tensors():
    counted, options = Counted(lambda a, b: (a + b).log()), {"min_batch": 1, "seed": 0, "return_info": True}
    first = peid_cross(counted, tensors=[tn.rand([12] * 4, ranks_tt=2) + 1 for _ in range(2)], eps=1e-2, **options)
    assert all_distinct(counted)
    assert peid_refine(*first, eps=2e-2, **options)[1]["nsamples"] < first[1]["nsamples"] / 2


@pytest.mark.parametrize("option", [{"method": "fast"}, {"function_arg": "indices"}], ids=str)
def test_a_surrogate_refuses_it_and_indices(option):
    counted = Counted(hilbert)
    with pytest.raises(ValueError, match="Surrogate.fit chooses its own nodes.*peid_cross"):
        Surrogate.fit(counted, [(0, 1)] * 3, **option)
    assert not counted.calls
