"""Inputs of every kind, their ends and scales, and the answers under their laws."""

import io
import math
import pickle

import numpy as np
import pytest
import tntorch as tn
import torch
from matplotlib import pyplot
from scipy import stats
from torch import distributions

from tntorch_peid import PeidWarning, SampleCache, Surrogate, plots

from ..support import Counted, all_distinct, distance, full, hilbert

UNIT = (0.0, 1.0)
ISHIGAMI = [0.31391, 0.44241, 0], [0.55759, 0.44241, 0.24368]


def ishigami(x, y, z):
    return x.sin() * (1 + z**4 / 10) + 7 * y.sin() ** 2


def double(*numbers):
    return (torch.tensor(number, dtype=torch.float64) for number in numbers)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        *((law, law) for law in (stats.lognorm(0.4, loc=3), stats.loguniform(1e-3, 1e3), stats.beta(0.5, 2))),
        *((law, law) for law in (stats.gumbel_r(), stats.triang(0.3), stats.poisson(4), stats.randint(-2, 5))),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.rv_discrete(values=([1, 2, 7], [0.2, 0.5, 0.3])),) * 2,
        (distributions.Normal(10.0, 2.0), stats.norm(10, 2)),
        (distributions.Gamma(*double(3.0, 2.0)), stats.gamma(3, scale=0.5)),
        (distributions.Beta(*double(2.0, 5.0)), stats.beta(2, 5)),
        (distributions.Poisson(*double(3.0)), stats.poisson(3)),
        (distributions.Bernoulli(*double(0.25)), stats.bernoulli(0.25)),
        (range(2, 7), stats.randint(2, 7)),
    ],
    ids=lambda law: type(getattr(law, "dist", law)).__name__,
)
def test_the_moments_under_each_law(law, twin):
    s = Surrogate.fit(lambda x, y: x * y, [law, (1, 3)], eps=1e-10, seed=0)
    mean, square = twin.mean(), twin.var() + twin.mean() ** 2
    assert s.mean().item() == pytest.approx(2 * mean, rel=1e-7)
    assert s.integral().item() == pytest.approx(4 * mean, rel=1e-7)
    assert s.variance().item() == pytest.approx(13 / 3 * square - 4 * mean**2, rel=1e-7)
    assert tn.mean(s.tensor, marginals=s.weights).item() == pytest.approx(2 * mean, rel=1e-7)
    assert distance(full(s.tensor), torch.outer(*s.domain)) < 1e-8


def model(blades, load, rate, gravity, gain):
    return (blades % 3 + load / 10) ** 2 * (-gravity * gain / 10).exp() + 1 / (1 + rate)


LAWS = stats.randint(2, 7), stats.norm(10, 2), stats.loguniform(1e-3, 1e3), stats.uniform(9.81, 1e-15), stats.uniform()
INPUTS = {"blades": range(2, 7), "load": LAWS[1], "rate": LAWS[2], "gravity": 9.81, "gain": UNIT}


@pytest.fixture(scope="module")
def mixed():
    return Surrogate.fit(model, INPUTS, eps=1e-7, seed=0)


def draws(count=2000):
    return torch.tensor(np.stack([law.rvs(count, random_state=k) for k, law in enumerate(LAWS)], 1))


@pytest.mark.slow
def test_mixed_inputs_by_name(mixed):
    x = draws()
    assert mixed.names == list(INPUTS)
    assert distance(mixed(x), model(*x.T)) < 1e-7
    assert mixed.info["nsamples"] < 10_000
    for column, message in ((0, "2.5 on axis 'blades', which takes only 2, 3, 4, 5, 6"), (3, "'gravity'")):
        with pytest.raises(ValueError, match=message):
            mixed(x.index_fill(1, torch.tensor([column]), 2.5))
    slope = torch.func.vmap(torch.func.grad(mixed))(x)[:, 2]
    assert distance(slope, -1 / (1 + x[:, 2]) ** 2) < 1e-3


def test_sobol_indices_against_scipy(mixed):
    theirs = stats.sobol_indices(func=lambda x: model(*torch.tensor(x)).numpy(), n=2**14, dists=LAWS, rng=0)
    assert np.allclose(mixed.sobol().first_order, theirs.first_order, atol=3e-3)
    assert np.allclose(mixed.sobol().total_order, theirs.total_order, atol=3e-3)


