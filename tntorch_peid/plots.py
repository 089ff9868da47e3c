"""Pictures of runs and of surrogates. Drawing needs matplotlib, the extra `plots`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._api.options import one_of, whole_number
from ._methods import METHODS
from ._surrogate.axes import Kind
from ._surrogate.model import SurrogateModule

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["against_evaluations", "against_oversampling", "history", "sensitivity"]

Runs = Mapping[str, Sequence[Mapping[str, Any]]]

_QUANTITIES = {"val_eps": "relative error", "reduction_factor": "reduction factor"}
_CURVE_POINTS, _MOST_CURVES, _MOST_BARS = 200, 9, 20
_LEAST_TICKS = 4  # with a label, on a logarithmic axis
_ROUND_NUMBERS = [1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]  # of a decade
_WIDEST_TICKS = 20  # letters, that fit side by side under a panel
_RUN = "tntorch_peid run"  # the gid of a line that has a user's label
_MARKERS = "os^vD<>PX"
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # for a user's words, in which $ is no mathematics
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
    _label_ticks(ax.yaxis)
    ax.grid(alpha=0.3)
    _legend(ax)
    return ax


def sensitivity(surrogate: Any, *, output: int = 0) -> Any:
    """A figure of a surrogate's Sobol indices, and of the mean effects E[f | x] of its most important inputs.

    Args:
        surrogate: From `Surrogate.fit`. Of complex values, the effects show the real part.
        output: Which output, if it has several.

    Returns:
        The matplotlib figure.

    Raises:
        ImportError: If matplotlib is not installed.
        TypeError, ValueError: If `surrogate` is none, or has no such output.
    """
    if not isinstance(surrogate, SurrogateModule):
        raise TypeError(f"surrogate must be a Surrogate, found {type(surrogate).__name__}. Pass what fit returned.")
    names, effects = surrogate.names, surrogate._mean_effects(_CURVE_POINTS)
    first, total = (indices.detach().reshape(-1, len(names)) for indices in surrogate.sobol())
    if whole_number(output, "output", 0) >= len(first):
        raise ValueError(f"output is {output}, but the surrogate has {len(first)}. Count them from 0.")
    ranked = total[output].argsort(descending=True, stable=True).tolist()[:_MOST_BARS]
    shown = [k for k in ranked if len(effects[k][0]) > 1][:_MOST_CURVES] or ranked[:1]
    columns = min(3, len(shown))
    rows = -(-len(shown) // columns)
    figure = _pyplot().figure(
        figsize=(4 + 2.3 * columns, max(2 * rows + 0.8, 0.25 * len(ranked) + 1)), layout="constrained"
    )
    left, right = figure.subfigures(1, 2, width_ratios=[4, 2.3 * columns])
    bars = left.subplots()
    bars.set_yticks(range(len(ranked)), [names[k] for k in ranked], **_AS_TEXT)
    bars.barh(range(len(ranked)), total[output, ranked].tolist(), color="C0", alpha=0.35, label="total")
    bars.barh(range(len(ranked)), first[output, ranked].tolist(), 0.5, color="C0", label="first order")
    bars.set(xlabel="share of the variance", ylim=(len(ranked) - 0.4, -0.6))
    bars.legend(loc="lower right")
    left.suptitle("Sobol indices")
    right.suptitle("Mean effects" + f" on output {output}" * (len(first) > 1))
    panels = right.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    for panel, k in itertools.zip_longest(panels, shown):
        if k is None:
            panel.remove()
            continue
        kind, (x, y) = surrogate._layout.kinds[k], effects[k]
        panel.plot(
            x.tolist(), y[:, output].real.tolist(), "o" if kind == Kind.LISTED else "-", color="C0", markersize=4
        )
        is_wide = kind == Kind.LOG_LAW and 0 < 100 * x[0] < x[-1]
        panel.set_xscale("log" if is_wide else "linear")
        panel.set_xlabel(names[k], **_AS_TEXT)
        if levels := surrogate._layout.levels.get(k):
            panel.set_xticks(x.tolist(), [levels[round(place)] for place in x.tolist()], **_AS_TEXT)
            panel.tick_params("x", labelrotation=90 * (sum(map(len, levels)) > _WIDEST_TICKS))
        panel.grid(alpha=0.3)
    right.supylabel("mean of the output, given this input", fontsize="medium")
    return figure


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


def _label_ticks(axis: Axis, as_powers: bool = True) -> None:
    """The sparsest round numbers that give a logarithmic axis enough labels. Matplotlib may label only one or two."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = abs(math.log10(high / low))
    subs = next((own for own in _ROUND_NUMBERS if decades * len(own) >= _LEAST_TICKS), None)
    evenly = ticker.MaxNLocator(_LEAST_TICKS, min_n_ticks=_LEAST_TICKS)
    axis.set_major_locator(evenly if subs is None else ticker.LogLocator(subs=subs))
    powers = ticker.LogFormatterSciNotation(minor_thresholds=(math.inf, math.inf))
    axis.set_major_formatter(powers if as_powers else "{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw(
    abscissas: Mapping[str, Sequence[float]], runs: Runs, quantity: str, ax: Axes | None, xlabel: str, xscale: str
) -> Axes:
    ordinates = _column(runs, one_of(quantity, "quantity", _QUANTITIES))
    ax = ax or _pyplot().subplots(figsize=(7, 4), layout="constrained")[1]
    for label, number in _styles(runs).items():
        marker = _MARKERS[number % len(_MARKERS)]
        ax.plot(
            abscissas[label], ordinates[label], label=label, gid=_RUN, color=f"C{number}", marker=marker, markersize=4
        )
    ax.set(xlabel=xlabel, ylabel=_QUANTITIES[quantity], xscale=xscale, yscale="log")
    ax.set_title(ax.get_title() or f"{_TITLES[quantity]} against {xlabel}")
    if xscale == "log":
        _label_ticks(ax.xaxis)
    _label_ticks(ax.yaxis, as_powers=quantity != "reduction_factor")
    ax.grid(alpha=0.3)
    _legend(ax)
    return ax


def _legend(ax: Axes) -> None:
    """Beside the axes, where it hides nothing. Matplotlib would leave out a label that starts with an underscore."""
    runs = [line for line in ax.lines if line.get_gid() == _RUN]
    handles = [*(handle for handle in ax.get_legend_handles_labels()[0] if handle not in runs), *runs]
    legend = ax.legend(handles, [""] * len(handles), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **(_AS_TEXT if handle in runs else {}))
