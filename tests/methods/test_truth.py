"""A run that says "eps" is right, on tensors that invite a cross to stop early."""

import numpy as np
import pytest
import torch

from cases import tensors, traps
from tntorch_peid import PeidWarning, greedy_cross, peid_cross, peid_refine

from ..support import at, axes, dense, distance, error, hilbert, table

pytestmark = pytest.mark.slow


def step_and_kink(step, kink):
    return traps.line("step and kink", lambda x: (x > step) + (x - kink).abs() + (5 * x).sin(), 18)


TRAPS = {trap.name: trap for trap in traps.TRAPS + traps.RELATIVES}
FOUR_JUMPS = {0.229539: 0.61343, 0.5501985: 0.31195, 0.7892338: 0.07591, 0.7477856: 0.03928}
CASES = [
    *((TRAPS[name], 0) for name in ("identity", "laplacian", "mixture", "wide ridges", "step", "kink", "two-peaks")),
    *((TRAPS[name], 9) for name in ("lifetimes", "low resonance", "shift", "far band", "late step", "lorentzians")),
    *((trap, seed) for trap in traps.HALF_SEEN[::2] for seed in (0, 1)),
    # Each of these seeds is one that fails without the probe or the rule beside it.
    (traps.disc("a disc", (0.4, 0.55), 0.0632, 8), 2),  # edges
    (traps.banded("carry past a window", {16: -1, 3: 1, -31: 2}, 8, fused=True), 16),  # the carries of bands
    (traps.mixture("two bells", 2, 8, 30, 0.25, 94), 6),  # ascent
    (step_and_kink(0.864798, 0.855303), 13),  # dropped jumps
    (TRAPS["half space"], 2),  # leverage
    (TRAPS["extent"], 4),  # leverage
    (TRAPS["median"], 2),  # leverage
    (traps.median("a flat error that is no noise", "+-+++", 12), 34),  # Validation.is_dense
    (traps.pit("a pit whose bottom is one entry", "+-+-+", 8), 4),  # the middles of the rarest points
    (traps.pit("a pit with two steps unseen", "-++--+", 10), 4),  # the same
    (traps.pit("a pit whose pivots need every bond", "--+++", 11), 51),  # a pivot that stays wrong goes to all bonds
    (traps.staircase("a pivot that needs every bond", FOUR_JUMPS, {}, 18), 51),  # the same
    # These fail without the search, but more than one of its probes can mend them.
    (step_and_kink(0.1521462828432919, 0.22049795302898556), 213),
    (step_and_kink(0.6225259266420454, 0.9050618497174403), 237),
    (TRAPS["skew resonance"], 0),
    (TRAPS["largest"], 0),
    (traps.staircase("a jump like another", {0.4975665: 0.3048, 0.2877258: 0.4468, 0.7051397: 0.0547}, {}, 20), 8),
]


@pytest.mark.parametrize(("trap", "seed"), CASES, ids=[f"{trap.name} {seed}" for trap, seed in CASES])
def test_traps(trap, seed):
    result, info = peid_cross(**trap.source, eps=trap.eps, seed=seed, return_info=True)
    assert trap.error(result.cores) < 1.5 * trap.eps
    assert info["stop_reason"] == "eps"
    assert info["val_eps"] <= trap.eps
    assert info["nsamples"] < 50_000


@pytest.mark.parametrize("name", ["identity", "laplacian", "mixture", "step", "two-peaks"])
def test_greedy_cross_searches_too(name):
    trap = TRAPS[name]
    assert trap.error(greedy_cross(**trap.source, eps=trap.eps, seed=0).cores) < 3 * trap.eps


def test_refining_a_train_that_fell_into_a_trap():
    trap = TRAPS["two-peaks"]
    start = traps.peaks("one peak", [0.2]).source
    result = peid_refine(peid_cross(**start, seed=0), **trap.source, eps=trap.eps, seed=0)
    assert trap.error(result.cores) < trap.eps


