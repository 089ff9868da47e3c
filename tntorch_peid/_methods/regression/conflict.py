"""Whether the user's data and a run's own samples are of different functions.

A joint model would take the difference for noise. So a model of either alone predicts the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._algebra.linalg import norm, ratio
from ..task import Data
from .coverage import Gaps, distinct_values
from .features import Features, Polynomials
from .likelihood import posterior_variances
from .model import FIRST, LEAST_ERROR, TOO_FEW, regress
from .probes import Probes
from .rows import merged

FAR_OFF = 10  # times a model's error at a point; its estimate can be three times too low
UNMET_SHARE = 0.1  # of the box, that a feature may fill which a model has not met
UNMET_SAMPLES = 5  # such a feature may also be as large as the part of the box that falls to so many samples


class Conflict(NamedTuple):
    size: float = 0.0  # the relative difference of the two, if it is beyond the models' errors
    rejects_data: bool = False  # whether the run's samples alone are sure to do better


class _Test(NamedTuple):
    """Of a model at other rows."""

    error: float = math.inf  # its own estimate
    miss: float = 0.0  # as `Conflict.size`
    is_widespread: bool = False  # if not, the rows may show a feature that the model has not met


def conflict(given: Data, own: Data, modes: Sequence[Polynomials], probes: Probes, eps: float) -> Conflict:
    """Between the `given` data and the run's `own` scattered rows. A difference below `eps` is no conflict."""
    if not len(given.runs) or not len(own.runs):
        return Conflict()
    ours, theirs = _test(own, given, modes, probes, eps), _test(given, own, modes, probes, eps)
    size = max(ours.miss, theirs.miss)
    return Conflict(size, (ours.is_widespread or theirs.is_widespread) and ours.error < size)


def _test(known: Data, tested: Data, modes: Sequence[Polynomials], probes: Probes, eps: float) -> _Test:
    """The model of the first `known` rows says nothing if they are very few, or leave gaps."""
    known = known.take(slice(FIRST.points))
    known, count = merged(known, len(known.runs), modes)
    if count <= TOO_FEW or any(Gaps.of(known.places, modes)):
        return _Test()
    model = regress(Features(modes, distinct_values(known.places, modes)), known, count, probes)
    assert model is not None
    values, truth, error = model.at(tested.places), tested.values / model.link.scale, model.errors.over_box
    here, typical = (
        posterior_variances(model.solution.kernel, model.solution.factor, model.samples, model.features.at(places))
        for places in (tested.places, probes.places)
    )
    # The error is larger where the function is, and where no sample is near.
    sizes = norm(values, 1).clamp_min(model.size * math.sqrt(values.shape[1]))
    remoteness = (here / (typical @ probes.weights)).nan_to_num(1.0, 1.0).clamp_min(1).sqrt()
    expected = max(error, eps, LEAST_ERROR) * sizes * remoteness
    misses = norm(values - truth, 1)
    surprises = (misses / expected).nan_to_num(0.0)
    is_widespread = float((surprises > FAR_OFF).double().mean()) > max(UNMET_SHARE, UNMET_SAMPLES / count)
    if not (is_widespread or norm(surprises) > FAR_OFF * math.sqrt(len(surprises))):
        return _Test(error)
    return _Test(error, ratio(float(norm(misses)), max(float(norm(sizes)), float(norm(truth)))), is_widespread)
