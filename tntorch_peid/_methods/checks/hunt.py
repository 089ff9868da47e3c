"""The search for errors too sparse for a random check to see."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._algebra.canonical import Canonical, prominence
from ..._algebra.indices import positions
from ..._algebra.sampling import Sampler
from ..._algebra.train import ranks_of, root_mean_square
from ..._source.budget import Reserve
from ..._source.patch import Patch
from ..target import SURPRISE
from . import jumps, probes
from .estimate import SPARE_DRAWS, difference
from .ledger import Ledger, Sampled, on_patches
from .rarities import at_rarities
from .repeats import Side, among_repeats
from .search import climb

HIGHEST_BAR = 200.0  # times the level; above it a find is always followed up
WINDOW_SHARE = 0.02  # of a block, for random probes of the window beside it
LEAST_PROBES = 4  # in a window
END_ROWS = 2, 8  # the most prominent rows, among which is the one that holds a jump; more once a hunt is wary
SPARSE = 0.6  # the share of negligible entries above which a window hides things from random probes
CONCENTRATED = 1e-3  # the median of |f| over its root mean square, below which most of the grid shows nothing
BROAD = 0.1  # the same, above which no loose tolerance makes a function one of separate peaks
CLIMBERS = 64  # they miss a peak that draws a tenth of the starts once in 800 runs
UNIFORM = 128, 1024  # the fewest and the most evenly spread points
VERTICES, VERTEX_SHARE = 64, 0.01  # all corners of six modes, or this share of the samples
LEAST_EFFORT = 2000  # samples; a function that looks simple after fewer may only have been missed
OUTSKIRTS = 4096  # points; about as many as a posterior in four variables has above eps
FLATTENING = 0.3  # the power of the odds in the outskirts; it reaches values near the square of a check's smallest
WIDE_WINDOW_SHARE = 0.1  # of the blocks beside it, for a window of two long modes; one pair already shows a ridge
THIN = 0.1  # the share of entries that are not zero, below which a matrix on bits may be banded
MOST_BANDS = 16  # that are followed; more lie side by side, and share their carries
RARITIES, RARITY_SHARE = (600, 4096), 0.15  # the range of points, and their share of the samples; more show little more
MOST_FINDS = 256  # the others are nearly all repeats of these


class Hunt:
    """Looks where errors hide, cheapest places first, and harder once it has found something."""

    def __init__(self, ledger: Ledger, sampler: Sampler) -> None:
        self._ledger, self._sampler, self._source = ledger, sampler, ledger.source
        self.reported = torch.zeros(0, len(self._source.shape), dtype=torch.long, device=self._source.device)
        self._bar = float(SURPRISE)
        self._last: tuple[Canonical, float, int] | None = None  # the train at the last finds, their worst, their number
        self._done = ledger.paid.searches

    def finds(
        self, form: Canonical, blocks: Sequence[Sampled], level: float, uniform: Tensor, reserve: Reserve
    ) -> Tensor:
        """Points at which the train is far more wrong than a relative error `level` explains, worst first.

        `blocks` are the samples behind its cores, and `uniform` some values at uniform points.
        """
        ordinary = level * form.size
        self._calibrate(form, ordinary)
        # One entry that is off by so many ordinary errors has half of the allowed error by itself.
        alone = math.sqrt(min(math.prod(self._source.shape), sys.float_info.max)) / 2
        for since in self._looks(form, blocks, level, uniform, reserve):
            points, errors = self._ledger.far_off(
                form, blocks, self._bar * ordinary, max(1.0, alone / self._bar), since
            )
            errors, order = errors.topk(min(len(errors), MOST_FINDS))
            new = positions(points[order], self.reported) < 0
            if new.any():
                self._last = form, float(errors[new][0]), int(new.sum())
            points = self._source.journal.settle("finds", points[order[new]])
            if len(points):
                break
        return points

    def taken(self, points: Tensor) -> None:
        """These finds are pivots now, so what error is left at them is what their weight in the norm allows."""
        self.reported = torch.cat([self.reported, points])

    def _calibrate(self, form: Canonical, ordinary: float) -> None:
        """A find whose mending hardly moved the train was the tail of ordinary errors, and so are others like it."""
        if self._last is not None:
            (then, error, count), self._last = self._last, None
            if math.sqrt(count) * root_mean_square(difference(form.left, then.left)) < 2 * ordinary:
                self._bar = min(HIGHEST_BAR, max(self._bar, 2 * error / ordinary))

    def _looks(
        self, form: Canonical, blocks: Sequence[Sampled], level: float, uniform: Tensor, reserve: Reserve
    ) -> Iterator[int]:
        """Samples more at each step, and yields from where on the ledger has to be compared."""
        ledger, source, sampler = self._ledger, self._source, self._sampler
        yield 0
        since, sides = ledger.mark(), _sides(form, blocks)
        rows, columns = list(map(_by_prominence, sides[0])), [_by_prominence(side).flip(1) for side in sides[1]]
        sparse = self._sparse_windows(form, blocks, rows, columns, level)
        concentrated = float(uniform.abs().median()) <= min(BROAD, max(CONCENTRATED, SURPRISE * level)) * form.size
        wary = bool(sparse) or len(self.reported) > 0
        counts = [
            int((LEAST_PROBES + WINDOW_SHARE * patch.count / (source.outputs or 1)) * (1 + wary))
            for patch, _ in blocks[:-1]
        ]
        points = self._probes(form, rows, columns, counts, wary) + among_repeats(form, *sides, counts, level, sampler)
        if "spread" not in self._done:
            points += self._spread(uniform, concentrated, sum(map(len, points)), reserve)
        ledger.at(source.journal.settle("probes", torch.cat(points)), reserve)
        self._done.add("spread")
        yield since
        if sparse:
            ledger.sample(sparse, reserve)
            yield 0
        exact = min(values[-1] for values in form.spectra) >= SURPRISE * level  # the train has dropped nothing
        if exact := bool(source.journal.settle("exact", self.reported.new_tensor([exact]))):
            yield self._among_rarities(form, reserve)
        if concentrated and "climb" not in self._done:
            since, top = ledger.mark(), max(float(values.abs().max()) for _, values in blocks)
            climb(ledger, sampler, CLIMBERS, math.sqrt(level) * top, reserve)
            yield since
            self._done.add("climb")  # only a search that found nothing is the last
        if concentrated and not exact:
            yield self._in_outskirts(form, reserve)

    def _among_rarities(self, form: Canonical, reserve: Reserve) -> int:
        """A train of exact low rank can lack a direction that only a few entries show. Gives the ledger's mark."""
        source, since = self._source, self._ledger.mark()
        count = min(RARITIES[1], max(RARITIES[0], int(RARITY_SHARE * source.used)))
        points = source.journal.settle("rarities", at_rarities(form, count, self._sampler))
        self._ledger.at(source.first_unused(points, count), reserve)
        return since

    def _in_outskirts(self, form: Canonical, reserve: Reserve) -> int:
        """A concentrated train that has dropped something is wrong where a check hardly draws. Gives the mark."""
        source, since = self._source, self._ledger.mark()
        before, count = source.used, min(OUTSKIRTS, source.used // 2)
        for _ in range(SPARE_DRAWS):  # in few variables most draws are repeats
            drawn = source.journal.settle("outskirts", self._sampler.by_magnitude(form.law, count, FLATTENING))
            self._ledger.at(source.first_unused(drawn, before + count - source.used), reserve)
            if source.used - before > count / 2:
                break
        return since

    def _spread(self, uniform: Tensor, concentrated: bool, planned: int, reserve: Reserve) -> list[Tensor]:
        """Points that do not depend on the train, besides those `planned`. One hunt of a run takes them."""
        source, points = self._source, self._along_bands(uniform, reserve)
        if points and not uniform.any():
            return points
        points.append(jumps.ends_of_cells(source.shape, source.device))
        if max(source.shape) > 2:
            points.append(probes.vertices(source.shape, max(VERTICES, int(VERTEX_SHARE * source.used)), self._sampler))
        missing = LEAST_EFFORT - source.used - planned - sum(map(len, points))
        count = UNIFORM[1] if concentrated else min(UNIFORM[1], max(UNIFORM[0], missing))
        return [*points, self._sampler.spread(source.shape, count)]

    def _along_bands(self, uniform: Tensor, reserve: Reserve) -> list[Tensor]:
        """If the tensor may be a banded matrix on bits, points on the bands that its first row and column show."""
        source = self._source
        thin = float((uniform != 0).double().mean()) < THIN
        if not thin or not len(lines := probes.edges(source.shape, source.device)):
            return []
        values = self._ledger.at(lines, reserve)
        bands = lines[values.abs().topk(min(MOST_BANDS, int(values.count_nonzero()))).indices]
        return [probes.along_bands(source.shape, bands, self._sampler)]

    def _probes(
        self, form: Canonical, rows: list[Tensor], columns: list[Tensor], counts: list[int], wary: bool
    ) -> list[Tensor]:
        shape, sampler, ends = self._source.shape, self._sampler, END_ROWS[wary]
        last = torch.tensor(shape, device=self._source.device) - 1
        points, mirrored = (
            jumps.at_jumps(train) + jumps.where_features_end(train, sampler)
            for train in (form.left, form.mirrored_right)
        )
        points += [part.flip(1) for part in mirrored]
        for k in range(len(shape)):
            if k + 1 < len(shape):
                end = probes.window_end(shape, k)
                points.append(probes.in_window(rows[k], shape[k:end], columns[end - 1], counts[k], sampler))
            points.append(probes.beside_ends(rows[k][:ends], last, wary, sampler))
            points.append(probes.beside_ends(columns[k][:ends].flip(1), last.flip(0), wary, sampler).flip(1))
        return points

    def _sparse_windows(
        self, form: Canonical, blocks: Sequence[Sampled], rows: list[Tensor], columns: list[Tensor], level: float
    ) -> list[Patch]:
        """The windows in which the train is mostly negligible, between as many rows and columns as are affordable."""
        shape, windows, ranks = self._source.shape, [], [1, *ranks_of(form.left), 1]
        for k in range(len(shape) - 1):
            end = probes.window_end(shape, k)
            size, held = math.prod(shape[k:end]), sum(patch.count for patch, _ in blocks[k:end])
            if size <= max(LEAST_EFFORT, self._source.used):
                pairs = max(1, int((2 if size <= probes.WINDOW else WIDE_WINDOW_SHARE) * held / size))
                first = min(ranks[k] + 1, len(rows[k]), max(math.isqrt(pairs), pairs // (ranks[end] + 1)))
                second = min(ranks[end] + 1, pairs // first)
                sides = rows[k][:first], columns[end - 1][:second]
                windows.append(probes.whole_window(sides[0], shape[k:end], sides[1]))
        modelled = on_patches(form, windows) if windows else []
        shares = []
        for values, standing in modelled:
            # Beside a very prominent row, all of a smooth window is below the tolerance.
            small = (level * form.size * standing).clamp_max(CONCENTRATED * values.abs().amax((1, 2), keepdim=True))
            shares.append(float((values.abs() <= small).double().mean()))
        sparse = torch.tensor([j for j, share in enumerate(shares) if share > SPARSE], dtype=torch.long, device="cpu")
        return [windows[j] for j in self._source.journal.settle(f"sparse {len(windows)}", sparse).tolist()]


def _sides(form: Canonical, blocks: Sequence[Sampled]) -> tuple[list[Side], list[Side]]:
    """The rows and the mirrored columns of each block."""
    rows, columns = [patch.left for patch, _ in blocks], [patch.right[0] for patch, _ in blocks]
    lefts, rights = zip(*form.frames(rows, columns), strict=True)
    return list(map(Side, rows, lefts)), list(map(Side, (index.flip(1) for index in columns), rights))


def _by_prominence(side: Side) -> Tensor:
    return side.index[prominence(side.frame).argsort(descending=True, stable=True)]
