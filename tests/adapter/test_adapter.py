"""The wrapper around tn.cross, every way to call it, and the info that comes back."""

import copy
import inspect
import io
import pickle

import numpy as np
import pytest
import tntorch as tn
import torch

import tntorch_peid
from tntorch_peid import Pivots, peid_refine
from tntorch_peid._adapter import hook

from ..support import (
    Counted,
    axes,
    cross,
    dense,
    equal,
    error,
    every_method,
    full,
    hilbert,
    ranks,
    run_python,
    unwarned,
)


def test_the_wrapper_changes_no_result(monkeypatch):
    plain = tn.cross.__wrapped__
    assert (inspect.signature(tn.cross), tn.cross.__doc__) == (inspect.signature(plain), plain.__doc__)
    domain = [torch.rand(9) for _ in range(3)]
    t, info = cross(hilbert, domain, ranks_tt=3)
    draws = torch.rand(1), np.random.rand()
    monkeypatch.setattr(tn, "cross", plain)
    expected, expected_info = cross(hilbert, domain, ranks_tt=3)
    assert error(t, full(expected)) < 1e-12  # tn.cross's solves differ in the last bits from run to run
    assert all(map(np.array_equal, info["lsets"] + info["rsets"], expected_info["lsets"] + expected_info["rsets"]))
    assert info.keys() == expected_info.keys()
    assert draws == (torch.rand(1), np.random.rand())


def test_wrapping_twice_is_harmless():
    hook.install()
    assert tn.cross is tntorch_peid.cross is hook._remembering(tn.cross)
    assert isinstance(tn.cross(hilbert, axes(2, 5), ranks_tt=2, max_iter=1, verbose=False), tn.Tensor)


@pytest.mark.slow
def test_the_hook_can_be_turned_off_and_importing_changes_nothing_else():
    code = """
import sys, warnings, torch, tntorch as tn
before = tn.cross, torch.get_default_dtype(), list(warnings.filters), torch.get_rng_state().tolist()
import tntorch_peid
assert before == (tn.cross, torch.get_default_dtype(), list(warnings.filters), torch.get_rng_state().tolist())
t, info = tntorch_peid.cross(lambda x, y: x + y, [5, 6], ranks_tt=2, max_iter=1, return_info=True, verbose=False)
print(tntorch_peid.peid_refine(t, info)[4, 5].item())
"""
    assert float(run_python(code, TNTORCH_PEID_NO_HOOK="1").split()[-1]) == pytest.approx(9, rel=1e-5)


def test_info_pickles_as_a_plain_dict_and_copies_keep_the_source():
    t, info = cross(lambda *x: hilbert(*x), axes(3, 9), ranks_tt=3)
    for held in (info, peid_refine(t, info, return_info=True)[1]):
        data = pickle.dumps(held)
        assert b"tntorch_peid" not in data
        assert type(pickle.loads(data)) is dict
        assert pickle.loads(data).keys() == held.keys()
        for twin in (copy.copy(held), copy.deepcopy(held), held.copy()):
            assert equal(peid_refine(t, twin, seed=0), peid_refine(t, held, seed=0))


