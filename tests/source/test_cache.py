"""No point is evaluated twice, whatever interrupts a run."""

import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import torch

from tntorch_peid import SampleCache, peid_cross, peid_refine

from ..support import (
    Counted,
    all_distinct,
    axes,
    dense,
    equal,
    error,
    every_method_with_a_memo,
    full,
    hilbert,
    run_script,
    unwarned,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "samples.db"


@every_method_with_a_memo
@pytest.mark.parametrize("on_disk", [False, True])
def test_no_point_is_evaluated_twice(method, on_disk, start, path):
    cache, counted = SampleCache(path if on_disk else None), Counted(hilbert)
    with unwarned():
        runs = [peid_refine(*start, counted, method=method, seed=s, cache=cache, return_info=True) for s in (0, 0, 1)]
        expected = peid_refine(*start, method=method, seed=0)
    assert equal(runs[0][0], expected)
    assert equal(runs[1][0], expected)
    assert runs[1][1]["nsamples"] == 0
    assert sum(info["nsamples"] for _, info in runs) == counted.count == len(cache)
    assert all_distinct(counted)


@pytest.mark.parametrize("method", ["auto", "par"])
@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("budget", [None, 6000])
def test_an_interrupted_run_goes_on(method, failure, budget, start, path):
    first, second = Counted(hilbert), Counted(hilbert)

    def interrupted(*x):
        if first.count > 700:
            raise failure
        return first(*x)

    options = {"method": method, "seed": 0, "batch_size": 200, "oversampling": 8, "max_evals": budget}
    with pytest.raises(failure):
        peid_refine(*start, interrupted, cache=SampleCache(path), **options)
    assert len(SampleCache(path)) == first.count
    result = peid_refine(*start, second, cache=SampleCache(path), **options)
    assert all_distinct(first, second)
    assert equal(result, peid_refine(*start, cache=SampleCache(), **options))


@pytest.mark.slow
def test_a_killed_run_goes_on(path, tmp_path):
    code = f"""
import os, signal, torch, tntorch_peid as peid
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)
calls = []
def function(*x):
    calls.append(x)
    if len(calls) == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    return peid.problems.hilbert(1, 1).function(*x)
peid.peid_cross(function, [20] * 4, seed=0, batch_size=200, cache=peid.SampleCache({str(path)!r}))
"""
    assert run_script(code, tmp_path)[0] == -signal.SIGKILL
    kept, options = len(SampleCache(path)), {"seed": 0, "batch_size": 200, "return_info": True}
    result, info = peid_cross(hilbert, [20] * 4, cache=SampleCache(path), **options)
    expected, whole = peid_cross(hilbert, [20] * 4, cache=SampleCache(), **options)
    assert equal(result, expected)
    assert 0 < kept == whole["nsamples"] - info["nsamples"]


@every_method_with_a_memo
def test_cached_points_do_not_count_against_the_budget(method, start):
    options = {"method": method, "seed": 0, "cache": SampleCache()}
    with unwarned():
        assert equal(peid_refine(*start, **options), peid_refine(*start, **options, max_evals=0))


def test_with_an_executor(start, path):
    counted = Counted(hilbert)
    with ThreadPoolExecutor(2) as pool:
        result = peid_refine(*start, counted, seed=0, cache=SampleCache(path), executor=pool)
    assert equal(result, peid_refine(*start, seed=0))
    assert len(SampleCache(path)) == counted.count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "domain"),
    [
        (lambda *x: sum(x) + 1j * x[0], [9] * 4),
        (lambda *x: (sum(x) + 1j).to(torch.complex64), [9] * 4),
        (lambda *x: sum(x).float(), [300, 300]),
        (lambda *x: sum(x).long(), [70_000, 3]),
        (lambda *x: sum(x), [2] * 70),
    ],
    ids=["complex128", "complex64", "float32", "long mode", "past int64"],
)
def test_values_and_keys_survive_the_file(function, domain, path):
    expected = peid_cross(function, domain, ranks_tt=2, seed=0)
    peid_cross(function, domain, ranks_tt=2, seed=0, cache=SampleCache(path))
    assert equal(peid_cross(lambda *x: 1 / 0, domain, ranks_tt=2, seed=0, cache=SampleCache(path)), expected)


def test_names_tell_functions_apart(start, path):
    functions = {"sum": lambda *x: sum(x), "product": lambda *x: x[0] * x[3]}
    for name in [*functions, *functions]:
        result = peid_refine(*start, functions[name], seed=0, cache=SampleCache(path, name=name))
        assert error(result, dense(functions[name], axes(4, 16))) < 1e-12


