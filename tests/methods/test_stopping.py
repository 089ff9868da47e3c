"""The stopping rule, on made-up records."""

from dataclasses import replace

import pytest

from tntorch_peid._methods.auto.stopping import Record, State, after_check, after_find, after_sweep
from tntorch_peid._methods.incumbent import Comparison
from tntorch_peid._methods.target import Accuracy, Ranks
from tntorch_peid._methods.task import Action

EPS, RANKS = Accuracy([99] * 3, 1e-6), Ranks([5] * 3, 0.0)


def actions(errors, target=EPS, gain=1.0, state=None, **fields):
    """For checks at 3,000 samples and each doubling. The best train gains `gain` over any earlier one."""
    state, found = state or State(), []
    for number, error in enumerate(errors, 1):
        comparisons = dict.fromkeys(state.baselines, Comparison(gain, 0.01))
        record = Record(number, 1500 * 2**number, error, 1.1 * error, 7.5e-7, unresolved=1.0, comparisons=comparisons)
        action, state = after_check(state, replace(record, **fields), target)
        found.append(action.value)
    return found


@pytest.mark.parametrize(
    ("fields", "action"),
    [
        ({"error": 6e-7, "bound": 7e-7}, Action.CONVERGED),
        ({"error": 7e-7, "bound": 8e-7}, Action.REFINE),
        ({"error": 7e-7, "bound": 8.9e-7, "settled": False}, Action.CONVERGED),
        ({"error": 7e-7, "bound": 9.1e-7, "settled": False}, Action.REFINE),
        ({"error": 1e-5, "bound": 2e-5, "rounding_error": 1e-5}, Action.CONVERGED),
        ({"error": 1e-5, "bound": 2e-5, "rounding_error": 1e-5, "gain": 3}, Action.REFINE),
    ],
)
def test_what_is_enough(fields, action):
    assert after_check(State(), Record(1, 500, tolerance=7.5e-7, **fields), EPS)[0] is action


def test_a_falling_error_never_stalls():
    assert actions([1e-2, 5e-3, 2e-3, 1e-3, 5e-4]) == ["refine"] * 5


def test_noise_is_oversampled_and_then_stalls():
    assert actions([1e-3] * 4) == ["refine", "oversample", "stalled", "stalled again"]
    assert actions([1e-3] * 4, gain=1.2) == ["refine", *["oversample"] * 3]


@pytest.mark.parametrize("fields", [{"dense": False}, {"unresolved": 5e-4}])
def test_an_error_unlike_noise_gets_more_time(fields):
    assert actions([1e-3] * 6, **fields) == ["refine"] * 3 + ["oversample"] * 2 + ["stalled"]


def test_a_large_error_at_low_rank_may_be_a_flat_spectrum():
    assert "stalled" not in actions([0.9] * 8, rows=50)
    assert "stalled" in actions([0.9] * 8, rows=150)


def test_at_given_ranks_noise_is_left_to_the_scattered_fit():
    assert actions([1e-3] * 5, RANKS) == ["refine"] * 5


def test_a_sharp_fall_or_a_find_ends_oversampling():
    assert actions([1e-3, 1e-3, 1e-5]) == ["refine", "oversample", "refine"]
    assert not after_find(State(oversampled=((1, 5000),))).oversampling


def test_unsettled_ranks_are_checked_only_if_their_tail_falls_slowly():
    def due(tails):
        state, found = State(), []
        for number, tail in enumerate(tails):
            check, state = after_sweep(state, 1000 * 2**number, tail, settled=False)
            found.append(check)
        return found

    assert due([1, 0.1, 0.01]) == [False] * 3
    assert due([1, 0.9, 0.1]) == [False, True, False]
    assert after_sweep(State(), 10, 1.0, settled=True) == (True, State())
