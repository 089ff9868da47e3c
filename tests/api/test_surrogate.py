"""A function on a box: values between the nodes, integrals, derivatives, and its file."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tntorch as tn
import torch

from cases.field import CIRCUIT_BOX, ISING_16, circuit, friedman, ising
from tntorch_peid import PeidWarning, SampleCache, Surrogate

from ..support import Counted, all_distinct, distance, full, run_script

BOX = [(0, 1), (-1, 2), (0.1, 0.3)]
INTEGRAL = (math.e - 1) * (math.cos(-1) - math.cos(2)) * 0.2 + 3 * math.log(3)


def smooth(x, y, z):
    return x.exp() * y.sin() + 1 / z


def uniform(box, count=2000):
    low, high = torch.tensor(box, dtype=torch.float64).T
    return low + (high - low) * torch.rand(count, len(box), dtype=torch.float64)


def miss(surrogate, function, box=BOX):
    x = uniform(box)
    return distance(surrogate(x), function(*x.T))


@pytest.fixture
def fitted():
    return Surrogate.fit(smooth, BOX, eps=1e-12, seed=0)


@pytest.mark.parametrize(
    ("function", "box", "eps", "published"),
    [(circuit, CIRCUIT_BOX, 7.9e-11, 6670), (friedman, [(0, 1)] * 5, 2.2e-11, 5238)],
)
def test_beats_the_published_counts(function, box, eps, published):
    counted = Counted(lambda *x: function(torch.stack(x, 1)))
    s = Surrogate.fit(counted, box, eps=eps, seed=0)
    assert miss(s, counted.function, box) < eps
    assert s.info["nsamples"] == counted.count < published / 2
    assert all_distinct(counted)


@pytest.mark.slow
def test_an_integral_in_15_dimensions():
    s = Surrogate.fit(ising, [(0, 1)] * 15, "matrix", eps=1e-10, seed=0)
    assert abs(s.integral() / ISING_16 - 1) < 1e-11
    assert s.info["nsamples"] <= 115_000


@pytest.mark.parametrize("options", [{}, {"nodes": [14, 20, 30]}, {"bits": [22, 24, 26]}])
def test_values_and_integral(options):
    torch.set_default_dtype(torch.float32)
    s = Surrogate.fit(smooth, BOX, eps=1e-9, **options)
    assert miss(s, smooth) < 1e-9
    assert s.integral().item() == pytest.approx(INTEGRAL, rel=1e-9)
    contracted = torch.ones(1, dtype=torch.float64)
    for core, weights in zip(s.tensor.cores, s.weights, strict=True):
        contracted = contracted @ (weights @ core)
    assert contracted.item() == pytest.approx(INTEGRAL, rel=1e-9)
    assert [len(nodes) for nodes in s.domain] == list(s.tensor.shape)
    assert s.info["stop_reason"] == "eps"


def test_the_tensor_holds_the_values_at_the_domain(fitted):
    assert distance(full(fitted.tensor), smooth(*torch.meshgrid(*fitted.domain, indexing="ij"))) < 1e-11


def test_each_axis_gets_the_nodes_that_it_needs():
    s = Surrogate.fit(lambda x, y, z: x * (60 * y).cos() + z**3, [(0, 1)] * 3, eps=1e-10)
    counts = list(s.tensor.shape)
    assert (counts[0], counts[2]) == (2, 4)
    assert 40 < counts[1] < 70


def test_bits_alternate_coarsest_first():
    s = Surrogate.fit(lambda x, y: x + 10 * y, [(0, 4), (0, 2)], bits=[2, 1])
    assert torch.allclose(full(s.tensor).flatten(), torch.tensor([0, 1, 10, 11, 2, 3, 12, 13]) + 5.5)


@pytest.mark.slow
def test_52_bits_follow_a_jump_and_a_fast_wave():
    def function(x):
        return (x > 0.3) + (1000 * x).sin()

    s = Surrogate.fit(function, [(0, 1)], bits=52, eps=1e-9, seed=0)
    assert miss(s, function, [(0, 1)]) < 2e-9
    assert s.integral().item() == pytest.approx(0.7 + (1 - math.cos(1000)) / 1000, abs=1e-9)
    assert s([[0.0], [1.0]]).tolist() == pytest.approx([0, 1 + math.sin(1000)], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "on axis 1 by 1023 nodes.*bits="),
        ({"nodes": 9}, "on axis 1 by these nodes.*bits="),
        ({"bits": 6}, "Raise bits="),
    ],
)
def test_an_axis_that_does_not_resolve_is_named(options, message):
    def function(x, y, z):
        return x + (y - 0.27).abs() * z

    with pytest.warns(PeidWarning, match=message):
        s = Surrogate.fit(function, BOX, eps=1e-8, **options)
    assert s.info["stop_reason"] == "resolution"
    assert 0.1 < s.info["val_eps"] / miss(s, function) < 10


@pytest.mark.parametrize("box", [[(0, 1)], [(0, 1)] * 4])
def test_hints_are_coordinates(box):
    def function(*x):
        return 1 + 1e3 * (-(torch.stack(x) - 0.437).square().sum(0) / 0.006**2).exp()

    s, near = Surrogate.fit(function, box, hints=[[0.44] * len(box)], seed=0), [(0.43, 0.445)] * len(box)
    assert miss(s, function, near) < 1e-5


def test_the_boundary_is_never_evaluated():
    s = Surrogate.fit(lambda x, y: x.sin() / x * y, [(0, 1), (0, 1)], eps=1e-12)
    assert s([0.0, 1.0]).item() == pytest.approx(1, abs=1e-11)


def test_first_and_second_derivatives(fitted):
    x = torch.cat([uniform(BOX, 20), torch.tensor(BOX).T, torch.stack([nodes[:2] for nodes in fitted.domain], 1)])
    found = []
    for values in (fitted(x.requires_grad_()), smooth(*x.T)):
        first = torch.autograd.grad(values.sum(), x, create_graph=True)[0]
        found.append((first, torch.stack([torch.autograd.grad(g.sum(), x, retain_graph=True)[0] for g in first.T])))
    assert distance(found[0][0], found[1][0].detach()) < 1e-9
    assert distance(found[0][1], found[1][1]) < 1e-7


@pytest.mark.slow
def test_derivatives_of_a_batch_of_many_chunks(fitted):
    x = uniform(BOX, 100_000).requires_grad_()
    first = torch.autograd.grad(fitted(x).sum(), x, create_graph=True)[0]
    second = torch.autograd.grad(first[:, 2].sum(), x)[0]
    assert distance(second[:, 2], 2 / x.detach()[:, 2] ** 3) < 1e-8


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's peak memory")
def test_a_million_points_in_bounded_memory(tmp_path):
    code = """
