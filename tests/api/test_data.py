"""Runs that the user has: their error is told within three times, or a warning names the inputs."""

import math
import re

import numpy as np
import pytest
import torch

from cases.responses import bowl, box_error, curves, factorial, plane
from tntorch_peid import PeidWarning, Surrogate

from ..support import Counted, distance, unwarned
from .test_budgets import UNIT, miss, smooth


def wavy(*x):
    return 2 + (5 * x[0]).sin() * (3 * x[1] + 4 * x[2]).cos() + x[3] * x[4]


def fitted(x, function=smooth, bounds=None):
    return Surrogate.fit(None, bounds or [UNIT] * x.shape[1], data=(x, function(*x.T)), seed=0)


@pytest.fixture
def runs():
    x = torch.rand(200, 5)
    return x, smooth(*x.T)


def test_data_alone(runs):
    s = Surrogate.fit(None, [UNIT] * 5, data=runs, seed=0)
    assert (s.info["stop_reason"], s.info["nsamples"]) == ("data", 0)
    assert s.info["val_eps"] / 3 < miss(s, smooth) < min(2e-3, 3 * s.info["val_eps"])


def test_data_in_a_corner_do_not_vouch_for_the_box(runs):
    s = Surrogate.fit(None, [UNIT] * 5, data=(runs[0][:80] / 2, smooth(*runs[0][:80].T / 2)), seed=0)
    assert s.info["val_eps"] > miss(s, smooth) / 5


def test_data_improve_a_small_budget_and_check_a_large_one(runs):
    alone, helped = (Surrogate.fit(smooth, [UNIT] * 5, max_evals=30, seed=0, data=data) for data in (None, runs))
    assert miss(helped, smooth) < miss(alone, smooth) / 10
    with pytest.warns(PeidWarning, match="misses data by"):
        assert miss(Surrogate.fit(smooth, [UNIT] * 5, data=(runs[0].flip(1), runs[1])), smooth) < 1e-6


def test_repeated_points_failed_rows_and_a_table():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["b", "a"])
    table = pandas.concat([table.assign(y=table.a + 2 * table.b + step) for step in (-0.1, 0.1, math.nan)])
    with pytest.raises(ValueError, match="not finite in row 80, and 40 in all.*on_failure='skip'"):
        Surrogate.fit(None, {"a": UNIT, "b": UNIT}, data=(table, table.y))
    with pytest.warns(PeidWarning, match="failed at 40 points"):
        s = Surrogate.fit(None, {"a": UNIT, "b": UNIT}, data=(table, table.y), on_failure="skip")
    assert miss(s, lambda a, b: a + 2 * b, 2) < 1e-5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "function is None, and there are no data"),
        (np.zeros((4, 3)), "data must be a pair"),
        ((np.zeros((4, 3)), np.zeros(4)), r"x has shape \(4, 3\)"),
        ((np.zeros((4, 2)), np.zeros((4, 3))), "pass outputs=3"),
        (([[0, 0], [0.5, 1.5]], [1, 2]), r"data's x\[1\] is outside the box"),
        (([["a", "b"]], [1]), "no array of numbers"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Surrogate.fit(None, [UNIT] * 2, data=data)


@pytest.mark.parametrize(("response", "levels", "d"), [(plane, 2, 6), (bowl, 3, 4)])
def test_a_factorial_design_gives_the_polynomial_of_least_degree(response, levels, d):
    x = factorial(levels, d)
    with pytest.warns(PeidWarning, match=f"only {levels} levels of axis 0, .* and axis {d - 1},"):
        s = Surrogate.fit(None, [UNIT] * d, data=(x, response(x)), seed=0)
    assert box_error(s, response, d) < 1e-8


def test_levels_that_show_the_degrees_end_are_enough():
    x = factorial(6, 3)
    assert box_error(Surrogate.fit(None, [UNIT] * 3, data=(x, bowl(x)), seed=0), bowl, 3) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda a, b, c, d, e: (a, 0 * b + 0.3, c, d, e), "only a small part of b:"),
        (lambda a, b, c, d, e: (a, b, c / 10, d, e), "only a small part of c:"),
        (lambda a, b, c, d, e: (a, b, a, d, e), "tie a and c together"),
        (lambda a, b, c, d, e: (a / (a + b + c), b / (a + b + c), c / (a + b + c), d, e), "tie a, b and c together"),
        (lambda a, b, c, d, e: (a, b, c, d, b * d), "tie b, d and e together"),
        (lambda a, b, c, d, e: ((4 * a).floor() / 3, b, c, d, e), "only 4 levels of a,"),
    ],
)
def test_data_that_leave_gaps_name_the_inputs(runs, columns, message):
    with pytest.warns(PeidWarning) as caught:
        fitted(torch.stack(columns(*runs[0].T), 1), wavy, dict.fromkeys("abcde", UNIT))
    assert re.search(f"do not fill the box.*{message}", re.sub(r"axis '(.)'", r"\1", str(caught[0].message)))


