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
from .._methods.stop import Stop
from .._methods.target import SAFE_SHARE
from .._methods.task import Outcome
from .._source.samples import MOST_SAMPLES
from .._source.source import BaseSource
from .call import Call
from .failures import first_failure

OF_NOISE = 5  # an error up to so many times the measured noise is put down to it
_CAUSES = {
    Stop.PRECISION: "rounding errors in the values allow no better. Raise eps, or compute in float64",
    Stop.STALLED: "more samples stopped helping, as with noisy data or a function's own rounding errors. Raise eps",
    Stop.RMAX: "the ranks reached rmax. Raise rmax or eps",
    Stop.OVERSAMPLING: "one pass with these pivots allows no better. Raise oversampling, or use method='auto'",
    Stop.MAX_EVALS: "the budget ran out. Raise max_evals",
    Stop.DATA: "the data allow no better. Pass more of them, or a function",
    Stop.MAX_ITER: "the last check that max_iter allows was made. Raise max_iter",
    Stop.MEMORY: f"more samples would pass the memory limit. Raise {MEMORY_VARIABLE}",
}


def warn(messages: Iterable[str], call: Call, stacklevel: int) -> None:
    for message in () if call.options.suppress_warnings else messages:
        warnings.warn(message, PeidWarning, stacklevel=stacklevel)


def shortfalls(
    call: Call, source: BaseSource, outcome: Outcome, failed: int, domain: Any = None, cause: str | None = None
) -> list[str]:
    """`failed` counts points, and `domain` is as the user gave it. `cause` says more than the reason for stopping."""
    options, target, precision = call.options, call.target, source.precision
    eps, error, reason, noise = target.eps, outcome.error, outcome.stop_reason, outcome.noise or precision.noise
    kept_input = outcome.train is call.start
    # With a budget and no eps, it is the budget that the user means to reach.
    is_spent = reason in (Stop.MAX_EVALS, Stop.DATA)
    asked = target.promises_eps and not (is_spent and (options.eps is None or error <= eps))
    if noise > SAFE_SHARE * eps and noise > error / OF_NOISE:
        cause = cause or (
            f"the values have noise of about {noise:.1e}, as from a solver's tolerance or printed digits. "
            "Raise eps above that"
        )
    elif reason not in (Stop.STALLED, Stop.PRECISION):
        cause = None
    if reason is Stop.MAX_EVALS and outcome.regression is not None and len(outcome.regression.places) >= MOST_SAMPLES:
        cause = cause or "a regression can use no more points, and a better cross needs more. Raise max_evals"
    if is_spent and source.budget.owes_gradient:
        cause = (
            "the budget ran out, and has to pay for the gradient too. Raise max_evals, or call under torch.no_grad()"
        )
    messages = []
    if source.samples.all_zero:
        messages.append(
            f"All {source.samples.count:,} samples of the function were zero. If it is not zero everywhere, pass some "
            "points where it is large as hints=."
        )
    elif asked and eps < precision.eps:
        messages.append(
            f"eps={eps:g} is below the precision of the values, {precision.eps:.1e}; the error is about "
            f"{error:.2e}. Raise eps, or compute in float64."
        )
    elif asked and reason in _CAUSES:
        size = "unknown" if math.isnan(error) else f"about {error:.2e}"
        messages.append(f"eps={eps:g} was not assured, and the error is {size}: {cause or _CAUSES[reason]}.")
    elif reason is Stop.MEMORY or (is_spent and (kept_input or not error < 1)):
        what = "The input is returned unimproved" if kept_input else "The result may be far from the best"
        messages.append(f"{what}: {cause or _CAUSES[reason]}.")
    if asked and domain is not None and (moved := _node_rounding(outcome.train, call, domain)) > max(eps, error):
        messages.append(
            f"The nodes of domain were rounded to {call.function.domain.arrays[0].dtype}, torch's default dtype, which "
            f"moves the function by about {moved:.0e}, more than eps={eps:g}. The result fits the rounded nodes. "
            "Call torch.set_default_dtype(torch.float64) first."
        )
    if options.method not in ("auto", "fast") and error > max(outcome.error_before, precision.rounding_error(), eps):
        messages.append(
            f"method={options.method!r} gave a result worse than the input: error {error:.2e} against "
            f"{outcome.error_before:.2e}. Keep the input, raise oversampling, or use method='auto'."
        )
    if call.cache is not None and call.cache.failure is not None:
        messages.append(
            f"Some values are held in memory alone, and this SampleCache will try to write them on its next use. "
            f"{call.cache.failure}"
        )
    if failed:
        messages.append(
            f"The function failed at {failed:,} points, which were left out and are in info['failed']. The error "
            f"is for where it works; where it fails, the result is an extrapolation.{first_failure(source.runner)}"
        )
    return messages


def _node_rounding(train: Train, call: Call, domain: Any) -> float:
    """By how much the rounding of the nodes changes the tensor, from the train's own differences."""
    dtype = call.function.domain.arrays[0].dtype
    if dtype == torch.float64 or call.function.function_arg == "indices":
        return 0.0
    canonical, changes = Canonical.of(left_orthogonal(train)), []
    for nodes, centre in zip(exact_nodes(domain), canonical.centres, strict=False):
        nodes, order = nodes.to(centre.data.device).sort()
        rounded = nodes.to(dtype).double()
        shares = ((rounded - nodes)[1:] / rounded.diff()).nan_to_num(0.0, 0.0, 0.0)
        changes.append(float(norm(centre.slices(order).diff(dim=1) * shares[:, None])) / math.sqrt(len(nodes)))
    return ratio(math.hypot(*changes), canonical.size)