def test_every_way_to_store_mixed_inputs(mixed):
    x, file, other = draws(20), io.BytesIO(), Surrogate.fit(torch.sin, [UNIT])
    mixed.save(file)
    other.load_state_dict(mixed.state_dict())
    for copy in (Surrogate.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(mixed)), other):
        assert torch.equal(copy(x), mixed(x))
        assert (copy.names, copy.variance()) == (mixed.names, mixed.variance())


def test_a_cache_data_and_gradients_with_laws(tmp_path):
    a, inputs = torch.ones((), requires_grad=True), [stats.norm(), {1, 2, 4}]
    s = Surrogate.fit(lambda x, n: (a * x).exp() * n, inputs, eps=1e-8)
    assert torch.autograd.grad(s.mean(), a)[0].item() == pytest.approx(7 / 3 * math.exp(0.5), rel=1e-6)
    options = {"seed": 0, "eps": 1e-8}
    costs = [
        Surrogate.fit(torch.mul, inputs, cache=SampleCache(tmp_path / "c"), **options).info["nsamples"] for _ in "ab"
    ]
    assert costs[0] > costs[1] == 0
    with pytest.raises(ValueError, match="another grid"):
        Surrogate.fit(torch.mul, [stats.norm(0, 2), {1, 2, 4}], cache=SampleCache(tmp_path / "c"))
    x = draws(150)
    assert distance(Surrogate.fit(None, INPUTS, data=(x, model(*x.T)), seed=0)(draws()), model(*draws().T)) < 0.05


def test_sobol_indices_of_outputs_in_100_variables():
    """The product of 1 + c_k x_k, for x_k uniform on [-1, 1]."""
    c = 1 / torch.arange(1.0, 101)
    s = Surrogate.fit(
        lambda x: (1 + c * x).prod(1, True) * torch.tensor([1, -2]), [(-1, 1)] * 100, "matrix", outputs=2, eps=1e-10
    )
    parts = c.square() / 3
    square = (1 + parts).prod()
    assert torch.allclose(s.variance(), (square - 1) * torch.tensor([1, 4]))
    assert torch.allclose(s.sobol().first_order, (parts / (square - 1)).expand(2, -1))
    assert torch.allclose(s.sobol().total_order, (square * parts / (1 + parts) / (square - 1)).expand(2, -1))


def test_bits_for_one_axis_alone():
    s = Surrogate.fit(lambda x, y: (x - 0.3).abs() + y.exp(), [UNIT, stats.norm()], bits=[30, 0], eps=1e-9, seed=0)
    parts = torch.tensor([(0.3**3 + 0.7**3) / 3 - 0.29**2, math.e**2 - math.e])
    assert s.mean().item() == pytest.approx(0.29 + math.exp(0.5), rel=1e-8)
    assert torch.allclose(s.sobol().first_order, parts / parts.sum())
    assert [len(nodes) for nodes in s.domain] == list(s.tensor.shape)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"a": stats.cauchy()}, {}, r"bounds\['a'\] has tails too heavy.*Truncate"),
        ([stats.gamma], {}, "no distribution of one real number"),
        ([distributions.Normal(torch.zeros(2), 1)], {}, r"its shape is \(2,\)"),
        ([{"steel", 3}], {}, "must be a pair.*set of numbers"),
        ([range(0)], {}, "has 0 values"),
        ({1: UNIT}, {}, "Name each axis by a string"),
        ([UNIT, range(3)], {"bits": [4, 4]}, r"bits is 4 for bounds\[1\]"),
        ([UNIT], {"relative_to": "mean"}, "Unknown relative_to"),
        ([UNIT], {"on_failure": "ignore"}, "Unknown on_failure"),
    ],
)
def test_bad_axes(bounds, options, message):
    counted = Counted(hilbert)
    with pytest.raises((TypeError, ValueError), match=message):
        Surrogate.fit(counted, bounds, **options)
    assert not counted.calls


