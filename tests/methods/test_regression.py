"""The regression's parts against closed forms and autograd, and its train against the regression itself."""

import math

import pytest
import torch

from cases import responses
from cases.responses import box_error, uniform
from cases.simulators import SIMULATORS
from tntorch_peid import Surrogate
from tntorch_peid._algebra.measure import Measure
from tntorch_peid._algebra.sampling import Sampler
from tntorch_peid._methods.regression import method
from tntorch_peid._methods.regression.compression import compressed
from tntorch_peid._methods.regression.features import Features, Polynomials
from tntorch_peid._methods.regression.kernels import Kernel, Matern, Spectral
from tntorch_peid._methods.regression.likelihood import Observations, derivatives, learn, solve
from tntorch_peid._methods.regression.model import regress
from tntorch_peid._methods.regression.probes import Probes
from tntorch_peid._methods.task import Data

from ..support import distance, unwarned

UNIT = (0.0, 1.0)
both_kernels = pytest.mark.parametrize("family", [Spectral, Matern])


def features_of(*sizes):
    """Of modes with so many equidistant nodes in the unit interval."""
    return Features([Polynomials(torch.linspace(0, 1, size), None) for size in sizes], sizes)


def random_kernel(family, features):
    mean = torch.tensor(family.prior.mean)
    return Kernel(family(features), mean + torch.randn(len(features.modes), len(mean)) / 2, -5.0)


def probes_of(modes):
    return Probes.of(Measure([len(mode.nodes) for mode in modes]), modes, Sampler(0, torch.device("cpu")))


def model_of(response, d, count):
    x = uniform(count, d, 0)
    rows = Data(x, response(x).view(count, -1), torch.ones(count))
    features = features_of(*[64] * d)
    return regress(features, rows, count, probes_of(features.modes))


@both_kernels
def test_the_derivatives_of_the_forms(family):
    kernel = random_kernel(family, features_of(40, 3, 9))
    step, slopes = 1e-6 * torch.eye(kernel.parameters.shape[1]), kernel.family.forms(kernel.parameters)[1]
    for own, change in zip(slopes.unbind(1), step, strict=True):
        above, below = (kernel.family.forms(kernel.parameters + sign * change)[0] for sign in (1, -1))
        assert distance(own, (above - below) / 2e-6) < 1e-6


@both_kernels
@pytest.mark.parametrize("columns", [1, 3])
def test_the_loss_and_its_derivatives(family, columns):
    features, count = features_of(40, 40, 9), 25
    kernel = random_kernel(family, features)
    seen = Observations(features.at(torch.rand(count, 3)), torch.randn(count, columns), 1 + torch.arange(count) % 3.0)
    mean, deviation = torch.tensor(family.prior[:2])

    def matrix(flat):
        bases = seen.features
        return (bases @ kernel.family.forms(flat[:-1].view(3, -1))[0] @ bases.mT).prod(0) + (
            flat[-1].exp() / seen.runs
        ).diag()

    def loss(flat):
        variance = (seen.values.T @ matrix(flat).inverse() @ seen.values).trace() / count
        return (
            count * variance.log() + matrix(flat).logdet() + ((flat[:-1].view(3, -1) - mean) / deviation).square().sum()
        ) / 2

    flat, solution = torch.cat([kernel.parameters.flatten(), torch.tensor([kernel.log_nugget])]), solve(kernel, seen)
    gradient, information = derivatives(solution, seen)
    assert solution.loss == pytest.approx(float(loss(flat)))
    assert distance(gradient, torch.func.grad(loss)(flat)) < 1e-8
    # The average information, from u_i = K_i alpha.
    inverse = matrix(flat).inverse()
    alpha = inverse @ seen.values
    u = torch.einsum("abi,bq->iaq", torch.func.jacrev(matrix)(flat), alpha)
    fits = (u * alpha).sum((1, 2)) / solution.variance
    expected = (torch.einsum("iaq,ab,jbq->ij", u, inverse, u) / solution.variance - fits.outer(fits) / count) / 2
    assert distance(information, expected + torch.cat([deviation.repeat(3) ** -2, torch.zeros(1)]).diag()) < 1e-8


def test_the_rough_kernel_is_materns_at_the_nodes():
    features, nodes = features_of(12), torch.linspace(0, 1, 12)
    kernel = Kernel(Matern(features), torch.tensor([[math.log(3), math.log(0.8)]]), 0.0)
    t = math.sqrt(5) * (nodes[:, None] - nodes).abs() / (0.8 * nodes.std(correction=0))
    at_nodes = features.at(nodes[:, None])
    assert distance(kernel.matrix(at_nodes, at_nodes), 0.25 + 0.75 * (1 + t + t**2 / 3) * (-t).exp()) < 1e-10


@both_kernels
def test_learning_finds_the_noise_and_the_idle_input(family):
    features, x = features_of(40, 40), torch.rand(200, 2)
    y = (6 * x[:, :1]).sin() + 0.05 * torch.randn(200, 1)
    seen = Observations(features.at(x), y - y.mean(), torch.ones(200))
    solution = solve(learn(Kernel.initial(family(features), seen.features, -12.0), seen, 40, 0.05), seen)
    assert math.sqrt(solution.variance * math.exp(solution.kernel.log_nugget)) == pytest.approx(0.05, rel=0.15)
    assert solution.kernel.parameters[1, 0] < solution.kernel.parameters[0, 0] - 4


