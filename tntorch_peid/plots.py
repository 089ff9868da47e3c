"""Pictures of runs and of surrogates. Drawing needs matplotlib, the extra `plots`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._api.options import one_of
from ._methods import METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["against_evaluations", "against_oversampling", "history"]

Runs = Mapping[str, Sequence[Mapping[str, Any]]]

_QUANTITIES = {"val_eps": "relative error", "reduction_factor": "reduction factor"}
_MARKERS = "os^vD<>PX"
_TITLES = {"val_eps": "Error", "reduction_factor": "Gain"}


def against_oversampling(
    oversampling: Sequence[float], runs: Runs, *, quantity: str = "val_eps", ax: Axes | None = None
) -> Axes:
    """One line for each label of `runs`, which maps it to one info for each value of `oversampling`.

    A label that is a method's name has the same colour in every plot.

    Args:
        oversampling: The values of p on the horizontal axis.
        runs: Infos from `peid_refine`, or any dicts with the key `quantity`.
        quantity: "val_eps" or "reduction_factor", drawn on a logarithmic axis.
        ax: The axes to draw on and return. By default a new figure is made.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If `quantity` is unknown, an info lacks it, or the lengths differ.
    """
    for label, infos in runs.items():
        if len(infos) != len(oversampling):
            raise ValueError(
                f"runs[{label!r}] has {len(infos)} infos for {len(oversampling)} values of oversampling. "
                "Give one info for each value."
            )
    return _draw(dict.fromkeys(runs, oversampling), runs, quantity, ax, "oversampling p", "linear")


def against_evaluations(runs: Runs, *, quantity: str = "val_eps", ax: Axes | None = None) -> Axes:
    """As `against_oversampling`, with each info's `nsamples` on a logarithmic horizontal axis."""
    return _draw(_column(runs, "nsamples"), runs, quantity, ax, "function evaluations", "log")


def history(info: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The estimated error of one run against its evaluations, with the largest rank and what each search found.

    Args:
        info: From `return_info=True`, or a surrogate's `info`.
        ax: The axes to draw on and return. By default a new figure is made.

    Raises:
        ImportError: If matplotlib is not installed.
        ValueError: If `info` has no "history", as that of `tntorch.cross` has not.
    """
    if not isinstance(info, Mapping) or not info.get("history"):
        raise ValueError("info has no 'history'. Pass the info of peid_cross or peid_refine, or a surrogate's info.")
    ax = ax or _pyplot().subplots(figsize=(7, 4), layout="constrained")[1]
    items = [item for item in info["history"] if item["error"] > 0]
    counts, errors = ([item[key] for item in items] for key in ("evaluations", "error"))
    ax.plot(counts, errors, color="C0", marker="o", markersize=4, label="estimate, with the largest rank")
    for _, (first, *_) in itertools.groupby(items, key=lambda item: item["rank"]):
        place = first["evaluations"], first["error"]
        ax.annotate(str(first["rank"]), place, xytext=(-4, -12), textcoords="offset points", color="C0", ha="right")
    marked = [item for item in items if item["step"] != "check"]
    for number, label in enumerate(dict.fromkeys(f"{item['step']}: {item['result']}" for item in marked), 1):
        own = [item for item in marked if f"{item['step']}: {item['result']}" == label]
        style: dict[str, Any] = {
            "marker": _MARKERS[number % len(_MARKERS)],
            "markersize": 9,
            "fillstyle": "none",
            "linestyle": "",
        }
        ax.plot(*([item[key] for item in own] for key in ("evaluations", "error")), f"C{number}", label=label, **style)
    ax.set(xlabel="function evaluations", ylabel="estimated relative error", yscale="log", title="History of the run")
    ax.set_xlim(left=0)
    ax.margins(y=0.1)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("tntorch_peid.plots needs matplotlib. Run: pip install matplotlib") from error
    return pyplot


def _column(runs: Runs, key: str) -> dict[str, Sequence[float]]:
    for label, infos in runs.items():
        if not all(isinstance(info, Mapping) and key in info for info in infos):
            raise ValueError(
                f"runs[{label!r}] has an entry without {key!r}. Pass a list of infos from return_info=True."
            )
    return {label: [float(info[key]) for info in infos] for label, infos in runs.items()}


def _styles(runs: Runs) -> dict[str, int]:
    """A method has its own colour and marker in every plot, and other labels take those that are left."""
    own = {method: number for number, method in enumerate(METHODS)}
    taken = {own[label] for label in runs if label in own}
    others = (number for number in itertools.count(len(own) if taken else 0) if number % 10 not in taken)
    return {label: own[label] if label in own else next(others) for label in runs}


def _with_two_ticks(low: float, high: float) -> tuple[float, float]:
    first, last = math.ceil(math.log10(low)), math.floor(math.log10(high))
    return (low, high) if first < last else (10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high)))


def _minor_label(value: float, low: float, high: float) -> str:
    """Every tick on a short logarithmic axis, those at 2 and 5 on one of up to two decades, and else none."""
    shown = high < 3 * low or (high < 100 * low and f"{value:e}"[0] in "25")
    return f"{value:g}" if shown else ""


def _draw(
    abscissas: Mapping[str, Sequence[float]], runs: Runs, quantity: str, ax: Axes | None, xlabel: str, xscale: str
) -> Axes:
    ordinates = _column(runs, one_of(quantity, "quantity", _QUANTITIES))
    ax = ax or _pyplot().subplots(figsize=(7, 4), layout="constrained")[1]
    from matplotlib.ticker import NullFormatter

    for label, number in _styles(runs).items():
        marker = _MARKERS[number % len(_MARKERS)]
        ax.plot(abscissas[label], ordinates[label], label=label, color=f"C{number}", marker=marker, markersize=4)
    ax.set(xlabel=xlabel, ylabel=_QUANTITIES[quantity], xscale=xscale, yscale="log")
    ax.set_title(ax.get_title() or f"{_TITLES[quantity]} against {xlabel}")
    if xscale == "log":
        ax.xaxis.set_minor_formatter(NullFormatter())  # those labels run into each other
        ax.set_xlim(*_with_two_ticks(*ax.get_xlim()))
    if quantity == "reduction_factor":
        ax.yaxis.set_major_formatter("{x:g}")  # 2, and not 2 x 10^0
        ax.yaxis.set_minor_formatter(lambda value, _: _minor_label(value, *ax.get_ylim()))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)  # beside the axes, where it hides nothing
    return ax
