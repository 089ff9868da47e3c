"""The tensors that are measured, each with its truth. All need float64 as torch's default dtype."""

from __future__ import annotations

import contextlib
import functools
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import tntorch as tn
import torch
from torch import Tensor

from tntorch_peid import problems

from . import judge

STORE = Path(__file__).parent / ".store"  # reference trains, which are slow to make


def quiet_cross(seed: int, *arguments: object, **options: object) -> tuple[tn.Tensor, dict]:
    """A seeded `tn.cross` that prints nothing."""
    np.random.seed(seed)
    torch.manual_seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        return tn.cross(*arguments, verbose=False, return_info=True, suppress_warnings=True, **options)


def repeatable_crosses() -> contextlib.AbstractContextManager:
    """`tn.cross` solves with torch's default driver, whose last digits differ between runs, and so would its pivots."""
    return mock.patch("torch.linalg.lstsq", functools.partial(torch.linalg.lstsq, driver="gels"))


@dataclass(frozen=True, eq=False)
class Problem:
    """A function of a (P, d) matrix, on a grid."""

    name: str
    function: Callable[[Tensor], Tensor]
    domain: list[Tensor]

    def at(self, index: Tensor) -> Tensor:
        return self.function(torch.stack([axis[i] for axis, i in zip(self.domain, index.T, strict=True)], 1))

    def dense(self) -> Tensor:
        rest = torch.cartesian_prod(*self.domain[1:]).view(-1, len(self.domain) - 1).split(2**16)
        parts = (torch.nn.functional.pad(part, (1, 0), value=x) for x in self.domain[0].tolist() for part in rest)
        return torch.cat(list(map(self.function, parts))).reshape([len(axis) for axis in self.domain])

    @property
    def source(self) -> dict:
        return {"function": self.function, "domain": self.domain, "function_arg": "matrix"}

    def cross(self, seed: int, *arguments: object, **options: object) -> tuple[tn.Tensor, dict]:
        return quiet_cross(seed, **self.source, **options)


@dataclass(frozen=True, eq=False)
class Case(Problem):
    """At fixed ranks. Without `reference_ranks` the grid is small enough to judge in full."""

    ranks: list[int]
    reference_ranks: list[int] | None = None  # high enough that a cross at them stands in for the tensor

    def start(self, seed: int) -> tuple[tn.Tensor, dict]:
        """The input of every comparison: three sweeps at the case's ranks."""
        return self.cross(seed, ranks_tt=self.ranks, max_iter=3, eps=0)

    @functools.cached_property
    def truth(self) -> Tensor | judge.Train:
        if self.reference_ranks is None:
            return self.dense()
        path = STORE / f"{self.name}-{len(self.domain[0])}-{max(self.reference_ranks)}.pt"
        if not path.exists():
            STORE.mkdir(exist_ok=True)
            cores = self.cross(0, ranks_tt=self.reference_ranks, max_iter=2, eps=0)[0].cores
            torch.save(judge.left_orthogonal(cores), path)
        return torch.load(path)

    def error(self, cores: judge.Train) -> float:
        return (judge.dense_error if self.reference_ranks is None else judge.train_error)(cores, self.truth)

    @functools.cached_property
    def best(self) -> float:
        """The error of TT-SVD at the case's ranks."""
        return self.error((judge.tt_svd if self.reference_ranks is None else judge.rounded)(self.truth, self.ranks))


def _by_name(*cases: Case) -> dict[str, Case]:
    return {case.name: case for case in cases}


# Sizes and ranks are the paper's, except for matern6.
SMOOTH = _by_name(
    Case("hilbert4", *problems.hilbert(4, 1600), [13, 14, 13], [31, 32, 31]),
    Case("hilbert10", *problems.hilbert(10, 200), [11] + [12] * 7 + [11], [30] * 9),
    Case("matern4", *problems.matern(4, 1600), [7, 10, 7], [20, 28, 20]),
    Case("matern6", *problems.matern(6, 200), [5, 15, 25, 15, 5], [16, 60, 90, 60, 16]),
    Case("tps4", *problems.thin_plate(4, 1600), [5, 7, 5], [18, 25, 18]),
    Case("tps10", *problems.thin_plate(10, 200), [3, 4, 8, 14, 20, 17, 13, 6, 4], [12, 40, 53, 59, 65, 62, 58, 40, 12]),
    Case("maxwellian4", *problems.maxwellian(4, 1600), [9, 5, 14], [27, 8, 32]),
    Case("maxwellian6", *problems.maxwellian(6, 800), [16, 5, 55, 5, 23], [40, 8, 90, 8, 45]),
)
MATERN10 = Case("matern10", *problems.matern(10, 200), [5, 17, 39, 79, 125, 84, 38, 17, 6])


def _box(name: str, function: Callable[[Tensor], Tensor], low: float, high: float, n: int, d: int, rank: int) -> Case:
    return Case(name, function, [torch.linspace(low, high, n, dtype=torch.float64)] * d, [rank] * (d - 1))


def _table(name: str, values: Tensor, rank: int) -> Case:
    domain = [torch.arange(n, dtype=torch.float64) for n in values.shape]
    return Case(name, lambda x: values[tuple(x.long().T)], domain, [rank] * (values.dim() - 1))


