"""The train of a regression, as close to it as its own error makes worthwhile."""

from __future__ import annotations

import math
from operator import itemgetter

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical
from ..._algebra.linalg import needed, norm, ratio
from ..._algebra.rounding import truncated
from ..._algebra.train import (
    Core,
    Train,
    highest_rank,
    interface_at,
    left_orthogonal,
    right_orthogonal,
    root_mean_square,
    scaled,
)
from ..task import Task
from .compression import compressed
from .exponential import exponential
from .features import DEGREES, places_of, points_near
from .fit import Fit, own_sampler
from .model import Link
from .probes import PROBE_POINTS

ADDED_ERROR = 0.05  # of the estimated error, that the train may add; the estimate can be several times too high
FIRST_RANK, MOST_RANK = 32, 700  # the second over sqrt(d), which bounds the train's size
COLUMNS_PER_RANK = 3  # of the sketch
MOST_TRIES = 6


def as_train(fit: Fit, task: Task) -> tuple[Train, float]:
    """On the task's grid, and at no more than its ranks. Also gives the relative error that it adds to the model's.

    The error may be ADDED_ERROR of the model's, both over the box and at the user's data, which may fill little of it.
    """
    model, converter = fit.model, _Converter(fit, task)
    train = converter.of_g()
    if model.link.signs is not None:
        train = converter.exponential(train)
    added = converter.misses(train)[0]
    train = converter.on_grid(train, weighted=True)
    if task.source.grid.outputs is None:
        train = [*train[:-2], train[-2].holding(train[-2].data @ train[-1].data[:, 0])]
    train, lost = truncated(right_orthogonal(train), task.target.ranks)
    return scaled(train, model.link.scale), math.hypot(added, lost)


class _Converter:
    """Its trains hold the coefficients of orthonormal polynomials, and have a last core for the outputs."""

    def __init__(self, fit: Fit, task: Task) -> None:
        self._model, self._modes, self._sampler = fit.model, fit.model.features.modes, own_sampler(task)
        self._fit, self._measure, errors = fit, task.source.grid.measure, fit.model.errors
        # Our own design only serves the box. Under an unbounded law, some of its points have next to no weight.
        given = fit.places[:0] if task.data is None else task.data.places[:PROBE_POINTS]
        self._points = points_near(self._modes, torch.cat([fit.probes.places, given]))
        self._truth = self._model.on_grid(self._points)
        floor = max(ADDED_ERROR * task.target.eps, task.source.precision.eps, self._model.rounding)
        # Without the samples' noise, of which the model has averaged out most.
        judged = [errors.over_box, errors.at_samples] if len(given) else [errors.over_box]
        clean = (max(e**2 - errors.noise**2, (errors.noise / 2) ** 2) for e in judged)
        self._allowed = [max(floor, ADDED_ERROR * min(1.0, math.sqrt(square))) for square in clean]
        self._most = max(FIRST_RANK, int(MOST_RANK / math.sqrt(len(self._modes))))

    def of_g(self) -> Train:
        """The ranks are doubled while they bind, and then the tolerance is lowered."""
        model, places, modes = self._model, self._fit.places, self._modes
        # An error in a logarithm is a relative error in f, and leaves half of what is allowed to the exponential.
        part, unit = (1.0, model.size) if model.link.signs is None else (0.5, 1.0)
        tolerance, most = part * min(self._allowed), FIRST_RANK
        tries: list[tuple[float, Train]] = []
        while len(tries) < MOST_TRIES:
            half = COLUMNS_PER_RANK * min(most, len(places) + 1) // 2 + 1
            evenly = places_of(modes, self._measure.spread(half, self._sampler))
            columns = torch.cat([places[self._drawn(len(places), half)], evenly])
            each = tolerance * unit / math.sqrt(2 * len(modes))
            train = _trimmed(compressed(model, columns, each, most, self._sampler), each)
            tries.append((excess := self._excess(train, model.link) / part, train))
            if not excess > 1 or highest_rank(train) == self._most:
                break
            if highest_rank(train) == most:
                most = min(2 * most, self._most)
            else:
                tolerance /= _step(excess)
        return min(tries, key=itemgetter(0))[1]

    def exponential(self, g: Train) -> Train:
        """A mode's degrees are doubled while the last of them matter, and the tolerance is lowered."""
        tolerance, counts = min(self._allowed), [DEGREES] * len(self._modes)
        tries: list[tuple[float, Train]] = []
        while len(tries) < MOST_TRIES:
            whole = exponential(g, self._model.link, self._modes, counts, tolerance / 2, self._most, self._sampler)
            train = _trimmed(whole, tolerance * root_mean_square(whole) / math.sqrt(4 * len(counts)))
            tries.append((excess := self._excess(train), train))
            if not excess > 1 or highest_rank(train) == self._most:
                break
            counts = [count * (1 + (core.size >= count - 1)) for count, core in zip(counts, train, strict=False)]
            tolerance /= _step(excess)
        return min(tries, key=itemgetter(0))[1]

    def _excess(self, train: Train, link: Link | None = None) -> float:
        """The train's distance from the model, over what is allowed."""
        return max(map(ratio, self.misses(train, link), self._allowed))

    def misses(self, train: Train, link: Link | None = None) -> list[float]:
        """The relative distances from the model, over the box and at the user's data, if there are any."""
        *cores, last = self.on_grid(train, weighted=False)
        values = interface_at(cores, self._points) @ last.slices()[:, :, 0]
        gaps = norm((values if link is None else link(values)).sub_(self._truth), 1) / math.sqrt(last.size)
        box, given = gaps[: 2 * PROBE_POINTS], gaps[2 * PROBE_POINTS :]
        parts = box * self._fit.probes.weights.sqrt(), given / math.sqrt(len(given))
        return [ratio(float(norm(part)), self._model.size) for part in parts if len(part)]

    def on_grid(self, train: Train, weighted: bool) -> Train:
        """With the polynomials at the nodes as bases. Only with the roots of the weights are those orthogonal."""
        cores = []
        for core, mode in zip(train, self._modes, strict=False):
            table = mode.table(core.size)
            roots = len(table) ** -0.5 if weighted else table[:, :1].clamp_min(torch.finfo(table.dtype).tiny)
            cores.append(Core(core.data, (table / roots).to(core.data.dtype)))
        return [*cores, train[-1]]

    def _drawn(self, among: int, count: int) -> Tensor:
        """So many numbers below `among`, with as few repeats as can be."""
        order = self._sampler.fractions(among).argsort()
        return order[torch.arange(count, device=order.device) % among]


def _step(excess: float) -> float:
    """The factor by which to lower a tolerance. A large excess often has another cause."""
    return min(10.0, 1.5 * excess)


def _trimmed(train: Train, tolerance: float) -> Train:
    """Without each mode's highest degrees, as far as they have a root mean square of `tolerance`."""
    canonical = Canonical.of(left_orthogonal(train))
    *cores, last = canonical.left
    weights = (norm(centre.data.transpose(0, 1).flatten(1), 1).tolist() for centre in canonical.centres)
    return [*(Core(core.data[:, : needed(own, tolerance)]) for core, own in zip(cores, weights, strict=False)), last]
