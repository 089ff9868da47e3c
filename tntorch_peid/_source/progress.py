"""What `verbose=True` shows."""

from __future__ import annotations

from typing import Any


class Progress:
    """A bar of evaluations with the current error; silent unless `verbose`."""

    def __init__(self, verbose: bool = False, total: int | None = None) -> None:
        self._bar: Any = None
        if verbose:
            from tqdm.auto import tqdm  # late, since it may warn about notebook widgets

            self._bar = tqdm(total=total, desc="PEID", unit=" evaluations", unit_scale=True)

    def count(self, evaluations: int) -> None:
        if self._bar is not None:
            self._bar.update(evaluations)

    def show_error(self, error: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"error {error:.2e}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def summarise(self, line: str) -> None:
        if self._bar is not None:
            print(line)
