"""Calls that run on any device. Each returns its true error, which the CPU judges, and its info."""

from __future__ import annotations

import functools
import io
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import tntorch as tn
import torch
from scipy import stats
from torch import Tensor

from tntorch_peid import SampleCache, Surrogate, cur, greedy_cross, peid_cross, peid_refine, tt_sketch

from . import judge, rough
from .tensors import quiet_cross, repeatable_crosses

Function = Callable[[Tensor], Tensor]
PAPER = "par", "seq", "par2", "seq2", "round-par", "round-seq"
N, D = 24, 4


class Call(NamedTuple):
    run: Callable[[str, int], tuple[float, dict]]  # of the device and the seed
    bound: float  # on the error


def smooth(x: Tensor) -> Tensor:
    return 1 / (1 + x.sum(1))


def wave(x: Tensor) -> Tensor:
    return torch.exp(3j * x.norm(dim=1)) * smooth(x)


def pair(x: Tensor) -> Tensor:
    return torch.stack([smooth(x), smooth(x.square())], 1)


def peak(x: Tensor) -> Tensor:
    return smooth(x) + torch.exp(-100 * (x - 0.8).square().sum(1))


def holed(x: Tensor) -> Tensor:
    return smooth(x).masked_fill((x > 0.8).all(1), torch.nan)


def _domain(device: str, dtype: torch.dtype = torch.float64) -> list[Tensor]:
    return [torch.linspace(0, 1, N, dtype=dtype).to(device)] * D


def _dense(function: Function) -> Tensor:
    values = function(torch.cartesian_prod(*_domain("cpu")))
    return values.reshape(*[N] * D, *values.shape[1:])


def _error(result: tn.Tensor, truth: Tensor, device: str) -> float:
    assert {core.device.type for core in result.cores} == {torch.device(device).type}
    return judge.dense_error([core.detach().cpu().to(truth.dtype) for core in result.cores], truth)


def refined(function: Function, device: str, seed: int, **options: Any) -> tuple[float, dict]:
    """Return the error of a refined `tn.cross` over that of TT-SVD."""
    truth = _dense(function)
    source = {"function": function, "domain": _domain(device), "function_arg": "matrix", "device": device}
    with repeatable_crosses():
        start = quiet_cross(seed, **source, ranks_tt=4, max_iter=2)
    result, info = peid_refine(*start, seed=seed, return_info=True, **options)
    return _error(result, truth, device) / judge.dense_error(judge.tt_svd(truth, [4] * 3), truth), info


def crossed(
    function: Function, device: str, seed: int, dtype: torch.dtype = torch.float64, **options: Any
) -> tuple[float, dict]:
    options = {"function_arg": "matrix", "seed": seed, "return_info": True, "suppress_warnings": True} | options
    result, info = peid_cross(function, _domain(device, dtype), **options)
    return _error(result, _dense(smooth if function is holed else function), device), info


def beside_failures(device: str, seed: int, rank: int = 4) -> tuple[float, dict]:
    """Return the error on a kink over that of TT-SVD, both where the function works."""

    def function(x: Tensor) -> Tensor:
        return rough.kink(x).masked_fill(holed(x).isnan(), torch.nan)

    options = {"function_arg": "matrix", "seed": seed, "return_info": True, "suppress_warnings": True}
    result, info = peid_cross(function, _domain(device), ranks_tt=rank, on_failure="skip", **options)
    truth, works = _dense(rough.kink), ~_dense(holed).isnan()
    trains = [core.cpu() for core in result.cores], judge.tt_svd(truth, [rank] * 3)
    ours, best = (judge.distance(judge.full(cores)[works], truth[works]) for cores in trains)
    return ours / best, info


def of_trains(device: str, seed: int) -> tuple[float, dict]:
    torch.manual_seed(seed)
    train = tn.rand([N] * D, ranks_tt=2) + 1
    moved = tn.Tensor([core.to(device) for core in train.cores])
    result, info = peid_cross(torch.sqrt, tensors=moved, seed=seed, return_info=True)
    return _error(result, train.torch().sqrt(), device), info


