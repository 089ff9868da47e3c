import os

# Test processes share the cores, and idle threads of NumPy's and torch's pools would spin on them.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")

import pytest
import torch

from .support import axes, hilbert, same_cross


def pytest_addoption(parser):
    parser.addoption("--combinations", type=int, default=100, help="how many random combinations of options to try")


def pytest_generate_tests(metafunc):
    if "combination" in metafunc.fixturenames:
        metafunc.parametrize("combination", range(metafunc.config.getoption("combinations")))


@pytest.fixture(autouse=True)
def seeded_double_precision():
    """Each test starts from the same generator, in float64, and may change either."""
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def start():
    return same_cross("start", hilbert, axes(4, 16), ranks_tt=3)
