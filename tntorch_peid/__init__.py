"""Projection enhanced interpolative decomposition (PEID) for TnTorch's tensor trains.

Importing this package wraps `tntorch.cross`, so that its `info` remembers the function and the domain.
Set TNTORCH_PEID_NO_HOOK=1 to leave TnTorch alone, and call `tntorch_peid.cross` in its place.
"""

from . import plots, problems
from ._adapter import hook as _hook
from ._adapter.hook import cross
from ._api import greedy_cross, peid_cross, peid_refine
from ._errors import PeidWarning
from ._matrix import cur
from ._measure import sampled_error
from ._pivots import Pivots
from ._sketch import tt_sketch
from ._source.cache import SampleCache

__all__ = [
    "PeidWarning",
    "Pivots",
    "SampleCache",
    "cross",
    "cur",
    "greedy_cross",
    "peid_cross",
    "peid_refine",
    "plots",
    "problems",
    "sampled_error",
    "tt_sketch",
]

_hook.install()