def cached(device: str, seed: int) -> tuple[float, dict]:
    """Return the error of a second call, which has only the file of the first."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        _, info = crossed(smooth, device, seed, cache=SampleCache(f"{folder}/f.db"), executor=pool)
        return crossed(smooth, device, seed, cache=SampleCache(f"{folder}/f.db"), max_evals=0)[0], info


def baselines(device: str, seed: int) -> tuple[float, dict]:
    truth = _dense(smooth)
    result, info = greedy_cross(smooth, _domain(device), function_arg="matrix", seed=seed, return_info=True)
    left, middle, right = cur(truth[0, 0].to(device), 6, oversampling=2, seed=seed)
    errors = [_error(own, truth, device) for own in (result, tt_sketch(truth.to(device), 6, seed=seed))]
    return max(*errors, judge.distance((left @ middle @ right).cpu(), truth[0, 0])), info


def gradient(device: str, seed: int, **options: Any) -> tuple[float, dict]:
    """Return the error in the gradient of the mean square."""

    def function(weights: Tensor, x: Tensor) -> Tensor:
        return 1 / (1 + x @ weights)

    ours, exact = (torch.linspace(0.5, 2, D).to(own).requires_grad_() for own in (device, "cpu"))
    options = {"function_arg": "matrix", "ranks_tt": 6, "seed": seed, "return_info": True} | options
    result, info = peid_cross(functools.partial(function, ours), _domain(device), **options)
    result.torch().square().mean().backward()
    _dense(functools.partial(function, exact)).square().mean().backward()
    return judge.distance(ours.grad.cpu(), exact.grad), info


def surrogate(device: str, seed: int, laws: bool = False, data: int = 0, **options: Any) -> tuple[float, dict]:
    """Return the largest error of its values: as fitted, as loaded on the CPU, and as moved back."""
    bounds = [stats.beta(2, 2), torch.distributions.Uniform(0.0, 1.0), {0.0, 1.0}] if laws else [(0, 1)] * 3
    x = torch.as_tensor(np.random.default_rng(0).random((10**6, 3)))
    if laws:
        x[:, 0], x[:, 2] = torch.as_tensor(stats.beta(2, 2).ppf(x[:, 0])), x[:, 2].round()
    if data:
        options["data"] = x[-data:].to(device), smooth(x[-data:]).to(device)
    options |= {"function_arg": "matrix", "device": device, "seed": seed, "suppress_warnings": True}
    s = Surrogate.fit(None if data else smooth, bounds, **options)
    s.save(file := io.BytesIO())
    loaded = Surrogate.load(io.BytesIO(file.getvalue()))
    near, truth = x[:2000], smooth(x[:2000])
    values = s(near.to(device)), loaded(near), loaded.to(device)(near.to(device))
    assert values[0].device == s.error(near.to(device)).device == s.sobol().total_order.device == near.to(device).device
    assert abs(float(s.mean()) / float(smooth(x).mean()) - 1) < 2e-3
    return max(judge.distance(own.cpu(), truth) for own in values), s.info


def _call(bound: float, run: Callable[..., tuple[float, dict]], *args: Any, **options: Any) -> Call:
    return Call(functools.partial(run, *args, **options), bound)


CALLS = {
    **{f"refine, {name}": _call(4, refined, smooth, method=name) for name in PAPER},
    **{
        f"{name}, {method}": _call(*own, method=method, **options)
        for name, own, options in [
            ("refine", (1.05, refined, smooth), {}),
            ("refine a kink", (1.15, refined, rough.kink), {}),
            ("refine a jump", (1.15, refined, rough.ball), {}),
            ("eps", (1e-6, crossed, smooth), {}),
            ("complex", (1e-4, crossed, wave), {"eps": 1e-4}),
            ("float32", (1e-4, crossed, smooth), {"eps": 1e-4, "dtype": torch.float32}),
            ("outputs", (1e-6, crossed, pair), {"outputs": 2}),
            ("a peak", (1e-4, crossed, peak), {"eps": 1e-4}),
            ("gradient", (1e-5, gradient), {}),
        ]
        for method in ("auto", "fast")
    },
    "gradient, seq": _call(1e-5, gradient, method="seq"),
    "a small budget": _call(1e-2, crossed, smooth, max_evals=200),
    "failed points": _call(1e-4, crossed, holed, on_failure="skip"),
    "failed points, given ranks": _call(1.08, beside_failures),
    "a cache and an executor": _call(1e-5, cached),
    "a function of a train": _call(1e-6, of_trains),
    "greedy_cross, tt_sketch and cur": _call(1e-5, baselines),
    "surrogate": _call(2e-6, surrogate),
    "surrogate, laws": _call(2e-6, surrogate, laws=True),
    "surrogate, bits": _call(1e-3, surrogate, bits=12, eps=1e-3),
    "surrogate, 100 runs": _call(1e-3, surrogate, max_evals=100),
    "surrogate, data": _call(1e-3, surrogate, data=200),
}
