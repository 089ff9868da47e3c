"""`peid_refine` in a time loop, on one function object that reads a clock."""

import json
import re
from pathlib import Path

import pytest
import torch

from cases.moving import TOLERANCES, Spot, time_steps
from tntorch_peid import peid_cross, peid_refine, problems

from ..support import Counted, all_distinct, axes, dense, error, run_script, table, unwarned

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "6-landau-damping.ipynb"


@pytest.mark.parametrize("kind", Spot.KINDS)
def test_the_same_eps_again_is_a_call_with_a_new_function(kind):
    errors, ours, anew = zip(*time_steps(kind, TOLERANCES["the same"], 4, seed=0), strict=True)
    assert max(errors) < 1.5
    assert ours == anew


@pytest.mark.parametrize("kind", Spot.KINDS)
def test_another_eps_notices_a_local_change(kind):
    errors, ours, anew = zip(*time_steps(kind, TOLERANCES["alternating"], 8, seed=0), strict=True)
    assert max(errors) < 1.5
    assert sum(ours) < 1.3 * sum(anew)


@pytest.mark.parametrize("seed", range(4))
def test_a_feature_that_changes_is_noticed_before_any_new_sample(seed):
    """Its support is a hundredth of the grid."""
    height = torch.ones(())

    def function(*x):
        return 1 / (1 + sum(x)) + height * (1 - 50 * sum((own - 0.6) ** 2 for own in x[:3])).clamp_min(0) ** 3

    counted, domain = Counted(function), axes(4, 24)
    start = peid_cross(counted, domain, eps=1e-3, hints=[[14] * 4], seed=seed, return_info=True)
    height += 0.1
    anew = peid_refine(*start, function, eps=2e-3, seed=seed, return_info=True)[1]["nsamples"]
    counted.calls.clear()
    assert error(peid_refine(*start, eps=2e-3, seed=seed), dense(function, domain)) < 2e-3
    assert len(counted.calls[0]) <= 16
    assert counted.calls[0][:, :3].sub(0.6).square().sum(1).min() < 1 / 50
    assert counted.count < 1.5 * anew


@pytest.mark.parametrize("options", [{"eps": 1e-3}, {"ranks_tt": 2}], ids=str)
def test_less_of_an_unchanged_function_costs_little(options):
    first = peid_cross(*problems.matern(6, 50), eps=1e-5, seed=0, return_info=True)
    assert peid_refine(*first, seed=0, return_info=True, **options)[1]["nsamples"] < first[1]["nsamples"] / 8


def test_no_sample_of_an_unchanged_function_is_confirmed_twice():
    function, domain = problems.hilbert(4, 40)
    counted = Counted(function)
    first = peid_cross(counted, domain, eps=1e-2, seed=0, return_info=True)
    earlier = torch.cat(counted.calls)
    counted.calls.clear()
    peid_refine(*first, eps=1e-9, seed=0)
    assert all_distinct(counted)
    repeated = len(earlier) + counted.count - len(torch.cat([earlier, *counted.calls]).unique(dim=0))
    assert 16 < repeated < counted.count / 50


@pytest.mark.parametrize("step", [0, 1])
def test_a_papers_method_takes_samples_over_unless_they_have_changed(step):
    shift = torch.ones(())

    def function(*x):
        return 1 / (shift + sum(x))

    first = peid_cross(function, axes(4, 8), eps=1e-3, seed=0, return_info=True)
    shift += step
    ours, anew = (
        peid_refine(*first, own, ranks_tt=4, method="seq", seed=0, return_info=True)
        for own in (None, lambda *x: function(*x))
    )
    assert error(ours[0], dense(function, axes(4, 8))) < 1e-4
    assert (ours[1]["nsamples"] < anew[1]["nsamples"] * 0.8) == (not step)


def test_a_grid_that_was_taken_whole_is_taken_anew():
    """Sixteen of its samples would not show a change of one entry."""
    values = dense(lambda *x: 1 / (1 + sum(x)), axes(2, 20))
    first = peid_cross(**table(values), eps=1e-3, seed=0, return_info=True)
    values[7, 11] += 1
    assert error(peid_refine(*first, eps=1e-6, seed=0), values) < 1e-6


def test_a_call_that_its_budget_ended_goes_on_for_the_same_eps():
    problem, options = problems.matern(6, 50), {"eps": 1e-6, "seed": 0, "return_info": True}
    direct = peid_cross(*problem, **options)[1]["nsamples"]
    with unwarned():
        first = peid_cross(*problem, max_evals=int(0.7 * direct), **options)
    info = peid_refine(*first, **options)[1]
    assert (first[1]["stop_reason"], info["stop_reason"]) == ("max_evals", "eps")
    assert info["nsamples"] < 0.7 * direct


def test_landau_damping(tmp_path):
    """The notebook at its small size, against the root of the dispersion relation at k = 0.5."""
    cells = [cell for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    setting = "import os, torch\nos.environ.update(SMALL_NOTEBOOKS='1', MPLBACKEND='agg')\ntorch.set_num_threads(1)\n"
    status, stdout, stderr = run_script(setting + code, tmp_path)
    assert status == 0, stderr
    assert "PeidWarning" not in stderr
    rate, frequency = map(float, re.search(r"rate (\S+), frequency (\S+)", stdout).groups())
    assert (rate, frequency) == pytest.approx((0.1534, 1.416), rel=0.02)
