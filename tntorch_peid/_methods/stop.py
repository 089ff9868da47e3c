"""Why a run has ended. docs/api.md says what each reason means to a user."""

from enum import Enum


class Stop(Enum):
    """The values appear as `info["stop_reason"]`."""

    EPS = "eps"
    CONVERGED = "converged"
    DONE = "done"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    MAX_EVALS = "max_evals"
    DATA = "data"
    STALLED = "stalled"
    PRECISION = "precision"
    RMAX = "rmax"
    MAX_ITER = "max_iter"
    MEMORY = "memory"
    OVERSAMPLING = "oversampling"
    ZERO = "zero"
    RESOLUTION = "resolution"
    RUNNING = "running"  # it has not: this is its best result so far

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit or the user has ended the run before it could reach a verdict."""
        return self in (Stop.MAX_EVALS, Stop.MAX_ITER, Stop.MEMORY, Stop.CALLBACK, Stop.INTERRUPTED, Stop.RUNNING)
