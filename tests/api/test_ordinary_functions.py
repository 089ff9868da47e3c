"""Functions as Python programmers write them: values of changing types, None, masks, and extreme scales."""

import fractions
import itertools
import math
import sys
import traceback

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tntorch_peid import PeidWarning, SampleCache, Surrogate, peid_cross

from ..support import Counted, all_distinct, axes, distance, every_method_with_a_memo, full

UNIT = (0, 1)
MIXED = {
    "int": (lambda x, y: max(0, x - y), torch.float64),
    "bool": (lambda x, y: x > y and x - y, torch.float64),
    "float32": (lambda x, y: max(0.0, np.float32(x - y)), torch.float32),
    "tensor": (lambda x, y: max(0, torch.tensor(x - y, dtype=torch.float64)), torch.float64),
    "fraction": (lambda x, y: max(0, fractions.Fraction(x) - fractions.Fraction(y)), torch.float64),
    "complex": (lambda x, y: 1j * (x - y) if x > y else 0, torch.complex128),
    "root": (lambda x, y: (y - x) ** 0.5, torch.complex128),
    "huge int": (lambda x, y: 10**30 * (x > y), torch.float64),
}


@pytest.mark.parametrize("name", MIXED)
def test_the_dtype_does_not_hang_on_the_chunks(name, tmp_path):
    torch.set_default_dtype(torch.float32)
    (function, dtype), domain = MIXED[name], axes(2, 9)
    truth = torch.tensor([complex(function(*x)) for x in itertools.product(*(axis.tolist() for axis in domain))])
    caches = [SampleCache(), SampleCache(tmp_path / "c"), SampleCache(tmp_path / "c")]
    for options in {}, {"batch_size": 1}, {"batch_size": 1, "method": "fast"}, *({"cache": cache} for cache in caches):
        result = full(peid_cross(function, domain, function_arg="scalars", eps=1e-5, seed=0, **options))
        assert result.dtype == dtype
        assert distance(result.to(torch.complex128).flatten(), truth.to(torch.complex128)) < 1e-5


def test_a_surrogate_of_values_that_are_sometimes_ints():
    cache = SampleCache()
    s = Surrogate.fit(lambda x, n: max(0, n - 2) and x * n, [UNIT, range(5)], "scalars", cache=cache, seed=0)
    assert s([[0.3, 1], [0.3, 4]]).tolist() == pytest.approx([0, 1.2], abs=1e-9)


@pytest.mark.parametrize("gap", [None, np.ma.masked, pd.NA, pd.NaT, np.timedelta64("NaT", "s"), math.nan], ids=repr)
@pytest.mark.parametrize("outputs", [None, 2])
@pytest.mark.parametrize("batch_size", [None, 1])
def test_a_missing_result_is_a_failed_run(gap, outputs, batch_size):
    def function(x, y):
        return gap if x > 0.8 else (x + y, x - y) if outputs else x + y

    options = {"outputs": outputs, "batch_size": batch_size, "max_evals": 30, "seed": 0}
    with pytest.warns(PeidWarning, match="failed at"):
        s = Surrogate.fit(function, [UNIT] * 2, "scalars", on_failure="skip", **options)
    assert s([0.5, 0.2]).tolist() == pytest.approx(function(0.5, 0.2), abs=1e-4)
    assert (s.info["failed"][:, 0] > 0.8).all()
    with pytest.raises((TypeError, ValueError), match="on_failure='skip'"):
        Surrogate.fit(function, [UNIT] * 2, "scalars", **options)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.ma.masked_where(x > 0.8, (x + y + 1e3 * (x > 0.8)).numpy()),
        lambda x, y: pd.Series((x + y).numpy(), dtype="Float64").mask((x > 0.8).numpy()),
        lambda x, y: [None if a > 0.8 else a + b for a, b in zip(x.tolist(), y.tolist(), strict=True)],
    ],
)
def test_missing_entries_among_many_results(function):
    with pytest.warns(PeidWarning, match="failed at"):
        s = Surrogate.fit(function, [UNIT] * 2, on_failure="skip", max_evals=30, seed=0)
    assert s([0.5, 0.2]).item() == pytest.approx(0.7, abs=1e-4)
    with pytest.raises((TypeError, ValueError), match="on_failure='skip'"):
        Surrogate.fit(function, [UNIT] * 2, seed=0)


