"""The table of methods."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .auto import plan
from .fast import loop
from .gradient.counts import leaving_room_for_gradient
from .paper import par, seq
from .paper.six import averaged, one_sided, run, two_sided
from .task import Outcome, Task

METHODS: dict[str, Callable[[Task], Outcome]] = {
    "auto": partial(leaving_room_for_gradient, plan.auto),
    "par": partial(run, par.SWEEP, one_sided),
    "seq": partial(run, seq.SWEEP, one_sided),
    "par2": partial(run, par.SWEEP, two_sided),
    "seq2": partial(run, seq.SWEEP, two_sided),
    "round-par": partial(run, par.SWEEP, averaged),
    "round-seq": partial(run, seq.SWEEP, averaged),
    "fast": partial(leaving_room_for_gradient, loop.fast),
}
