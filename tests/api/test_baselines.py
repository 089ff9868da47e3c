"""Matrix PEID and TT-Sketching."""

import pytest
import torch

from tntorch_peid import cur, problems, tt_sketch

from ..support import Counted, best, dense, distance, equal, error, full, random_cores, ranks

MIDDLES = ["direct", "orthogonal", "aca", "qdeim", "random"]
every_middle = pytest.mark.parametrize("middle", MIDDLES)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])


def miss(factors, matrix):
    c, u, r = factors
    return distance(c @ u @ r, matrix)


def test_on_the_hilbert_matrix_the_direct_form_stalls_and_the_orthogonal_one_does_not():
    a = dense(*problems.hilbert(2, 100))
    assert min(miss(cur(a, rank, middle="direct"), a) for rank in range(5, 31)) > 1e-10
    assert miss(cur(a, 30, middle="orthogonal"), a) < 5e-15
    assert max(miss(cur(a, 30, middle=middle), a) for middle in ("aca", "qdeim")) < 1e-13


@every_middle
@every_dtype
@pytest.mark.parametrize("rank", [3, 5, 99])
def test_cur_recovers_a_low_rank_matrix(middle, dtype, rank):
    a = full(random_cores([40, 25], [3], dtype))
    factors = cur(a, rank, middle=middle)
    assert [factor.dtype for factor in factors] == [dtype] * 3
    assert miss(factors, a) < 1000 * torch.finfo(dtype).eps


@every_middle
@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_cur_at_any_scale(middle, scale):
    a = full(random_cores([12, 9], [2]))
    c, u, r = cur(a * scale, 3, middle=middle)
    assert torch.allclose(c @ u @ r, a * scale, rtol=0, atol=1e-11 * scale)


def test_cur_equals_the_formulas_at_given_pivots():
    a, rows, columns = torch.randn(20, 15), [3, 7, 11], [0, 5, 14]
    c, r = a[:, columns], a[rows]
    skeleton, projection = c @ torch.linalg.inv(r[:, columns]) @ r, c @ c.pinverse() @ a @ r.pinverse() @ r
    for middle, expected in [
        ("aca", skeleton),
        ("direct", projection),
        ("orthogonal", projection),
        ("random", projection),
    ]:
        assert miss(cur(a.numpy(), pivots=(rows, columns), middle=middle), expected) < 1e-12


def test_cur_of_a_function_reads_little_and_gains_from_oversampling():
    function, domain = problems.hilbert(2, 1000)
    a, counted = dense(function, domain), Counted(function)
    plain, wider = (cur(counted, 8, domain=domain, oversampling=p, seed=0) for p in (0, 6))
    assert [tuple(factor.shape) for factor in wider] == [(1000, 14), (14, 14), (14, 1000)]
    assert miss(wider, a) < miss(plain, a) < 1e-2
    assert counted.count < a.numel() / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"rank": 2, "pivots": ([0], [0])}, "exactly one"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2, "middle": "best"}, "Unknown middle 'best'"),
        ({"pivots": ([0], [5])}, "pivots hold 5, out of range"),
        ({"rank": 2, "matrix": torch.ones(2, 2, 2)}, r"matrix has shape \[2, 2, 2\]"),
        ({"rank": 2, "matrix": torch.full((2, 2), torch.nan)}, r"matrix holds nan at index \(0, 0\)"),
        ({"rank": 2, "matrix": torch.add}, "domain is None"),
    ],
)
def test_cur_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        cur(**{"matrix": torch.ones(5, 5)} | options)


@every_dtype
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(("shape", "bonds"), [([7], []), ([6, 9], [3]), ([5, 6, 7, 8], [2, 4, 3])])
def test_sketching_recovers_a_low_rank_tensor(dtype, parallel, shape, bonds):
    x = full(random_cores(shape, bonds, dtype))
    result = tt_sketch(x, bonds, parallel=parallel, seed=0)
    assert (ranks(result), result.cores[0].dtype) == (bonds, dtype)
    assert error(result, x) < 100 * torch.finfo(dtype).eps
    assert equal(result, tt_sketch(x.numpy(), bonds, parallel=parallel, seed=0))


@pytest.mark.parametrize("parallel", [False, True])
def test_sketching_comes_near_tt_svd(parallel):
    x = dense(*problems.hilbert(4, 20))
    assert error(tt_sketch(x, 5, parallel=parallel), x) < 1.1 * best(x, [5] * 3)
