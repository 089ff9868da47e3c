"""How far to trust a surrogate's value: its error bars, and the tails of its laws."""

import copy
import io
import math
import pickle

import pytest
import torch
from scipy import stats

from cases.responses import TAILED, covered, curves, harmonic, saturating
from cases.simulators import SIMULATORS
from tntorch_peid import Surrogate

from ..support import distance, unwarned
from .test_budgets import UNIT, smooth


def share_covered(s, response, d):
    x = torch.rand(2000, d)
    return covered(s(x), s.error(x), response(x))


@pytest.fixture(scope="module")
def regression():
    inputs = [stats.norm(0, 0.3), UNIT, range(3), UNIT, UNIT]
    return Surrogate.fit(smooth, inputs, max_evals=80, seed=0), Surrogate.design(inputs, 50, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["otl", "borehole", "flood", "damped", "robot", "oscill"])
@pytest.mark.parametrize("budget", [100, 300, 1000])
def test_twice_the_error_covers_most_points(name, budget):
    simulator, d = SIMULATORS[name], len(SIMULATORS[name].box)
    seeds = range(3 if budget < 1000 else 1)
    fits = [Surrogate.fit(simulator, [UNIT] * d, "matrix", max_evals=budget, seed=seed) for seed in seeds]
    assert 0.85 < sum(share_covered(s, simulator, d) for s in fits) / len(fits) < 0.99


@pytest.mark.slow
def test_the_bars_allow_for_a_kernel_of_many_parameters():
    fits = [Surrogate.fit(harmonic, [UNIT] * 30, "matrix", max_evals=100, seed=seed) for seed in range(3)]
    assert 0.85 < sum(share_covered(s, harmonic, 30) for s in fits) / 3 < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"relative_to": "std"}], ids=str)
@pytest.mark.parametrize("budget", [150, 10**5])
def test_each_output_has_its_own_bar(budget, options):
    def response(x):
        return curves(x, 4) * torch.tensor([1, 30, 1e-3, 1j]) + 5

    with unwarned():
        s = Surrogate.fit(response, [UNIT] * 6, "matrix", outputs=4, max_evals=budget, eps=1e-4, seed=0, **options)
    x = torch.rand(2000, 6)
    values, errors, truth = s(x), s.error(x), response(x)
    assert (errors.shape, errors.dtype) == (values.shape, torch.float64)
    assert covered(values, errors, truth) < 0.99
    for own in zip(values.T, errors.T, truth.T, strict=True):
        assert covered(own[0], own[1] / 4, own[2]) < 0.85 < covered(*own)


def test_the_bar_of_a_logarithmic_model_follows_the_value():
    def response(x):
        return (4 * x[:, 0] + (5 * x[:, 1] * x[:, 2]).sin()).exp()

    s, x = Surrogate.fit(response, [UNIT] * 3, "matrix", max_evals=60, seed=0), torch.rand(4000, 3)
    low, high = (x[rows] for rows in (x[:, 0] < 0.3, x[:, 0] > 0.7))
    assert s.error(high).median() > 4 * s.error(low).median()
    assert all(covered(s(part), s.error(part), response(part)) > 0.85 for part in (low, high))


def test_the_bar_includes_the_noise():
    x, fresh = torch.rand(150, 2), torch.rand(500, 2)
    s = Surrogate.fit(None, [UNIT] * 2, data=(x, x[:, 0] - x[:, 1] + 0.1 * torch.randn(150)), seed=0)
    assert 0.08 < s.error(fresh).min() < s.error(fresh).max() < 0.13


def test_the_bar_grows_where_no_run_is_near():
    x, line = torch.rand(80, 2) * 0.6, torch.linspace(0.5, 1, 6)[:, None].expand(-1, 2)
    s = Surrogate.fit(None, [UNIT] * 2, data=(x, (5 * x[:, 0]).sin() * (4 * x[:, 1]).cos()), seed=0)
    errors = s.error(line)
    assert (errors.diff() > 0).all()
    assert errors[-1] > 100 * errors[0]


@pytest.mark.parametrize("options", [{"eps": 1e-3}, {"nodes": 3}, {"bits": 5}], ids=str)
def test_the_bar_of_a_cross_is_the_same_everywhere(options):
    with unwarned():
        s, x = Surrogate.fit(smooth, [UNIT] * 5, seed=0, rmax=4, **options), torch.rand(2000, 5)
    (error,) = s.error(x).unique()
    assert 0.6 < error / (s(x) - smooth(*x.T)).square().mean().sqrt() < 1.6