def _gaussian(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def _noisy(clean: Case, level: float) -> Case:
    values = clean.truth + level * clean.truth.square().mean().sqrt() * _gaussian(*clean.truth.shape)
    return _table(f"noise{level:g}", values, clean.ranks[0])


def _banana(x: Tensor) -> Tensor:
    squares = x[:, :-1].square()
    return torch.exp(-0.5 * (squares + 4 * (x[:, 1:] + squares - 1).square()).sum(1))


def _chirp(bits: Tensor) -> Tensor:
    t = bits @ 0.5 ** torch.arange(1, bits.shape[1] + 1, dtype=bits.dtype)
    return torch.sin(40 * t**2) / (0.01 + (t - 0.3) ** 2)


def hard() -> dict[str, Case]:
    """Noisy, kinked, concentrated and binary tensors."""
    return _by_name(
        _noisy(_box("", problems.hilbert(4, 40).function, 0, 39, 40, 4, 6), 1e-3),
        _box("kink", lambda x: x.sum(1).abs(), -1, 1, 40, 4, 8),
        _box("ball", lambda x: (x.square().sum(1) < 1).to(x.dtype), -1, 1, 40, 4, 8),
        _box("banana", _banana, -4, 4, 40, 4, 6),
        _box("chirp", _chirp, 0, 1, 2, 20, 4),
        _box("coulomb", lambda x: x.square().sum(1).rsqrt(), 0.005, 1, 128, 3, 6),
    )


def large_rough() -> Iterator[Case]:
    """On 80^4 points, one at a time, since the judge holds each in full."""
    yield _noisy(_box("", problems.hilbert(4, 80).function, 0, 79, 80, 4, 6), 1e-3)
    yield _box("kink", lambda x: x.sum(1).abs(), -1, 1, 80, 4, 8)
    yield _box("ball", lambda x: (x.square().sum(1) < 1).to(x.dtype), -1, 1, 80, 4, 8)
    yield _box("plateaus", _plateaus, 0, 1, 80, 4, 6)
    yield _box("maximum", lambda x: x.amax(1), 0, 1, 80, 4, 5)


def _plateaus(x: Tensor) -> Tensor:
    return (3 * x.prod(1).pow(0.25)).floor()


def _bump(x: Tensor, centre: Tensor, width: float) -> Tensor:
    return torch.exp(-(x - centre).square().sum(1) / (2 * width**2))


def _peak(x: Tensor) -> Tensor:
    return 1 / (1 + x.sum(1)) + _bump(x, x.new_tensor([0.71, 0.23, 0.58, 0.36]), 0.04)


def _mixture(x: Tensor) -> Tensor:
    return sum(_bump(x, centre, 0.1 + 0.02 * k) for k, centre in enumerate(0.4 * _gaussian(10, 4)))


def _ackley(x: Tensor) -> Tensor:
    return 20 + math.e - 20 * torch.exp(-0.2 * x.square().mean(1).sqrt()) - torch.cos(2 * math.pi * x).mean(1).exp()


def _rosenbrock(x: Tensor) -> Tensor:
    return torch.log1p((100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1))


def _spin_glass(spins: Tensor) -> Tensor:
    distance = (torch.arange(18)[:, None] - torch.arange(18)).abs()
    return torch.exp(0.3 * ((spins @ (_gaussian(18, 18) / (1 + distance) ** 1.5)) * spins).sum(1))


def _sample_data(file: str, key: str) -> Tensor:
    from matplotlib import cbook

    return torch.tensor(np.array(cbook.get_sample_data(file)[key], dtype=float))


def varied() -> dict[str, Case]:
    """More kinds of trouble. The two terrains are measured data, from the samples that come with matplotlib."""
    elevation = _sample_data("jacksboro_fault_dem.npz", "elevation")[:343, :343]
    return _by_name(
        _box("peak", _peak, 0, 1, 32, 4, 5),
        _box("mixture", _mixture, -1, 1, 32, 4, 6),
        _box("wave", lambda x: torch.cos(25 * x.norm(dim=1)), 0, 1, 32, 4, 10),
        _box("plateaus", _plateaus, 0, 1, 32, 4, 6),
        _box("maximum", lambda x: x.amax(1), 0, 1, 16, 5, 5),
        _noisy(_box("", lambda x: torch.sin(3 * x.sum(1)) + x.prod(1), 0, 1, 32, 4, 4), 0.3),
        _box("ridge", lambda x: torch.tanh(8 * x @ x.new_tensor([1, -0.6, 0.8, 0.3, -0.5])), -1, 1, 16, 5, 8),
        _box("ackley", _ackley, -4, 5, 16, 5, 5),
        _box("ring", lambda x: torch.exp(-40 * (x.norm(dim=1) - 0.7) ** 2), -1, 1, 32, 4, 5),
        _box("rosenbrock", _rosenbrock, -2, 2, 16, 5, 6),
        _box("spin glass", _spin_glass, -1, 1, 2, 18, 8),
        _table("terrain", elevation.reshape([7] * 6).permute(0, 3, 1, 4, 2, 5).reshape(49, 49, 49), 8),
        _table("sea floor", _sample_data("topobathy.npz", "topo"), 8),
    )
