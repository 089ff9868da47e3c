"""Small problems with a known truth, each under a random choice of the options."""

import contextlib
import math
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from tntorch_peid import Surrogate, peid_cross, peid_refine

from ..support import PAPER_METHODS, at, random_cores

# Of (P, d) numbers of order 1, and of d weights.
FUNCTIONS = {
    "rational": lambda u, w: 1 / (1 + (u + 1).square() @ w / len(w)),
    "separable": lambda u, w: (u @ w / 2).exp(),
    "ridge": lambda u, w: (u @ w + 0.4).cos(),
    "polynomial": lambda u, w: 0.3 + u @ w - u[:, 0] * u[:, -1],
    "distant pairs": lambda u, w: (2 + (u + w * u.flip(1)).square() / 2).reciprocal().sum(1),
    "bell": lambda u, w: (-(u + 0.15).square() @ w.square()).exp(),
    "kink": lambda u, w: (u[:, -1] + 0.35).abs() + (u @ w).sin(),
}


class Input(NamedTuple):
    given: object  # to `Surrogate.fit`
    law: object
    centre: float
    scale: float


PAIRS = {"unit": Input((0, 1), stats.uniform(), 0.5, 0.5), "wide": Input((-20, 60), stats.uniform(-20, 80), 20, 40)}
INPUTS = PAIRS | {
    "normal": Input(stats.norm(5, 2), stats.norm(5, 2), 5, 6),
    "torch's normal": Input(torch.distributions.Normal(0.0, 1.0), stats.norm(), 0, 3),
    "lognormal": Input(stats.lognorm(0.1), stats.lognorm(0.1), 1, 0.4),
    "beta": Input(stats.beta(2, 4), stats.beta(2, 4), 0.5, 0.5),
    "binomial": Input(stats.binom(5, 0.4), stats.binom(5, 0.4), 2.5, 2.5),
    "range": Input(range(3, 8), stats.randint(3, 8), 5, 2),
    "set": Input({0, 1}, stats.randint(0, 2), 0.5, 0.5),
    "fixed": Input(1.5, stats.rv_discrete(values=([1.5], [1])), 1, 1),
}


@dataclass
class Case:
    """To narrow a failure down, change the fields of `draw(seed)`."""

    seed: int
    function: str
    modes: list  # names of INPUTS for a surrogate, and otherwise sizes
    options: dict = field(default_factory=dict)  # those that are passed on as they are
    start: str | None = None  # of `peid_refine`: "random", "loose" or "small budget"
    traits: set = field(default_factory=set)  # "complex", "float32", "gradient", "no function", "threads"
    noise: float = 0.0
    fails: str | None = None  # "scattered" or "region"
    hints: int = 0
    data: int = 0
    callback: str | None = None  # "watch" or "stop"
    again: str | None = None  # "same seed", "cache" or "resume"

    @property
    def is_surrogate(self):
        return isinstance(self.modes[0], str)


