"""A surrogate keeps torch's contract for modules, or refuses and stays whole."""

import copy
import io
import math
import pickle

import pytest
import torch
from scipy import stats
from torch.func import functional_call, grad, stack_module_state, vmap

from tntorch_peid import Surrogate

X = [[0.2, 0.7], [0.9, 0.4]]
BOX = {"a": (0, 1), "b": (0, 1)}
OTHERS = {
    "ranks": {"bounds": [(0, 1)] * 2},
    "kinds": {"bounds": {"b": stats.norm(0.5, 0.2), "a": {0.4, 0.7}}},
    "bits": {"bounds": [(0, 1)] * 2, "bits": 12, "eps": 1e-3},
    "regression": {"bounds": [(-1, 2)] * 2, "max_evals": 30},
}


@pytest.fixture
def s():
    return Surrogate.fit(lambda a, b: a * b + a, BOX, max_evals=20, seed=0)


@pytest.fixture(params=OTHERS)
def other(request):
    return Surrogate.fit(lambda a, b: (a - b).exp() + b, seed=0, **OTHERS[request.param])


def is_unchanged(s, before):
    same = all(torch.equal(value, before.state_dict()[name]) for name, value in s.state_dict().items())
    return same and torch.equal(s(X), before(X)) and s.runs is not None and bool(s.info)


@pytest.mark.parametrize("strict", [True, False])
def test_a_state_with_a_key_missing_or_a_buffer_cut_is_refused(s, other, strict):
    before, state = copy.deepcopy(s), other.state_dict()
    for name, value in state.items():
        broken = [{key: state[key] for key in state if key != name}, state | {name: "text"}]
        if value.dim() and len(value) and name != "error_samples":  # whose rows any number can be
            broken += [state | {name: value[:-1]}, state | {name: torch.cat([value, value[:1]])}]
        for given in broken:
            with pytest.raises(RuntimeError, match="surrogate was left as it is"):
                s.load_state_dict(given, strict=strict)
            assert is_unchanged(s, before)


def test_a_part_of_its_own_state_follows_torchs_contract(s):
    before, state = copy.deepcopy(s), s.state_dict()
    del state["tables"]
    with pytest.raises(RuntimeError, match='Missing key.*"tables"'):
        s.load_state_dict(state)
    assert len(s.load_state_dict({}, strict=False).missing_keys) == len(s.state_dict())
    assert is_unchanged(s, before)
    s.load_state_dict({"coefficients": s.coefficients * 2}, strict=False)
    assert torch.allclose(s(X), 4 * before(X))


def test_a_state_that_overflows_is_refused(s):
    before, huge = copy.deepcopy(s.float()), Surrogate.fit(lambda x: 1e200 * x, [(0, 1)])
    with pytest.raises(RuntimeError, match="overflow in torch.float32"):
        s.load_state_dict(huge.state_dict())
    assert is_unchanged(s, before)


def test_loading_into_a_parent_and_onto_the_meta_device(s, other):
    parent, expected = torch.nn.Sequential(copy.deepcopy(s)), other(X)
    parent.load_state_dict(torch.nn.Sequential(other).state_dict())
    assigned, emptied = copy.deepcopy(s).to("meta"), s.to("meta").to_empty(device="cpu")
    assigned.load_state_dict(other.state_dict(), assign=True)
    emptied.load_state_dict(other.state_dict())
    assert all(torch.equal(module(X), expected) for module in (parent, assigned, emptied))


@pytest.mark.parametrize("as_parameter", [True, False])
def test_trained_coefficients_stay_with_their_optimiser(s, as_parameter):
    state = copy.deepcopy(s.state_dict())
    s.coefficients = trained = (
        torch.nn.Parameter(2 * s.coefficients) if as_parameter else (2 * s.coefficients).requires_grad_()
    )
    s.load_state_dict(state)
    assert s.coefficients is trained
    assert torch.equal(pickle.loads(pickle.dumps(s)).coefficients, state["coefficients"])


