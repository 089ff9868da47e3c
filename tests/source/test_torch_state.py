"""The function sees the caller's state of torch wherever it runs, and our algebra does not."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import tntorch as tn
import torch

from tntorch_peid import peid_cross, peid_refine

from ..support import axes, cross, dense, error, every_method, hilbert


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    "mode", [torch.enable_grad, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_function_sees_the_callers_modes(mode, threads):
    def modes():
        return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")

    seen = set()
    with ThreadPoolExecutor(1) as pool:
        with mode():
            result = peid_cross(lambda *x: seen.add(modes()) or sum(x), axes(3, 20), executor=pool if threads else None)
            assert seen == {modes()}
        assert pool.submit(modes).result() == (True, False, False)
    assert not any(core.is_inference() for core in result.cores)


def test_a_gradient_in_the_nodes():
    axis = torch.linspace(0, 1, 20, requires_grad=True)
    result = peid_cross(lambda *x: sum(x), [axis] * 4)
    assert torch.allclose(torch.autograd.grad(result.torch().mean(), axis)[0], torch.tensor(4 / 20))


@every_method
def test_autocast_is_for_the_function_alone(method):
    torch.set_default_dtype(torch.float32)
    x, options = tn.rand([16] * 4, ranks_tt=3, ranks_tucker=4), {"method": method, "seed": 0}
    plain = peid_refine(x, None, hilbert, axes(4, 16), **options)
    with torch.autocast("cpu"):
        result = peid_refine(x, None, hilbert, axes(4, 16), **options)
    assert all(map(torch.equal, result.cores, plain.cores))
    assert error(result, dense(hilbert, axes(4, 16))) < 1e-3


def test_the_wrapper_remembers_detached_evaluations():
    a = torch.ones((), requires_grad=True)
    start = cross(lambda *x: a * hilbert(*x), axes(4, 16), ranks_tt=3, detach_evaluations=True)
    assert not any(core.requires_grad for core in peid_refine(*start).cores)


def test_the_wrapper_takes_an_int_as_domain():
    assert error(peid_refine(*cross(torch.sin, domain=100)), torch.arange(100.0).sin()) < 1e-14
