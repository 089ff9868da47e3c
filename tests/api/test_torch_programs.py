"""Calls and surrogates inside torch's modes, transforms and compilers."""

import inspect
import stat

import pytest
import torch
from torch.autograd import forward_ad

from tntorch_peid import SampleCache, Surrogate, cur, peid_cross

from ..support import axes, dense, distance, error, hilbert


def wave(x, y):
    return (x + 2 * y).sin()


@pytest.fixture(params=[{}, {"bits": 18}], ids=["polynomial", "bits"])
def fitted(request):
    return Surrogate.fit(wave, [(0, 1)] * 2, eps=1e-12, **request.param, suppress_warnings=True)


@pytest.mark.slow
def test_deterministic_algorithms():
    truth, x = dense(hilbert, axes(4, 30)), torch.rand(50, 2)
    torch.use_deterministic_algorithms(True)
    try:
        assert error(peid_cross(hilbert, axes(4, 30), val_size=30_000), truth) < 1e-6
        assert distance(Surrogate.fit(wave, [(0, 1)] * 2)(x), wave(*x.T)) < 1e-6
        assert distance(torch.linalg.multi_dot(cur(hilbert, 8, domain=axes(2, 30))), truth[0, 0]) < 1e-9
    finally:
        torch.use_deterministic_algorithms(False)


def test_forward_mode_and_transforms_of_a_call_are_refused():
    def mean(a, **options):
        return peid_cross(lambda *x: a * sum(x), axes(3, 20), **options).torch().mean()

    with forward_ad.dual_level():
        a = forward_ad.make_dual(torch.ones(()), torch.ones(()))
        for options in ({}, {"cache": SampleCache()}):
            with pytest.raises(ValueError, match="Forward-mode.*torch.autograd.grad"):
                mean(a, **options)
        assert mean(a, detach_evaluations=True).item() == pytest.approx(1.5)
    with pytest.raises(ValueError, match="inside torch.func.grad"):
        torch.func.grad(mean)(torch.ones(()))


def test_a_surrogate_under_vmap_and_grad(fitted):
    x = torch.rand(20, 2)
    slopes = (x[:, :1] + 2 * x[:, 1:]).cos() * torch.tensor([1, 2])
    assert distance(torch.func.vmap(torch.func.grad(fitted))(x), slopes) < 1e-2
    with pytest.raises(ValueError, match="outside the box"):
        torch.func.vmap(fitted)(x + 0.5)


@pytest.mark.slow
def test_a_surrogate_exported_and_compiled(fitted):
    x = torch.rand(20, 2)
    exported = torch.export.export(fitted, (x[:5].clone(),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]).module()
    for module in (exported, torch.compile(fitted, fullgraph=True, backend="eager")):
        assert distance(module(x), wave(*x.T)) < 1e-8
        assert module(x + 0.5).isnan().tolist() == (x > 0.5).any(1).tolist()


def test_half_precision(fitted):
    x = torch.rand(50, 2).half()
    assert distance(fitted.half()(x), wave(*x.double().T)) < 0.01
    with pytest.raises(ValueError, match="bounds overflow in torch.float16"):
        Surrogate.fit(lambda x: x / 1e6, [(0, 1e6)]).half()


def test_a_loaded_state_drops_the_old_info(fitted):
    fitted.load_state_dict(Surrogate.fit(torch.sin, [(0, 1)]).state_dict())
    assert fitted.info == {}


def test_a_fit_follows_the_default_device_and_a_device_index():
    with torch.device("meta"), pytest.raises((RuntimeError, NotImplementedError), match="(?i)meta"):
        Surrogate.fit(wave, [(0, 1)] * 2)
    if not torch.accelerator.is_available():
        with pytest.raises((RuntimeError, AssertionError)):
            Surrogate.fit(wave, [(0, 1)] * 2, device=0)


def test_a_mixed_domain_under_another_default_device():
    with torch.device("meta"):
        result = peid_cross(wave, [3, [0.5, 1.5]])
    assert error(result, dense(wave, [torch.arange(3.0), torch.tensor([0.5, 1.5])])) < 1e-14


def test_saving_keeps_a_files_permissions(fitted, tmp_path):
    (tmp_path / "s.pt").touch(0o600)
    fitted.save(tmp_path / "s.pt")
    assert stat.S_IMODE((tmp_path / "s.pt").stat().st_mode) == 0o600


def test_the_source_of_the_class_is_found():
    assert "def forward" in inspect.getsource(Surrogate)
