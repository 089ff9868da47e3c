"""Each method, a gradient and a surrogate on a GPU, if there is one. On the CPU, the same calls check their bounds."""

import pytest
import torch

from cases.devices import CALLS

on_a_gpu = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", on_a_gpu])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_right_and_repeats(name, device):
    run, bound = CALLS[name]
    (error, info), (again, repeated) = run(device, 0), run(device, 0)
    assert error < bound
    assert (again, repeated["nsamples"]) == (error, info["nsamples"])
