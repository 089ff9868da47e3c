"""No value that was paid for is lost."""

import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import torch

from tntorch_peid import PeidWarning, SampleCache, peid_cross, problems
from tntorch_peid._source import cache_file, memo_source

from ..support import Counted, all_distinct, axes, dense, equal, error, hilbert, run_python


@pytest.fixture
def path(tmp_path):
    return tmp_path / "samples.db"


@pytest.mark.slow
def test_a_resume_on_another_blas_kernel(path):
    code = f"""
import torch, tntorch_peid as peid
torch.set_default_dtype(torch.float64)
torch.set_num_threads(2)
for options in (dict(eps=1e-9), dict(ranks_tt=6), dict(ranks_tt=4, method="seq")):
    cache = peid.SampleCache({str(path)!r}, name=str(options))
    _, info = peid.peid_cross(*peid.problems.hilbert(5, 30), seed=0, cache=cache, return_info=True, **options)
    print(info["nsamples"])
"""
    first = [
        peid_cross(*problems.hilbert(5, 30), seed=0, cache=SampleCache(path, name=str(o)), return_info=True, **o)[1]
        for o in ({"eps": 1e-9}, {"ranks_tt": 6}, {"ranks_tt": 4, "method": "seq"})
    ]
    again = map(int, run_python(code, MKL_CBWR="COMPATIBLE").split())
    assert all(count <= info["nsamples"] / 10 for count, info in zip(again, first, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.8])
def test_an_interrupted_run_and_its_resume_with_other_last_bits(share, path, monkeypatch):
    problem, options = problems.hilbert(5, 30), {"eps": 1e-9, "seed": 0}
    whole = peid_cross(*problem, **options, return_info=True)[1]["nsamples"]
    counted = Counted(problem.function)
    with pytest.raises(ZeroDivisionError):
        peid_cross(
            lambda *x: counted(*x) * (1 // (counted.count < share * whole)),
            problem.domain,
            **options,
            cache=SampleCache(path),
        )
    svd = torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda x, **k: svd(x * (1 + 2e-16 * torch.randn(x.shape)), **k))
    peid_cross(counted, problem.domain, **options, cache=SampleCache(path))
    assert counted.count <= 1.1 * whole


def test_a_nan_discards_nothing_else(path):
    counted = Counted(lambda x, y: (x + y).masked_fill((x == 3) & (y == 4), torch.nan))
    with pytest.raises(ValueError, match="returned nan"):
        peid_cross(counted, [20, 20], cache=SampleCache(path))
    assert len(SampleCache(path)) == counted.count - 1 == 399


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_chunks_that_finish_after_a_failure_are_stored(failure, path):
    together, counted = threading.Barrier(8, timeout=20), Counted(hilbert)

    def function(*x):
        if together.wait() == 0:
            raise failure
        time.sleep(0.05)
        return counted(*x)

    with ThreadPoolExecutor(8) as pool, pytest.raises(failure):
        peid_cross(function, [20, 20], cache=SampleCache(path), executor=pool, batch_size=50)
    assert len(SampleCache(path)) == counted.count == 350


def read_only(monkeypatch):
    """As the system would open it; permissions do not bind a superuser."""
    connect = sqlite3.connect
    monkeypatch.setattr(cache_file.sqlite3, "connect", lambda p, **k: connect(f"file:{p}?mode=ro", uri=True, **k))


@pytest.mark.parametrize("exists", [False, True])
def test_a_read_only_cache_is_refused_before_it_is_needed(exists, path, monkeypatch):
    counted, options = Counted(hilbert), {"domain": axes(4, 16), "seed": 0}
    stored = peid_cross(hilbert, **options, cache=SampleCache(path if exists else None))
    read_only(monkeypatch)
    with pytest.raises(ValueError, match="samples.db' cannot be used.*writable"):
        peid_cross(counted, **options, eps=1e-11, cache=SampleCache(path))
    assert not exists or equal(peid_cross(counted, **options, cache=SampleCache(path)), stored)
    assert not counted.calls


