"""What auto and the fast method take from a cross: its pivots, and its ranks that carry more than noise."""

import re

import pytest
import torch

from tntorch_peid import PeidWarning, Pivots, peid_refine

from ..support import Counted, adaptive, axes, cross, dense, equal, error, hilbert, ranks, same_cross


def sine(*x):
    return (2 * sum(x)).sin()


def noisy_cross(function=sine):
    """In float32, where the cross cannot reach its eps, and adds ranks for as long as it may."""
    torch.set_default_dtype(torch.float32)
    domain = axes(6, 10, high=4)
    t, info = same_cross(function, function, domain, max_iter=14)
    assert max(ranks(t)) > 25
    return t, info, dense(function, domain)


@adaptive
def test_the_work_follows_the_ranks_that_carry_more_than_noise(method):
    t, info, truth = noisy_cross()
    result, report = peid_refine(t, info, method=method, seed=0, return_info=True)
    assert report["nsamples"] < 8000  # a sweep at the input's ranks takes over 25,000
    assert ranks(result) == ranks(t)
    assert error(result, truth) < 0.9 * error(t, truth)
    assert report["val_eps_before"] == pytest.approx(error(t, truth), rel=0.3)


@adaptive
def test_the_advice_comes_once_and_gives_the_small_train(method, caplog):
    t, info, truth = noisy_cross()
    result, report = peid_refine(t, info, method=method, seed=0, return_info=True)
    peid_refine(result, info, method=method, seed=0)
    (message,) = caplog.messages
    assert "float32" in message
    eps, saving = map(float, re.search(r"eps=(\S+) .* (\d+) times smaller", message).groups())
    small, report = peid_refine(t, info, eps=eps, method=method, seed=0, return_info=True)
    assert (ranks(small), report["stop_reason"]) == ([2] * 5, "eps")
    assert error(small, truth) < 1.5 * error(t, truth)
    assert saving == pytest.approx(t.numcoef() / small.numcoef(), rel=0.02)
    assert len(caplog.messages) == 1


@adaptive
def test_weak_directions_are_not_taken_for_noise(method):
    def function(*x):
        return sine(*x) + 5e-5 * (3.1 * sum(x)).cos()

    t, info, truth = noisy_cross(function)
    assert error(peid_refine(t, info, method=method, seed=0), truth) <= error(t, truth) < 1e-5


@adaptive
def test_ranks_that_the_input_has_left_empty_are_filled(method, caplog):
    """The cross was of another function, so what the samples hold beyond its two directions is no noise."""
    t, info, _ = noisy_cross()

    def other(*x):
        return (sum(x).square() / 40).cos()

    assert error(peid_refine(t, info, other, method=method, seed=0), dense(other, axes(6, 10, high=4))) < 3e-6
    assert not caplog.messages


@adaptive
def test_without_a_sample_the_whole_input_comes_back(method):
    t, info, _ = noisy_cross()
    with pytest.warns(PeidWarning, match="unimproved"):
        assert equal(peid_refine(t, info, method=method, max_evals=0), t)


def test_an_input_padded_with_zeros_is_reported_as_unimproved():
    t, info = cross(sine, axes(5, 12), ranks_tt=12)
    padded = peid_refine(t, info, seed=0)
    with pytest.warns(PeidWarning, match="unimproved"):
        assert equal(peid_refine(padded, info, max_evals=40, seed=0), padded)


def test_no_advice_in_double_precision_or_where_the_ranks_are_needed(caplog):
    peid_refine(*cross(sine, axes(5, 12), ranks_tt=12), seed=0)
    torch.set_default_dtype(torch.float32)
    peid_refine(*cross(hilbert, [50] * 5, ranks_tt=6), seed=0)
    assert not caplog.messages


def test_auto_starts_from_the_pivots_of_the_cross():
    t, info = cross(hilbert, axes(4, 60), ranks_tt=3)
    pivots = Pivots.from_info(info)
    spike = torch.cat([pivots.left[1][1], pivots.right[1][2]])

    def function(*x):
        return hilbert(*x) + (torch.stack(x, 1) == axes(1, 60)[0][spike]).all(1)

    assert peid_refine(t, info, function, eps=1e-7, seed=0)[tuple(spike.tolist())] > 1
    assert equal(peid_refine(t, info, seed=0), peid_refine(t, pivots, hilbert, axes(4, 60), seed=0))


@adaptive
@pytest.mark.parametrize("options", [{"ranks_tt": 2}, {"eps": 1e-2}], ids=str)
def test_pivots_that_are_far_more_than_the_ranks_need_are_left_out(method, options):
    domain = [torch.arange(30.0)] * 5
    t, info = same_cross("rank 10", hilbert, domain, ranks_tt=10)
    functions = [Counted(hilbert) for _ in range(3)]
    for function, given in zip(functions, (info, None, Pivots.from_info(info)), strict=True):
        peid_refine(t, given, function, domain, method=method, seed=0, **options)
    assert functions[0].count == functions[1].count < functions[2].count


def test_a_tight_budget_goes_to_better_rows_than_the_pivots():
    domain = [torch.arange(30.0)] * 5
    t, info = same_cross("rank 10", hilbert, domain, ranks_tt=10)
    results = (peid_refine(t, given, hilbert, domain, max_evals=9000, seed=0) for given in (info, None))
    assert equal(*results)