def test_a_gradient_passes_ints_and_failures():
    a = torch.tensor(2.0, requires_grad=True)
    with pytest.warns(PeidWarning, match="failed at 1 points"):
        result = peid_cross(lambda x: None if x == 3 else x and a * x, [4], function_arg="scalars", on_failure="skip")
    assert torch.autograd.grad(full(result)[:3].sum(), a)[0].item() == pytest.approx(3)


def mistyped(*x):
    raise NameError("name 'gravty' is not defined")


@pytest.mark.parametrize("options", [{}, {"max_evals": 3}, {"relative_to": "std"}, {"nodes": 1}], ids=str)
def test_when_every_run_fails_the_first_exception_is_chained(options):
    with pytest.raises(ValueError, match="function failed at .*NameError.*gravty.*check the function") as caught:
        Surrogate.fit(mistyped, [UNIT] * 2, "scalars", on_failure="skip", **options)
    assert isinstance(caught.value.__cause__, NameError)


@every_method_with_a_memo
@pytest.mark.parametrize("size", [2, 20])
def test_the_same_on_a_grid(method, size):
    options = {"function_arg": "scalars", "on_failure": "skip", "method": method, "cache": SampleCache()}
    with pytest.raises(ValueError, match="function failed at .*gravty.*cache remembers these failures") as caught:
        peid_cross(mistyped, [size] * 2, **options)
    assert isinstance(caught.value.__cause__, NameError)


def test_the_warning_of_some_failures_names_the_first_exception():
    with pytest.warns(PeidWarning, match="failed at 1 points.*first exception was ZeroDivisionError"):
        peid_cross(lambda x: 1 / x, [9], function_arg="scalars", on_failure="skip")


@pytest.mark.parametrize("options", [{}, {"relative_to": "std"}, {"max_evals": 40}], ids=str)
@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_sobol_indices_at_any_scale(scale, options):
    s = Surrogate.fit(lambda x, y: scale * (x + 2 * y), [UNIT] * 2, seed=0, **options)
    assert torch.allclose(torch.stack(s.sobol()), torch.tensor([0.2, 0.8]), atol=1e-4)


def test_sobol_indices_of_outputs_at_opposite_scales():
    def function(x, y):
        return torch.stack([1e200 * (x + 2 * y), 1e-200 * (2 * x + y), 0 * x], 1)

    indices = Surrogate.fit(function, [UNIT] * 2, outputs=3, relative_to="std", seed=0).sobol().total_order
    assert torch.allclose(indices, torch.tensor([[0.2, 0.8], [0.8, 0.2], [0, 0]]))


@pytest.mark.parametrize("function", [lambda *x: 0 * x[0] + 3, lambda *x: 3 * (x[0].sin() ** 2 + x[0].cos() ** 2)])
def test_a_constant_costs_no_more_relative_to_its_deviation(function):
    plain, by_deviation = (Surrogate.fit(function, [UNIT] * 3, relative_to=to, seed=0) for to in ("norm", "std"))
    assert by_deviation.info["nsamples"] < 1.2 * plain.info["nsamples"]
    assert (by_deviation.mean().item(), by_deviation.info["stop_reason"]) == (pytest.approx(3), "eps")


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    ("axis", "options"),
    [
        ((1, 2), {}),
        ((1e9, 1e9 + 1), {}),
        ((1, 2), {"dtype": torch.float32}),
        ((1, 2), {"bits": 12, "dtype": torch.float32}),
        ((0, 1), {"bits": 52}),
        ((1, 2), {"bits": 40}),
        (stats.pareto(3), {}),
        (stats.uniform(1, 1), {"nodes": 4}),
    ],
)
def test_the_checks_at_the_ends_repeat_no_point(axis, options, d):
    end = axis[1] if isinstance(axis, tuple) else 1
    counted = Counted(lambda *x: (x[0] - end).abs() ** -0.3 * (1 + sum(x[1:])))
    Surrogate.fit(counted, [axis, {0, 1}][:d], eps=1e-3, seed=0, suppress_warnings=True, **options)
    assert all_distinct(counted)


@pytest.mark.parametrize("error", [KeyError("licence"), OSError(2, "gone"), KeyboardInterrupt()], ids=repr)
def test_a_traceback_mentions_partial_where_python_prints_no_notes(error, monkeypatch):
    def function(*x):
        try:
            return 1 / 0
        except ZeroDivisionError:
            raise error from None

    arguments = error.args
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(sys, "version_info", (3, 10, 0))
        peid_cross(function, [9, 9])
    del error.__notes__
    assert "sys.last_value.partial" in "".join(traceback.format_exception(error))
    assert error.args == arguments
