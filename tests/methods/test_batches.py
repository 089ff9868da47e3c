"""Few large requests, with the same truth."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import tntorch as tn
import torch

from cases import judge
from cases.traps import TRAPS
from tntorch_peid import Surrogate, peid_cross, peid_refine, problems

from ..support import Counted, all_distinct, axes, best, cross, dense, distance, error, hilbert, ranks

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("min_batch", "gain"), [(64, 1.3), (512, 2), (4096, 5)])
def test_fewer_steps_at_the_ranks_of_tt_svd(min_batch, gain):
    problem, steps = problems.matern(4, 30), []
    for size in (1, min_batch):
        counted = Counted(problem.function)
        result = peid_cross(counted, problem.domain, eps=1e-6, seed=0, min_batch=size)
        steps.append(sum(math.ceil(len(call) / min_batch) for call in counted.calls))
    truth = dense(*problem)
    fewest = ranks(judge.rounded(judge.tt_svd(truth, [30] * 3), eps=1e-6))
    assert error(result, truth) < 1e-6
    assert all(abs(ours - theirs) <= 1 for ours, theirs in zip(ranks(result), fewest, strict=True))
    assert gain * steps[1] < steps[0]
    assert all_distinct(counted)


@pytest.mark.parametrize("min_batch", [64, 4096])
@pytest.mark.parametrize("trap", [TRAPS[k] for k in (1, 2, 4, 7)], ids=lambda trap: trap.name)
def test_traps(trap, min_batch):
    assert trap.error(peid_cross(**trap.source, eps=trap.eps, seed=0, min_batch=min_batch).cores) < 1.5 * trap.eps


def test_refining_outputs_and_a_surrogate():
    problem, x = problems.hilbert(4, 32), torch.rand(500, 4)
    result = peid_refine(*cross(*problem, ranks_tt=5), min_batch=256, seed=0)
    assert error(result, dense(*problem)) < 1.02 * best(dense(*problem), [5] * 3)

    def function(*x):
        return hilbert(*x)[:, None] ** torch.arange(1, 4)

    assert distance(Surrogate.fit(function, [(0, 1)] * 4, outputs=3, min_batch=256, seed=0)(x), function(*x.T)) < 1e-6


@pytest.mark.parametrize("budget", [50, 2000, 6000])
def test_a_budget_is_never_passed(budget):
    counted = Counted(hilbert)
    peid_cross(counted, axes(6, 30), eps=1e-13, max_evals=budget, min_batch=512, suppress_warnings=True)
    assert 0.9 * budget <= counted.count <= budget


def test_many_idle_workers_are_logged_once(caplog):
    with ThreadPoolExecutor(32) as pool:
        for min_batch in (1, 32):
            peid_cross(hilbert, axes(4, 12), eps=1e-3, executor=pool, min_batch=min_batch)
    assert [record.getMessage()[:47] for record in caplog.records] == [
        "The executor has 32 workers. Pass min_batch=32,"
    ]


def test_tensors_take_few_requests():
    x, counted = tn.rand([16] * 6, ranks_tt=3), Counted(torch.square)
    assert error(peid_cross(counted, tensors=x, seed=0), x.torch() ** 2) < 1e-10
    assert len(counted.calls) < 15
