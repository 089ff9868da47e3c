"""A run that is cut off keeps its work, and a long one says so."""

import logging

import pytest
import torch

from tntorch_peid import Surrogate, greedy_cross, peid_cross, peid_refine, problems
from tntorch_peid._source import progress

from ..support import Counted, axes, cross, dense, distance, equal, error, every_method, failing_after, hilbert


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_the_exception_carries_a_result_to_go_on_from(failure):
    problem, options = problems.matern(4, 30), {"eps": 1e-10, "seed": 0, "return_info": True}
    whole = peid_cross(*problem, **options)[1]["nsamples"]
    function = failing_after(0.7 * whole, problem.function, failure)
    with pytest.raises(failure) as caught:
        peid_cross(function, problem.domain, **options)
    result, info = caught.value.partial
    assert "partial" in caught.value.__notes__[-1]
    assert (info["stop_reason"], info["nsamples"]) == ("interrupted", function.counted.count)
    assert error(result, dense(*problem)) < 1e-5
    function.limit = None
    assert error(peid_refine(result, info, **options)[0], dense(*problem)) < 1e-10
    assert function.counted.count < 1.4 * whole


@every_method
def test_an_early_failure_gives_the_input_back(method):
    start = cross(hilbert, axes(4, 16), ranks_tt=3)
    with pytest.raises(KeyboardInterrupt) as caught:
        peid_refine(*start, failing_after(0, hilbert), method=method)
    assert equal(caught.value.partial, start[0])


def test_a_greedy_cross_and_a_surrogate_are_kept():
    with pytest.raises(KeyboardInterrupt) as caught:
        greedy_cross(failing_after(1200, hilbert), axes(4, 20), eps=1e-13)
    assert error(caught.value.partial, dense(hilbert, axes(4, 20))) < 1e-3
    with pytest.raises(KeyboardInterrupt) as caught:
        Surrogate.fit(failing_after(1000, hilbert), [(0, 1)] * 4, eps=1e-13)
    x = torch.rand(100, 4)
    assert distance(caught.value.partial(x), hilbert(*x.T)) < 1e-3


def test_a_long_run_logs_at_growing_intervals(monkeypatch, caplog):
    counted = Counted(hilbert)
    monkeypatch.setattr(progress, "monotonic", lambda: 10.0 * len(counted.calls))
    with caplog.at_level(logging.WARNING, "tntorch_peid"):
        peid_cross(counted, axes(4, 30), eps=1e-10, batch_size=50)
        peid_cross(counted, axes(4, 30), eps=1e-10, batch_size=50, verbose=True)
    assert [record.args[1] for record in caplog.records][:4] == [60, 120, 240, 480]
    assert len(caplog.records) < 7
    assert "pass max_evals" in caplog.text


def test_hints_at_which_the_train_is_right_cost_one_evaluation_each():
    def cost(count):
        options = {"hints": torch.randint(100, (count, 10)), "eps": 1e-3, "return_info": True}
        return sum(peid_cross(hilbert, axes(10, 100), seed=seed, **options)[1]["nsamples"] for seed in range(3)) / 3

    assert cost(300) < 1.1 * cost(0) + 300