import re, torch, tntorch_peid
torch.set_num_threads(1)
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
f = lambda x, y: torch.cos(25 * x * y)
s, x = tntorch_peid.Surrogate.fit(f, [(0, 1)] * 2), torch.rand(10**6, 2, dtype=torch.float64)
before = peak()
print((s(x) - f(*x.T)).std().item(), (peak() - before) / 1000, s.tensor.cores[0].numel() * 8)
"""
    status, stdout, stderr = run_script(code, tmp_path)
    assert status == 0, stderr
    miss, megabytes, all_at_once = map(float, stdout.split())
    assert miss < 1e-6
    assert megabytes < 150 < all_at_once / 10


@pytest.mark.parametrize("options", [{}, {"nodes": 12}, {"bits": 16}, {"cache": SampleCache()}])
def test_gradients_in_the_functions_parameters(options):
    a = torch.ones((), requires_grad=True)
    s = Surrogate.fit(lambda x, y: (a * (x + y)).exp(), [(0, 1)] * 2, eps=1e-8, **options)
    assert torch.autograd.grad(s.integral(), a)[0].item() == pytest.approx(2 * (math.e - 1), rel=1e-6)


def test_sobol_indices_and_mean_of_the_ishigami_function():
    s = Surrogate.fit(
        lambda x, y, z: x.sin() + 7 * y.sin() ** 2 + z**4 * x.sin() / 10, [(-math.pi, math.pi)] * 3, eps=1e-10
    )
    parts = torch.tensor([(1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500])
    x, y, z = tn.symbols(3)
    found = [tn.sobol(s.tensor, tn.only(mask), marginals=s.weights) for mask in (x, y, x & z)]
    assert torch.allclose(torch.stack(found), parts / parts.sum(), rtol=1e-8)
    assert tn.mean(s.tensor, marginals=s.weights).item() == pytest.approx(3.5, rel=1e-9)


def test_outputs_and_complex_values():
    def function(x, y):
        return (1j * (x + y)[:, None] * torch.arange(1.0, 6)).exp()

    s, k = Surrogate.fit(function, BOX[:2], outputs=5, eps=1e-9), torch.arange(1.0, 6)
    assert miss(s, function, BOX[:2]) < 1e-9
    assert distance(s.integral(), ((1j * k).exp() - 1) * ((2j * k).exp() - (-1j * k).exp()) / -(k**2)) < 1e-8
    assert s(uniform(BOX[:2], 6).view(2, 3, 2)).shape == (2, 3, 5)


def test_a_torch_module(fitted):
    x = uniform(BOX)
    single = copy.deepcopy(fitted).to(torch.float32)
    assert single(x.float()).dtype == single.integral().dtype == single.tensor.cores[0].dtype == torch.float32
    assert distance(single(x.float()), smooth(*x.T)) < 1e-6
    assert fitted(torch.tensor(BOX, dtype=torch.float32).T).isfinite().all()  # 0.3 is rounded up
    other = torch.nn.Sequential(Surrogate.fit(torch.sin, [(0, 1)], bits=20))
    other.load_state_dict(torch.nn.Sequential(fitted).state_dict())
    assert torch.equal(other(x), fitted(x))
    assert torch.equal(pickle.loads(pickle.dumps(fitted))(x), fitted(x))
    assert fitted(x[:0]).shape == (0,)
    with torch.autocast("cpu"):
        assert distance(single(x.float()), smooth(*x.T)) < 1e-6
    with torch.device("meta"):
        assert torch.equal(Surrogate.fit(smooth, BOX, eps=1e-12, seed=0, device="cpu")(x), fitted(x))


def test_single_precision():
    counted = Counted(smooth)
    s = Surrogate.fit(counted, BOX, dtype=torch.float32)
    assert counted.calls[0].dtype == s.integral().dtype == torch.float32
    assert miss(s, smooth) < 1e-6


@pytest.mark.slow
def test_the_options_of_peid_cross(tmp_path):
    shown, counted = [], Counted(smooth)
    s = Surrogate.fit(
        counted, BOX, max_evals=400, eps=1e-13, suppress_warnings=True, callback=lambda *a: shown.append(a)
    )
    assert 380 <= counted.count <= 400
    assert miss(s, smooth) < 1e-3
    assert miss(shown[-1][0], smooth) < 1e-3
    assert Surrogate.fit(smooth, BOX, ranks_tt=3).tensor.ranks_tt.tolist() == [1, 3, 3, 1]
    with ThreadPoolExecutor(2) as pool:
        options = {"seed": 0, "nodes": 12, "executor": pool, "return_info": True}
        runs = [
            Surrogate.fit(
                lambda x, y: math.sin(x * y), BOX[:2], "scalars", cache=SampleCache(tmp_path / "c"), **options
            )
            for _ in range(2)
        ]
    assert runs[0][1]["nsamples"] > runs[1][1]["nsamples"] == 0
    assert miss(runs[1][0], lambda x, y: (x * y).sin(), BOX[:2]) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\] = \(2.0, 1.0\) is reversed"),
        ({"bounds": [(0, math.inf)]}, r"bounds\[0\] = \(0.0, inf\) is not finite"),
        ({"bounds": [(0, 1, 2)]}, r"bounds has shape \(1, 3\)"),
        ({"bounds": []}, "bounds must hold real numbers"),
        ({"nodes": 5, "bits": 5}, "nodes=5 and bits=5 contradict"),
        ({"nodes": [5, 5]}, "nodes has 2 entries, but bounds has 3"),
        ({"nodes": 0}, "nodes must be at least 1"),
        ({"bits": 53}, "bits must be at most 52, found 53"),
        ({"hints": [[0, 0, 0]]}, r"hints\[0\] is outside the box: it has 0 on axis 2"),
        ({"dtype": torch.int64}, "dtype must be torch.float32 or torch.float64"),
        ({"domain": [3]}, "no option 'domain'"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(options, message):
    counted = Counted(smooth)
    with pytest.raises((TypeError, ValueError), match=message):
        Surrogate.fit(counted, **{"bounds": BOX} | options)
    assert not counted.calls


def test_bad_points(fitted):
    for x, message in [
        ([[0.5, 0, 0.2], [0.5, 2.001, 0.2]], r"x\[1\] is outside the box: it has 2.001 on axis 1.*\(-1.0, 2.0\)"),
        ([[math.nan, 0, 0.2]], "outside the box: it has nan on axis 0"),
        (np.zeros((4, 2)), r"x has shape \(4, 2\).*\(P, 3\)"),
        (torch.zeros(4, 3, device="meta"), "x is on device meta"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(x)


def test_save_and_load(fitted, tmp_path):
    x, file = uniform(BOX), io.BytesIO()
    fitted.save(tmp_path / "s.pt")
    fitted.save(file)
    assert torch.load(tmp_path / "s.pt", weights_only=True)["format"] == 4
    for loaded in (Surrogate.load(tmp_path / "s.pt"), Surrogate.load(io.BytesIO(file.getvalue()))):
        assert torch.equal(loaded(x), fitted(x))
        assert loaded.info == fitted.info
    before = (tmp_path / "s.pt").read_bytes()
    fitted.info["note"] = Counted
    with pytest.raises(TypeError, match="only pickle could store"):
        fitted.save(tmp_path / "s.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_damaged_or_newer_file(fitted, tmp_path):
    path = tmp_path / "s.pt"
    fitted.save(path)
    data, value = path.read_bytes(), fitted.coefficients[:1].numpy().tobytes()
    for damaged in (b"", b"x,y", data[:-200], data.replace(value, bytes(8))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="s.pt' is damaged, or is no saved Surrogate"):
            Surrogate.load(path)
    torch.save(torch.load(io.BytesIO(data)) | {"format": 5}, path)
    with pytest.raises(ValueError, match="version 5, newer .* Upgrade"):
        Surrogate.load(path)


def test_a_looser_eps_costs_no_more_in_many_variables():
    def quadratic(x):
        return x.sum(1) + x[:, :5].sum(1).square()

    loose, tight = (Surrogate.fit(quadratic, [(0, 1)] * 30, "matrix", eps=eps, seed=0) for eps in (1e-2, 1e-4))
    assert loose.info["nsamples"] < 1.5 * tight.info["nsamples"]
