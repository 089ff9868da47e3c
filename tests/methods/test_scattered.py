"""Runs at given ranks on kinks, jumps and noise: their evaluations, and their error against TT-SVD's."""

import dataclasses
import functools
import math
import statistics
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from cases import judge, rough
from tntorch_peid import PeidWarning, SampleCache, peid_cross, peid_refine, problems
from tntorch_peid._algebra.rounding import nearest
from tntorch_peid._algebra.train import from_cores, to_dense
from tntorch_peid._methods.allowance import AUTO_TERMS, Allowance, OverAllowance
from tntorch_peid._methods.fast import loop as fast_loop
from tntorch_peid._methods.pace import Pace
from tntorch_peid._methods.scattered import loop
from tntorch_peid._methods.scattered.als import Fit, Solver
from tntorch_peid._methods.scattered.design import Batch
from tntorch_peid._methods.scattered.points import Points
from tntorch_peid._methods.scattered.systems import directly

from ..support import (
    Counted,
    adaptive,
    all_distinct,
    at,
    axes,
    best,
    cross,
    dense,
    distance,
    equal,
    error,
    failing_after,
    full,
    random_cores,
    ranks,
    same_cross,
    unwarned,
)

GRID, RANK, PARAMETERS = [torch.linspace(0, 1, 36, dtype=torch.float64)] * 4, 5, 36 * (2 * 25 + 2 * 5)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]
PROMISE = {"auto": 32, "fast": 300}  # evaluations for each parameter
WITHIN = {"auto": 1.04, "fast": 1.1}  # times TT-SVD's error


def kink(*x):
    return (x[0] + 1.3 * x[1] + 1.7 * x[2] + 0.6 * x[3] - 2.2).abs()


def jump(*x):
    return (sum((1 + k / 7) * v**2 for k, v in enumerate(x)) < 1.4).to(x[0].dtype)


def noise(*x):
    return (1 + 1e-3 * rough.hashed_noise(torch.stack(x, 1))) / (1 + sum(x))


ROUGH = {"kink": kink, "jump": jump, "noise": noise}
every_kind = pytest.mark.parametrize("kind", ROUGH)


@functools.cache
def truth_and_best(function):
    truth = dense(function, GRID)
    return truth, best(truth, [RANK] * 3)


def excess(tensor, function):
    truth, least = truth_and_best(function)
    return error(tensor, truth) / least


def crossed(kind):
    return same_cross(f"rough {kind}", ROUGH[kind], GRID, ranks_tt=RANK)


def is_fitted(info):
    return any(item["result"] == "scattered fit" for item in info["history"])


@adaptive
@every_kind
@pytest.mark.parametrize("seed", SEEDS)
def test_the_default_call_ends_near_the_best_within_its_promise(kind, method, seed):
    t, info = cross(ROUGH[kind], GRID, ranks_tt=RANK, seed=seed)
    function = Counted(ROUGH[kind])
    result, report = peid_refine(t, info, function, method=method, seed=seed, return_info=True)
    assert function.count == report["nsamples"] <= PROMISE[method] * PARAMETERS
    assert ranks(result) == ranks(t)
    assert excess(result, ROUGH[kind]) < WITHIN[method]
    assert report["val_eps"] == pytest.approx(error(result, truth_and_best(ROUGH[kind])[0]), rel=0.3)


@pytest.mark.slow
@adaptive
@pytest.mark.parametrize("name", rough.ROUGH)
def test_the_call_ends_on_a_grid_that_is_too_large_to_evaluate(name, method):
    case = rough.ROUGH[name]
    t, info = case.start(0)
    result, report = peid_refine(t, info, method=method, seed=0, return_info=True)
    assert report["nsamples"] <= PROMISE[method] * case.parameters
    assert report["stop_reason"] == "converged"
    assert case.error(result.cores) < case.error(t.cores) / 2


