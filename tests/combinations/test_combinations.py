"""The manual's promises hold under any combination of options. `pytest --combinations N` tries the first N."""

import math
import random
import re
import warnings

import pytest
import torch

from tntorch_peid import PeidWarning, SampleCache, Surrogate

from ..support import ranks, unwarned
from .draws import Case, Outage, Problem, draw

pytestmark = pytest.mark.slow


def most_before_a_gradient_is_refused(case):
    """The first request. At given ranks, a budget may also turn out too small when a point of the gradient fails."""
    has_ranks = "ranks_tt" in case.options or case.start
    return case.options["max_evals"] if case.fails and has_ranks else max(32, case.options.get("min_batch", 1))


# The refusals that the manual names, with the most evaluations that each may have cost.
REFUSALS = {
    "max_evals=.* is too small.*gradient": most_before_a_gradient_is_refused,
    "max_evals=.* is too small": lambda case: 0,
    "data's y is not finite.*at least one run": lambda case: 0,
    "function failed at most points": lambda case: math.inf if case.fails else -1,
}


def numbers(result):
    parts = [result.coefficients] if isinstance(result, Surrogate) else result.cores
    return torch.cat([part.detach().flatten() for part in parts])


def true_error(problem, result):
    """Where the function works, and in the measure of `relative_to`."""
    where, x = problem.random_points(4000)
    where, x = where[problem.works(x)], x[problem.works(x)]
    if not len(x):
        return 0.0
    with torch.no_grad():
        truth = problem.values(x.double()).reshape(len(x), -1)
        misses = problem.predicted(result, where) - truth
    if "relative_to" not in problem.case.options:
        return float(misses.norm() / truth.norm())
    sizes, variations = truth.norm(dim=0), (truth - truth.mean(0)).norm(dim=0)
    return float((misses.norm(dim=0) / torch.where(variations > 1e-12 * sizes, variations, sizes)).max())


def check_evaluations(problem, info):
    case, points = problem.case, problem.points
    assert len(points) == info["nsamples"] <= case.options["max_evals"]
    assert not problem.strays()
    if "gradient" not in case.traits and case.options.get("method") != "fast":
        assert len(set(points)) == len(points)


def check_result(problem, result, info):
    case, error = problem.case, true_error(problem, result)
    assert math.isfinite(error)
    if info["stop_reason"] == "eps":
        floor = 1e-6 if numbers(result).real.dtype == torch.float32 else 1e-12
        assert error < max(3 * case.options.get("eps", 1e-6), floor)
    highest = max(result.shapes[:, 2].tolist() if case.is_surrogate else ranks(result), default=1)
    assert highest <= case.options.get("ranks_tt", case.options.get("rmax", math.inf))
    if "gradient" in case.traits and info["nsamples"] and error < 0.1:
        # The function is proportional to its gain, and so is its best train.
        where, x = problem.random_points(500)
        loss = problem.predicted(result, where[problem.works(x)]).abs().square().sum()
        slope = torch.autograd.grad(loss, problem.gain)[0] / (2 * loss.detach())
        assert slope.item() == pytest.approx(1, abs=max(10 * error, 1e-3))


def check_stored(problem, surrogate, folder):
    surrogate.save(folder / "surrogate")
    loaded, x = Surrogate.load(folder / "surrogate"), problem.random_points(50)[0]
    assert torch.equal(loaded(x), surrogate(x).detach())
    assert all(part.isfinite().all() for part in (loaded.mean(), loaded.variance(), *loaded.sobol()))
    errors = loaded.error(x)
    assert errors.shape == loaded(x).shape
    assert math.isnan(loaded.info["val_eps"]) or ((errors >= 0) & errors.isfinite()).all()
    assert len(loaded.runs[0]) == len(loaded.runs[1]) >= len(set(problem.points))


def check_again(problem, result, folder):
    """From a cache that is full, or that an outage has cut short."""
    case, reason = problem.case, None
    if case.again == "resume":
        problem.outage_at = random.Random(case.seed).uniform(0, len(problem.points))
    try:
        cached, info = problem.solve(cache=SampleCache(folder / "cache"))
        reason = info["stop_reason"]
        # A cache must hold all that a run rests on, so it takes no samples over from an info.
        assert case.start not in (None, "random") or torch.equal(numbers(cached), numbers(result))
    except Outage as outage:
        assert numbers(outage.partial[0]).isfinite().all()
    paid, problem.outage_at = problem.points, math.inf
    check_evaluations(problem, problem.solve(cache=SampleCache(folder / "cache"))[1])
    if "gradient" not in case.traits:
        assert not set(paid) & set(problem.points)
        assert reason in (None, "max_evals", "callback") or not problem.points


@pytest.mark.parametrize("seed", [6, 12, 32])
def test_filled_gaps_bring_no_false_direction_into_a_gradient(seed):
    """The function has rank 1, and the budget leaves one spare row. These seeds need `gradient.sweep._misfit`."""
    options = {"max_evals": 933, "eps": 1e-3, "rmax": 2, "method": "par"}
    problem = Problem(Case(seed, "separable", ["unit"] * 5, options, traits={"gradient"}, fails="scattered"))
    with unwarned():
        check_result(problem, *problem.solve())


def is_timely_refusal(problem, error):
    most = next((most for words, most in REFUSALS.items() if re.search(words, str(error))), None)
    return most is not None and len(problem.points) <= most(problem.case)


def test_combination(combination, tmp_path):
    case = draw(combination)
    print(case)
    torch.set_default_dtype(torch.float32 if "float32" in case.traits else torch.float64)
    warnings.simplefilter("ignore", PeidWarning)
    problem = Problem(case)
    try:
        result, info = problem.solve()
        check_evaluations(problem, info)
        check_result(problem, result, info)
        if case.is_surrogate:
            check_stored(problem, result, tmp_path)
        if case.again == "same seed":
            assert torch.equal(numbers(problem.solve()[0]), numbers(result))
        elif case.again:
            check_again(problem, result, tmp_path)
    except ValueError as error:
        if not is_timely_refusal(problem, error):
            raise
