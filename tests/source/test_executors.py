"""Threads, processes and a Dask cluster give what one process gives."""

import functools
import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from distributed import Client, LocalCluster

from tntorch_peid import SampleCache, Surrogate, peid_cross, peid_refine
from tntorch_peid._source import dispatch

from ..support import axes, dense, equal, error, every_method, full, hilbert, unwarned

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@every_method
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_the_result_is_that_of_one_process(kind, method, start, request):
    options = {"method": method, "seed": 3, "oversampling": 10, "return_info": True}
    with unwarned():
        result, info = peid_refine(*start, **options, executor=request.getfixturevalue(kind), batch_size=1000)
        expected, expected_info = peid_refine(*start, **options)
    assert equal(result, expected)
    assert info["nsamples"] == expected_info["nsamples"]


def test_peid_cross_on_processes(processes):
    assert equal(*(peid_cross(hilbert, axes(4, 20), seed=0, executor=executor) for executor in (None, processes)))


def needs_double_precision(*x):
    return torch.linspace(0, 1, 4)[1] * sum(x)


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_workers_get_the_default_dtype_and_keep_their_own(kind, request):
    executor = request.getfixturevalue(kind)
    result = peid_cross(needs_double_precision, axes(3, 12), eps=1e-11, executor=executor)
    assert error(result, dense(needs_double_precision, axes(3, 12))) < 1e-14
    assert executor.submit(torch.get_default_dtype).result() == torch.float32


class Heavy:
    """Counts how often this process serialises it."""

    journeys = 0

    def __call__(self, *x):
        return hilbert(*x)

    def __reduce__(self):
        Heavy.journeys += 1
        return Heavy, ()


def test_dask_gets_the_function_once(dask, start):
    counts = []
    for batch_size in (10**6, 100):
        Heavy.journeys = 0
        peid_refine(*start, Heavy(), method="par", oversampling=3, executor=dask, batch_size=batch_size)
        counts.append(Heavy.journeys)
    assert 1 <= counts[0] == counts[1] <= 6  # the scheduler lives in this process too


def test_a_lambda_on_dask(dask, start):
    options = {"function": lambda *x: 1 / (2 + sum(x)), "seed": 0, "batch_size": 1000}
    assert equal(peid_refine(*start, **options, executor=dask), peid_refine(*start, **options))


def dies_once(marker, *x):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return hilbert(*x)
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_dask_worker_is_killed_mid_run(dask, start, tmp_path):
    options = {"method": "par", "seed": 0, "batch_size": 1000}
    result = peid_refine(*start, functools.partial(dies_once, tmp_path / "died"), **options, executor=dask)
    assert (tmp_path / "died").exists()
    assert equal(result, peid_refine(*start, **options))


def fails(*x):
    raise KeyError("no such material")


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_an_exception_comes_back(kind, start, request):
    with pytest.raises(KeyError, match="no such material"):
        peid_refine(*start, fails, executor=request.getfixturevalue(kind))


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_gradient_cannot_leave_its_process(kind, start, request):
    options = {"function": torch.nn.Linear(4, 1), "function_arg": "matrix", "seed": 0, "batch_size": 1000}
    executor = request.getfixturevalue(kind)
    with pytest.raises(ValueError, match="require a gradient.*another process.*torch.no_grad"):
        peid_refine(*start, **options, executor=executor)
    with torch.no_grad():
        assert equal(peid_refine(*start, **options, executor=executor), peid_refine(*start, **options))


def test_threads_keep_gradients(threads, start):
    layer = torch.nn.Linear(4, 1)
    full(peid_refine(*start, layer, function_arg="matrix", executor=threads)).mean().backward()
    assert torch.allclose(layer.weight.grad, torch.full((1, 4), 0.5))


