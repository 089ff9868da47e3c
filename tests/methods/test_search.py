"""What a run's "eps" rests on, and the features that only the search shows."""

import numpy as np
import pytest
import tntorch as tn
import torch

from cases import traps
from cases.random_traps import FAMILIES
from tntorch_peid import greedy_cross, peid_cross, peid_refine, problems
from tntorch_peid._methods.search.extremes import extreme_entries

from ..support import axes, error, hilbert, random_cores

both = pytest.mark.parametrize("method", ["auto", "fast"])


def cube(corner, side, n=32):
    return tn.Tensor([((torch.arange(n) - low) // side == 0).double().view(1, n, 1) for low in corner])


def dipped(seed, side=3):
    """1, but 1e-4 on a cube."""
    corner = torch.randint(33 - side, (4,), generator=torch.Generator().manual_seed(seed))
    return tn.ones([32] * 4) - (1 - 1e-4) * cube(corner, side)


CALLS = {
    "fast": lambda function, **options: peid_cross(function, **options),
    "auto": lambda function, **options: peid_cross(function, max_evals=100_000, **options),
    "refine": lambda function, **options: peid_refine(tn.ones([32] * 4), None, function, eps=1e-6, **options),
    "greedy": lambda function, **options: greedy_cross(function, eps=1e-6, **options),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("call", CALLS)
def test_a_small_dip_of_an_input_is_found(call, seed):
    a = dipped(seed)
    assert error(CALLS[call](torch.reciprocal, tensors=[a], seed=seed), 1 / a.torch()) < 1e-6


@pytest.mark.parametrize("call", ["auto", "refine"])
def test_a_feature_that_is_no_extreme_of_any_input_is_found(call):
    """It is faint, the inputs differ in size by 1e40, and it cancels in their sum."""
    ramp = tn.Tensor([torch.linspace(1, 2, 32).view(1, 32, 1)] * 4)
    faint = 1e-3 * cube([14, 17, 9, 20], 2)
    tensors = [ramp + faint, ramp - faint, 1e40 * ramp]

    def function(a, b, c):
        return 1 + ((a - b).abs() > 1e-3).double() + c * 1e-40

    truth = function(*(t.torch() for t in tensors))
    assert error(CALLS[call](function, tensors=tensors, seed=0), truth) < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("call", ["fast", "auto"])
def test_the_few_entries_of_an_input_beyond_a_threshold_are_found(call, sign):
    a = tn.Tensor(random_cores([32] * 4, [3] * 3))
    signed = sign * a.torch()
    level = signed.flatten().topk(4).values[-2:].mean()
    result = CALLS[call](lambda x: 1 + (sign * x > level).double(), tensors=[a], seed=0)
    assert error(result, 1 + (signed > level).double()) < 1e-6


@pytest.mark.parametrize("phase", [1, 1j])
def test_the_beam_holds_both_extremes_of_a_train(phase):
    first, *rest = random_cores([12] * 5, [3] * 4)
    cores = [first * (1 + 0 * phase), *(core * phase for core in rest)]  # real, since 1j^4 = 1
    values = tn.Tensor([first, *rest]).torch()
    found = values[tuple(extreme_entries(cores, 16).T)]
    assert (found.max(), found.min()) == (values.max(), values.min())


@both
def test_the_inputs_are_probed_with_several_outputs_and_beside_a_zero_input(method):
    a, options = dipped(1), {"max_evals": 100_000} if method == "auto" else {}
    tensors = [a, tn.zeros([32] * 4)]
    result = peid_cross(lambda x, y: torch.stack([1 / x, x + y], 1), tensors=tensors, outputs=2, seed=0, **options)
    assert error(result, torch.stack([1 / a.torch(), a.torch()], 4)) < 1e-6


def scattered(function, domain, **options):
    """The evaluations of a run, and how many of their points share neither half of their indices with another."""
    info = peid_cross(function, domain, seed=0, record_samples=True, return_info=True, **options)[1]
    assert info["stop_reason"] == "eps"
    points = info["sample_positions"].unique(dim=0)
    halves = (half.unique(dim=0, return_inverse=True, return_counts=True) for half in points.chunk(2, 1))
    first, second = (counts[inverse] == 1 for _, inverse, counts in halves)
    return len(points), int((first & second).sum())


@both
def test_val_size_is_the_fewest_evenly_spread_points(method):
    """Most points of a check follow the function, which is negligible in one half of the grid."""

    def function(*x):
        return (-12 * x[0]).exp() * hilbert(*x)

    options = {"eps": 1e-3, "method": method, "seed": 0, "record_samples": True, "return_info": True}
    info = peid_cross(function, axes(6, 20), val_size=20_000, **options)[1]
    assert info["stop_reason"] == "eps"
    assert int((info["sample_positions"][:, 0] > 0.5).sum()) > 9900


@pytest.mark.slow
def test_a_run_that_has_found_a_feature_looks_on_for_a_third_of_its_evaluations():
    def smooth(*x):
        return (3 * sum(x)).sqrt().cos() + (9 * x[0] * x[-1]).sin()

    def marked(*x):
        return smooth(*x) + ((x[1] - 0.3).abs() < 0.04) * ((x[6] - 0.6).abs() < 0.04)

    (plain, few), (total, many) = (scattered(f, axes(8, 60), eps=1e-7) for f in (smooth, marked))
    assert few < plain / 10
    assert many > total / 5 > 3000


@pytest.mark.slow
def test_the_last_digits_in_a_smooth_corner_call_for_no_long_search():
    """A run takes about 60,000 evaluations without one, and 100,000 with it."""
    function, domain = problems.hilbert(8, 100)
    infos = [peid_cross(function, domain, eps=1e-12, seed=seed, return_info=True)[1] for seed in range(8)]
    assert sum(info["nsamples"] > 80_000 for info in infos) <= 2


@pytest.mark.slow
@pytest.mark.parametrize(("place", "seed"), [(147, 0), (651, 7), (300, 4), (888, 10)])
@both
def test_crossing_diagonals_end_right_in_few_steps(method, place, seed):
    """Each check and search passes over all blocks, so a run's own time goes with their number."""
    trap = traps.crossing("", place)
    result, info = peid_cross(**trap.source, eps=trap.eps, method=method, seed=seed, return_info=True)
    assert trap.error(result.cores) < trap.eps
    assert len(info["history"]) < 50
    assert method == "fast" or info["nsamples"] < 20_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trap", "seed"),
    [
        (traps.cusp("", [5, 17, 9, 20]), 0),
        *((FAMILIES["oblique crack"](np.random.default_rng([1, seed])), seed) for seed in (4, 14, 16)),
    ],
)
def test_a_fibre_through_a_singular_point_is_interpolated_as_well_as_others(trap, seed):
    """The crack's background is the root of a sum, which is singular in a corner."""
    assert trap.error(peid_cross(**trap.source, eps=trap.eps, seed=seed).cores) < 1.5 * trap.eps


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_entry_beside_a_sphere_is_on_its_right_side(seed):
    trap = traps.ball("", [0.41, 0.57, 0.36 + seed / 10, 0.63], 0.23)
    assert trap.error(peid_cross(**trap.source, eps=trap.eps, seed=seed).cores) < trap.eps


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 10, 77, 112])
def test_a_sparse_feature_with_a_flat_spectrum_is_not_taken_for_noise(seed):
    trap = FAMILIES["residues"](np.random.default_rng([11, seed]))
    assert trap.error(peid_cross(**trap.source, eps=trap.eps, seed=seed).cores) < trap.eps