@pytest.mark.parametrize(
    ("function", "bounds", "options", "truth", "message"),
    [
        (lambda x, y: y + (-x).exp(), [(0, 1e7), (1, 2)], {}, (3 / 14e7) ** 0.5, "low end of axis 0.*loguniform"),
        (lambda x, y: y + (x - 1e7).exp(), {"t": (0, 1e7), "y": (1, 2)}, {}, (3 / 14e7) ** 0.5, "high end of axis 't'"),
        (lambda x: x**-0.25, [UNIT], {"bits": 40}, 3e-4, "low end of axis 0.*Raise bits"),
    ],
)
def test_an_end_that_no_node_sees(function, bounds, options, truth, message):
    with pytest.warns(PeidWarning, match=message):
        s = Surrogate.fit(function, bounds, seed=0, **options)
    assert s.info["stop_reason"] == "resolution"
    assert 1 / 2 < s.info["val_eps"] / truth < 2


@pytest.mark.slow
def test_the_rounding_of_coordinates_is_named():
    with pytest.warns(PeidWarning, match="axis 0 is narrow beside its distance from zero") as caught:
        Surrogate.fit(lambda x, y: (x - 1e9).sin() + y, [(1e9, 1e9 + 1), UNIT], eps=1e-10, seed=0)
    assert len(caught) == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_in_half_a_percent_of_the_box(seed):
    def function(x):
        return x[:, 0] * x[:, 1] + (-250 * (x - torch.tensor([0.1, -0.25, 0.3])).square().sum(1)).exp()

    x = 2 * torch.rand(20_000, 3) - 1
    assert distance(Surrogate.fit(function, [(-1, 1)] * 3, "matrix", seed=seed)(x), function(x)) < 1e-6


def test_a_small_variation_on_a_large_offset():
    options = {"function": lambda *x: 101325 + 0.01 * ishigami(*x), "bounds": [(-math.pi, math.pi)] * 3, "seed": 0}
    with pytest.warns(PeidWarning, match="own standard deviation.*relative_to='std'"):
        Surrogate.fit(**options)
    s = Surrogate.fit(**options, relative_to="std")
    assert torch.allclose(torch.stack(list(s.sobol())), torch.tensor(ISHIGAMI), atol=1e-5)


def test_outputs_in_other_units():
    def function(x, y):
        return torch.stack([1e5 * (1 + x * y), x * 0 + 3, 1e-6 * (5 * x + 3 * y).sin()], 1)

    with pytest.warns(PeidWarning, match="error of output 2"):
        Surrogate.fit(function, [UNIT] * 2, outputs=3, seed=0)
    s, x = Surrogate.fit(function, [UNIT] * 2, outputs=3, relative_to="std", seed=0), torch.rand(1000, 2)
    assert ((s(x) - function(*x.T)).std(0) < 1e-6 * function(*x.T).std(0) + torch.tensor([0, 1e-6, 0])).all()


def test_a_decayed_tail_is_no_reason_to_warn():
    times = torch.linspace(0, 30, 60)
    s = Surrogate.fit(lambda a, b: b[:, None] * (-a[:, None] * times).exp(), [(1, 2)] * 2, outputs=60, eps=1e-4)
    assert s.info["stop_reason"] == "eps"


def test_the_picture_of_the_sensitivities(mixed):
    pyplot.switch_backend("agg")
    bars, *panels = plots.sensitivity(mixed).axes
    assert [label.get_text() for label in bars.get_yticklabels()][::4] == ["blades", "gravity"]
    gain, effect = torch.tensor(next(p for p in panels if p.get_xlabel() == "gain").lines[0].get_xydata()).T
    squares = sum((blades % 3 + 1) ** 2 + 0.04 for blades in range(2, 7)) / 5
    assert distance(effect, squares * (-0.981 * gain).exp() + 0.5) < 1e-6
    with pytest.raises(ValueError, match="output is 1, but the surrogate has 1"):
        plots.sensitivity(mixed, output=1)
    pyplot.close("all")


@pytest.mark.parametrize("axis", [(-20, 60), torch.distributions.Normal(0.0, 1.0)], ids=["pair", "law"])
def test_shells_that_rounding_cannot_tell_apart_are_evaluated_once(axis):
    counted = Counted(lambda x: x.cos())
    with pytest.warns(PeidWarning, match="does not hold between the nodes"):
        Surrogate.fit(counted, [axis], nodes=1, seed=0)
    assert all_distinct(counted)


def test_a_shift_by_the_mean_does_not_pass_rmax():
    options = {"nodes": 2, "rmax": 2, "relative_to": "std", "seed": 0}
    assert Surrogate.fit(lambda x, y: 1 + x + x * y, [(0, 1)] * 2, **options).shapes[0, 2] <= 2
