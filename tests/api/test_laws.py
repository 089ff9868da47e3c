"""A law is read to its own mean and variance, or refused by the true cause."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as d
from torch import tensor

from tntorch_peid import PeidWarning, Surrogate

from ..support import Counted

NORMAL, GAP = stats.Normal(), (0.77, 0.97 / 3 + 0.03 * 271 / 3 - 0.77**2)


def scaled(law, shift, factor):
    return d.TransformedDistribution(law, d.AffineTransform(shift, factor))


def mixture(shares, parts):
    return d.MixtureSameFamily(d.Categorical(tensor(shares)), parts)


def on_the_circle(mode, concentration):
    def moment(power):
        return integrate.quad(lambda x: x**power * math.exp(concentration * math.cos(x - mode)), -math.pi, math.pi)[0]

    return moment(1) / moment(0), moment(2) / moment(0) - (moment(1) / moment(0)) ** 2


# Made inside the test, under torch's own default dtype.
LAWS = {
    "binomial, shifted": (lambda: stats.binom(10, 0.3, loc=0.1), (3.1, 2.1)),
    "Poisson, shifted by position": (lambda: stats.poisson(4, 0.001), (4.001, 4)),
    "Poisson, wide": (lambda: stats.poisson(1e5), (1e5, 1e5)),
    "binomial, wide": (lambda: stats.Binomial(n=10**6, p=0.3), (3e5, 2.1e5)),
    "Poisson, new class": (lambda: stats.make_distribution(stats.poisson)(mu=3), (3, 3)),
    "histogram": (lambda: stats.rv_histogram(([97] + [0] * 8 + [3], np.arange(11))), GAP),
    "mixture": (lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=9, b=10)], weights=[0.97, 0.03]), GAP),
    "two modes": (lambda: stats.Mixture([NORMAL, stats.Normal(mu=50)], weights=[0.3, 0.7]), (35, 526)),
    "a peak": (lambda: stats.Mixture([stats.Normal(sigma=1e-3), NORMAL], weights=[0.9, 0.1]), (0, 0.1 + 9e-7)),
    "truncated": (lambda: stats.truncate(NORMAL, -2, 2), (0, stats.truncnorm(-2, 2).var())),
    "exp": (lambda: stats.exp(NORMAL), stats.lognorm(1).stats()),
    "abs": (lambda: stats.abs(NORMAL), stats.halfnorm.stats()),
    "Pareto": (lambda: stats.pareto(3), (1.5, 0.75)),
    "lognormal, wide": (lambda: stats.lognorm(3), (math.exp(4.5), math.exp(18) - math.exp(9))),
    "gamma at its shift": (lambda: stats.gamma(0.1, loc=5), (5.1, 0.1)),
    "torch von Mises": (lambda: d.VonMises(0.0, 2.0), on_the_circle(0, 2)),
    "torch von Mises, wrapped": (lambda: d.VonMises(3.0, 2.0), on_the_circle(3, 2)),
    "torch beta": (lambda: d.Beta(0.1, 0.1), (0.5, 0.25 / 1.2)),
    "torch beta, one end": (lambda: d.Beta(5.0, 0.05), stats.beta(5, 0.05).stats()),
    "torch gamma": (lambda: d.Gamma(0.02, 1.0), (0.02, 0.02)),
    "torch gamma, vague": (lambda: d.Gamma(1e-3, 1e-3), (1, 1e3)),
    "torch gamma, narrow": (lambda: d.Gamma(1e7, 1e7), (1, 1e-7)),
    "torch Gumbel": (lambda: d.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2).stats()),
    "torch Pareto": (lambda: d.Pareto(1.0, 3.0), (1.5, 0.75)),
    "torch Poisson": (lambda: d.Poisson(1e6), (1e6, 1e6)),
    "torch negative binomial": (lambda: d.NegativeBinomial(0.01, tensor(0.5)), (0.01, 0.02)),
    "torch negative binomial, long": (lambda: d.NegativeBinomial(2**-7, tensor(127 / 128)), (127 / 128, 127)),
    "torch beta, scaled": (lambda: scaled(d.Beta(2.0, 5.0), 10.0, -3.0), (10 - 6 / 7, 9 * 10 / 392)),
    "torch Poisson, scaled": (lambda: scaled(d.Poisson(3.0), 0.1, 2.0), (6.1, 12)),
    "torch mixture": (lambda: mixture([0.97, 0.03], d.Uniform(tensor([0.0, 9]), tensor([1.0, 10]))), GAP),
    "torch peaks": (lambda: mixture([0.3, 0.7], d.Normal(tensor([0.0, 100]), 0.01)), (70, 2100.0001)),
    "torch counts": (lambda: mixture([0.5, 0.5], d.Poisson(tensor([1.0, 99]))), (50, 50 + 49**2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_mean_and_the_variance(name):
    torch.set_default_dtype(torch.float32)
    make, (mean, variance) = LAWS[name]
    s = Surrogate.fit(lambda x: x, [make()], eps=1e-7, seed=0)
    assert s.mean().item() == pytest.approx(mean, rel=1e-5, abs=1e-9)
    assert s.variance().item() == pytest.approx(variance, rel=1e-5)


def test_a_histogram_far_from_zero_whose_stated_variance_has_lost_its_digits():
    law = stats.rv_histogram(([1, 0, 2], 1e8 + np.arange(4)))
    assert Surrogate.fit(lambda x: x - 1e8, [law], seed=0).variance().item() == pytest.approx(8 / 9 + 1 / 12, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "values"),
    [
        (stats.rv_discrete(values=([-1e3, 0.1, 0.3], [0.2, 0.5, 0.3])), [-1e3, 0.1, 0.3]),
        (stats.rv_discrete(values=([1, 2, 7], [0, 0.5, 0.5]))(loc=0.25), [2.25, 7.25]),
        (d.Categorical(tensor([0, 0.5, 0.5])), [1, 2]),
        (d.Categorical(tensor([0, 1.0, 0])), [1]),
        (d.Bernoulli(1.0), [1]),
        (d.Binomial(10, tensor(0.0)), [0]),
        (d.Geometric(1.0), [0]),
    ],
)
def test_the_function_gets_exactly_the_values_that_can_occur(law, values):
    counted = Counted(lambda x: x + 0.5)
    Surrogate.fit(counted, [law])
    assert torch.cat(counted.calls).unique().tolist() == values


@pytest.mark.parametrize(
    ("law", "bounds"),
    [
        (scaled(d.Uniform(0.0, 1.0), 10.0, 3.0), [10, 13]),
        (scaled(d.Beta(2.0, 5.0), 10.0, -3.0), [7, 10]),
        (scaled(d.LogNormal(0.0, 1.0), 5.0, 2.0), [5, math.inf]),
        (scaled(d.TransformedDistribution(d.Normal(0.0, 1.0), d.SigmoidTransform()), 0.0, 10.0), [0, 10]),
        (d.TransformedDistribution(d.Uniform(1.0, 2.0), d.ExpTransform().inv), [0, math.log(2)]),
        (d.RelaxedBernoulli(tensor(0.5), tensor(0.3)), [0, 1]),
        (d.VonMises(0.0, 2.0), [-math.pi, math.pi]),
    ],
)
def test_the_bounds_of_a_transformed_law(law, bounds):
    assert Surrogate.fit(torch.cos, [law], eps=1e-2, nodes=8, suppress_warnings=True).bounds.tolist() == [bounds]


@pytest.mark.parametrize("eps", [1e-6, 1e-9])
@pytest.mark.parametrize(
    ("law", "end", "most"), [(stats.pareto(3), 1, 1e-4), (stats.lomax(3), 0, 1e-4), (stats.lognorm(1), 0, 1e-2)]
)
def test_the_value_at_the_origin_of_a_logarithm(law, end, most, eps):
    s = Surrogate.fit(lambda x: 1 / (1 + x), [law], eps=eps, seed=0)
    assert s([end]).item() == pytest.approx(1 / (1 + end), abs=most)
    x = tensor(law.rvs(50_000, random_state=0))
    assert (s(x) - 1 / (1 + x)).square().mean().sqrt() < eps


@pytest.mark.parametrize("law", [stats.pareto(2.1), stats.pareto(1.5)])
def test_tails_that_no_cut_off_holds_are_told_of_where_they_matter(law):
    assert Surrogate.fit(torch.log, [law], seed=0).mean().item() == pytest.approx(1 / law.args[0], rel=1e-6)
    with pytest.warns(PeidWarning, match="tails of the law of axis 'x' are too heavy for this function"):
        assert Surrogate.fit(lambda x: x, {"x": law}, seed=0).info["stop_reason"] == "resolution"


class Misstated(type(stats.uniform)):
    def _stats(self):
        return 0.5, 0.1, None, None


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.multivariate_normal([0, 0]), "correlated inputs.*docs/surrogates.md"),
        (stats.dirichlet([1, 2]), "correlated inputs"),
        (d.MultivariateNormal(torch.zeros(2), torch.eye(2)), "correlated inputs"),
        (Misstated(a=0, b=1)(), "states the mean 0.5 and the variance 0.1, but .* give 0.5 and 0.083333"),
        (stats.poisson(1e10), "more than 100,000 likely values.*continuous"),
        (stats.zipf(2), "more than 100,000 likely values"),
        (d.Geometric(1e-6), "more than 100,000 likely values"),
        (stats.uniform(9.81, 1e-15), "too narrow.*fixed"),
    ],
)
def test_a_refusal_gives_the_true_cause(law, message):
    for bounds in law, [(0, 1), law]:
        with pytest.raises(ValueError, match=message):
            Surrogate.fit(torch.add, bounds)


def test_a_torch_law_is_left_as_it_is():
    law = d.Categorical(tensor([0, 0.5, 0.5], dtype=torch.float32, requires_grad=True))
    Surrogate.fit(torch.exp, [law])
    assert law.probs.dtype == torch.float32 and law.log_prob(tensor(1)).requires_grad
