"""The regression as a method. Auto runs it where a budget, noise or given data let it do better than a cross."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from ..._algebra.linalg import norm
from ..._errors import OverBudget, OverMemory
from ..incumbent import with_affordable_gradient
from ..stop import Stop
from ..task import Evidence, Outcome, Task, entry
from .design import design_points, sample_evenly
from .fit import Fit, fit
from .train import as_train

# A fit to all samples is at most this factor, or twice the digits, better than one to the first few hundred.
HOPELESS = 100
NOISE_SAMPLES = 1500  # enough for a regression to come closer to a smooth function than its noise is
OUTLYING = 5  # one in so many of those lies near a corner, where the noise is amplified most


def regression(task: Task, rival: Outcome, error: float) -> Outcome:
    """On all that is paid for, and the user's data; or the `rival`, if its `error` is lower. It takes no sample.

    The outcome continues the rival's history, and has its reason for stopping unless memory leaves no result at all.
    """
    try:
        found = None if task.source.samples.all_zero else fit(task, max(HOPELESS * error, math.sqrt(error)))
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
    whole = model.errors.over_box * model.size * math.sqrt(len(model.mean))
    errors = whole * norm(model.errors.shares.view(task.source.grid.outputs or 1, -1), 1) * model.link.scale
    evidence = Evidence(found.places, errors, found.left_out, *found.conflict)
    history = [*before.history, entry(task.source, "regression", error, train, f"on {model.count} points")]
    return replace(before, train=train, error=error, history=history, regression=evidence)
