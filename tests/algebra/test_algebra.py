"""Trains and polynomials, against dense arrays and NumPy."""

import numpy as np
import pytest
import torch

from tntorch_peid._algebra import polynomials
from tntorch_peid._algebra.canonical import Canonical
from tntorch_peid._algebra.fusion import Fusion
from tntorch_peid._algebra.indices import distinct, every_index
from tntorch_peid._algebra.linalg import pseudo_inverse
from tntorch_peid._algebra.train import entries, from_cores, left_orthogonal, reverse, to_dense

from ..support import at, distance, full, random_cores

CPU = torch.device("cpu")


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("count", [1, 50, 5000, 40_000])
@pytest.mark.parametrize("with_basis", [False, True])
def test_entries_by_every_route(dtype, count, with_basis):
    cores = random_cores([30, 2, 40, 25], [12, 14, 3], dtype)
    train, points = from_cores(cores, dtype), (torch.rand(count, 4) ** 3 * torch.tensor([30, 2, 40, 25])).long()
    if with_basis:
        train = [c.projected(torch.linalg.qr(torch.randn(c.size, c.size, dtype=dtype)).Q * c.size**0.5) for c in train]
    assert distance(entries(train, points), at(cores, points)) < 1e-13


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
@pytest.mark.parametrize("values", [[1, 0.5, 1e-3], [1, 0.5, 1e-12], [1, 0.5, 0], [0, 0, 0]])
@pytest.mark.parametrize("shape", [(7, 3), (3, 3), (3, 7)])
def test_the_pseudo_inverse_inverts_the_singular_values_above_its_cutoff(dtype, scale, values, shape):
    left, right = (torch.linalg.qr(torch.randn(size, 3, dtype=dtype)).Q for size in shape)
    inverted = torch.tensor([1 / value if value > 1e-9 else 0 for value in values])
    found = pseudo_inverse(left * torch.tensor(values) @ right.mH * scale, 1e-9)
    assert torch.allclose(found * scale, right * inverted @ left.mH, rtol=0, atol=1e-8)


def test_spectra_are_those_of_the_unfoldings():
    cores = random_cores([5, 6, 7], [3, 4])
    x = full(cores)
    for found, rows in zip(Canonical.of(left_orthogonal(from_cores(cores, x.dtype))).spectra, (5, 30), strict=True):
        assert found == pytest.approx((torch.linalg.svdvals(x.view(rows, -1)) / x.norm())[: len(found)].tolist())


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_chebyshev_polynomials_and_gauss_rules(count):
    x, rule = torch.linspace(-1, 1, 33), polynomials.gauss(count, CPU)
    assert np.allclose(polynomials.chebyshev(x, count), np.polynomial.chebyshev.chebvander(x, count - 1), atol=1e-12)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    assert np.allclose(rule.nodes, nodes, rtol=0, atol=1e-14)
    assert np.allclose(rule.weights, weights / 2, rtol=0, atol=1e-14)


def test_a_rule_gives_back_a_polynomial():
    rule, coefficients = polynomials.fejer(15, CPU), torch.randn(15, 2)
    weighted = rule.evaluated(coefficients, rule.nodes) * rule.roots[:, None]
    assert distance(rule.coefficients(rule.spectrum(weighted)), coefficients) < 1e-14


@pytest.mark.parametrize("backward", [False, True])
def test_fused_modes_hold_the_same_tensor(backward):
    shape = [2, 3, 1, 9, 2, 2, 2, 2]
    cores, fusion = random_cores(shape, [2, 4, 4, 5, 4, 3, 2], torch.complex128), Fusion(shape, 8, CPU)
    fused, points = fusion.joined_train(from_cores(cores, torch.complex128)), every_index(shape, CPU)
    assert fusion.shape == [6, 9, 8, 2]
    assert torch.equal(fusion.split(fusion.joined(points)), points)
    assert torch.allclose(entries(fused, fusion.joined(points)), full(cores).flatten())
    fused = left_orthogonal(reverse(fused) if backward else fused)
    for tolerance in (1e-12, 0.3):
        split, lost = fusion.split_train(fused, backward, tolerance)
        assert distance(to_dense(split.left), full(cores).flatten()) == pytest.approx(lost, rel=0.1, abs=1e-12)
        assert (lost > 0.1) == (tolerance > 0.1)


@pytest.mark.parametrize(("modes", "size"), [(3, 4), (200, 2), (12, 2**24)])
def test_repeated_rows_are_found_in_any_of_their_indices(modes, size):
    rows = torch.randint(size, (40, modes))
    near = rows.clone()
    near[torch.arange(40), torch.randint(modes, (40,))] ^= 1
    rows = torch.cat([rows, near, rows[::3]])
    assert distinct(rows).tolist() == list(map(list, dict.fromkeys(map(tuple, rows.tolist()))))


def test_the_leja_order_is_the_same_under_either_default_dtype():
    """A rule is kept for the whole process, so its first caller would decide the points of all later fits."""
    nodes, orders = polynomials.fejer(1023, torch.device("cpu")).nodes, []
    for dtype in (torch.float32, torch.float64):
        torch.set_default_dtype(dtype)
        orders.append(polynomials.ChebyshevRule.at(nodes).leja)
    assert torch.equal(*orders)
