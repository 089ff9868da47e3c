"""A surrogate finds a good order of its inputs, and the user never sees it."""

import pytest
import torch

from tntorch_peid import SampleCache, Surrogate, peid_cross

from ..support import Counted, all_distinct, at, axes, distance

pytestmark = pytest.mark.slow

BOX = {name: (0, 1 + k / 10) for k, name in enumerate("abcdefgh")}
WIDTHS = torch.tensor([high for _, high in BOX.values()], dtype=torch.float64)


def apart(*x):
    """Input k is coupled to input k + 4."""
    return (1 / (1 + torch.stack(x[:4]) * torch.stack(x[4:]))).prod(0)


@pytest.fixture(scope="module")
def fitted():
    counted, cache = Counted(apart), SampleCache()
    return Surrogate.fit(counted, BOX, eps=1e-6, seed=0, cache=cache, hints=[WIDTHS.numpy() / 2]), counted, cache


def test_the_cost_is_near_that_of_the_natural_order(fitted):
    (s, counted, cache), x = fitted, WIDTHS * torch.rand(2000, 8)
    natural = Surrogate.fit(lambda *x: apart(*x[::2], *x[1::2]), BOX, eps=1e-6, seed=0)
    assert distance(s(x), apart(*x.T)) < 1e-6
    assert counted.count < 4 * natural.info["nsamples"]
    assert all_distinct(counted)
    assert Surrogate.fit(apart, BOX, eps=1e-6, seed=0, cache=cache, hints=[WIDTHS.numpy() / 2]).info["nsamples"] == 0


def test_everything_is_in_the_users_order(fitted):
    s, index = fitted[0], torch.randint(2, 6, (200, 8))
    assert any(item["step"] == "reorder" for item in s.info["history"])
    assert torch.allclose(torch.stack([weights.sum() for weights in s.weights]), WIDTHS)
    assert distance(at(s.tensor, index), apart(*(nodes[i] for nodes, i in zip(s.domain, index.T, strict=True)))) < 1e-5
    total = s.sobol().total_order
    assert torch.allclose(total[:4], total[4:], rtol=1e-4)  # a pair's factor depends on its product alone
    assert total[:4].diff().min() > 0


def test_a_tensor_too_large_in_the_given_order(fitted, monkeypatch):
    monkeypatch.setenv("TNTORCH_PEID_MAX_GB", "1e-4")
    with pytest.raises(ValueError, match=r"fit with the inputs in the order \['\w', "):
        _ = fitted[0].tensor


def test_a_gradient_after_reordering():
    a = torch.ones((), requires_grad=True)
    s = Surrogate.fit(lambda *x: a * apart(*x), BOX, eps=1e-5, seed=0)
    assert s.order.tolist() != sorted(s.order.tolist())
    assert torch.autograd.grad(s(WIDTHS / 3), a)[0].item() == pytest.approx(apart(*WIDTHS / 3).item(), rel=1e-4)


def test_a_grid_keeps_its_order_and_logs_a_better_one(caplog):
    assert max(peid_cross(apart, axes(8, 10), eps=1e-6, seed=0).ranks_tt) > 20
    order = caplog.records[-1].args[0]
    assert all(abs(order.index(k) - order.index(k + 4)) == 1 for k in range(4))