def test_a_gradient_after_a_load_in_inference_mode(s, other):
    other.save(file := io.BytesIO())
    with torch.inference_mode():
        s.load_state_dict(other.state_dict())
        assigned = copy.deepcopy(s)
        assigned.load_state_dict(copy.deepcopy(other.state_dict()), assign=True)
        loaded = s, assigned, Surrogate.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(other))
        loaded = *loaded, copy.deepcopy(other), copy.deepcopy(other).float().double()
    x = torch.tensor(X, requires_grad=True)
    for module in loaded:
        assert torch.allclose(*(torch.autograd.grad(own(x).sum(), x)[0] for own in (module, other)), atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_its_own_inputs_stay_inside_after_a_narrower_dtype(dtype):
    bounds = [9.81, {0.1, math.pi, 1000.00001}, (0.1, 0.7)]
    s, wide = (Surrogate.fit(lambda *x: x[0] + x[2], bounds) for _ in "ab")
    wide.load_state_dict(s.to(dtype).state_dict())
    s.double().save(file := io.BytesIO())
    x = [[9.81, 1000.00001, 0.1], [9.81, math.pi, 0.7]]
    for module in s, wide, Surrogate.load(io.BytesIO(file.getvalue())):
        assert module(x).tolist() == pytest.approx([9.91, 10.51], rel=4 * torch.finfo(dtype).eps)
        with pytest.raises(ValueError, match="outside the box"):
            module([9, 0.1, 0.1])


@pytest.mark.parametrize("axis", [{1e8, 1e8 + 1}, (1e8, 1e8 + 1)])
def test_a_dtype_that_merges_an_inputs_values_is_refused(axis):
    s = Surrogate.fit(lambda x: x - 1e8, [axis])
    with pytest.raises(ValueError, match="float32 cannot tell the values of axis 0 apart"):
        s.float()
    assert s([1e8 + 1]).item() == pytest.approx(1)


class Bars(torch.nn.Module):
    def __init__(self, surrogate):
        super().__init__()
        self.surrogate = surrogate

    def forward(self, x):
        return self.surrogate.error(x) + self.surrogate.mean()


def test_a_functional_call_with_another_state(s, other):
    x, state = torch.tensor(X), other.state_dict()
    before = s(x), s.error(x)
    assert torch.equal(functional_call(s, state, (x,)), other(x))
    assert torch.equal(functional_call(Bars(s), Bars(other).state_dict(), (x,)), Bars(other)(x))
    slopes = grad(lambda x, state: functional_call(s, state, (x,)).sum())(x, dict(state))
    assert torch.allclose(slopes, grad(lambda x: other(x).sum())(x))
    assert all(map(torch.equal, (s(x), s.error(x)), before))
    with pytest.raises(ValueError, match="cut or mixed"):
        functional_call(s, {"shapes": other.shapes}, (x,))


def test_an_ensemble_under_vmap():
    members = [Surrogate.fit(lambda a, b, c=c: c * a * b + a, [(0, c)] * 2, nodes=3, seed=0) for c in (1, 2)]
    call, x = vmap(lambda state: functional_call(members[0], state, (x,))), torch.tensor(X)
    state = stack_module_state(members)[1]
    assert torch.allclose(call(state), torch.stack([member(x) for member in members]))
    state["order"][1] = state["order"][1].flip(0)
    with pytest.raises(ValueError, match="vmap over surrogates needs the same"):
        call(state)


@pytest.mark.slow
def test_a_compiled_functional_call_with_another_order_gives_nan(s):
    call = torch.compile(lambda state, x: functional_call(s, state, (x,)), backend="eager", fullgraph=True)
    state, x = dict(s.state_dict()), torch.tensor(X)
    assert torch.allclose(call(state, x), s(x))
    assert call(state | {"order": state["order"].flip(0)}, x).isnan().all()
