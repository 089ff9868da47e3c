"""What `verbose=True` shows, and what a long run logs without it."""

from __future__ import annotations

import logging
import math
from time import monotonic
from typing import Any

SILENCE = 60.0  # seconds until the first line of the log; each later one comes after twice the time so far

log = logging.getLogger("tntorch_peid")


class Progress:
    """With `verbose`, a bar of evaluations with the current error. `total` is the budget."""

    def __init__(self, verbose: bool = False, total: int | None = None) -> None:
        self._bar: Any = None
        self._total, self._evaluations, self._error = total, 0, math.nan
        self._started, self._due = monotonic(), SILENCE
        if verbose:
            from tqdm.auto import tqdm  # late, since it may warn about notebook widgets

            self._bar = tqdm(total=total, desc="PEID", unit=" evaluations", unit_scale=True)

    def count(self, evaluations: int) -> None:
        self._evaluations += evaluations
        if self._bar is not None:
            self._bar.update(evaluations)
        elif (seconds := monotonic() - self._started) >= self._due:
            self._due = 2 * seconds
            log.warning(
                "PEID has made %s evaluations in %.0f seconds, and %s. %s Ctrl-C keeps the best result so far in the "
                "exception's attribute `partial`.",
                f"{self._evaluations:,}",
                seconds,
                "has not yet estimated its error"
                if math.isnan(self._error)
                else f"its error is about {self._error:.1e}",
                "To bound a run, pass max_evals, rmax or a larger eps."
                if self._total is None
                else f"It ends by max_evals={self._total:,}.",
            )

    def show_error(self, error: float) -> None:
        self._error = error
        if self._bar is not None:
            self._bar.set_postfix_str(f"error {error:.2e}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def summarise(self, line: str) -> None:
        if self._bar is not None:
            print(line)


class Silent(Progress):
    """For a function of our own, whose evaluations are not the user's."""

    def count(self, evaluations: int) -> None:
        pass
