"""The rows of a regression: what a run has paid for, and the user's data."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ..._algebra.indices import distinct
from ..._source.samples import MOST_SAMPLES
from ..._source.source import Source
from ..task import Data
from .features import Polynomials, places_of

COINCIDENT = 0.003  # of the spacing N^(-1/d) in standard deviations; a mean of such rows is off by its square


def own_rows(source: Source, modes: Sequence[Polynomials]) -> tuple[Data, int]:
    """The run's points that have values, and how many of them are scattered. Those come first."""
    samples = source.samples
    spread = distinct(samples.known(samples.spread()[: 2 * MOST_SAMPLES, : len(modes)]))[:MOST_SAMPLES]
    points = distinct(torch.cat([spread, samples.known(samples.first())]))[:MOST_SAMPLES]
    places = places_of(modes, points)
    return Data(places, source.rows(points), places.new_ones(len(points))), len(spread)


def joined(*parts: Data) -> Data:
    return Data(*map(torch.cat, zip(*parts, strict=True)))


def merged(rows: Data, spread: int, modes: Sequence[Polynomials]) -> tuple[Data, int]:
    """Scattered rows that nearly coincide become their mean, in the place of the first. Also gives the new `spread`.

    Otherwise either row would predict the other when that is left out, and the estimated error would be too low.
    """
    scaled = rows.places[:spread] / rows.places.new_tensor([mode.deviation for mode in modes])
    is_near = torch.cdist(scaled, scaled, torch.inf) <= COINCIDENT * spread ** (-1 / len(modes))
    firsts, groups = is_near.max(1).indices.unique(return_inverse=True)
    if len(firsts) == spread:
        return rows, spread
    own = rows.take(slice(spread))
    runs = own.runs.new_zeros(len(firsts)).index_add_(0, groups, own.runs)
    shares = (own.runs / runs[groups])[:, None]
    places, values = (
        part[firsts].index_add_(0, groups, (part - part[firsts][groups]) * shares) for part in (own.places, own.values)
    )
    return joined(Data(places, values, runs), rows.take(slice(spread, None))), len(firsts)
