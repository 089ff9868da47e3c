"""Gradients, against those of the dense tensor."""

import functools
from statistics import median

import pytest
import tntorch as tn
import torch

from cases import judge
from cases.network import Network
from tntorch_peid import PeidWarning, greedy_cross, peid_cross, peid_refine

from ..support import (
    Counted,
    adaptive,
    at,
    axes,
    cross,
    dense,
    distance,
    error,
    every_method,
    full,
    random_cores,
    ranks,
    unwarned,
)


def gradient(values, *parameters):
    """That of a weighted sum of squares, as one vector."""
    weights = torch.rand(values.shape, generator=torch.Generator().manual_seed(1))
    return torch.cat([g.flatten() for g in torch.autograd.grad((weights * values.abs() ** 2).sum(), parameters)])


def mismatch(result, function, domain, *parameters):
    return distance(gradient(full(result), *parameters), gradient(dense(function, domain), *parameters))


def reciprocal():
    a = torch.tensor(1.0, requires_grad=True)
    return a, lambda *x: 1 / (a + sum(x))


@every_method
@pytest.mark.parametrize(("n", "rank"), [(12, 5), (12, 11), (24, 5)])
def test_agrees_with_the_dense_gradient(method, n, rank):
    (a, function), domain = reciprocal(), axes(4, n)
    with unwarned():
        result = peid_refine(*cross(function, domain, ranks_tt=rank), method=method)
    assert ranks(result) == [rank] * 3
    assert mismatch(result, function, domain, a) < 1e-4


@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_ranks_above_the_true_ones(method, dtype):
    w, domain = torch.randn(5, dtype=dtype, requires_grad=True), axes(4, 14)

    def function(*x):
        return w[4] + torch.stack(x, 1).to(dtype) @ w[:4]

    result = peid_refine(random_cores([14] * 4, [6] * 3, dtype), None, function, domain, method=method)
    assert mismatch(result, function, domain, w) < 1e-9


@every_method
def test_a_change_out_of_the_span_of_the_cores(method):
    """At b = 0 no fibre holds the cosine."""
    b, domain = torch.zeros((), requires_grad=True), axes(4, 14)

    def function(*x):
        return torch.exp(sum(x)) * (1 + b * torch.cos(3 * x[1]))

    result = peid_refine(*cross(function, domain, ranks_tt=5), method=method)
    assert mismatch(result, function, domain, b) < 1e-4


@pytest.mark.parametrize(("method", "budget"), [("auto", 800), ("fast", 1500)])
def test_when_the_input_is_kept(method, budget):
    """The budget pays for the gradient, and for no sweep."""
    (a, function), domain = reciprocal(), axes(4, 12)
    best = judge.tt_svd(dense(function, domain).detach(), [5] * 3)
    with pytest.warns(PeidWarning, match="unimproved"):
        result, info = peid_refine(best, None, function, domain, method=method, max_evals=budget, return_info=True)
    assert info["reduction_factor"] == 1
    assert error(result, full(best)) < 1e-13
    assert mismatch(result, function, domain, a) < 1e-4


@pytest.mark.parametrize("options", [{}, {"eps": 1e-9}], ids=str)
def test_no_budget_that_pays_for_the_inputs_gradient_is_refused(options):
    """A sweep at lower ranks must not spend what the input needs in case it comes back."""
    network = networks()[0]
    best = judge.tt_svd(network.values().detach(), [6] * 4)
    for budget in range(1000, 1700, 100):
        with unwarned():
            assert peid_refine(best, None, **network.source, max_evals=budget, seed=0, **options).cores[0].requires_grad


@adaptive
@pytest.mark.parametrize("options", [{}, {"max_evals": 8000}, {"eps": 1e-3, "rmax": 2}], ids=str)
def test_the_result_follows_a_small_step_of_the_parameters(method, options):
    """The input is the best train of its ranks, which no sweep beats."""
    (a, function), domain = reciprocal(), axes(4, 14)
    best = judge.tt_svd(dense(function, domain).detach(), [2] * 3)

    def loss():
        with unwarned():
            return full(peid_refine(best, None, function, domain, method=method, seed=0, **options)).square().mean()

    before = loss()
    with torch.no_grad():
        a += 1e-5
    assert (loss() - before).item() == pytest.approx(1e-5 * torch.autograd.grad(before, a)[0].item(), rel=0.01)


def excess(network, rank, **options):
    """The error of the gradient over that of the orthogonal projection, and the call's evaluations."""
    start = judge.tt_svd(network.values().detach(), [min(rank, 8), rank, rank, min(rank, 8)])
    with unwarned():
        result, info = peid_refine(start, None, **network.source, return_info=True, **options)
    ours, least = network.gradient_errors(result.cores)
    return ours / least, info["nsamples"]


@functools.cache
def networks(activation=torch.nn.Tanh, shape=(8,) * 5):
    return [Network(seed, shape, activation) for seed in range(3)]


