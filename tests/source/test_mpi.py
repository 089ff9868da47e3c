"""mpi4py.futures, with three processes on this machine."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
SCRIPT = """
import torch
from mpi4py import MPI
from mpi4py.futures import MPIPoolExecutor
from tntorch_peid import peid_cross

torch.set_num_threads(1)

def function(*x):
    assert MPI.COMM_WORLD.rank > 0
    return torch.linspace(0, 1, 4)[1] / (1 + sum(x))

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    axis = torch.linspace(0, 1, 12)
    truth = 1 / (3 + 3 * torch.cartesian_prod(*[axis] * 4).sum(1))
    with MPIPoolExecutor() as pool:
        for method in ("auto", "par"):
            result = peid_cross(function, [axis] * 4, eps=1e-11, method=method, seed=0, executor=pool)
            print(float((result.torch().flatten() - truth).norm() / truth.norm()))
"""


@pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs MPI: the extra 'mpi'")
@pytest.mark.slow
def test_workers_on_mpi(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    # Shared memory and the loopback alone.
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "FI_PROVIDER": "tcp",
        "FI_TCP_IFACE": "lo",
    }
    environment |= {"HYDRA_IFACE": "lo", "HYDRA_LAUNCHER": "fork", "UCX_TLS": "self,sm"}
    command = [MPIEXEC, "-n", "3", sys.executable, "-m", "mpi4py.futures", "job.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert [float(line) < 2e-11 for line in done.stdout.split()] == [True, True]
