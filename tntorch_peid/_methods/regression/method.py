"""The regression as a method. Auto runs it where a budget, noise or given data let it do better than a cross."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from ..._algebra.linalg import norm
from ..._errors import OverBudget, OverMemory
from ..incumbent import with_affordable_gradient
from ..pace import LEAST_CHECK
from ..stop import Stop
from ..task import Evidence, Outcome, Posterior, Task, Uncertainty, entry
from .design import design_points, sample_evenly
from .fit import Fit, fit
from .kernels import FAMILIES
from .train import as_train

# A fit to all samples is at most this factor, or twice the digits, better than one to the first few hundred.
HOPELESS = 100
NOISE_SAMPLES = 1500  # enough for a regression to come closer to a smooth function than its noise is
OUTLYING = 5  # one in so many of those lies near a corner, where the noise is amplified most


def regression(task: Task, rival: Outcome, error: float) -> Outcome:
    """On all that is paid for, and the user's data; or the `rival`, if its `error` is lower. It takes no sample.

    The outcome continues the rival's history, and has its reason for stopping unless memory leaves no result at all.
    """
    useless = max(HOPELESS * error, math.sqrt(error))
    try:
        found = None if task.source.samples.all_zero else fit(task, useless, is_result=True)
        if found is not None and not found.model.errors.over_box > error:
            ours = _outcome(found, task, rival)
            return rival if ours.error > error else ours
    except OverMemory:
        if not task.source.samples.count:  # nothing is lost by a refusal
            raise
        if error == math.inf:
            return replace(rival, stop_reason=Stop.MEMORY)
    return rival


def regression_of_noise(task: Task, rival: Outcome, most: float) -> Outcome | None:
    """On up to NOISE_SAMPLES new points, with the noise that it finds, if its error is within `most` times that."""
    source = task.source
    if (count := int(min(NOISE_SAMPLES - source.samples.spread_count, source.budget.available() / 2))) > 0:
        with suppress(OverBudget):
            sample_evenly(source, design_points(task, count - count // OUTLYING))
            source.at(design_points(task, count // OUTLYING + 1, outlying=True), noted=True)
    with suppress(OverMemory):
        if (found := fit(task, HOPELESS * source.precision.noise)) is not None:
            _, error, noise, _ = found.model.errors
            if task.target.eps < error <= most * min(noise, 2 * source.precision.noise):
                return replace(_outcome(found, task, rival), noise=noise)
    return None


def _outcome(found: Fit, task: Task, before: Outcome) -> Outcome:
    model = found.model
    train, added = as_train(found, task)
    train, lost = with_affordable_gradient(task, train)
    # Where a few of the function's values contradict many data, the model has taken them for noise.
    error = math.hypot(max(model.errors.over_box, found.conflict.size * (not found.conflict.rejects_data)), added, lost)
    history = [*before.history, entry(task.source, "regression", error, train, f"on {model.count} points")]
    return replace(before, train=train, error=error, history=history, regression=_evidence(found))


def _evidence(found: Fit) -> Evidence:
    model = found.model
    whole = model.errors.over_box * model.size * math.sqrt(len(model.mean))
    errors = whole * norm(model.errors.shares.view(len(model.scales), -1), 1) * model.link.scale
    return Evidence(found.places, errors, found.left_out, *found.conflict, _uncertainty(found))


def _uncertainty(found: Fit) -> Uncertainty:
    model, kernel = found.model, found.model.solution.kernel
    rows, family = (found.places[: model.count], found.runs[: model.count]), FAMILIES.index(type(kernel.family))
    posterior = Posterior(*rows, family, kernel.parameters, kernel.log_nugget, model.features.counts)
    is_logarithmic = model.link.signs is not None
    scales = model.scales * (1 if is_logarithmic else model.link.scale)
    fitted = model.at(found.places[: min(len(model.variances), LEAST_CHECK)]) * model.link.scale
    return Uncertainty(posterior, scales, is_logarithmic, fitted, model.components)
