"""The wrapper around `tntorch.cross`."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import tntorch as tn
import torch

from .info import Origin, SourcedInfo

_MARK = "_remembers_origin"


def _remembering(plain: Callable[..., Any]) -> Callable[..., Any]:
    if getattr(plain, _MARK, False):
        return plain
    signature = inspect.signature(plain)

    @functools.wraps(plain)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        result = plain(*args, **kwargs)
        if not isinstance(result, tuple):
            return result
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        function, domain, tensors, function_arg, detached = (
            call.arguments[name] for name in ("function", "domain", "tensors", "function_arg", "detach_evaluations")
        )
        origin = Origin(function, domain, tensors, function_arg, torch.get_default_dtype(), bool(detached))
        return result[0], SourcedInfo(result[1], origin.snapshot())

    setattr(wrapper, _MARK, True)
    wrapper.__module__ = "tntorch_peid"  # so that pickle finds the wrapper, not the function inside
    return wrapper


cross = _remembering(tn.cross)


def install() -> None:
    """Put the wrapper in place of `tntorch.cross`, unless TNTORCH_PEID_NO_HOOK says not to."""
    if os.environ.get("TNTORCH_PEID_NO_HOOK", "") in ("", "0"):
        tn.cross = cross
