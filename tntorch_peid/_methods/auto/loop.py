"""The default method: grow, check, hunt, stop. docs/methods.md describes it."""

from __future__ import annotations

from ..._errors import OverBudget, OverMemory
from ..task import Outcome, Task
from .steps import Steps


def auto(task: Task) -> Outcome:
    run = Steps(task)
    try:
        return _loop(run)
    except OverBudget:
        return run.cut_short("max_evals")
    except OverMemory:
        if run.form is None:
            raise
        return run.cut_short("memory")


def _loop(run: Steps) -> Outcome:
    while not run.whole_grid_is_near():
        run.grow()
        if not run.needs_check():
            continue
        score = run.check()
        enough, stalled = run.is_enough(score), run.has_stalled(score)
        if run.follow_hints(score):
            pass
        elif not (enough or stalled):
            run.try_harder(score)
        elif not run.hunt(score, stalled and not enough):
            return run.finish("precision" if enough else "stalled")
        if run.is_out_of_checks():
            return run.cut_short("max_iter")
    run.take_whole_grid()
    return run.finish("precision")
