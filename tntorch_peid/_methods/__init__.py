"""The table of methods."""

from __future__ import annotations

from functools import partial

from .allowance import AUTO_TERMS, FAST_TERMS, Terms
from .auto import plan
from .fast import loop
from .given import from_input
from .gradient.counts import leaving_room_for_gradient
from .paper import par, seq
from .paper.six import averaged, one_sided, run, two_sided
from .scattered.loop import within_allowance
from .task import Method


def _adaptive(method: Method, terms: Terms) -> Method:
    return partial(from_input, partial(leaving_room_for_gradient, partial(within_allowance, method, terms)))


METHODS: dict[str, Method] = {
    "auto": _adaptive(plan.auto, AUTO_TERMS),
    "par": partial(run, par.SWEEP, one_sided),
    "seq": partial(run, seq.SWEEP, one_sided),
    "par2": partial(run, par.SWEEP, two_sided),
    "seq2": partial(run, seq.SWEEP, two_sided),
    "round-par": partial(run, par.SWEEP, averaged),
    "round-seq": partial(run, seq.SWEEP, averaged),
    "fast": _adaptive(loop.fast, FAST_TERMS),
}