@adaptive
def test_without_an_input(method):
    result, info = peid_cross(kink, GRID, ranks_tt=RANK, method=method, seed=0, return_info=True)
    assert info["nsamples"] <= PROMISE[method] * PARAMETERS
    assert excess(result, kink) < WITHIN[method]


@adaptive
@pytest.mark.parametrize("rank", [1, 2])
def test_a_small_train_has_a_floor(method, rank):
    domain = axes(4, 24)
    result, info = peid_cross(jump, domain, ranks_tt=rank, method=method, seed=0, return_info=True)
    truth = dense(jump, domain)
    assert info["nsamples"] <= max(40_000, PROMISE[method] * sum(core.numel() for core in result.cores))
    assert error(result, truth) < 1.03 * best(truth, [rank] * 3)


def test_the_checks_of_a_large_fast_run_grow_to_a_bound(monkeypatch):
    sizes = []

    def checked(candidate, count, original=fast_loop.checked):
        sizes.append(count)
        return original(candidate, count)

    monkeypatch.setattr(fast_loop, "checked", checked)
    peid_cross(kink, axes(4, 600), ranks_tt=RANK, method="fast", seed=0)  # a million samples before the second check
    assert sizes[0] < max(sizes) <= 2000


@adaptive
def test_sweeps_that_converge_need_no_fit(start, method):
    report = peid_refine(*start, method=method, seed=0, return_info=True)[1]
    assert report["stop_reason"] == "converged" and not is_fitted(report)


@every_kind
@pytest.mark.parametrize(("each", "within"), [(6, 1.4), (12, 1.1)])
def test_a_smaller_budget(kind, each, within):
    result, info = peid_refine(*crossed(kind), max_evals=each * PARAMETERS, seed=0, return_info=True)
    assert info["nsamples"] <= each * PARAMETERS
    assert excess(result, ROUGH[kind]) < within


@adaptive
@every_kind
def test_a_larger_budget_goes_on_and_ends(kind, method):
    result, info = peid_refine(*crossed(kind), method=method, max_evals=10**9, seed=0, return_info=True)
    assert info["stop_reason"] == "converged" and info["nsamples"] < 400 * PARAMETERS
    assert excess(result, ROUGH[kind]) < 1.012


def test_a_run_that_its_budget_has_cut_short_goes_on_from_its_info():
    first, info = peid_refine(*crossed("jump"), max_evals=6 * PARAMETERS, seed=0, return_info=True)
    assert info["stop_reason"] == "max_evals"
    second, info = peid_refine(first, info, seed=1, return_info=True)
    assert info["nsamples"] <= 32 * PARAMETERS
    assert excess(second, jump) < min(1.04, excess(first, jump))


@adaptive
@pytest.mark.parametrize("factor", [1e-170, 1e170])
def test_values_whose_squares_are_out_of_range(method, factor):
    t, _ = crossed("kink")
    result = peid_refine(t * factor, None, lambda *x: factor * kink(*x), GRID, method=method, seed=0)
    assert distance(full(result) / factor, truth_and_best(kink)[0]) < WITHIN[method] * truth_and_best(kink)[1]


@adaptive
def test_complex_values(method):
    def function(*x):
        return kink(*x) * torch.exp(2j * (x[0] * x[1] + x[2] - x[3])) + 1j * x[0]

    result, info = peid_cross(function, GRID, ranks_tt=RANK, method=method, seed=0, return_info=True)
    assert is_fitted(info) and excess(result, function) < WITHIN[method]


@adaptive
def test_single_precision(method):
    truth_and_best(kink)
    torch.set_default_dtype(torch.float32)
    result, info = peid_refine(*cross(kink, axes(4, 36), ranks_tt=RANK), method=method, seed=0, return_info=True)
    assert result.cores[0].dtype == torch.float32
    assert is_fitted(info) and excess(result, kink) < WITHIN[method]


