"""Points at which nothing is evaluated, and over which a model's variance is integrated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.measure import Measure
from ..._algebra.sampling import Sampler, arcsine
from .features import Polynomials, places_of

PROBE_POINTS = 500  # of each kind


class Probes(NamedTuple):
    """The first PROBE_POINTS follow the measure. So many more follow the arcsine law of its quantiles.

    In few variables, a polynomial has most of its error in corners so small that the first kind would miss them.
    """

    places: Tensor  # (2 PROBE_POINTS, d)
    weights: Tensor  # of importance sampling from the mixture of the two; they sum to 1

    @classmethod
    def of(cls, measure: Measure, modes: Sequence[Polynomials], sampler: Sampler) -> Probes:
        even, other = (sampler.sobol(PROBE_POINTS, len(measure.shape)) for _ in range(2))
        fractions = torch.cat([even, arcsine(other)])
        log_density = -(math.pi * (fractions * (1 - fractions)).sqrt()).log()[:, : len(modes)].sum(1)
        weights = (-log_density).sigmoid()
        return cls(places_of(modes, measure.quantiles(fractions)), weights / weights.sum())