def test_the_error_is_shaped_like_the_values_and_differentiable(regression):
    s, x = regression
    assert [s.error(part).shape for part in (x[0], x[:0], x.view(5, 10, 5))] == [(), (0,), (5, 10)]
    assert torch.equal(s.error(x.numpy()), s.error(x))
    assert torch.allclose(torch.vmap(copy.deepcopy(s).error)(x), s.error(x))
    step, x = torch.tensor([0, 1e-5, 0, 0, 0]), x.clone().requires_grad_()
    slopes = torch.autograd.grad(s.error(x).sum(), x)[0][:, 1]
    assert distance(slopes, (s.error(x + step) - s.error(x - step)).detach() / 2e-5) < 1e-2
    with pytest.raises(ValueError, match="outside the box"):
        s.error([0, 2, 0, 0, 0])


@pytest.mark.parametrize(("x", "shape"), [(0.5, ()), ([0.5], (1,)), ([0.2, 0.5], (2,)), ([[[0.5]]], (1, 1))], ids=str)
def test_the_error_of_one_input_is_shaped_like_the_values(x, shape):
    s = Surrogate.fit(torch.sin, [UNIT], max_evals=12, seed=0)
    assert s.error(x).shape == s(x).shape == shape


def test_the_error_survives_storage_without_a_matrix_of_runs(regression):
    (s, x), file = regression, io.BytesIO()
    expected, other = s.error(x), Surrogate.fit(torch.sin, [UNIT], max_evals=12)
    other.error([0.5])
    other.load_state_dict(s.state_dict())
    s.save(file)
    for own in Surrogate.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(s)), other:
        assert torch.equal(own.error(x), expected)
    assert max(len(file.getvalue()), len(pickle.dumps(s))) - s.coefficients.nbytes < 8 * 80**2 / 2
    single = copy.deepcopy(s).float().error(x.float())
    assert single.dtype == torch.float32
    assert distance(single.double(), expected) < 1e-3


def test_the_bar_includes_the_rounding_of_the_dtype():
    s, x = Surrogate.fit(lambda x, y: 1 + x * y, [UNIT] * 2, max_evals=30, seed=0), torch.rand(500, 2).float()
    assert s.error(x).max() < 1e-9
    assert covered(s.float()(x), s.error(x), 1 + x.double().prod(1)) > 0.85
    assert s.error(x).max() < 3e-7


def test_an_unknown_error_is_nan():
    assert Surrogate.fit(None, [UNIT] * 2, data=([[0.5, 0.5]], [1.0]), suppress_warnings=True).error([0, 0]).isnan()


@pytest.mark.parametrize(
    ("name", "options"),
    [("saturating", {"max_evals": 100})]
    + [pytest.param(name, o, marks=pytest.mark.slow) for name in TAILED for o in ({"max_evals": 300}, {"eps": 1e-3})],
    ids=str,
)
def test_the_far_tails_stay_within_reason(name, options):
    response, d, (low, high) = TAILED[name]
    s = Surrogate.fit(response, [stats.norm()] * d, "matrix", seed=0, **options)
    far = torch.randn(3000, d) * torch.logspace(0, 2, 3000)[:, None]
    far = torch.cat([far, 8 * far.sign(), 1e200 * far[:9]])
    assert low - (high - low) < s(far).min() < s(far).max() < high + (high - low)
    assert (s.error(far) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_evals": 300}, {"eps": 1e-6}], ids=str)
def test_the_moments_are_those_of_the_values(options):
    s = Surrogate.fit(saturating, [stats.norm()] * 4, "matrix", seed=0, **options)
    t = torch.linspace(-9, 9, 3601)
    weights = (-t.square() / 2).softmax(0)
    terms = torch.stack([3 * t.tanh(), 2 / (1 + t.square())])
    means, error = terms @ weights, 30 * s.info["val_eps"]
    # E sin^2(x y / 2) = (1 - E cos(x y)) / 2, and E cos(x y) = 1 / sqrt(2).
    parts = torch.cat([terms.square() @ weights - means.square(), torch.tensor([(1 - math.sqrt(0.5)) / 2] * 2)])
    assert abs(s.mean() - 30 - means.sum()) < error
    assert (s.sobol().total_order - parts / parts[:3].sum()).abs().max() < error
    x = torch.randn(20_000, 4)
    assert (s(x) - saturating(x)).square().mean().sqrt() < 1.5 * error


@pytest.mark.slow
def test_the_reach_costs_a_growing_function_and_a_polynomial_nothing():
    def growing(x):
        return x[:, 1:].sum(1).div(2).exp() * (5 + x[:, 0].tanh())

    s = Surrogate.fit(growing, [stats.norm()] * 9, "matrix", eps=1e-3, seed=0)
    x = torch.randn(20_000, 9) + (torch.arange(9) > 0)  # where its square has its weight
    assert (s(x) / growing(x) - 1).square().mean().sqrt() < 1e-3
    far = torch.tensor([[0.0] + [2.8] * 8])  # unlikely, but beyond it lies more of the square than eps allows
    assert s(far).item() == pytest.approx(growing(far).item(), rel=0.05)
    polynomial = Surrogate.fit(lambda x, y: x.square() + x * y, [stats.norm()] * 2)
    assert polynomial([30, -20]).item() == pytest.approx(300)