@pytest.mark.parametrize(
    ("method", "activation", "rank"),
    [
        ("auto", torch.nn.Tanh, 5),
        ("fast", torch.nn.Tanh, 5),
        ("fast", torch.nn.Tanh, 8),
        ("seq", torch.nn.Tanh, 5),
        ("fast", torch.nn.ReLU, 8),
    ],
)
def test_near_the_orthogonal_projection(method, activation, rank):
    assert median(excess(network, rank, method=method)[0] for network in networks(activation)) < 2


@adaptive
def test_a_given_oversampling_applies_to_the_gradient(method):
    few, many = (median(excess(n, 5, method=method, oversampling=p)[0] for n in networks()) for p in (0, 25))
    assert many < 1.2
    assert few > 5


@adaptive
def test_a_budget_is_shared_with_the_gradient(method):
    """The values alone could use most of it. The least price of the gradient is 1,664."""
    for network in networks():
        start = judge.tt_svd(network.values().detach(), [8] * 4)
        info = peid_refine(start, None, **network.source, method=method, max_evals=8000, seed=0, return_info=True)[1]
        assert info["history"][-2]["evaluations"] + 3000 < info["nsamples"] <= 8000
    assert median(excess(network, 8, method=method, max_evals=8000, seed=0)[0] for network in networks()) < 10


def test_a_long_mode_is_sampled_in_a_basis():
    network = Network(0, (5, 5, 300, 5, 5))
    with torch.no_grad():
        start, info = peid_cross(**network.source, ranks_tt=4, seed=0, return_info=True)
        plain = peid_refine(start, None, **network.source, seed=0, return_info=True)[1]["nsamples"]
    result, info = peid_refine(start, None, **network.source, seed=0, return_info=True)
    ours, least = network.gradient_errors(result.cores)
    assert ours < 1.5 * least
    assert info["nsamples"] - plain < 300 * (3 * 4 + 4) ** 2 / 3


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_change_of_a_long_mode_out_of_the_span_of_its_fibres(dtype):
    b, domain = torch.zeros((), dtype=dtype, requires_grad=True), [*axes(1, 14), *axes(1, 200), *axes(1, 14)]
    rate = 1 + 1j if dtype.is_complex else 1

    def function(*x):
        return (rate * sum(x)).sin() * (1 + b * torch.cos(40 * x[1]))

    assert mismatch(peid_cross(function, domain, ranks_tt=2), function, domain, b) < 1e-8


@pytest.mark.parametrize(("outputs", "options"), [(1, {"ranks_tt": 3}), (3, {"eps": 1e-9})], ids=str)
def test_the_budget_keeps_the_price_of_outputs(outputs, options):
    (a, function), domain = reciprocal(), axes(4, 12)
    counted = Counted(lambda *x: function(*x)[:, None].expand(-1, outputs))
    with unwarned():
        result = peid_cross(counted, domain, outputs=outputs, max_evals=800, seed=0, **options)
    assert counted.count <= 800
    slopes = (torch.autograd.grad(x.mean(), a)[0].item() for x in (full(result), dense(function, domain)))
    assert next(slopes) == pytest.approx(next(slopes), rel=0.05)


FAILING = {
    "scattered": lambda x: (1e4 * x @ torch.arange(2.0, 6).sqrt()) % 1 < 0.05,
    "wedge": lambda x: x[:, 0] + x[:, 3] > 1.7,
    "slab": lambda x: x[:, 2] > 0.9,
}


@pytest.mark.slow
@pytest.mark.parametrize(("region", "size"), [("scattered", 10), ("wedge", 10), ("wedge", 200), ("slab", 200)])
def test_the_gradient_is_right_where_the_function_works(region, size):
    """The root's derivative is NaN wherever its value is, so a failed point must not be in the graph at all."""
    a, fails, index = torch.ones((), requires_grad=True), FAILING[region], torch.randint(size, (500, 4))

    def function(x):
        return 1 / (a + x.sum(1)) + 0 * (a * (0.5 - fails(x).double())).sqrt()

    with pytest.warns(PeidWarning, match="failed at"):
        result = peid_cross(function, axes(4, size), function_arg="matrix", on_failure="skip", seed=0)
    index = index[~fails(index / (size - 1))]
    exact = -((1 + index.sum(1) / (size - 1)) ** -2)
    weights = torch.randn(len(index))
    assert abs(torch.autograd.grad(at(result, index) @ weights, a)[0] - exact @ weights) < 1e-3 * exact.norm()


def test_one_failure_costs_the_gradient_nothing_in_accuracy():
    (a, function), domain = reciprocal(), axes(4, 20)

    def failing(*x):
        values = function(*x)
        return values if len(counted.calls) > 1 else values.index_fill(0, torch.tensor([3]), torch.nan)

    counted = Counted(failing)
    with pytest.warns(PeidWarning, match="failed at 1 "):
        result = peid_cross(counted, domain, ranks_tt=3, on_failure="skip", seed=0)
    assert mismatch(result, function, domain, a) < 0.01


