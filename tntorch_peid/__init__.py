"""Projection enhanced interpolative decomposition (PEID) for TnTorch's tensor trains.

Importing this package wraps `tntorch.cross`, so that its `info` remembers the function and the domain.
Set TNTORCH_PEID_NO_HOOK=1 to leave TnTorch alone, and call `tntorch_peid.cross` in its place.
"""

from __future__ import annotations

import typing as _t

import torch as _torch

from . import plots, problems
from ._adapter import hook as _hook
from ._adapter.hook import cross
from ._api.cache import SampleCache
from ._api.entry import greedy_cross, peid_cross, peid_refine
from ._api.matrix import cur
from ._api.measure import sampled_error
from ._api.pivots import Pivots
from ._api.sketch import tt_sketch
from ._errors import PeidWarning
from ._surrogate import design as _design
from ._surrogate import file as _file
from ._surrogate import fit as _fit
from ._surrogate.model import SurrogateModule as _Module

__version__ = "0.4.0"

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


# Here, since pickles name this module for it, and `inspect` looks for its source in the module that they name.
class Surrogate(_Module):
    """A function on a box, as a train of polynomials. `Surrogate.fit` and `Surrogate.load` make one.

    Attributes:
        bounds: The (d, 2) box; infinite where a distribution is unbounded.
        info: The report of the fit, with the figures of `peid_cross`'s info and no pivots.
        runs: The (N, d) points and the (N,) or (N, outputs) values of all data, cached points and evaluations behind
            the fit, with NaN where a run has failed. `data=` takes them. None if the call had neither `max_evals` nor
            `data`, or if they hold more than 2 million numbers.
    """

    @classmethod
    def fit(
        cls,
        function: _t.Callable[..., _t.Any] | None,
        bounds: _t.Any = None,
        function_arg: str = "vectors",
        *,
        nodes: int | _t.Sequence[int] | None = None,
        bits: int | _t.Sequence[int] | None = None,
        dtype: _torch.dtype = _torch.float64,
        **options: _t.Any,
    ) -> _t.Any:
        """A surrogate whose relative L2 error under the inputs' laws is `eps` (default 1e-6), between the nodes too.

        Args:
            function: Maps P points to (P,) values, or to (P, outputs). It gets every input, in the order of `bounds`,
                and never a point on the boundary. With `data` it may be None.
            bounds: A list of the d inputs, or a dict that names them. Each is a pair (low, high), which is uniform; a
                distribution of SciPy or torch; a range, or a set of equally likely numbers or strings; or one fixed
                number. A "scalars" function gets the string, and any other its place in sorted order. The default,
                None, takes each column of `data`: its range widened by its mean gap, or its strings or booleans.
            function_arg: "vectors", "matrix" or "scalars", as in `peid_cross`.
            nodes: The Gauss nodes of each axis: one int, or d. By default an axis gets what it needs, up to 1,023.
            bits: In place of polynomials, a quantics grid of 2^bits cells on a pair: one int, or d, up to 52. An axis
                with 0 keeps its polynomials.
            dtype: That of the coordinates and of the surrogate: torch.float64 or torch.float32.
            options: Those of `peid_cross` but for `method="fast"`. `hints` are (K, d) coordinates, and `callback` is
                given a surrogate.
                `data=(x, y)` are (N, d) points with their (N,) or (N, outputs) values, which cost nothing, and a
                budget is spent on other points. x and `hints` are read as in `forward`. The rows of y follow those
                of x if both have the same pandas labels.
                `relative_to="std"` makes each output's error relative to its own standard deviation, in place of
                the "norm" of all values.

        Raises:
            TypeError, ValueError: As `peid_cross`; for malformed `bounds` or `data`; for both `nodes` and `bits`; for
                a distribution that is multivariate, has too heavy tails or too many values, or contradicts its own
                moments; if most runs fail, with the first exception as the cause.

        Warns:
            PeidWarning: As `peid_cross`; if an axis or one of its ends is not resolved, and `stop_reason` is then
                "resolution"; if an output's error is not small beside its variation; if `data` contradict the function,
                leave gaps in the box, lie far beyond a law, or have more rows than the 3,000 that a regression holds;
                if the function has weight where a law's tail is cut off; if an older `cache` has misread a law.
        """
        return _fit.fit(cls, function, bounds, function_arg, nodes, bits, dtype, options)

    @staticmethod
    def design(bounds: _t.Any, count: int, data: _t.Any = None, seed: _t.Any = None) -> _t.Any:
        """The next points to run, for a simulator that Python cannot call. Pass them with their results as `data`.

        Args:
            bounds: As in `fit`.
            count: How many.
            data: The runs so far, as in `fit`, or their x alone. The new points keep away from all of them, whatever
                their values are. By default there are none.
            seed: An int or a `torch.Generator`. The default, None, follows `torch.manual_seed`.

        Returns:
            A (count, d) float64 tensor; for named inputs a dict of (count,) columns, which `pandas.DataFrame` takes.
            A column of strings is a NumPy array, and with one, unnamed inputs give a (count, d) array of objects.

        Raises:
            TypeError, ValueError: For malformed `bounds`, `count` or `data`; if all inputs are listed, and fewer than
                `count` of their combinations are left.
        """
        return _design.design(bounds, count, data, seed)

    def forward(self, x: _t.Any) -> _torch.Tensor:
        """The values at (..., d) points of the box, or at the rows of a table: (...,), or (..., outputs).

        A table's columns go by name if any label is, or nearly is, an input's name, and otherwise by position.
        The values are differentiable in `x`. Further out in the tails of its laws than the fit can tell, a point takes
        the value of one that is nearer.

        Raises:
            ValueError: If the last size of `x` is not d, a named column is missing, or a point is outside the box or
                on another device. In a compiled or exported graph, a point outside gives NaN.
        """
        axes = self._axes
        return self._evaluate(self._read(x, axes), axes)

    def save(self, path: _file.File) -> None:
        """Write a file that `torch.load(weights_only=True)` reads. A failure leaves an earlier file whole."""
        _file.write(path, dict(self.state_dict()), self.info, self.runs)

    @classmethod
    def load(cls, path: _file.File) -> Surrogate:
        """What `save` wrote, on the CPU.

        Raises:
            ValueError: If the file is damaged, is no surrogate, or has a newer format.
        """
        return cls(*_file.read(path))


# Pickles name a class by its module, and only the public one is there for good.
for _public in (PeidWarning, Pivots, SampleCache):
    _public.__module__ = __name__

_hook.install()
