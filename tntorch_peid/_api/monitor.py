"""The best result so far, for the callback and for an exception that ends a call."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._methods.stop import Stop
from .._methods.task import Method, Monitor, Outcome, Task
from .._source.progress import Progress
from .._source.runner import Runner


class _Interrupted(Exception):
    """The callback has ended the run with the outcome in `args`."""


class CallMonitor(Monitor):
    def __init__(self, runner: Runner, progress: Progress) -> None:
        self._runner, self._progress = runner, progress
        self._shown_at = 0
        self.follow(lambda: None)

    def follow(self, best: Callable[[], Outcome | None], preview: Callable[[], Outcome] | None = None) -> None:
        self._best, self._preview = best, preview or best

    def show_error(self, error: float) -> None:
        self._progress.show_error(error)

    def best(self) -> Outcome | None:
        with torch.inference_mode():
            return self._best()

    def showing(self, method: Method, show: Callable[[Outcome], bool], task: Task) -> Outcome:
        """Run `method`, and `show` its best result before the evaluations double and at the end. True stops it."""

        def offer(outcome: Outcome) -> None:
            if show(outcome):
                raise _Interrupted(replace(outcome, stop_reason=Stop.CALLBACK))

        def before_request(price: int) -> None:
            count = self._runner.spent + self._runner.replayed
            if count + price > 2 * self._shown_at and (best := self._preview()) and not math.isnan(best.error):
                self._shown_at = count
                offer(best)

        try:
            with task.source.budget.watched_by(before_request):
                outcome = method(task)
            offer(outcome)
        except _Interrupted as interruption:
            (outcome,) = interruption.args
        return outcome