def test_the_memory_limit_lowers_the_oversampling(monkeypatch):
    (a, function), domain, counts = reciprocal(), axes(4, 30), []
    for gigabytes in ("8", "0.001"):
        monkeypatch.setenv("TNTORCH_PEID_MAX_GB", gigabytes)
        result, info = peid_cross(function, domain, eps=1e-9, seed=0, return_info=True)
        assert mismatch(result, function, domain, a) < 1e-6
        counts.append(info["nsamples"])
    assert counts[1] < 0.8 * counts[0]


@pytest.mark.parametrize("entry", [peid_cross, greedy_cross])
def test_from_nothing(entry):
    (a, function), domain = reciprocal(), axes(4, 20)
    assert mismatch(entry(function, domain, eps=1e-7), function, domain, a) < 1e-5


@every_method
def test_the_cores_of_tensors(method):
    x = tn.rand([10] * 4, ranks_tt=2, requires_grad=True)
    result = peid_refine(*cross(lambda v: v**2, tensors=[x], ranks_tt=3), method=method)
    assert distance(gradient(full(result), *x.cores), gradient(full(x) ** 2, *x.cores)) < 1e-8


def test_single_precision():
    torch.set_default_dtype(torch.float32)
    (a, function), domain = reciprocal(), axes(4, 12)
    assert mismatch(peid_refine(*cross(function, domain, ranks_tt=7)), function, domain, a) < 1e-3


@every_method
def test_no_graph_and_no_extra_cost_where_none_is_needed(method):
    (a, function), domain = reciprocal(), axes(4, 20)
    t, info = cross(function, domain, ranks_tt=3)
    options = {"method": method, "seed": 0, "return_info": True, "oversampling": 20}
    with_graph = peid_refine(t, info, **options)
    with torch.no_grad():
        without = peid_refine(t, info, **options)
    a.requires_grad_(False)
    frozen = peid_refine(t, info, **options)
    assert not any(core.requires_grad for core in without[0].cores + frozen[0].cores)
    rows = 3 + 20
    price = 2 * 20 * rows + 2 * 20 * 20 * rows  # an outer bond has only 20 indices on one side
    assert without[1]["nsamples"] == frozen[1]["nsamples"] == with_graph[1]["nsamples"] - price
    assert error(with_graph[0], full(without[0])) < 1e-13


@pytest.mark.parametrize("budget", [1000, 3000, 6000])
@pytest.mark.parametrize("options", [{}, {"eps": 1e-10}])
def test_the_gradient_is_paid_from_the_budget(budget, options):
    (a, function), domain = reciprocal(), axes(4, 20)
    counted = Counted(function)
    with unwarned():
        result = peid_refine(*cross(function, domain, ranks_tt=4), counted, max_evals=budget, **options)
    assert counted.count <= budget
    assert mismatch(result, function, domain, a) < 1e-2


@pytest.mark.parametrize(("d", "n", "budget"), [(4, 20, 2000), (4, 20, 3500), (3, 9, 1000)])
def test_ranks_give_way_to_the_price_of_their_gradient(d, n, budget):
    function, domain = reciprocal()[1], axes(d, n)
    t, info = cross(function, domain, ranks_tt=3)
    truth, errors, estimates = dense(function, domain).detach(), [], []
    for seed in range(3):
        with pytest.warns(UserWarning, match="max_evals"):
            result, report = peid_refine(t, info, eps=1e-12, max_evals=budget, seed=seed, return_info=True)
        assert report["nsamples"] <= budget
        assert report["stop_reason"] == "max_evals"
        errors.append(error(result, truth))
        estimates.append(report["val_eps"] / error(result, truth))
    assert sorted(errors)[1] < error(t, truth) / 10
    assert max(errors) < error(t, truth)
    assert estimates == pytest.approx([1] * 3, rel=0.5)


def test_a_budget_without_room_for_the_gradient():
    t, info = cross(reciprocal()[1], axes(4, 20), ranks_tt=4)
    with pytest.raises(ValueError, match="max_evals=300 is too small"):
        peid_refine(t, info, max_evals=300)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "seq"])
def test_training_converges(method):
    network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    domain = axes(3, 16, -1, 1)
    goal = dense(lambda x, y, z: torch.sin(x + y / 2) + z / 2, domain)
    t, info = cross(network, domain, function_arg="matrix", ranks_tt=5)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(100):
        optimiser.zero_grad()
        with unwarned():
            (full(peid_refine(t, info, method=method)) - goal).square().mean().backward()
        optimiser.step()
    assert distance(dense(lambda *x: network(torch.stack(x, 1)), domain), goal) < 0.06