@adaptive
@pytest.mark.parametrize("count", [1, 3, 12])
def test_outputs(method, count):
    def several(*x):
        return torch.stack([kink(*x) * (1 + k * x[0]) + (k * x[3]).cos() + 50 * noise(*x) for k in range(count)], 1)

    domain = axes(4, 24)
    result, info = peid_cross(several, domain, outputs=count, ranks_tt=RANK, method=method, seed=0, return_info=True)
    truth = several(*torch.cartesian_prod(*domain).T).view(*[24] * 4, count)
    assert info["nsamples"] <= PROMISE[method] * sum(core.numel() for core in result.cores)
    assert is_fitted(info) and error(result, truth) < WITHIN[method] * best(truth, ranks(result))


def disc(*bits):
    x, y = (sum(bit / 2 ** (k + 1) for k, bit in enumerate(bits[first::2])) for first in (0, 1))
    return (x * x + 1.3 * y * y < 0.7).to(x.dtype)


@adaptive
@pytest.mark.parametrize("seeds", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_many_short_modes(method, seeds):
    domain = axes(20, 2)
    runs = [peid_cross(disc, domain, ranks_tt=8, method=method, seed=seed, return_info=True) for seed in range(seeds)]
    truth = dense(disc, domain)
    least = best(truth, ranks(runs[0][0]))
    excesses = [error(result, truth) / least for result, _ in runs]
    assert statistics.median(is_fitted(info) for _, info in runs) == 1
    assert statistics.median(excesses) < WITHIN[method] and max(excesses) < {"auto": 1.08, "fast": 1.15}[method]


WORKING = {
    "scattered": lambda *x: rough.hashed_noise(2 * torch.stack(x, 1)) > -1.4,
    "corner": lambda *x: x[0] + x[2] < 1.6,
    "slab": lambda *x: x[1] < 0.85,
}


def failing_outside(works, function):
    return lambda *x: function(*x).masked_fill(~works(*x), math.nan)


def excess_within(works, result, function, domain):
    truth, mask = dense(function, domain), dense(works, domain)
    closest = judge.full(judge.tt_svd(truth, ranks(result)))
    return distance(full(result)[mask], truth[mask]) / distance(closest[mask], truth[mask])


def excess_where_it_works(function, works, start, seed, promises=1):
    failing = failing_outside(works, function)
    with pytest.warns(PeidWarning, match="failed at"):
        result, info = peid_refine(*start, failing, on_failure="skip", seed=seed, return_info=True)
    assert is_fitted(info) and info["nsamples"] <= promises * 32 * PARAMETERS and ranks(result) == [RANK] * 3
    return excess_within(works, result, function, GRID)


@pytest.mark.parametrize("region", WORKING)
@pytest.mark.parametrize("seed", SEEDS)
def test_failed_points_are_left_out(region, seed):
    assert excess_where_it_works(kink, WORKING[region], cross(kink, GRID, ranks_tt=RANK, seed=seed), seed) < 1.04


def step(*x):
    return (3 * (x[0] + 1.3 * x[1] + 1.7 * x[2] + 0.6 * x[3] - 2.2)).tanh()


def pole(*x):
    return 1 / (0.2 + sum((1 + 0.6 * k) * v for k, v in enumerate(x)))


@pytest.mark.parametrize("function", [step, pole])
@pytest.mark.parametrize("seed", SEEDS)
def test_sweeps_that_converge_spend_no_ranks_where_the_function_fails(function, seed):
    start = cross(function, GRID, ranks_tt=RANK, seed=seed)
    assert excess_where_it_works(function, WORKING["slab"], start, seed) < 1.04


def wave(*x):
    return (3 * (1 + sum((1 + 0.6 * k) * v * v for k, v in enumerate(x))).sqrt()).cos()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_precise_train_beside_a_corner_that_fails(seed):
    start = cross(wave, GRID, ranks_tt=RANK, seed=seed)
    # TT-SVD spends most of its last direction on the corner, so the best train beside that is several times closer.
    assert excess_where_it_works(wave, lambda *x: sum(x) < 2.7, start, seed) < 0.3


@pytest.mark.parametrize("size", [8, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_small_grid_with_a_corner_that_fails(seed, size):
    domain, works = axes(4, size), lambda *x: sum(x) < 2.7
    with pytest.warns(PeidWarning, match="failed at"):
        result = peid_cross(failing_outside(works, wave), domain, ranks_tt=RANK, on_failure="skip", seed=seed)
    assert excess_within(works, result, wave, domain) < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("region", "shape", "rank"), [("scattered", (500, 500), 4), ("corner", (500, 60, 4), 2)])
def test_failures_beside_slices_that_have_few_points(region, shape, rank, seed):
    def function(*x):
        return (sum((1 + k / 3) * (v - 0.5) for k, v in enumerate(x)) > 0.07).to(x[0].dtype)

    domain, works = [torch.linspace(0, 1, size) for size in shape], WORKING[region]
    with pytest.warns(PeidWarning, match="failed at"):
        result = peid_cross(failing_outside(works, function), domain, ranks_tt=rank, on_failure="skip", seed=seed)
    assert excess_within(works, result, function, domain) < 1.08  # unregularised, the cores grow without bound


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_fit_beside_failures_recovers_from_sweeps_that_have_diverged(monkeypatch, seed):
    def diverged(task, allowance, swept, run=loop._Run):
        cores = [1e4 * task.sampler.gaussian(*shape, dtype=torch.float64) for shape in ((1, 300, 5), (5, 700, 1))]
        return run(task, allowance, dataclasses.replace(swept, train=from_cores(cores, torch.float64)))

    monkeypatch.setattr(loop, "_Run", diverged)
    function, works = lambda x, y: (1.2 * x + y - 1.1).abs(), lambda x, y: x + y < 1.64
    domain = [torch.linspace(0, 1, size) for size in (300, 700)]
    with pytest.warns(PeidWarning, match="failed at"):
        result = peid_cross(failing_outside(works, function), domain, ranks_tt=5, on_failure="skip", seed=seed)
    assert excess_within(works, result, function, domain) < 1.04


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spike_that_the_search_finds_beside_a_slab_that_fails(seed):
    def function(*x):
        return noise(*x) + 5.0 * ((x[0] == 1) & (x[1] == 0) & (x[2] == 1) & (x[3] == 0))

    assert excess_where_it_works(function, WORKING["slab"], crossed("noise"), seed, promises=4) < 1.04


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_tail_of_a_cut_is_no_feature_where_the_function_fails(seed):
    failing = failing_outside(lambda *x: x[2] + x[4] < 1.6, lambda *x: 1 / (1 + sum(x)))
    with pytest.warns(PeidWarning, match="failed at"):
        result, info = peid_cross(failing, axes(6, 30), ranks_tt=4, on_failure="skip", seed=seed, return_info=True)
    assert info["nsamples"] <= 32 * sum(core.numel() for core in result.cores)


@pytest.mark.parametrize("rank", [4, pytest.param(12, marks=pytest.mark.slow)])  # slices in one block, and in two
def test_complex_outputs_beside_a_corner_that_fails(rank):
    def function(*x):
        return torch.stack([kink(*x) * (2j * x[0] * x[3]).exp(), jump(*x) + 1j * x[1]], -1)

    domain, works = axes(4, 20), WORKING["corner"]
    points = torch.meshgrid(*domain, indexing="ij")
    options = {"outputs": 2, "ranks_tt": [rank, rank, rank, 2], "on_failure": "skip", "seed": 0, "return_info": True}
    with pytest.warns(PeidWarning, match="failed at"):
        result, info = peid_cross(lambda *x: function(*x).masked_fill(~works(*x)[:, None], math.nan), domain, **options)
    truth, mask = function(*points), works(*points)
    closest = judge.full(judge.tt_svd(truth, ranks(result)))
    assert is_fitted(info) and distance(full(result)[mask], truth[mask]) < 1.08 * distance(closest[mask], truth[mask])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("seed", range(3))
def test_a_hardly_damped_slice_of_a_high_rank_is_solved_in_one_pass(seed, dtype):
    shape, bonds = (16, 3, 16), (16, 16)  # the outer cores are square, so the middle one alone can match any values
    start, truth = (random_cores(shape, bonds, dtype, 2 * seed + k) for k in (0, 1))
    truth, works = judge.full(truth), torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < 0.7
    batch = Batch(Points(works.nonzero(), 16), torch.ones(int(works.sum())), truth[works][:, None])
    solver = Solver(functools.partial(directly, damping=1e-10, prior=math.inf), passes=1)
    fit = Fit.of(from_cores(start, dtype), [batch]).improved(solver)
    assert distance(to_dense(fit.train).view(shape)[works], truth[works]) < 1e-3


@adaptive
def test_a_hint_in_noise(method):
    spike = torch.tensor([[7, 21, 3, 12]])

    def function(*x):
        return noise(*x) + 5.0 * (torch.stack(x, 1) == GRID[0][spike]).all(1)

    result, info = peid_refine(*crossed("noise"), function, hints=spike, method=method, seed=0, return_info=True)
    assert is_fitted(info) and excess(result, function) < WITHIN[method]


@adaptive
@pytest.mark.parametrize("seed", SEEDS)
def test_a_peak_that_the_sweeps_have_missed_in_noise(method, seed):
    def function(*x):
        squares = sum((v - centre) ** 2 for v, centre in zip(x, (0.71, 0.23, 0.58, 0.36), strict=True))
        return noise(*x) + 3 * torch.exp(-squares / (2 * 0.03**2))

    assert excess(peid_refine(*crossed("noise"), function, method=method, seed=seed), function) < WITHIN[method]


@adaptive
def test_rare_glitches_end_the_run_too(method):
    def function(x):
        return 1 / (1 + x.sum(1)) + (rough.hashed_noise(x) > 0.9994 * math.sqrt(3))

    points = torch.randint(50, (5000, 6))
    options = {"function_arg": "matrix", "ranks_tt": 4, "method": method, "seed": 0}
    result, info = peid_cross(function, axes(6, 50), **options, return_info=True)
    assert info["nsamples"] <= 4.3 * PROMISE[method] * sum(core.numel() for core in result.cores)
    clean = 1 / (1 + axes(1, 50)[0][points].sum(1))
    assert distance(at(result, points), clean) < 0.06  # which is the norm of the glitches


def test_features_add_at_most_three_times_the_promise():
    source = SimpleNamespace(grid=SimpleNamespace(sizes=[36] * 4), samples=SimpleNamespace(count=0))
    allowance, promise = Allowance(source, [RANK] * 3, Pace(), AUTO_TERMS, 0), 32 * PARAMETERS
    for _ in range(4):
        allowance.require(promise)
        source.samples.count += promise
        with pytest.raises(OverAllowance):
            allowance.require(1)
        allowance.renew()
    with pytest.raises(OverAllowance):
        allowance.require(1)


def test_an_executor_gives_the_same_result():
    with ThreadPoolExecutor(2) as pool:
        assert equal(peid_refine(*crossed("kink"), executor=pool, seed=0), peid_refine(*crossed("kink"), seed=0))


def test_a_cache_repeats_a_run_for_nothing_and_lets_a_larger_budget_go_on(tmp_path):
    (t, info), functions = crossed("noise"), [Counted(noise) for _ in range(4)]
    results = [
        peid_refine(t, info, function, cache=SampleCache(tmp_path / "cache"), max_evals=budget, seed=0)
        for function, budget in zip(functions, (None, None, 0, 10**9), strict=True)
    ]
    assert equal(results[0], results[1]) and equal(results[0], results[2])
    assert functions[1].count == functions[2].count == 0 < functions[3].count
    assert excess(results[3], noise) < excess(results[0], noise)
    assert all_distinct(functions[0], functions[3])


def test_an_interrupted_fit_leaves_its_best_train_and_resumes_from_its_cache(tmp_path):
    (t, info), options = crossed("kink"), {"seed": 0, "return_info": True}
    whole, report = peid_refine(t, info, **options)
    first_round = next(item["evaluations"] for item in report["history"] if item["result"] == "scattered fit")
    function = failing_after(first_round + 1, kink)
    with pytest.raises(KeyboardInterrupt) as caught:
        peid_refine(t, info, function, cache=SampleCache(tmp_path / "cache"), batch_size=500, **options)
    assert is_fitted(caught.value.partial[1]) and excess(caught.value.partial[0], kink) < 1.3
    function.limit = None
    resumed, _ = peid_refine(t, info, function, cache=SampleCache(tmp_path / "cache"), batch_size=500, **options)
    assert function.counted.count == report["nsamples"] and equal(resumed, whole)


@adaptive
@pytest.mark.parametrize("budget", [None, 150 * PARAMETERS])
def test_the_gradient(method, budget):
    shift = torch.tensor(0.0, requires_grad=True)

    def function(*x):
        return kink(x[0] + shift, *x[1:]) + 3 * shift * x[1]

    result, info = peid_refine(*crossed("kink"), function, method=method, max_evals=budget, seed=0, return_info=True)
    (ours,), (exact,) = (torch.autograd.grad(x.square().mean(), shift) for x in (full(result), dense(function, GRID)))
    assert is_fitted(info) and excess(result, kink) < WITHIN[method] and info["nsamples"] <= (budget or math.inf)
    assert float(ours) == pytest.approx(float(exact), rel=0.02)


def test_the_memory_limit_ends_a_fit_with_its_best_train(monkeypatch):
    t, info = crossed("jump")
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "0.008")
    with pytest.warns(PeidWarning, match="memory limit"):
        result, report = peid_refine(t, info, seed=0, return_info=True)
    assert report["stop_reason"] == "memory" and is_fitted(report)
    assert excess(result, jump) < 1.4


def test_a_grid_within_the_promise_is_taken_whole():
    domain = axes(4, 14)
    result, info = peid_cross(noise, domain, ranks_tt=8, seed=0, return_info=True)
    truth = dense(noise, domain)
    assert info["nsamples"] == 14**4 and error(result, truth) <= best(truth, [8] * 3)


def test_nearest_is_closer_than_tt_svd():
    truth = dense(jump, axes(4, 12))
    cores = nearest(from_cores(judge.tt_svd(truth, [12, 60, 12]), torch.float64), [4] * 3)
    assert error([core.slices() for core in cores], truth) < 0.995 * best(truth, [4] * 3)


@pytest.mark.parametrize(
    ("gains", "left"),
    [([3.0], 3.0), ([3.0, 0.04], 0.04), ([3.0, 0.08, 0.04], 0.04), ([3.0, 0.04, 0.08], 0.08), ([3.0, 0.9, 0.06], 0.02)],
)
def test_the_forecast_of_further_rounds(gains, left):
    assert loop.remaining_excess(gains) == pytest.approx(left)


@pytest.mark.parametrize(("promised", "rounds"), [(0.02, 1), (0.04, 4), (0.08, 5)])
def test_a_late_round_must_promise_more(monkeypatch, promised, rounds):
    monkeypatch.setattr(loop, "remaining_excess", lambda gains: promised)
    info = peid_refine(*crossed("noise"), seed=0, return_info=True)[1]
    assert sum(item["result"] == "scattered fit" for item in info["history"]) == rounds
    assert info["stop_reason"] == "converged"


def test_the_pivots_of_a_cross_cost_nothing_on_many_modes():
    function, domain = problems.hilbert(25, 20)
    t, info = cross(function, domain, function_arg="matrix", ranks_tt=3, max_iter=3)
    source, points = {"function": function, "domain": domain, "function_arg": "matrix"}, torch.randint(20, (2000, 25))
    with unwarned():
        (result, ours), (_, alone) = (peid_refine(t, own, **source, seed=0, return_info=True) for own in (info, None))
    assert ours["nsamples"] < 1.3 * alone["nsamples"]
    assert distance(at(result, points), function(points.double())) < 2e-5
