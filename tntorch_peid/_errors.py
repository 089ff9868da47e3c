"""The package's warning, and the errors that end a run at one of its limits."""


class PeidWarning(UserWarning):
    """A result was returned, but it falls short of what was asked."""


class OverBudget(ValueError):
    """The next evaluations would pass `max_evals`."""


class OverMemory(ValueError):
    """The next arrays would pass the memory limit."""
