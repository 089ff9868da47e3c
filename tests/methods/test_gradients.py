"""Gradients, against those of the dense tensor."""

import pytest
import tntorch as tn
import torch

from benchmarks import judge
from tntorch_peid import greedy_cross, peid_cross, peid_refine

from ..support import Counted, axes, cross, dense, distance, error, every_method, full, random_cores, ranks, unwarned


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


@pytest.mark.parametrize("budget", [None, 1500])
def test_when_the_input_is_kept(budget):
    (a, function), domain = reciprocal(), axes(4, 12)
    best = judge.tt_svd(dense(function, domain).detach(), [5] * 3)
    with unwarned():
        result, info = peid_refine(best, None, function, domain, max_evals=budget, return_info=True)
    assert info["reduction_factor"] == 1
    assert error(result, full(best)) < 1e-13
    assert mismatch(result, function, domain, a) < 1e-4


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