def test_gradients_pass_the_cache_and_moved_parameters_are_noticed(start):
    a, cache = torch.ones((), requires_grad=True), SampleCache()
    for _ in range(2):
        result = peid_refine(*start, lambda *x: a * sum(x), seed=0, cache=cache)
        assert torch.autograd.grad(full(result).mean(), a)[0].item() == pytest.approx(2)
    with pytest.raises(ValueError, match="cache holds other values"):
        peid_refine(*start, lambda *x: 2 * a * sum(x), seed=0, cache=cache)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "par2"])
def test_moved_parameters_are_noticed_where_the_gradient_meets_no_cached_point(method):
    for seed in range(3):
        a, cache = torch.ones((), requires_grad=True), SampleCache()
        options = {"domain": axes(8, 100, -1, 1.3), "ranks_tt": 2, "seed": seed, "cache": cache, "method": method}
        peid_cross(lambda *x, a=a: (a + sum(v * v for v in x) / 8).rsqrt(), **options)
        with pytest.raises(ValueError, match="cache holds other values"):
            peid_cross(lambda *x, a=a: (a + 0.1 + sum(v * v for v in x) / 8).rsqrt(), **options)


def test_complex_values_that_a_cache_lacks_are_no_sign_of_a_move():
    a = torch.ones((), requires_grad=True)
    result = peid_cross(lambda *x: a * (1 + 2j) * sum(x), axes(4, 20), seed=0, cache=SampleCache())
    assert torch.autograd.grad(full(result).mean().imag, a)[0].item() == pytest.approx(4)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executescript(statement)


def flip_a_value(path):
    with closing(sqlite3.connect(path)) as connection:
        value = connection.execute("SELECT data FROM chunks").fetchone()[0][:8]
    path.write_bytes(path.read_bytes().replace(value, bytes(8)))


DAMAGE = {
    "newer": (lambda path: execute(path, "PRAGMA user_version = 4"), "version 4, newer .* Upgrade"),
    "foreign": (lambda path: execute(path, "PRAGMA application_id = 7"), "not a sample cache"),
    "text": (lambda path: path.write_text("x,y\n" * 100), "not a sample cache"),
    "one byte": (lambda path: path.write_text("x"), "not a sample cache"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "damaged"),
    "changed value": (flip_a_value, "damaged"),
    "lost table": (lambda path: execute(path, "DROP TABLE chunks"), "damaged"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_is_refused_and_left_alone(kind, start, path):
    peid_refine(*start, cache=SampleCache(path))
    damage, message = DAMAGE[kind]
    damage(path)
    before, counted = path.read_bytes(), Counted(hilbert)
    with pytest.raises(ValueError, match=f"samples.db.*{message}"):
        peid_refine(*start, counted, cache=SampleCache(path))
    assert path.read_bytes() == before
    assert not counted.calls


@pytest.mark.parametrize("other", ["shape", "nodes", "coordinates", "values"])
@pytest.mark.parametrize("reopen", [False, True])
def test_another_grid_or_dtype_is_refused(other, reopen, path):
    cache = SampleCache(path)
    peid_cross(hilbert, axes(4, 16), cache=cache)
    before = path.read_bytes()
    torch.set_default_dtype(torch.float32 if other == "coordinates" else torch.float64)
    domain = {"shape": axes(4, 17), "nodes": axes(4, 16, 0, 2)}.get(other, axes(4, 16))
    function = (lambda *x: hilbert(*x).float()) if other == "values" else hilbert
    with pytest.raises(ValueError, match="cache (was made for another grid or dtype|holds values of dtype)"):
        peid_cross(function, domain, cache=SampleCache(path) if reopen else cache)
    assert path.read_bytes() == before


def test_bad_arguments(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "samples.db"):
        with pytest.raises(ValueError, match="path must name a cache file"):
            SampleCache(path)
    with pytest.raises(TypeError, match="name must be a string"):
        SampleCache(name=3)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(("name", "factor"), [("default", 1), ("complex", 1 + 2j)])
def test_a_file_of_each_format_opens_whole_and_takes_more(version, name, factor, path):
    """Users hold such files: never change a script, add one for each new format."""
    execute(path, (Path(__file__).parents[1] / "data" / f"cache_format_{version}.sql").read_text())
    before, truth = path.read_bytes(), factor * dense(hilbert, [torch.arange(n * 1.0) for n in (2, 3, 4)])
    for written in (False, True):
        cache = SampleCache(path, name=name)
        assert len(cache) == 24
        assert error(peid_cross(lambda *x: 1 / 0, [2, 3, 4], ranks_tt=4, cache=cache), truth) < 1e-14
        assert (path.read_bytes() != before) == written
        peid_cross(lambda *x: sum(x), [2, 3, 4], method="par", cache=SampleCache(path, name="another"))
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (3,)
        assert connection.execute("SELECT count(*) FROM choices WHERE name = 'another'").fetchone()[0] > 0
