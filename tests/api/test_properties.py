"""What holds for any shape, ranks, dtype, format and method."""

import math

import pytest
import tntorch as tn
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tntorch_peid import Pivots, peid_refine
from tntorch_peid._algebra.sampling import Sampler

from ..support import METHODS, distance, equal, error, full, random_cores, ranks, table, unwarned

pytestmark = pytest.mark.slow

quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
methods, seeds = st.sampled_from(METHODS), st.integers(0, 2**32)
shapes = st.lists(st.sampled_from([1, 2, 3, 7, 12, 20]), min_size=1, max_size=5).filter(lambda s: math.prod(s) < 2e5)
DOUBLE = [torch.float64, torch.complex128]


@st.composite
def trains(draw, dtypes=(*DOUBLE, torch.float32, torch.complex64)):
    shape = draw(shapes)
    bonds = [draw(st.integers(1, 4)) for _ in shape[1:]]
    return random_cores(shape, bonds, draw(st.sampled_from(dtypes)), draw(seeds))


def other(cores):
    return random_cores([core.shape[1] for core in cores], ranks(cores), cores[0].dtype, seed=2**33)


def in_format(cores, form):
    if form == "tucker":
        return tn.Tensor(cores, Us=[torch.eye(core.shape[1], dtype=core.dtype).flip(0) for core in cores])
    return {"list": cores, "numpy": [core.numpy() for core in cores], "tt": tn.Tensor(cores)}[form]


def holdable(cores):
    """The ranks of a generic tensor with such cores, found from its unfoldings."""
    x = full([core.to(torch.complex128) for core in other(cores)])
    return [int(torch.linalg.matrix_rank(x.reshape(math.prod(x.shape[:k]), -1), rtol=1e-9)) for k in range(1, x.dim())]


def full_rank(cores):
    x = full(other(cores))
    return x + torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0)) / 10


@quick
@given(trains(), st.sampled_from(["list", "numpy", "tt", "tucker"]), methods, seeds)
def test_low_rank_tensors_are_recovered(cores, form, method, seed):
    x = full(cores)
    with unwarned():
        result = peid_refine(in_format(other(cores), form), **table(x), method=method, seed=seed)
    assert result.cores[0].dtype == x.dtype
    assert error(result, x) < (1e-10 if x.dtype in DOUBLE else 1e-4)


@quick
@given(trains(), methods, seeds, st.none() | st.integers(0, 9))
def test_results_are_finite_with_the_promised_ranks_and_a_true_info(cores, method, seed, oversampling):
    x = full_rank(cores)
    with unwarned():
        result, info = peid_refine(
            cores, **table(x), method=method, seed=seed, oversampling=oversampling, return_info=True
        )
    assert full(result).isfinite().all()
    assert ranks(result) == holdable(cores) == [len(rows) for rows in info["lsets"][1:]]
    assert_valid(Pivots.from_info(info), x.shape, ranks(result))
    assert method != "auto" or error(result, x) <= 1.05 * error(cores, x)


@quick
@given(trains(DOUBLE), methods, st.sampled_from([2.0**-600, 0.25, 2.0**600]))
def test_scaling_the_function_scales_the_result(cores, method, factor):
    x = full(other(cores))
    start = [cores[0] * factor, *cores[1:]]
    with unwarned():
        plain = peid_refine(cores, **table(x), method=method, seed=0, rmax=2)
        scaled = peid_refine(start, **table(x * factor), method=method, seed=0, rmax=2)
    # Rounding may tip a choice of pivots, and so give another train that is as good.
    assert distance(full(scaled) / factor, full(plain)) < 1e-9 + (method == "auto") * error(plain, x)


@quick
@given(trains(), methods, seeds, st.integers(30, 500))
def test_equal_seeds_give_equal_results_whatever_the_batch_size(cores, method, seed, batch_size):
    options = {**table(full_rank(cores)), "method": method, "seed": seed}
    with unwarned():
        assert equal(peid_refine(cores, **options), peid_refine(cores, **options, batch_size=batch_size))


def assert_valid(pivots, shape, counts):
    left, right = ([set(map(tuple, rows.tolist())) for rows in side] for side in (pivots.left, pivots.right))
    assert list(map(len, left)) == list(map(len, right)) == counts
    for k in range(len(counts)):
        assert all(0 <= i < n for a in left[k] for b in right[k] for i, n in zip(a + b, shape, strict=True))
        assert k == 0 or {row[:-1] for row in left[k]} <= left[k - 1]
        assert k == 0 or {row[1:] for row in right[k - 1]} <= right[k]


@quick
@given(trains())
def test_pivots_of_a_train_are_distinct_in_range_and_nested(cores):
    assert_valid(Pivots.from_tensor(cores), full(cores).shape, holdable(cores))


@quick
@given(shapes, st.integers(1, 60), seeds)
def test_oversamples_are_distinct_and_in_range(shape, total, seed):
    held = torch.tensor([shape]) - 1
    drawn = Sampler(seed, held.device).top_up(held, shape, total)
    assert len(drawn) == len(drawn.unique(dim=0)) == min(total, math.prod(shape))
    assert torch.equal(drawn[:1], held)
    assert ((drawn >= 0) & (drawn <= held)).all()
