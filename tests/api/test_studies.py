"""A study that goes on: from a cache, from its runs, and from designs that are run elsewhere."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from tntorch_peid import PeidWarning, SampleCache, Surrogate

from ..support import Counted, all_distinct, distance, failing_after, unwarned
from .test_budgets import UNIT, miss, smooth

BOX = [UNIT] * 5


def wave(*x):
    """Of rank 2, so that a cross wins."""
    return (1.2 * sum(x)).cos()


def steep(*x):
    return 1 / (0.3 + sum(x))


def rows_of(x):
    return set(map(tuple, x.tolist()))


def fitted_on(s):
    return int(s.info["history"][-2]["result"].split()[1])


@pytest.mark.parametrize("budget", [50, pytest.param(250, marks=pytest.mark.slow)])
def test_the_identical_call_pays_nothing_and_gives_the_same(budget, tmp_path):
    options = {"max_evals": budget, "seed": 0, "relative_to": "std"}
    first, *others = (Surrogate.fit(smooth, BOX, cache=SampleCache(tmp_path / "c"), **options) for _ in range(3))
    assert [s.info["nsamples"] for s in (first, *others)] == [budget, 0, 0]
    assert all(
        torch.equal(s.coefficients, first.coefficients) and torch.equal(s.runs[0], first.runs[0]) for s in others
    )


@pytest.mark.slow
@pytest.mark.parametrize("way", ["cache", "runs", "both"])
@pytest.mark.parametrize(("seed", "more"), [(0, 101), (1, 100)])
@pytest.mark.parametrize("options", [{}, {"relative_to": "std"}], ids=str)
def test_two_halves_are_as_good_as_the_whole(way, seed, more, options):
    counted, cache = Counted(smooth), SampleCache()
    first = Surrogate.fit(counted, BOX, max_evals=100, seed=0, cache=cache, **options)
    given = {"cache": None if way == "runs" else cache, "data": None if way == "cache" else first.runs}
    second = Surrogate.fit(counted, BOX, max_evals=more, seed=seed, **given, **options)
    assert counted.count == len(second.runs[0]) == fitted_on(second) == 100 + more
    assert all_distinct(counted)
    assert miss(second, smooth) < 2 * miss(Surrogate.fit(smooth, BOX, max_evals=200, seed=0, **options), smooth)


@pytest.mark.parametrize("min_batch", [1, 100])
def test_an_interrupted_regression_pays_only_what_it_lacked(min_batch, tmp_path):
    function, options = (
        failing_after(90, smooth),
        {"max_evals": 100, "seed": 0, "batch_size": 2, "min_batch": min_batch},
    )
    with pytest.raises(KeyboardInterrupt) as caught:
        Surrogate.fit(function, BOX, cache=SampleCache(tmp_path / "c"), **options)
    assert len(caught.value.partial.runs[0]) == fitted_on(caught.value.partial) == 90
    function.limit = None
    resumed = Surrogate.fit(function, BOX, cache=SampleCache(tmp_path / "c"), **options)
    assert (resumed.info["nsamples"], function.counted.count) == (10, 100)
    assert torch.equal(resumed.coefficients, Surrogate.fit(smooth, BOX, **options).coefficients)


@pytest.mark.slow
def test_a_cross_that_its_budget_ended_goes_on():
    counted, cache = Counted(steep), SampleCache()
    with unwarned():
        fits = [Surrogate.fit(counted, BOX, eps=1e-8, max_evals=2000, seed=0, cache=cache) for _ in range(5)]
    assert (fits[0].info["stop_reason"], fits[-1].info["stop_reason"]) == ("max_evals", "eps")
    assert all_distinct(counted)
    assert miss(fits[-1], steep) < 2e-8


@pytest.mark.slow
@pytest.mark.parametrize("way", ["cache", "runs"])
def test_the_lines_of_a_cross_do_not_vouch_for_a_regression(way):
    """They go through the peak, where the function is a hundred times its root mean square."""

    def peak(*x):
        return (1 + sum(x)) ** -7

    cache = SampleCache()
    with unwarned():
        cross = Surrogate.fit(peak, BOX, eps=1e-3, max_evals=10**5, seed=0, cache=cache)
        given = {"cache": cache} if way == "cache" else {"data": cross.runs}
        s = Surrogate.fit(peak, BOX, max_evals=30, seed=1, **given)
    scattered = s.error_samples[:200, :5]
    assert len(torch.cat([scattered[:, :2], scattered[:, 3:]]).unique(dim=0)) > 390
    assert miss(s, peak) < min(0.01, 5 * s.info["val_eps"])


@pytest.mark.slow
def test_a_second_cross_repeats_none_of_the_runs():
    counted, options = Counted(wave), {"max_evals": 700, "eps": 1e-8, "seed": 0}
    first = Surrogate.fit(counted, BOX, **options)
    second = Surrogate.fit(counted, BOX, data=first.runs, **options)
    assert not first.error_samples.numel() + second.error_samples.numel()  # both are crosses
    assert all_distinct(counted)
    assert miss(second, wave) < 1e-8


@pytest.mark.slow
def test_the_runs_of_another_function_do_not_stand_in_for_this_one():
    options = {"max_evals": 8000, "eps": 1e-6, "seed": 0}
    earlier = Surrogate.fit(lambda *x: 1.5 * steep(*x), BOX, **options)
    with pytest.warns(PeidWarning, match="misses data by.*follows the function"):
        s = Surrogate.fit(steep, BOX, data=earlier.runs, **options)
    assert s.info["stop_reason"] == "eps"
    assert miss(s, steep) < 2e-6
    assert torch.allclose(s.runs[1], steep(*s.runs[0].T))


@pytest.mark.slow
def test_nor_do_the_runs_of_a_function_that_differs_too_little_to_show_at_first():
    def rippled(*x):
        return (-sum(x)).exp() + (-2 * sum(x)).exp() + (5 * sum(x)).cos() / 20

    options = {"max_evals": 8000, "eps": 1e-8, "seed": 0}
    earlier = Surrogate.fit(lambda *x: (1 + 1e-6) * rippled(*x), BOX, **options)
    with pytest.warns(PeidWarning, match="misses data by 1.0e-06"):
        s = Surrogate.fit(rippled, BOX, data=earlier.runs, **options)
    assert s.info["stop_reason"] == "eps"
    assert miss(s, rippled) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"relative_to": "std"},
        {"nodes": 9},
        {"hints": [[0.5] * 5]},
        pytest.param({"max_evals": 1000}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_budget_of_one_batch_is_one_request(options):
    counted, options = Counted(smooth), {"max_evals": 150, "seed": 0} | options
    s = Surrogate.fit(counted, BOX, min_batch=options["max_evals"], **options)
    assert list(map(len, counted.calls)) == [options["max_evals"]]
    assert miss(s, smooth) < 5e-3


@pytest.mark.parametrize("relative_to", ["norm", "std"])
def test_a_batch_below_the_budget_leaves_room_for_a_gradient(relative_to):
    a = torch.ones((), requires_grad=True)
    s = Surrogate.fit(
        lambda x, y: (a * (x + y)).exp(), [UNIT] * 2, max_evals=100, min_batch=99, relative_to=relative_to, seed=0
    )
    assert torch.autograd.grad(s.mean(), a)[0].item() == pytest.approx(2 * (math.e - 1), rel=1e-2)


def test_a_second_batch_is_one_request_beside_a_cache():
    counted, cache = Counted(smooth), SampleCache()
    for budget in 30, 50:
        Surrogate.fit(counted, BOX, max_evals=budget, min_batch=budget, seed=0, cache=cache)
    assert list(map(len, counted.calls)) == [30, 50]


@pytest.mark.parametrize(
    "options",
    [{"max_evals": 40}, {"max_evals": 10**6, "eps": 1e-3}, {"max_evals": 40, "bits": 9, "suppress_warnings": True}],
)
def test_the_runs_are_the_data_and_every_evaluation(options):
    counted, x = Counted(lambda x, y: torch.stack([x + y, x * y], 1)), torch.rand(5, 2).repeat(2, 1)
    s = Surrogate.fit(counted, [UNIT] * 2, outputs=2, data=(x, counted.function(*x.T)), seed=0, **options)
    assert torch.equal(s.runs[0], torch.cat([x, *counted.calls]))
    assert torch.equal(s.runs[1], counted.function(*s.runs[0].T))


def test_the_runs_are_kept_only_for_a_budget_or_data_and_while_they_are_few(monkeypatch):
    assert Surrogate.fit(torch.add, [UNIT] * 2).runs is None
    monkeypatch.setattr("tntorch_peid._surrogate.runs.MOST_RUN_NUMBERS", 90)
    x = torch.rand(20, 2)
    for options in {}, {"cache": SampleCache()}:
        fits = (Surrogate.fit(torch.add, [UNIT] * 2, max_evals=n, data=(x, x.sum(1)), **options) for n in (10, 11))
        assert [s.runs and s.runs[1].shape for s in fits] == [(30,), None]


def test_failed_runs_are_kept_and_not_tried_again():
    counted, options = Counted(lambda x, y: (1.5 - x - y).log()), {"max_evals": 40, "seed": 0, "on_failure": "skip"}
    with pytest.warns(PeidWarning, match="failed at"):
        first = Surrogate.fit(counted, [UNIT] * 2, **options)
        second = Surrogate.fit(counted, [UNIT] * 2, data=first.runs, **options)
    assert all_distinct(counted)
    assert torch.equal(second.runs[1].isnan(), second.runs[0].sum(1) > 1.5)
    assert (len(second.runs[0]), len(second.info["failed"])) == (80, second.runs[1].isnan().sum())


def test_the_runs_are_saved_and_pickled_but_are_no_state():
    s, file = Surrogate.fit(lambda x, y: (1j * x * y).exp(), [UNIT] * 2, max_evals=20, seed=0), io.BytesIO()
    s.save(file)
    for other in Surrogate.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(s)):
        assert all(map(torch.equal, other.runs, s.runs))
    with pytest.raises(ValueError, match="is damaged"):
        Surrogate.load(io.BytesIO(file.getvalue().replace(s.runs[0][0].numpy().tobytes(), bytes(16))))
    other.load_state_dict(s.state_dict())
    assert other.runs is None


INPUTS = {
    "angle": (-math.pi, math.pi),
    "rate": stats.loguniform(1e-3, 1e3),
    "load": stats.norm(10, 2),
    "share": {1 / 3, 2 / 3, 1},
    "gravity": 9.80665,
}


def machine(angle, rate, load, share, gravity):
    return np.cos(angle / 2) * load * gravity * share + np.log(rate)


@pytest.mark.slow
@pytest.mark.parametrize("digits", ["%.5g", "%.5f"])
def test_rounds_of_designs_through_a_csv_file(digits):
    pandas, table = pytest.importorskip("pandas"), None
    for _ in range(3):
        new = pandas.DataFrame(Surrogate.design(INPUTS, 50, None if table is None else (table, table.y), seed=0))
        new["y"] = machine(**new).where(new.load < 14)
        table = pandas.read_csv(io.StringIO(pandas.concat([table, new]).to_csv(index=False, float_format=digits)))
    with pytest.warns(PeidWarning, match=f"failed at {table.y.isna().sum()} points"):
        s = Surrogate.fit(None, INPUTS, data=(table, table.y), on_failure="skip", seed=0)
    fresh, whole = Surrogate.design(INPUTS, 500, seed=1), Surrogate.design(INPUTS, 150, seed=0)
    assert np.allclose(table[list(INPUTS)], pandas.DataFrame(whole), rtol=1e-2, atol=1e-5)
    assert distance(s(fresh), torch.tensor(machine(**pandas.DataFrame(fresh)))) < 1e-3
    assert np.allclose(s(table[list(INPUTS)])[table.y.notna()], table.y.dropna(), atol=0.1)


def test_data_take_what_a_design_returns():
    inputs = {"a": UNIT, "b": (2, 3)}
    x = Surrogate.design(inputs, 20, seed=0)
    s = Surrogate.fit(
        None, inputs, data=({"b": x["b"], "note": "other columns do no harm", "a": x["a"]}, x["a"] * x["b"])
    )
    assert torch.allclose(s(x), x["a"] * x["b"])
    assert s([0.5, 2.5]).item() == pytest.approx(1.25)
    assert torch.equal(Surrogate.design(inputs, 20, ({"a": [], "b": []}, []), seed=0)["b"], x["b"])
    assert not set(Surrogate.design(inputs, 20, x, seed=0)["a"].tolist()) & set(x["a"].tolist())


@pytest.mark.parametrize("rows", [[0.1, 0.9], [[0.1, 0.9], [0.5, 0.4]]], ids=str)
def test_a_list_of_two_points_is_no_pair_of_x_and_y(rows):
    box, forms = [UNIT] * np.ndim(rows), [rows, list(torch.tensor(rows)), (rows, [7, 8]), [np.array(rows), [7, 8]]]
    expected = Surrogate.design(box, 3, np.array(rows), seed=0)
    assert all(torch.equal(Surrogate.design(box, 3, data, seed=0), expected) for data in forms)


def test_five_digits_of_a_bound_are_inside_and_no_more():
    s = Surrogate.fit(torch.add, [(-math.pi, math.pi), {1 / 3, 2}])
    assert s([[3.1416, 0.33333], [-3.1416, 2]]).tolist() == pytest.approx([3.1416 + 1 / 3, -1.1416])
    for point in [3.1417, 2], [0, 0.3333], [0, 2.00001]:
        with pytest.raises(ValueError, match="outside the box"):
            s(point)


def test_a_design_follows_the_laws_and_leans_to_their_ends():
    x = Surrogate.design([stats.norm(10, 2), (2, 6), stats.bernoulli(0.2)], 1024, seed=0)
    u = (torch.arange(1024) + 0.5) / 1024
    u = (u + (math.pi / 2 * u).sin().square()) / 2
    assert x.shape == (1024, 3)
    assert np.abs(stats.norm(10, 2).cdf(x[:, 0].sort().values) - u.numpy()).max() < 3e-3
    assert ((x[:, 1].sort().values - 2) / 4 - u).abs().max() < 1e-3
    assert x[:, 2].mean().item() == pytest.approx((u > 0.8).double().mean().item(), abs=2e-3)
    assert torch.equal(x, Surrogate.design([stats.norm(10, 2), (2, 6), stats.bernoulli(0.2)], 1024, seed=0))


@pytest.mark.parametrize("count", [4, 60])
def test_a_design_fills_what_the_data_leave_empty(count):
    old = torch.rand(200, 2) * torch.tensor([0.5, 1])
    x = Surrogate.design([UNIT] * 2, count, (old, old[:, 0]), seed=0)
    assert (x[:, 0] > 0.5).sum() > 0.9 * count
    assert torch.pdist(x).min() > 0.3 / math.sqrt(count)


def test_a_design_of_listed_inputs_takes_each_combination_once():
    inputs = [range(3), {0.5, 2}, stats.binom(3, 0.05)]
    first = Surrogate.design(inputs, 14, seed=0)
    assert len(rows_of(first) | rows_of(Surrogate.design(inputs, 10, first, seed=0))) == 24
    every = Surrogate.design(inputs, 24, seed=1)
    assert all(torch.equal(Surrogate.design(inputs, 1, every[1:], seed=seed), every[:1]) for seed in range(5))
    with pytest.raises(ValueError, match="count is 11, but .* only 10 combinations"):
        Surrogate.design(inputs, 11, first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "count must be at least 1"),
        ({"count": 2.5}, "count must be an int"),
        ({"count": 10**10}, "Lower count"),
        ({"seed": "a"}, "seed must be an int"),
        ({"data": {"a": [0.5]}}, "data's x has no column 'b'"),
        ({"data": {"a": [0.5], "b": [0.1, 0.2]}}, "data's x has columns of the shapes"),
        ({"data": ([[0.5, 7]], [1])}, r"data's x\[0\] is outside the box"),
    ],
)
def test_bad_arguments_of_a_design(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Surrogate.design({"a": UNIT, "b": UNIT}, **{"count": 3} | arguments)