def saved(info):
    file = io.BytesIO()
    torch.save(info, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@every_method
def test_infos_that_travelled(method):
    domain = axes(4, 12)
    t, info = cross(hilbert, domain, ranks_tt=3)
    with unwarned():
        expected = peid_refine(t, info, method=method, seed=0)
        for loaded in (pickle.loads(pickle.dumps(info)), saved(info)):
            assert equal(peid_refine(t, loaded, hilbert, domain, method=method, seed=0), expected)
        tn.cross_forward(info, hilbert, domain)
        assert error(peid_refine(t, info, method=method, seed=0), dense(hilbert, domain)) < 1e-3


@every_method
def test_the_returned_info_is_true_of_the_new_tensor(method):
    domain = [torch.linspace(0, 1, n) for n in (14, 15, 16, 17)]
    truth = dense(hilbert, domain)
    with unwarned():
        result, info = peid_refine(
            *cross(hilbert, domain, ranks_tt=3), ranks_tt=[4, 6, 5], method=method, return_info=True
        )
        again = peid_refine(result, info, method=method)
    assert list(info["Rs"]) == [1, 4, 6, 5, 1]
    assert [len(rows) for rows in Pivots.from_info(info).right] == ranks(again) == [4, 6, 5]
    assert 0 < info["eval_time"] < info["total_time"]
    assert error(tn.cross_forward(info, hilbert, domain), truth) < 20 * error(result, truth)
    assert error(again, truth) < (1.01 if method == "auto" else 3) * error(result, truth)


def test_explicit_arguments_win_each_on_its_own():
    domain, other = axes(3, 12), axes(3, 12, 2, 3)
    t, info = cross(lambda x, y, z: x + y + z, domain, ranks_tt=2)
    assert error(peid_refine(t, info, domain=other), dense(lambda x, y, z: x + y + z, other)) < 1e-12
    assert error(peid_refine(t, info, function=lambda x, y, z: x * z), dense(lambda x, y, z: x * z, domain)) < 1e-12
    result = peid_refine(t, info, function=lambda x: x.prod(1), function_arg="matrix")
    assert error(result, dense(lambda x, y, z: x * y * z, domain)) < 1e-12


def test_later_edits_of_the_domain_do_not_reach_the_info():
    domain = axes(3, 12)
    t, info = cross(hilbert, domain, ranks_tt=5)
    domain[0] += 1
    domain.pop()
    assert error(peid_refine(t, info), dense(hilbert, axes(3, 12))) < 1e-6


SHAPE = [11, 12, 13, 14]
TENSORS = {
    "tt": lambda: tn.rand(SHAPE, ranks_tt=2),
    "cp": lambda: tn.rand(SHAPE, ranks_cp=2),
    "tucker": lambda: tn.rand(SHAPE, ranks_tt=2, ranks_tucker=3),
    "mixed": lambda: tn.rand(
        SHAPE, ranks_tt=[2, None, None], ranks_cp=[None, None, 2, 2], ranks_tucker=[3, None, 3, None]
    ),
}


@every_method
@pytest.mark.parametrize("form", TENSORS)
def test_tensors_in_every_format(method, form):
    x, y = TENSORS[form](), tn.rand(SHAPE, ranks_tt=1)
    one = cross(function=lambda a: a**2, tensors=x, ranks_tt=4)
    assert error(peid_refine(*one, method=method), x.torch() ** 2) < 1e-10
    two = cross(lambda m: m[:, 0] + m[:, 1], None, [x, y], "matrix", 3)
    assert error(peid_refine(*two, method=method), x.torch() + y.torch()) < 1e-10


def test_the_default_function_is_the_identity():
    x = tn.rand(SHAPE, ranks_tt=2)
    assert error(peid_refine(*cross(tensors=[x], ranks_tt=2)), x.torch()) < 1e-12
    assert error(peid_refine(tn.rand(SHAPE, ranks_tt=2), tensors=x), x.torch()) < 1e-12


def test_adaptive_ranks_and_a_module():
    network = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    t, info = cross(network, domain=axes(4, 14), function_arg="matrix", eps=1e-3, max_iter=5)
    truth = dense(lambda *x: network(torch.stack(x, 1)), axes(4, 14)).detach()
    better = peid_refine(t, copy.deepcopy(info))
    assert ranks(better) == ranks(t)
    assert error(better, truth) < error(t, truth)


@every_method
def test_inputs_are_untouched_and_chunks_are_bounded(method):
    domain = axes(4, 14)
    t, info = cross(hilbert, domain, ranks_tt=3)
    before, counted = (full(t).clone(), pickle.dumps(info)), Counted(hilbert)
    with unwarned():
        peid_refine(t, info, counted, domain, method=method, batch_size=100)
    assert torch.equal(full(t), before[0])
    assert pickle.dumps(info) == before[1]
    assert all(map(torch.equal, domain, axes(4, 14)))
    assert 50 < max(map(len, counted.calls)) <= 100
