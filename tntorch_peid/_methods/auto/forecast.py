"""What a cross would pay to beat a regression, forecast from the regression on a first design.

The constants were fitted to the budgets at which a cross overtook the regression, on 33 functions of 2 to 30 variables.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..._algebra.canonical import Canonical
from ..._algebra.indices import crossed, distinct
from ..._algebra.linalg import left_singular, needed, norm, rank_within, shares
from ..._algebra.train import left_orthogonal
from ..._source.budget import Reserve, parameters
from ..._source.samples import MOST_SAMPLES
from ..._source.source import Source
from ..regression.features import points_near
from ..regression.fit import Fit
from ..regression.train import as_train
from ..task import Task
from .modes import LEAST_TESTS

# A regression's error falls as N^-p, usually with the first p. A cross needs the ranks for the second to do as well:
# it interpolates at its ranks, and the faster a spectrum falls, the faster the regression converges too.
USUAL_RATE, CROSS_RATE = 0.7, 2.0
COARSEST = 3e-5  # of the tolerances at which ranks are counted; a cross is wasteful on spectra that fall slowly
SHORT_RUN = 600  # evaluations; below them, the checks and the first sweeps cost about as much as all else
OVERRUN = 1.5  # times its forecast price, that a cross may spend on trial
FINAL_RATE = 3  # the p of a cross, which gains most in its last sweeps
SIDE, HARDEST = 8, 3  # rows and columns of the matrix that shows a bond's spectrum; so many go through hard samples


class Forecast(NamedTuple):
    """The size of a cross."""

    ranks: Sequence[int]
    dimensions: Sequence[int]  # of the basis of each mode of the grid
    nodes: Sequence[int]  # that a fibre of each takes

    @classmethod
    def least(cls, source: Source) -> Forecast:
        ones = [1] * len(source.grid.sizes)
        return cls([1] * (len(source.grid.shape) - 1), ones, ones)

    def price(self, source: Source) -> int:
        """The blocks, a fibre for each dimension, and its tests. It rises once a fibre has taken more nodes."""
        bonds = len(self.dimensions) - 1
        nodes = (max(count, source.budget.fibre_price(k)) for k, count in enumerate(self.nodes))
        price = parameters(self.dimensions, [rank + 1 for rank in self.ranks[:bonds]]) + 2 * LEAST_TESTS * bonds
        price += sum(map(int.__mul__, self.dimensions, nodes))
        return max(price, min(2 * price, SHORT_RUN))


class Trial(NamedTuple):
    """How far a cross may go before it is compared with the regression."""

    forecast: Forecast
    budget: float  # when it began
    held_back: float  # of that, for the regression

    @classmethod
    def of(cls, forecast: Forecast, source: Source) -> Trial:
        budget = source.budget.available()
        return cls(forecast, budget, min(budget / 2, budget - OVERRUN * forecast.price(source)))

    def ends(self, source: Source, price: int, room: int, has_train: bool) -> bool:
        """Before a request of this `price`, while a regression has `room` for so many more points."""
        if self.forecast.price(source) > OVERRUN * self.budget:  # its fibres have turned out to be long
            return True
        # The first fibres may take half of a budget, and a function of rank 1 needs nothing else.
        held_back = min(self.held_back, room) / (1 if has_train else 2)
        return held_back >= 1 and source.budget.available(Reserve()) - price < held_back

    def final_error(self, error: float, rest: float) -> float:
        """What the cross's present `error` is likely to be after the `rest` of the budget."""
        return float(error * max(0.0, 1 - rest / self.budget) ** FINAL_RATE)


def error_with(first: Fit, more: float, rate: float = USUAL_RATE) -> float:
    """The regression's likely error with so many `more` samples."""
    count = first.model.count
    return float(min(1.0, first.model.errors.over_box) * (count / min(MOST_SAMPLES, count + more)) ** rate)


def forecast(task: Task, first: Fit) -> Forecast | None:
    """The regression shows each mode's dimension and degrees, and which bonds are the widest.

    Its own ranks are mostly its error, and hide where the function's end. So the widest bond is sampled. Gives None
    in place of that if the budget would not even pay for rank 2.
    """
    source, target, modes = task.source, task.target, len(task.source.grid.sizes)
    least, rest = max(target.eps, source.precision.rounding_error()) / math.sqrt(modes), source.budget.available()
    present, usual, crossing = (
        max(least, min(0.5, error) / math.sqrt(modes))
        for error in (error_with(first, 0), error_with(first, rest), error_with(first, rest, CROSS_RATE))
    )
    train = Canonical.of(left_orthogonal(as_train(first, task)[0]))
    by_degree = [centre.data.transpose(0, 1).flatten(1) for centre in train.centres[:modes]]
    ranks = [needed(values, present) for values in train.spectra]
    dimensions = [rank_within(left_singular(matrix)[1], crossing) for matrix in by_degree]
    # An adaptive fibre goes on to eps, with degrees in proportion to the digits, or to its share of the budget.
    degrees = (rank_within(norm(matrix, 1), usual) * math.log(least) / math.log(usual) for matrix in by_degree)
    nodes = [
        int(min(count, size, rest / (2 * modes - 1))) for count, size in zip(degrees, source.grid.shape, strict=False)
    ]
    widest = max(range(modes - 1), key=lambda k: [math.hypot(*train.spectra[k][j:]) for j in (2, 1)])
    widest = source.journal.number("widest", widest)

    def at(rank: int) -> Forecast:
        """If the widest bond has this `rank`. What the regression has missed there, it has missed everywhere."""
        missed = max(0, rank - max(ranks[widest], *dimensions))
        bonds = zip(ranks, target.ranks, strict=True)
        return Forecast(
            [min(rank, own + max(0, rank - ranks[widest]), cap) for own, cap in bonds],
            [min(rank, own + missed, size) for own, size in zip(dimensions, source.grid.shape, strict=False)],
            nodes,
        )

    if source.journal.decide("unaffordable", at(min(2, ranks[widest])).price(source) + SIDE**2 > rest):
        return None
    return at(_rank(_spectrum(source, first, widest), max(least, min(crossing, COARSEST))))


def _spectrum(source: Source, first: Fit, bond: int) -> list[float]:
    """The relative singular values of the samples at which the prefixes and suffixes of some design points cross.

    The largest coefficients mark the samples that are hardest to fit, such as those beside a jump.
    """
    model = first.model
    hardest = first.places[norm(model.solution.coefficients, 1).argsort(descending=True)[:HARDEST]]
    hardest = source.journal.replay("hardest", points_near(model.features.modes, hardest))
    points = distinct(torch.cat([hardest, source.samples.spread()[:, : hardest.shape[1]]]))[:SIDE]
    rows, columns = distinct(points[:, : bond + 1]), distinct(points[:, bond + 1 :])
    values = source.rows(points := crossed(rows, columns))
    guesses = model.on_grid(points) * model.link.scale
    return shares(torch.linalg.svdvals(torch.where(values.isnan(), guesses, values).view(len(rows), -1)))


def _rank(spectrum: Sequence[float], tolerance: float) -> int:
    """Where the values reach the `tolerance`. A matrix's last ones fall too fast, so its decay is then extrapolated."""
    rank, last = needed(spectrum, tolerance), SIDE - 2
    if rank <= last:
        return rank
    decay = math.log(spectrum[0] / spectrum[last]) / last
    return max(rank, math.ceil(math.log(spectrum[0] / tolerance) / max(decay, 1 / SIDE)))
