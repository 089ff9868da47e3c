"""Independent truth, and quiet starts."""

import contextlib
import copy
import multiprocessing
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tntorch as tn
import torch

from cases import judge
from cases.tensors import quiet_cross, repeatable_crosses
from tntorch_peid import PeidWarning, problems

from .script import run_main

PAPER_METHODS = ["par", "seq", "par2", "seq2", "round-par", "round-seq"]
METHODS = ["auto", "fast", *PAPER_METHODS]
every_method = pytest.mark.parametrize("method", METHODS)
adaptive = pytest.mark.parametrize("method", ["auto", "fast"])
every_method_with_a_memo = pytest.mark.parametrize("method", ["auto", *PAPER_METHODS])

distance = judge.distance
hilbert = problems.hilbert(1, 1).function
_CROSSES = {}


def cross(*args, seed=0, max_iter=2, **options):
    with np.errstate(all="ignore"), repeatable_crosses():
        return quiet_cross(seed, *args, max_iter=max_iter, **options)


def same_cross(key, *args, **options):
    """`cross`, for a function without state that many tests start from. It runs once for each `key`."""
    if key not in _CROSSES:
        _CROSSES[key] = cross(*args, **options), torch.get_rng_state()
    torch.set_rng_state(_CROSSES[key][1])
    return copy.deepcopy(_CROSSES[key][0])


def axes(d, n, low=0.0, high=1.0):
    return [torch.linspace(low, high, n) for _ in range(d)]


def dense(function, domain):
    grids = torch.meshgrid(*domain, indexing="ij")
    return function(*(grid.flatten() for grid in grids)).reshape(grids[0].shape)


def cores_of(tensor):
    return tensor.cores if isinstance(tensor, tn.Tensor) else tensor


def full(tensor):
    return judge.full(cores_of(tensor))


def at(tensor, points):
    return judge.entries(cores_of(tensor), points)


def ranks(tensor):
    return [core.shape[2] for core in cores_of(tensor)[:-1]]


def error(tensor, truth):
    """In double precision, since a contraction in single would add errors as large as the train's."""
    cores = [core.to(torch.promote_types(core.dtype, torch.float64)).contiguous() for core in cores_of(tensor)]
    return judge.dense_error(cores, truth)


def best(truth, bonds):
    return error(judge.tt_svd(truth, bonds), truth)


def random_cores(shape, bonds, dtype=torch.float64, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sizes = zip([1, *bonds], shape, [*bonds, 1], strict=True)
    return [torch.randn(size, dtype=dtype, generator=generator) for size in sizes]


def table(values):
    """The source arguments for a dense tensor."""
    return {"function": lambda *x: values[tuple(i.long() for i in x)], "domain": list(values.shape)}


def equal(first, second):
    return ranks(first) == ranks(second) and all(map(torch.equal, cores_of(first), cores_of(second)))


def run_python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_script(code, folder):
    """The exit code and both outputs. Importing torch is slow, so it starts from a process that has done only that."""
    (folder / "script.py").write_text(code, "utf-8")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tntorch"])
    script = context.Process(target=run_main, args=[folder])
    script.start()
    script.join()
    return script.exitcode, *((folder / stream).read_text("utf-8") for stream in ("stdout", "stderr"))


class Counted:
    """A function that keeps the points of each call."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, *x):
        self.calls.append(torch.stack(x, 1).detach())
        return self.function(*x)

    @property
    def count(self):
        return sum(map(len, self.calls))


def failing_after(count, function, failure=KeyboardInterrupt):
    counted = Counted(function)

    def failing(*x):
        if failing.limit is not None and counted.count >= failing.limit:
            raise failure
        return counted(*x)

    failing.limit, failing.counted = count, counted
    return failing


def all_distinct(*functions):
    points = torch.cat([call for function in functions for call in function.calls])
    return len(points.unique(dim=0)) == len(points)


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PeidWarning)
        yield
