"""The default method at fixed ranks."""

import functools

import pytest
import torch

from cases import judge, tensors
from tntorch_peid import Pivots, greedy_cross, peid_cross, peid_refine, problems

from ..support import (
    Counted,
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
    repeatable_crosses,
    table,
)

rough_cases = functools.cache(lambda: tensors.hard() | tensors.varied())


@pytest.mark.parametrize("make", [problems.hilbert, problems.matern, problems.thin_plate, problems.maxwellian])
def test_reaches_the_best_error_from_few_samples(make):
    problem = make(4, 32)
    t, info = cross(*problem, ranks_tt=[5, 4, 5])
    truth, counted = dense(*problem), Counted(problem.function)
    better, report = peid_refine(t, info, function=counted, return_info=True)
    assert error(better, truth) < 1.05 * best(truth, [5, 4, 5]) < error(t, truth)
    assert report["nsamples"] == counted.count < truth.numel() / 20
    assert report["val_eps"] == pytest.approx(error(better, truth), rel=0.3)
    assert report["val_eps_before"] == pytest.approx(error(t, truth), rel=0.3)
    assert (report["method"], report["stop_reason"], ranks(better)) == ("auto", "converged", [5, 4, 5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ball", "banana", "chirp", "peak", "plateaus", "noise0.3", "terrain"])
def test_rough_data(name):
    case = rough_cases()[name]
    with repeatable_crosses():
        t, info = case.start(seed=11)
    better, report = peid_refine(t, info, return_info=True)
    found = case.error(better.cores)
    assert found < min(1.5 * case.best, case.error(t.cores))
    assert found / 1.5 < report["val_eps"] < 1.5 * found


@pytest.mark.parametrize("seed", range(4))
def test_a_small_feature_is_searched_for_beside_a_large_forced_error(seed):
    """The block is worth a rank, though its entries are only a few times the error that two ranks leave."""
    total = sum(torch.meshgrid(*[torch.arange(16.0)] * 4, indexing="ij"))
    values = 1 + 0.15 * sum((frequency * total).cos() for frequency in (0.7, 1.3, 2.1))
    values[:5, :5, :5, :5] += 1.3
    assert error(peid_cross(**table(values), ranks_tt=2, seed=seed), values) < 1.02 * best(values, [2] * 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_to_noise_does_not_stall_while_it_moves(seed):
    clean = dense(*problems.hilbert(4, 24))
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    values = clean + 0.05 * clean.square().mean().sqrt() * noise
    result = peid_cross(**table(values), ranks_tt=3, seed=seed, suppress_warnings=True)
    assert error(result, values) < 1.05 * best(values, [3] * 3)


@pytest.mark.slow
def test_an_error_in_a_corner_is_not_understated():
    """The input's error lies elsewhere, so it is no guide. These seeds need the check's other proposals."""
    source = dict(zip(("function", "domain"), problems.hilbert(8, 200), strict=True), function_arg="matrix")
    truth = judge.left_orthogonal(greedy_cross(**source, ranks_tt=20, seed=0).cores)
    least = judge.train_error(judge.rounded(truth, [9] * 7), truth)
    start = greedy_cross(**source, ranks_tt=5, seed=0, return_info=True)
    for seed in (10, 26, 35):
        assert judge.train_error(peid_refine(*start, ranks_tt=9, seed=seed).cores, truth) < 1.02 * least


@pytest.mark.parametrize("seed", [1, 6])
def test_an_input_near_the_best_is_still_improved(seed):
    """The errors are concentrated, so a check alone cannot tell two such trains apart, but `z_score_beside` can."""
    case = rough_cases()["mixture"]
    with repeatable_crosses():
        t, info = case.start(seed)
    assert case.error(peid_refine(t, info, seed=seed).cores) < 1.02 * case.best


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64, torch.float32])
def test_other_dtypes_reach_the_best_error(dtype):
    def function(*x):
        return (torch.exp(3j * sum(x) ** 2) if dtype.is_complex else torch.cos(sum(x) ** 2)).to(dtype)

    domain = axes(4, 24)
    truth = dense(function, domain).to(torch.complex128)
    better = peid_refine(random_cores([24] * 4, [4] * 3, dtype), function=function, domain=domain)
    assert better.cores[0].dtype == dtype
    assert error(better, truth) < 1.05 * best(truth, [4] * 3)


def test_an_input_that_cannot_be_beaten_comes_back_as_a_copy():
    """The grid is too large to evaluate in full, which would allow a fit to the noise itself."""
    cores = random_cores([24] * 5, [3] * 4)
    result, report = peid_refine(cores, **table(full(cores) + torch.randn([24] * 5)), return_info=True)
    assert equal(result, cores)
    assert all(a.data_ptr() != b.data_ptr() for a, b in zip(result.cores, cores, strict=True))
    assert report["reduction_factor"] == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_that_only_the_input_knows_is_kept(seed):
    x = dense(*problems.thin_plate(4, 30))
    x[7, 21, 3, 12] += x.norm() / 10
    start = judge.tt_svd(x, [4] * 3)
    assert error(peid_refine(start, **table(x), seed=seed), x) <= (1 + 1e-9) * error(start, x)


def test_given_pivots_reveal_a_spike():
    x = dense(*problems.thin_plate(4, 30))
    start, point = judge.tt_svd(x, [4] * 3), torch.tensor([[7, 21, 3, 12]])
    x[7, 21, 3, 12] += x.norm() / 10
    pivots = Pivots([point[:, :k] for k in (1, 2, 3)], [point[:, k:] for k in (1, 2, 3)])
    assert error(peid_refine(start, pivots, **table(x)), x) < 1.5 * best(x, [4] * 3)


def test_explicit_oversampling_sets_the_size_of_the_sweeps():
    problem = problems.hilbert(4, 32)
    t, info = cross(*problem, ranks_tt=4)
    runs = [peid_refine(t, info, oversampling=p, return_info=True) for p in (0, 16, 30)]
    counts, truth = [report["nsamples"] for _, report in runs], dense(*problem)
    assert counts == sorted(set(counts))
    assert error(runs[0][0], truth) <= error(t, truth)
    assert error(runs[2][0], truth) < 1.1 * best(truth, [4] * 3)


@pytest.mark.slow
def test_evaluations_grow_no_faster_than_the_size():
    def cost(d, n):
        problem = problems.hilbert(d, n)
        start = [core.abs() for core in random_cores([n] * d, [1] * (d - 1))]
        return peid_refine(start, None, *problem, function_arg="matrix", ranks_tt=8, return_info=True)[1]["nsamples"]

    small = cost(10, 20)
    assert cost(10, 200) < 12 * small
    assert cost(100, 20) < 12 * small


def test_seeds():
    t, info = cross(hilbert, axes(4, 20), ranks_tt=3)
    state = torch.get_rng_state()
    first = peid_refine(t, info, seed=5)
    assert equal(first, peid_refine(t, info, seed=5))
    assert not equal(first, peid_refine(t, info, seed=6))
    assert equal(*(peid_refine(t, info, seed=torch.Generator().manual_seed(2)) for _ in range(2)))
    assert torch.equal(state, torch.get_rng_state())
    unseeded = peid_refine(t, info)
    assert not equal(unseeded, peid_refine(t, info))
    torch.set_rng_state(state)
    assert equal(unseeded, peid_refine(t, info))


def test_silent_unless_verbose(capsys):
    t, info = cross(hilbert, axes(4, 20), ranks_tt=3)
    peid_refine(t, info)
    assert capsys.readouterr() == ("", "")
    report = peid_refine(t, info, verbose=True, return_info=True)[1]
    line, bar = capsys.readouterr()
    assert line.count("\n") == 1
    assert f"{report['val_eps']:.2e} in {report['nsamples']:,} evaluations" in line
    assert "evaluations" in bar
    assert f"error {report['val_eps']:.2e}" in bar


def test_spare_rows_beside_a_corner_do_not_spoil_the_last_digits():
    """At full weight, their frames' rounding errors keep the train from converging."""
    function, domain = problems.hilbert(8, 100)
    result, info = peid_cross(function, domain, eps=1e-12, oversampling=10, seed=0, return_info=True)
    points = torch.randint(100, (2000, 8))
    assert distance(at(result, points), function(*domain[0][points].T)) < 1e-12
    assert info["nsamples"] < 200_000