def test_a_write_that_fails_later_keeps_the_values(path, monkeypatch):
    counted, cache, options = Counted(hilbert), SampleCache(path), {"domain": axes(4, 16), "seed": 0}

    def function(*x):
        if len(counted.calls) == 3:
            read_only(monkeypatch)
        return counted(*x)

    with pytest.warns(PeidWarning, match="held in memory alone.*samples.db"):
        result = peid_cross(function, **options, cache=cache)
    monkeypatch.undo()
    assert error(result, dense(hilbert, axes(4, 16))) < 1e-6
    assert len(SampleCache(path)) < len(cache) == counted.count
    assert equal(peid_cross(lambda *x: 1 / 0, **options, cache=cache), result)
    assert len(SampleCache(path)) == counted.count


@pytest.mark.parametrize("options", [{"eps": 1e-7}, {"method": "par", "ranks_tt": 3}], ids=["auto", "par"])
def test_twin_runs_on_one_file_pay_once(options, path):
    counted, together = Counted(hilbert), threading.Barrier(2, timeout=20)

    def slow(*x):
        time.sleep(0.005)
        return counted(*x)

    def run(_):
        together.wait()
        return peid_cross(slow, axes(4, 16), **options, seed=0, cache=SampleCache(path))

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, range(2)))
    assert equal(*results)
    assert all_distinct(counted)
    assert list(path.parent.iterdir()) == [path]


def test_a_run_does_not_wait_for_ever_on_a_twin_and_picks_up_its_values(path, monkeypatch):
    monkeypatch.setattr(memo_source, "LEAST_WAIT", 0.1)
    first, second, options = Counted(hilbert), Counted(hilbert), {"domain": axes(4, 16), "seed": 0}

    def overtaken(*x):
        if len(first.calls) == 3:
            peid_cross(second, **options, cache=SampleCache(path))
        return first(*x)

    alone = peid_cross(hilbert, **options, return_info=True)[1]["nsamples"]
    peid_cross(overtaken, **options, cache=SampleCache(path))
    assert len(first.calls) == 4
    assert not all_distinct(first, second)
    assert len(SampleCache(path)) == alone == first.count + second.count - len(first.calls[-1])


def test_a_file_is_closed_to_damaged_choices(path):
    peid_cross(hilbert, axes(4, 16), cache=SampleCache(path))
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE choices SET choice = x'00' WHERE rowid = 2")
    with pytest.raises(ValueError, match="a choice fails its checksum"):
        peid_cross(hilbert, axes(4, 16), cache=SampleCache(path))


def test_an_open_reader_does_not_block_a_run(path, monkeypatch, caplog):
    monkeypatch.setattr(cache_file, "PATIENCE", 0.1)
    peid_cross(hilbert, axes(4, 16), eps=0.1, cache=SampleCache(path))
    before, cache = len(SampleCache(path)), SampleCache(path)
    with closing(sqlite3.connect(path)) as reader:
        rows = reader.execute("SELECT * FROM chunks")
        rows.fetchone()
        with pytest.warns(PeidWarning, match="held in memory alone.*locked by another program"):
            result = peid_cross(hilbert, axes(4, 16), cache=cache)
        rows.close()
    assert error(result, dense(hilbert, axes(4, 16))) < 1e-6
    assert caplog.text.count("keeps its values in memory") == 1
    assert before == len(SampleCache(path)) < len(cache)
    peid_cross(hilbert, axes(4, 16), cache=cache)
    assert len(SampleCache(path)) == len(cache)


@pytest.mark.parametrize("mask", [1, 0x80])
@pytest.mark.parametrize(("start", "length"), [(b"domain of shape", 80), (b"CREATE TABLE chunks", 90)])
def test_one_changed_byte_of_the_description_or_the_schema(start, length, mask, path):
    peid_cross(hilbert, [3, 4], cache=SampleCache(path))
    whole = path.read_bytes()
    for place in range(whole.index(start), whole.index(start) + length):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ mask]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="is damaged"):
            peid_cross(hilbert, [3, 4], cache=SampleCache(path))
