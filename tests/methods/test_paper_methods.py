"""The paper's algorithms against plain transcriptions on dense tensors."""

import math

import pytest
import torch

from tntorch_peid import PeidWarning, Pivots, peid_refine, problems, sampled_error
from tntorch_peid._methods.paper.sweep import Meeting

from ..support import PAPER_METHODS, Counted, cross, dense, distance, error, full, random_cores, ranks, table, unwarned

paper_method = pytest.mark.parametrize("method", PAPER_METHODS)
pinv = torch.linalg.pinv
SHAPES = [([7, 9], [3]), ([5, 6, 7], [3, 2]), ([4, 6, 5, 7], [2, 4, 3]), ([4, 5, 3, 6, 5], [2, 3, 4, 2])]


@pytest.fixture
def meetings(monkeypatch):
    """The index sets that a call draws."""
    drawn, draw = [], Meeting.draw
    monkeypatch.setattr(Meeting, "draw", lambda *args: drawn.append(draw(*args)) or drawn[-1])
    return drawn


def block(x, rows, columns):
    return torch.stack([torch.stack([x[(*i, slice(None), *j)] for j in columns.tolist()], 1) for i in rows.tolist()])


def leading(y, rank):
    return torch.linalg.svd(y.flatten(0, 1)).U[:, :rank].unflatten(0, y.shape[:2])


def product(cores, rows):
    def chain(row):
        return torch.linalg.multi_dot([cores[0].new_ones(1, 1), *(c[:, i] for c, i in zip(cores, row, strict=True))])

    return torch.cat([chain(row) for row in rows.tolist()])


def half_sweep(kind, x, half, bonds):
    """The first cores, and the matrix whose inverse the next core needs."""
    cores, frame = [], x.new_ones(1, 1)
    for k, columns in enumerate(half.columns):
        y, before, rows = block(x, half.rows[k], columns), half.rows[k].tolist(), half.rows[k + 1]
        if kind == "par":
            u = leading(y, bonds[k])
            cores.append(torch.tensordot(pinv(frame), u, 1))
            frame = torch.stack([u[before.index(row[:-1]), row[-1]] for row in rows.tolist()])
        else:
            cores.append(leading(torch.tensordot(pinv(frame), y, 1), bonds[k]))
            frame = product(cores, rows)
    return cores, frame


def transcription(kind, x, meeting, bonds):
    left, f = half_sweep(kind, x, meeting.forward, bonds)
    right, g = half_sweep(kind, x.permute(*range(x.dim())[::-1]), meeting.backward, bonds[::-1])
    middle = block(x, meeting.forward.rows[-1], meeting.backward.rows[-1].flip(1))
    middle = torch.tensordot(pinv(f), middle, 1) @ pinv(g.T)
    return full([*left, middle, *(core.permute(2, 1, 0) for core in right[::-1])])


def svd_truncation(x, bonds):
    for k, rank in enumerate(bonds):
        unfolding = x.reshape(math.prod(x.shape[: k + 1]), -1)
        u = torch.linalg.svd(unfolding).U[:, :rank]
        x = (u @ u.mH @ unfolding).reshape(x.shape)
    return x


def perturbed(shape, bonds, dtype):
    cores = random_cores(shape, bonds, dtype)
    return cores, full(cores) + 0.05 * torch.randn(shape, dtype=dtype)


@paper_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("shape", "bonds"), SHAPES)
def test_equals_the_transcription(method, dtype, shape, bonds, meetings):
    cores, x = perturbed(shape, bonds, dtype)
    with unwarned():
        result = peid_refine(cores, **table(x), method=method, oversampling=3)
    d = len(shape)
    middles = [d - 1, 0] if "round" in method else [d // 2] if "2" in method else [d - 1]
    assert [len(meeting.forward.columns) for meeting in meetings] == middles
    parts = [transcription("par" if "par" in method else "seq", x, meeting, bonds) for meeting in meetings]
    assert error(result, svd_truncation(sum(parts) / len(parts), bonds)) < 1e-10
    assert error(result, x) > 1e-3


@paper_method
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.float64, 1e-12), (torch.complex128, 1e-12), (torch.float32, 1e-5), (torch.complex64, 1e-5)],
)
@pytest.mark.parametrize(("shape", "bonds"), [([9], []), *SHAPES])
def test_recovers_a_low_rank_tensor(method, dtype, tolerance, shape, bonds):
    x = full(random_cores(shape, bonds, dtype))
    result = peid_refine(random_cores(shape, bonds, dtype, seed=1), **table(x), method=method)
    assert error(result, x) < tolerance
    assert (ranks(result), result.cores[0].dtype) == (bonds, dtype)


