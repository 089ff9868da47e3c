"""The package's warning, and the errors that end a run at one of its limits."""

import sys


class PeidWarning(UserWarning):
    """A result was returned, but it falls short of what was asked."""


class OverBudget(ValueError):
    """The next evaluations would pass `max_evals`."""


class OverMemory(ValueError):
    """The next arrays would pass the memory limit."""


class TooManyFailures(ValueError):
    """So many runs have failed that the rest cannot stand for the function."""


class Note(Exception):
    """No error of its own, but a note on the one that follows it in the traceback."""


def add_note(error: BaseException, note: str) -> None:
    """Python 3.10 prints no notes, but it prints the exceptions that came before."""
    error.__notes__ = [*getattr(error, "__notes__", []), note]
    if sys.version_info < (3, 11):
        chain = [error]
        while (before := _printed_before(chain[-1])) is not None and before not in chain:
            chain.append(before)
        chain[-1].__context__, chain[-1].__suppress_context__ = Note(note), False


def _printed_before(error: BaseException) -> BaseException | None:
    return error.__cause__ if error.__suppress_context__ else error.__context__