@pytest.mark.parametrize("d", [2, 50])
def test_the_probes_integrate_a_peak_in_the_corners(d):
    modes = [Polynomials((torch.arange(4000) + 0.5) / 4000, None)] * d
    x, weights = probes_of(modes)
    power = 30 if d == 2 else 2
    assert float(((2 * x[:, :2] - 1) ** power).prod(1) @ weights) == pytest.approx((power + 1) ** -2, rel=0.25)


@pytest.mark.parametrize(
    ("response", "family"),
    [(lambda x: (3 * x.sum(1)).sin(), Spectral), (lambda x: (x - 0.4).norm(dim=1).clamp_max(0.4), Matern)],
)
def test_the_kernel_suits_the_response(response, family):
    assert isinstance(model_of(response, 3, 250).solution.kernel.family, family)


def test_the_points_of_a_cross_improve_the_regression():
    x, features = uniform(40, 2, 0), features_of(64, 64)
    x = torch.cat([x, torch.cartesian_prod(torch.tensor([0.2, 0.5, 0.8]), torch.linspace(0, 1, 20))])
    rows, probes = Data(x, responses.bumps(x)[:, None], torch.ones(100)), probes_of(features.modes)
    alone, helped = (regress(features, rows.take(slice(count)), 40, probes) for count in (40, 100))
    errors = [box_error(lambda x, m=m: m.at(x)[:, 0] * m.link.scale, responses.bumps, 2) for m in (alone, helped)]
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("response", [lambda x: x.sum(1).sin() - x[:, 0], lambda x: (1j * x * x.sum(1, True)).exp()])
def test_the_compression_follows_its_tolerance(response):
    model, x = model_of(response, 4, 80), uniform(300, 4, 2)
    misses = []
    for tolerance in 1e-3, 1e-7:
        *cores, last = compressed(model, uniform(300, 4, 3), tolerance, 100, Sampler(0, x.device))
        values = torch.ones(300, 1, dtype=last.data.dtype)
        for core, basis in zip(cores, model.features.at(x), strict=True):
            values = torch.einsum("pa,pj,ajb->pb", values, basis[:, : core.size].to(values.dtype), core.data)
        misses.append(distance(values @ last.data[:, :, 0] * math.sqrt(last.size), model.at(x)) / tolerance)
    assert 0.1 < min(misses) <= max(misses) < 10


@pytest.mark.parametrize(
    ("response", "d", "is_logarithmic"),
    [(responses.trip, 6, False), (lambda x: (6 * x[:, 0] * x[:, 1] - x[:, 2:].sum(1).square()).exp(), 5, True)],
)
def test_the_train_is_as_good_as_its_regression(response, d, is_logarithmic, monkeypatch):
    fits, as_train = [], method.as_train
    monkeypatch.setattr(method, "as_train", lambda fit, task: fits.append(fit) or as_train(fit, task))
    x = uniform(200, d, 0)
    s = Surrogate.fit(None, [UNIT] * d, data=(x, response(x) * (1 + 1e-3 * torch.randn(200))), seed=0)
    model = fits[-1].model

    def regression(x):
        return model.at(2 * x - 1)[:, 0] * model.link.scale

    assert (model.link.signs is not None) == is_logarithmic
    assert box_error(s, response, d) < 1.05 * box_error(regression, response, d)
    assert distance(s(x), regression(x)) < 0.1 * s.info["val_eps"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "d", "runs", "outputs", "most"),
    [
        (responses.curves, 6, 210, 1000, 0.015),
        (responses.harmonic, 100, 300, None, 0.02),
        (responses.line, 200, 100, None, 1e-9),
    ],
)
def test_many_outputs_and_many_variables(response, d, runs, outputs, most):
    with unwarned():
        s = Surrogate.fit(response, [UNIT] * d, "matrix", max_evals=runs, outputs=outputs, seed=0)
    assert box_error(s, response, d) < min(most, 3 * s.info["val_eps"] + 1e-12)


def test_the_log_counts_only_the_users_function(caplog, monkeypatch):
    """A logarithmic model's train takes a cross of our own function."""
    monkeypatch.setattr("tntorch_peid._source.progress.SILENCE", 0.0)
    Surrogate.fit(lambda x: (x.sum(1) ** 2 / 4).exp(), [UNIT] * 6, "matrix", max_evals=100, seed=0)
    assert caplog.messages
    assert all("It ends by max_evals=100." in message for message in caplog.messages)


@pytest.mark.slow
def test_learning_goes_on_until_an_exact_structure_shows():
    ishigami = SIMULATORS["ishigami"]
    fits = (Surrogate.fit(ishigami, [UNIT] * 3, "matrix", max_evals=200, seed=seed) for seed in range(3))
    assert max(map(ishigami.error, fits)) < 2e-6


@pytest.mark.slow
def test_learning_leaves_a_local_maximum():
    """At the other maximum, where four of these seeds would end, the error is 2.5e-5 or more."""
    otl = SIMULATORS["otl"]
    fits = (Surrogate.fit(otl, [UNIT] * 6, "matrix", max_evals=400, seed=seed) for seed in range(7))
    assert max(map(otl.error, fits)) < 1.6e-5
