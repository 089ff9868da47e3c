"""What the user is warned of."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch

from .._adapter.formats import exact_nodes
from .._algebra.canonical import Canonical
from .._algebra.linalg import norm, ratio
from .._algebra.train import Train, left_orthogonal
from .._errors import PeidWarning
from .._limits import MEMORY_VARIABLE
from .._methods.regression.rows import MOST_SAMPLES
from .._methods.target import SAFE_SHARE, Target
from .._methods.task import Outcome
from .._source.source import Source
from .options import Options

NOISE_RANGE = 5  # an error up to so many times the measured noise is that noise's doing
_CAUSES = {
    "precision": "rounding errors in the values allow no better. Raise eps, or compute in float64",
    "stalled": "more samples stopped helping, as with noisy data or a function's own rounding errors. Raise eps",
    "rmax": "the ranks reached rmax. Raise rmax or eps",
    "oversampling": "one pass with these pivots allows no better. Raise oversampling, or use method='auto'",
    "max_evals": "the budget ran out. Raise max_evals",
    "data": "the data allow no better. Pass more of them, or a function",
    "max_iter": "the last check that max_iter allows was made. Raise max_iter",
    "memory": f"more samples would pass the memory limit. Raise {MEMORY_VARIABLE}",
}


def warn(messages: Iterable[str], options: Options, stacklevel: int) -> None:
    for message in () if options.suppress_warnings else messages:
        warnings.warn(message, PeidWarning, stacklevel=stacklevel)


def shortfalls(
    outcome: Outcome, source: Source, target: Target, options: Options, domain: Any, kept_input: bool, cause: str | None
) -> list[str]:
    eps, error, reason = target.eps, outcome.error, outcome.stop_reason
    # With a budget and no eps, it is the budget that the user means to reach.
    is_spent = reason in ("max_evals", "data")
    asked = target.promises_eps and not (is_spent and (options.eps is None or error <= eps))
    if source.noise > SAFE_SHARE * eps and source.noise > error / NOISE_RANGE:
        cause = cause or (
            f"the values have noise of about {source.noise:.1e}, as from a solver's tolerance or printed digits. "
            "Raise eps above that"
        )
    elif reason not in ("stalled", "precision"):
        cause = None
    if reason == "max_evals" and outcome.regression is not None and len(outcome.regression.places) >= MOST_SAMPLES:
        cause = cause or "a regression can use no more points, and a better cross needs more. Raise max_evals"
    if is_spent and source.budget.owes_gradient:
        cause = (
            "the budget ran out, and has to pay for the gradient too. Raise max_evals, or call under torch.no_grad()"
        )
    messages = []
    if source.all_zero:
        messages.append(
            f"All {source.used:,} samples of the function were zero. If it is not zero everywhere, pass some "
            "points where it is large as hints=."
        )
    elif asked and eps < source.precision:
        messages.append(
            f"eps={eps:g} is below the precision of the values, {source.precision:.1e}; the error is about "
            f"{error:.2e}. Raise eps, or compute in float64."
        )
    elif asked and reason in _CAUSES:
        size = "unknown" if math.isnan(error) else f"about {error:.2e}"
        messages.append(f"eps={eps:g} was not assured, and the error is {size}: {cause or _CAUSES[reason]}.")
    elif reason == "memory" or (is_spent and (kept_input or not error < 1)):
        what = "The input is returned unimproved" if kept_input else "The result may be far from the best"
        messages.append(f"{what}: {cause or _CAUSES[reason]}.")
    if asked and domain is not None and (moved := _node_rounding(outcome.train, source, domain)) > max(eps, error):
        messages.append(
            f"The nodes of domain were rounded to {source.function.grid.arrays[0].dtype}, torch's default dtype, which "
            f"moves the function by about {moved:.0e}, more than eps={eps:g}. The result fits the rounded nodes. "
            "Call torch.set_default_dtype(torch.float64) first."
        )
    if options.method not in ("auto", "fast") and error > max(outcome.error_before, source.rounding_error(), eps):
        messages.append(
            f"method={options.method!r} gave a result worse than the input: error {error:.2e} against "
            f"{outcome.error_before:.2e}. Keep the input, raise oversampling, or use method='auto'."
        )
    samples = source.evaluation.samples
    if samples is not None and samples.failure is not None:
        messages.append(
            f"Some values are held in memory alone, and this SampleCache will try to write them on its next use. "
            f"{samples.failure}"
        )
    return messages


def _node_rounding(train: Train, source: Source, domain: Any) -> float:
    """By how much the rounding of the nodes changes the tensor, from the train's own differences."""
    dtype = source.function.grid.arrays[0].dtype
    if dtype == torch.float64 or source.function.function_arg == "indices":
        return 0.0
    canonical, changes = Canonical.of(left_orthogonal(train)), []
    for nodes, centre in zip(exact_nodes(domain), canonical.centres, strict=False):
        nodes, order = nodes.to(source.device).sort()
        rounded = nodes.to(dtype).double()
        shares = ((rounded - nodes)[1:] / rounded.diff()).nan_to_num(0.0, 0.0, 0.0)
        changes.append(float(norm(centre.slices(order).diff(dim=1) * shares[:, None])) / math.sqrt(len(nodes)))
    return ratio(math.hypot(*changes), canonical.size)