@paper_method
def test_without_oversampling_gives_the_cross_interpolant(method):
    cores, x = perturbed(*SHAPES[3], torch.float64)
    pivots, root = Pivots.from_tensor(cores), torch.zeros(1, 0, dtype=torch.long)
    interpolant = [block(x, i, j) for i, j in zip([root, *pivots.left], [*pivots.right, root], strict=True)]
    for k, (rows, columns) in enumerate(zip(pivots.left, pivots.right, strict=True)):
        square = torch.tensor([[x[(*i, *j)] for j in columns.tolist()] for i in rows.tolist()])
        interpolant[k] = interpolant[k] @ square.inverse()
    with unwarned():
        result = peid_refine(cores, pivots, **table(x), method=method, oversampling=0)
    assert error(result, full(interpolant)) < 1e-10


@paper_method
def test_oversamples_are_distinct_and_stop_at_what_is_left(method, meetings):
    shape, bonds = SHAPES[3]
    cores, extra = random_cores(shape, bonds), [9, 4, 0, 7]
    pivots = Pivots.from_tensor(cores)
    peid_refine(cores, pivots, **table(full(cores)), method=method, oversampling=extra)
    half = meetings[0].forward
    for k, (rows, columns) in enumerate(zip(half.rows[1:], half.columns, strict=True)):
        for drawn, given, modes in ((rows, pivots.left[k], shape[: k + 1]), (columns, pivots.right[k], shape[k + 1 :])):
            assert len(drawn.unique(dim=0)) == len(drawn) == min(bonds[k] + extra[k], math.prod(modes))
            assert torch.equal(drawn[: bonds[k]], given)
        if "par" in method:
            assert all(row[:-1] in half.rows[k].tolist() for row in rows.tolist())


def test_default_oversampling_is_the_logarithmic_schedule(meetings):
    cores = random_cores([50] * 5, [2] * 4)
    peid_refine(cores, function=lambda *x: x[0] + x[4], domain=[50] * 5, method="seq")
    expected = [2 + math.ceil(3 * math.log(50) * depth) for depth in (1, 2, 2, 1)]
    assert [len(columns) for columns in meetings[0].forward.columns] == expected


@paper_method
def test_improves_a_cross(method):
    problem = problems.hilbert(4, 24)
    t, info = cross(*problem, ranks_tt=4)
    truth = dense(*problem)
    better, report = peid_refine(t, info, method=method, oversampling=60, return_info=True)
    assert error(better, truth) < 0.8 * error(t, truth)
    assert report["reduction_factor"] == pytest.approx(error(t, truth) / error(better, truth), rel=0.3)


@paper_method
def test_warns_when_worse_than_the_input(method):
    cores, x = perturbed([8, 8, 8, 8], [3, 3, 3], torch.float64)
    with pytest.warns(PeidWarning, match="worse than the input") as caught:
        result = peid_refine(cores, **table(x), method=method, oversampling=0)
    assert error(result, x) > error(cores, x)
    assert caught[0].filename == __file__


@paper_method
def test_eps_truncates(method):
    problem = problems.thin_plate(4, 14)
    t, info = cross(*problem, ranks_tt=10)
    result, report = peid_refine(t, info, method=method, eps=1e-3, return_info=True)
    assert max(ranks(result)) < 6
    assert error(result, dense(*problem)) < 1.5e-3
    assert report["stop_reason"] == "eps"


@paper_method
def test_a_small_budget_is_refused_with_the_number_needed(method):
    function, domain = problems.hilbert(4, 20)
    t, info = cross(function, domain, ranks_tt=3)
    with unwarned():
        needed = peid_refine(t, info, method=method, seed=1, return_info=True)[1]["nsamples"]
        peid_refine(t, info, method=method, seed=1, max_evals=needed)
    counted = Counted(function)
    with pytest.raises(ValueError, match=f"max_evals={needed - 1} .* {needed} evaluations"):
        peid_refine(t, info, function=counted, method=method, seed=1, max_evals=needed - 1)
    assert counted.count == 0


def test_sampled_error_is_the_papers_measure():
    cores, x = perturbed([6, 7, 8], [2, 2], torch.float64)
    source = table(x)
    counted = Counted(source["function"])
    measured = sampled_error(cores, function=counted, domain=source["domain"], samples=5000, seed=3)
    index = tuple(torch.cat(counted.calls).long().T)
    assert counted.count == 5000
    assert measured == pytest.approx(distance(full(cores)[index], x[index]))
    assert measured == pytest.approx(error(cores, x), rel=0.1)
    assert measured == sampled_error(cores, **source, samples=5000, seed=3)