@pytest.mark.parametrize("seed", range(4))
def test_a_needle_that_was_paid_for_is_in_the_result(seed):
    x, options = dense(hilbert, axes(4, 24)), {"eps": 1e-6, "seed": seed, "record_samples": True, "return_info": True}
    paid = peid_cross(**table(x), **options)[1]["sample_positions"].long()
    x[tuple(paid[(seed + 1) * len(paid) // 5])] += 1
    assert error(peid_cross(**table(x), **options)[0], x) < 1e-6


def narrow_bell(*x):
    return torch.exp(-200 * torch.stack(x).square().sum(0))


def test_zero_samples_warn_and_hints_mend_them():
    domain = axes(12, 16, -3, 3)
    with pytest.warns(PeidWarning, match="were zero.*hints="):
        assert peid_cross(narrow_bell, domain, seed=0, return_info=True)[1]["stop_reason"] == "zero"
    points = torch.randint(7, 10, (2000, 12)).index_fill(0, torch.tensor([0]), 8)
    result = peid_cross(narrow_bell, domain, hints=[[7] * 12], seed=0)
    assert distance(at(result, points), narrow_bell(*domain[0][points].T)) < 1e-6


@pytest.mark.parametrize("height", [1, 1e-4])
@pytest.mark.parametrize("refine", [False, True])
def test_the_result_is_right_at_hints(height, refine):
    """The lower needles weigh less than eps."""
    x, hints = dense(hilbert, axes(4, 30)), torch.tensor([[3, 17, 29, 8], [20, 1, 4, 11]])
    start = peid_cross(**table(x), eps=1e-3)
    x[tuple(hints.T)] += height
    options = {**table(x), "eps": 1e-6, "hints": hints}
    result = peid_refine(start, **options) if refine else peid_cross(**options)
    assert error(result, x) < 1e-6
    assert torch.allclose(at(result, hints), x[tuple(hints.T)], rtol=2e-5, atol=0)


def test_rounded_nodes_warn_only_where_it_matters():
    torch.set_default_dtype(torch.float32)
    source = {"function": lambda *x: torch.cos(3 * sum(v.double() for v in x)), "domain": [np.linspace(0, 1, 30)] * 4}
    with pytest.warns(PeidWarning, match=r"rounded to torch.float32.*about \de-0[78].*set_default_dtype"):
        peid_cross(**source, eps=1e-12)
    assert peid_cross(**source, eps=1e-5, return_info=True)[1]["stop_reason"] == "eps"
    source["domain"] = [np.arange(30) / 32] * 4
    assert peid_cross(**source, eps=1e-12, return_info=True)[1]["stop_reason"] == "eps"


def test_one_lucky_check_does_not_end_a_run_that_earlier_points_refute():
    """Without the pooled points of `Validation.estimate`, this seed ends too soon."""
    case = tensors.varied()["maximum"]
    assert case.error(peid_cross(**case.source, ranks_tt=case.ranks, seed=36).cores) < 1.03 * case.best


@pytest.mark.parametrize("call", [peid_cross, greedy_cross])
def test_a_capped_run_that_a_search_refutes_does_not_say_eps(call):
    """A check sees nothing but the constant."""
    x = torch.ones([20] * 4)
    x[0, 19, 0, 19] = 5
    with pytest.warns(PeidWarning, match="rmax"):
        assert call(**table(x), rmax=1, seed=0, return_info=True)[1]["stop_reason"] == "rmax"


def test_the_history_tells_what_was_checked_and_found():
    trap = TRAPS["largest"]
    info = peid_cross(**trap.source, eps=trap.eps, seed=0, return_info=True)[1]
    history, counts = info["history"], [item["evaluations"] for item in info["history"]]
    assert [(item["step"], item["result"]) for item in history[-2:]] == [("search", "clean"), ("end", "eps")]
    assert any(item["result"].startswith("found by") for item in history)
    assert counts == sorted(counts)
    assert (counts[-1], history[-1]["error"], history[-1]["rank"]) == (info["nsamples"], info["val_eps"], 10)