def draw(seed):
    dice = random.Random(seed)

    def sometimes(chance, *values):
        return dice.choice(values) if dice.random() < chance else None

    d, is_surrogate = dice.randint(1, 8), dice.random() < 0.5
    options = {
        "max_evals": round(2 * 10 ** dice.uniform(0, 4)),
        "eps": sometimes(0.6, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9),
        "outputs": sometimes(0.25, 1, 2, 5),
        "min_batch": sometimes(0.25, 4, 64, 1000),
        "batch_size": sometimes(0.1, 7, 100),
        "method": sometimes(0.12, *PAPER_METHODS),
    }
    options[dice.choice(["ranks_tt", "rmax"])] = sometimes(0.3, 1, 2, 4)
    options["function_arg"] = sometimes(0.3, "matrix", "scalars" if options["max_evals"] < 2000 else "matrix")
    chances = {"complex": 0.15, "float32": 0.25, "gradient": 0.12, "threads": 0.12}
    case = Case(seed, dice.choice(list(FUNCTIONS)), [], options, noise=sometimes(0.15, 1e-2, 1e-4) or 0.0)
    case.traits = {trait for trait, chance in chances.items() if dice.random() < chance}
    case.fails, case.hints = sometimes(0.25, "scattered", "region"), sometimes(0.2, 1, 5) or 0
    case.callback, case.again = sometimes(0.2, "watch", "stop"), sometimes(0.35, "same seed", "cache", "resume")
    if is_surrogate:
        case.modes = dice.choices(list(PAIRS if dice.random() < 0.4 else INPUTS), k=d)
        options |= {"relative_to": sometimes(0.25, "std"), "dtype": sometimes(0.1, torch.float32)}
        options |= sometimes(0.3, *({"nodes": n} for n in (1, 2, 5, 12)), *({"bits": n} for n in (1, 3, 8))) or {}
        case.data = sometimes(0.3, 1, 3, 20, 150) or 0
        if case.data and not options["method"] and dice.random() < 0.25:
            case.traits = case.traits - {"gradient"} | {"no function"}
    else:
        case.modes = dice.choices([1, 2, 3, 8, 8, 20, 20, 50], k=d)
        case.start = sometimes(0.35, "random", "loose", "loose", "small budget")
        options["ranks_tt"] = None if case.start and options["eps"] else options.get("ranks_tt")
        if not (case.fails or case.again in ("cache", "resume")) and dice.random() < 0.15:
            options["method"] = "fast"
    if seed % 20 == 19:  # large enough for a fit to change the order of its inputs
        case.function, case.modes = "distant pairs", dice.choices([*INPUTS, *PAIRS, *PAIRS], k=dice.randint(4, 6))
        case.start, case.noise, case.traits = None, 0.0, case.traits - {"no function"}
        options |= dict.fromkeys(["ranks_tt", "rmax", "method", "function_arg", "bits", "nodes"])
        options |= {"max_evals": dice.randint(3500, 12_000), "eps": dice.choice([1e-4, 1e-6, 1e-8])}
    if options["function_arg"] == "scalars" and case.again == "resume":
        options["batch_size"] = None  # an outage loses the chunk in flight, which by default is one point
    case.options = {name: value for name, value in options.items() if value is not None}
    return case


class Outage(BaseException):
    """Not an Exception, which `on_failure="skip"` would take for one failed run of a scalar function."""