class Lazy(ThreadPoolExecutor):
    """Runs a job only when the caller waits, which shows how many it submits before that."""

    def __init__(self, monkeypatch):
        super().__init__(1)
        self.first_patches = []
        self.queue, self.backlogs, self.patches, wait = [], [], [], dispatch.wait

        def run_one(*args, **options):
            self.backlogs.append(len(self.queue))
            self.first_patches = self.first_patches or list(self.patches)
            future, job = self.queue.pop()
            future.set_result(job())
            return wait(*args, **options)

        monkeypatch.setattr(dispatch, "wait", run_one)

    def submit(self, function, *args):
        self.patches += [points.patch for points in args[1].content.points if hasattr(points, "patch")]
        self.queue.append((Future(), functools.partial(function, *args)))
        return self.queue[-1][0]


@pytest.mark.parametrize("method", ["par", "par2"])
def test_all_blocks_are_submitted_at_once_as_index_sets(method, start, monkeypatch):
    executor = Lazy(monkeypatch)
    peid_refine(*start, method=method, executor=executor, batch_size=10**6)
    assert [patch.left.shape[1] for patch in executor.first_patches] in ([0, 1, 2, 3], [0, 1, 3, 2])
    block = executor.patches[1]
    assert block.left.numel() + block.middle.numel() + block.right.numel() < block.count / 10


def test_chunks_in_flight_are_bounded(start, monkeypatch):
    executor = Lazy(monkeypatch)
    result = peid_refine(*start, method="par", seed=0, executor=executor, batch_size=20)
    assert max(executor.backlogs) == dispatch.IN_FLIGHT < len(executor.patches) / 4
    assert equal(result, peid_refine(*start, method="par", seed=0))


def fails_beside_a_slow_chunk(folder, *x):
    """The first call waits for the second to start, and fails. Each call that ends leaves a file."""
    try:
        (folder / "first").touch(exist_ok=False)
    except FileExistsError:
        (folder / "second").touch()
        time.sleep(0.5)
        (folder / f"done {x[0][0]}").touch()
        return hilbert(*x)
    while not (folder / "second").exists():
        time.sleep(0.01)
    raise KeyError("no such material")


def test_dask_keeps_the_chunks_that_run_when_one_fails_and_starts_no_more(dask, tmp_path):
    cache, function = SampleCache(), functools.partial(fails_beside_a_slow_chunk, tmp_path)
    with pytest.raises(KeyError):
        peid_cross(function, [20, 20], executor=dask, cache=cache, batch_size=20)
    assert 20 <= len(cache) == 20 * len(list(tmp_path.glob("done*"))) < 200


def test_a_surrogates_job_is_small():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, *job):
            sizes.append(len(pickle.dumps(job)))
            return super().submit(*job)

    with Measuring(8) as pool:
        Surrogate.fit(hilbert, [(0, 1)] * 4, executor=pool)
    assert max(sizes) < 8000


class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


def fails_oddly(*x):
    raise Unpicklable(7, "no such material")


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.parametrize(("function", "cause"), [(fails, KeyError), (fails_oddly, Exception)])
def test_the_first_exception_of_skipped_runs_comes_back(kind, function, cause, request):
    options = {"function_arg": "scalars", "on_failure": "skip", "executor": request.getfixturevalue(kind)}
    with pytest.raises(ValueError, match="function failed at.*no such material") as caught:
        peid_cross(function, [9, 9], **options)
    assert isinstance(caught.value.__cause__, cause)


class Licensed:
    """Loads only on the worker that has the licence, and notes the size of each chunk."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / f"loaded {os.getpid()}").touch()

    def __call__(self, x):
        (self.folder / f"chunk {len(x)}").touch()
        return x


@pytest.mark.parametrize("by", ["address", "name"])
def test_an_executor_that_is_restricted_to_some_of_dasks_workers(dask, tmp_path, by):
    client = dask._client
    processes, workers = client.run(os.getpid), client.scheduler_info()["workers"]
    for address, worker in workers.items():
        (folder := tmp_path / str(worker["name"])).mkdir()
        executor = client.get_executor(workers=[address if by == "address" else worker["name"]])
        peid_cross(Licensed(folder), [200], executor=executor)
        notes = {path.name for path in folder.iterdir()} - {f"loaded {os.getpid()}"}  # where the scheduler lives
        assert notes == {f"loaded {processes[address]}", "chunk 200"}
