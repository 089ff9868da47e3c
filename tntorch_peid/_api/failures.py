"""What the user is told of runs that were skipped as failures."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import TooManyFailures
from .._methods.task import Task
from .._source.runner import Runner


@contextmanager
def explaining_failures(task: Task, runner: Runner) -> Iterator[None]:
    """Around a method. Raises ValueError, from the function's first exception, if most runs have failed or all."""
    samples = task.source.samples
    try:
        yield
        if samples.has_failures and samples.memo.dtype is None and task.data is None:
            raise TooManyFailures(f"function failed at all {len(samples.failed):,} points.")
    except TooManyFailures as error:
        remedy = "Narrow the inputs to where it works, or pass on_failure='raise' to stop at its first failure."
        if samples.memo.dtype is None:
            remedy = "No run has given a finite number, so check the function itself, and then its inputs."
        if samples.is_cached:
            remedy += " The cache remembers these failures, so give a corrected function another name in it."
        raise ValueError(f"{error}{first_failure(runner)} {remedy}") from runner.workers.first_exception


def first_failure(runner: Runner) -> str:
    """A sentence with a space before it, if there was an exception."""
    error = runner.workers.first_exception
    return "" if error is None else f" Its first exception was {error!r}."