class Problem:
    """The function of a case, which keeps the points of each of its calls, and the truth."""

    def __init__(self, case):
        self.case, self._random, self._lock = case, np.random.default_rng(case.seed), threading.Lock()
        self._weights = torch.tensor(self._random.uniform(0.3, 1.2, len(case.modes)))
        self._centre, self._scale = 0.0, 1.0
        if case.is_surrogate:
            self._centre, self._scale = torch.tensor([INPUTS[name][2:] for name in case.modes], dtype=torch.float64).T
        else:
            self.domain = [torch.linspace(-1, 1, size) for size in case.modes]
        self.gain = torch.ones((), dtype=torch.float64, requires_grad="gradient" in case.traits)
        self.points, self.outage_at = [], math.inf
        self._arguments, self._options = self._call()

    def __call__(self, *x):
        kind = self.case.options.get("function_arg")
        x = x[0] if kind == "matrix" else torch.tensor([x], dtype=torch.float64) if kind else torch.stack(x, 1)
        with self._lock:
            if len(self.points) + len(x) > self.outage_at:
                raise Outage
            self.points += map(tuple, x.tolist())
        return self.values(x)[0] if kind == "scalars" else self.values(x)

    def solve(self, **further):
        """The result and its info. `points` then holds the evaluations of this call alone."""
        case, self.points, shown = self.case, [], []
        if case.callback:
            further["callback"] = lambda *best: shown.append(best) or (case.callback == "stop" and len(shown) > 1)
        entry = Surrogate.fit if case.is_surrogate else peid_refine if case.start else peid_cross
        with ThreadPoolExecutor(2) if "threads" in case.traits else contextlib.nullcontext() as executor:
            return entry(*self._arguments, **self._options, **further, executor=executor)

    def works(self, x):
        u = self._unit(x)
        if self.case.fails == "region":
            return (u[:, 0] < 0.6) | (u[:, -1] < 0.4)
        return self._scrambled(x, 61.7) > (0.05 if self.case.fails else -1)

    def values(self, x):
        case, u, outputs = self.case, self._unit(x), self.case.options.get("outputs")
        y = torch.stack([FUNCTIONS[case.function](u, self._weights * (1 + j / 8)) for j in range(outputs or 1)], 1)
        if "complex" in case.traits:
            y = y * (0.9 + 0.4j + 0.5j * u[:, :1])
        y = y * (1 + case.noise * math.sqrt(12) * (self._scrambled(x, 17.3)[:, None] - 0.5)) * self.gain
        y = y.masked_fill(~self.works(x)[:, None], math.nan).to(x.dtype.to_complex() if y.is_complex() else x.dtype)
        return y if outputs else y[:, 0]

    def random_points(self, count):
        """As the result takes them, and as the function does."""
        if self.case.is_surrogate:
            x = np.stack([INPUTS[name].law.ppf(self._random.random(count)) for name in self.case.modes], 1)
            return (torch.tensor(x, dtype=self.case.options.get("dtype", torch.float64)),) * 2
        index = torch.tensor(self._random.integers(self.case.modes, size=(count, len(self.case.modes))))
        return index, torch.stack([axis[i] for axis, i in zip(self.domain, index.T, strict=True)], 1)

    def predicted(self, result, where):
        """(P, outputs or 1)."""
        if self.case.is_surrogate:
            return result(where).reshape(len(where), -1)
        if "outputs" not in self.case.options:
            return at(result, where)[:, None]
        every = (torch.nn.functional.pad(where, (0, 1), value=j) for j in range(self.case.options["outputs"]))
        return torch.stack([at(result, index) for index in every], 1)

    def strays(self):
        """The evaluated points that are off the grid, or not strictly inside the box."""
        x = np.array(self.points).reshape(-1, len(self.case.modes))
        inside = np.ones(len(x), dtype=bool)
        for k, column in enumerate(x.T):
            if not self.case.is_surrogate:
                inside &= np.isin(column, self.domain[k].double().numpy())
            elif hasattr(law := INPUTS[self.case.modes[k]].law, "pmf"):
                inside &= law.pmf(column) > 0
            else:
                inside &= (law.support()[0] < column) & (column < law.support()[1])
        return x[~inside].tolist()

    def _unit(self, x):
        return (x.double() - self._centre) / self._scale

    def _scrambled(self, x, salt):
        """In [0, 1), and the same whenever a point is evaluated."""
        return (31_415.9 * (1 + salt * (self._unit(x) * self._weights).sum(1)).sin()) % 1

    def _call(self):
        case = self.case
        source = {"on_failure": "skip" if case.fails else "raise"}
        source |= {name: case.options[name] for name in ("function_arg", "outputs") if name in case.options}
        options = case.options | source | {"seed": case.seed, "return_info": True}
        if case.hints:
            options["hints"] = self.random_points(case.hints)[0]
        if case.data:
            x = self.random_points(case.data)[1]
            options["data"] = x, self.values(x).detach()
        if case.is_surrogate:
            bounds = {f"input {k}": INPUTS[name].given for k, name in enumerate(case.modes)}
            return (None if "no function" in case.traits else self, bounds), options
        if case.start is None:
            return (self, self.domain), options
        if case.start == "random":
            shape = [*case.modes, case.options["outputs"]] if "outputs" in case.options else case.modes
            cores = random_cores(shape, [2] * (len(shape) - 1), self.values(self.random_points(1)[1]).dtype, case.seed)
            return (cores, None, self, self.domain), options
        first = {"max_evals": 40} if case.start == "small budget" else {"eps": 0.05, "max_evals": 3000}
        with torch.no_grad():
            return peid_cross(self, self.domain, seed=0, return_info=True, **first, **source), options
