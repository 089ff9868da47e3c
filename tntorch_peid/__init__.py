"""Projection enhanced interpolative decomposition (PEID) for TnTorch's tensor trains.

Importing this package wraps `tntorch.cross`, so that its `info` remembers the function and the domain.
Set TNTORCH_PEID_NO_HOOK=1 to leave TnTorch alone, and call `tntorch_peid.cross` in its place.
"""

from . import plots, problems
from ._adapter import hook as _hook
from ._adapter.hook import cross
from ._api.cache import SampleCache
from ._api.entry import greedy_cross, peid_cross, peid_refine
from ._api.matrix import cur
from ._api.measure import sampled_error
from ._api.pivots import Pivots
from ._api.sketch import tt_sketch
from ._api.surrogate.model import Surrogate
from ._errors import PeidWarning

__version__ = "0.2.0"

__all__ = [
    "PeidWarning",
    "Pivots",
    "SampleCache",
    "Surrogate",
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

# Pickles name a class by its module, and only the public one is there for good.
for _public in (PeidWarning, Pivots, SampleCache, Surrogate):
    _public.__module__ = __name__

_hook.install()