@pytest.mark.parametrize("count", [12, 30, 100])
def test_random_rows_leave_no_gaps(count):
    for x in torch.rand(5, count, 5):
        assert fitted(x, lambda *x: sum(x) - 2.5).info["val_eps"] < 0.1


def test_a_column_of_two_values_costs_no_digits(runs):
    x = torch.cat([runs[0], torch.rand(200, 1).round()], 1)
    with pytest.warns(PeidWarning, match="only 2 levels of axis 5"):
        pair = fitted(x, lambda *x: smooth(*x) + x[5])
    elsewhere = torch.cat([torch.rand(2000, 5), torch.rand(2000, 1).round()], 1)
    assert distance(pair(elsewhere), smooth(*elsewhere.T) + elsewhere[:, 5]) < 3 * miss(fitted(runs[0]), smooth)


@pytest.mark.parametrize("step", [1e-9, 1e-4])
def test_twins_do_not_vouch_for_each_other(step):
    x = 0.999 * torch.rand(60, 5)
    with unwarned():
        s = fitted(torch.cat([x, x + step * torch.rand(60, 5)]), wavy)
    assert s.info["history"][0]["result"] == "on 60 points"
    assert 1 / 3 < s.info["val_eps"] / miss(s, wavy) < 3


def test_data_that_repeat_the_design_do_not_vouch_for_it():
    counted, options = Counted(wavy), {"bounds": [UNIT] * 5, "max_evals": 60, "seed": 0, "suppress_warnings": True}
    Surrogate.fit(counted, **options)
    x = torch.cat(counted.calls)
    s = Surrogate.fit(wavy, data=(x, wavy(*x.T)), **options)
    assert 1 / 3 < s.info["val_eps"] / miss(s, wavy) < 3


@pytest.mark.parametrize("jitter", [0.0, 1e-7])
def test_a_mean_of_replicates_weighs_as_many_runs(jitter):
    """Ten points have 200 runs each, so the noise of a hundred single runs between them hardly counts."""
    x = torch.cat([torch.linspace(0.01, 0.99, 10).repeat(200), torch.rand(100)])[:, None]
    y = (3 * x[:, 0]).sin() + 0.3 * torch.randn(len(x))
    with unwarned():
        s = Surrogate.fit(None, [UNIT], data=(x + jitter * torch.rand(x.shape), y), seed=0)
    assert miss(s, lambda x: (3 * x).sin(), 1) < 0.03


@pytest.mark.parametrize(
    ("budget", "verdict", "most"), [(4, "rests on both", 1), (30, "follows the", 0.2), (100, "follows the", 0.01)]
)
def test_data_that_contradict_the_function_are_reported_at_small_budgets(runs, budget, verdict, most):
    with pytest.warns(PeidWarning) as caught:
        s = Surrogate.fit(smooth, [UNIT] * 5, data=(runs[0].flip(1), runs[1]), max_evals=budget, seed=0)
    assert re.search(f"misses data by.*{verdict}.*columns in the order of bounds", str(caught[0].message))
    assert len(caught) == 1 + (s.info["val_eps"] >= 1)  # such an error is warned of by itself
    assert miss(s, smooth) < most
    assert verdict == "rests on both" or miss(s, smooth) < 3 * s.info["val_eps"]


def test_rows_that_are_left_out_are_counted(runs, monkeypatch):
    monkeypatch.setattr("tntorch_peid._methods.regression.fit.MOST_SAMPLES", 150)
    with pytest.warns(PeidWarning, match="^50 rows of data were left out"):
        fitted(runs[0])


def test_a_front_whose_time_the_inputs_set_loses_variation():
    def temperatures(x):
        onset = 0.3 + 0.4 * x[:, :1] * x[:, 1:2] + 0.2 * x[:, 2:3]
        return 300 + 40 * (60 * (torch.linspace(0, 1, 50) - onset)).sigmoid() + 5 * x[:, 3:4]

    with pytest.warns(PeidWarning, match=r"output \d+ is \d+% of its own standard deviation"):
        s = Surrogate.fit(temperatures, [UNIT] * 4, "matrix", outputs=50, max_evals=100, seed=0)
    x = torch.rand(2000, 4)
    assert ((s(x) - temperatures(x)).square().mean(0).sqrt() / temperatures(x).std(0)).max() > 0.1


def test_a_regression_past_the_memory_limit_says_so(monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "0.01")
    x = torch.rand(210, 6)
    with pytest.raises(ValueError, match="limit is 0.01 GB.*pass less data"):
        Surrogate.fit(None, [UNIT] * 6, data=(x, curves(x)), outputs=1000)
    with pytest.warns(PeidWarning, match="the error is unknown.*memory limit"):
        s = Surrogate.fit(curves, [UNIT] * 6, "matrix", outputs=1000, max_evals=210, seed=0)
    assert s.info["stop_reason"] == "memory"
