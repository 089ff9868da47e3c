"""A surrogate's buffers, whose sizes differ from fit to fit, under torch's contract for modules."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._methods.regression.posterior import Deviations
from .._source.state import plain_algebra
from .buffers import BUFFERS, FORMATS, SIZES, in_dtype, require_consistent, require_representable, signature
from .layout import Layout, completed, digits_of


class Sizes(NamedTuple):
    """What follows from the buffers SIZES, as Python values."""

    layout: Layout
    shapes: list[list[int]]
    signature: list[int]

    @classmethod
    def of(cls, state: Mapping[str, Tensor]) -> Sizes:
        require_consistent(state)
        return cls(Layout.of(state), state["shapes"].tolist(), signature(state).tolist())


class StoredModule(torch.nn.Module):
    """docs/formats.md describes the buffers."""

    bounds: Tensor
    bits: Tensor
    digits: Tensor
    shapes: Tensor
    coefficients: Tensor  # of all cores, flat, so that every surrogate's state has the same keys
    tables: Tensor
    accuracy: Tensor
    reach: Tensor
    radius: Tensor
    error_terms: Tensor
    error_samples: Tensor
    _own: Sizes
    _own_buffers: dict[str, Tensor]  # `torch.func.functional_call` puts others in their place, and tells nobody
    _deviations: Deviations | None  # of the own buffers, made when they are first needed

    def __init__(
        self, state: Mapping[str, Tensor], info: dict[str, Any] | None = None, runs: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """From a `state_dict`."""
        super().__init__()
        self.info, self.runs = info or {}, runs
        self._take(state)

    @property
    def _state(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in BUFFERS}

    def _holds_own(self, names: tuple[str, ...]) -> bool:
        return all(self._buffers.get(name) is self._own_buffers.get(name) for name in names)

    @property
    def _sizes(self) -> Sizes:
        """Of the buffers that are in place now. A compiled graph cannot read them, and asks `_has_own_sizes`."""
        if torch.compiler.is_compiling() or self._holds_own(SIZES):
            return self._own
        state = self._state
        plain = {name: torch.func.debug_unwrap(value) for name, value in state.items()}
        if all(plain[name].shape == state[name].shape for name in SIZES):
            with torch._C._DisableFuncTorch():
                # Under vmap only the shapes of the other buffers are those of one surrogate.
                shells = {name: torch.empty(value.shape, device="meta") for name, value in state.items()}
                return Sizes.of(shells | {name: plain[name] for name in SIZES})
        if not torch.func.debug_unwrap(self._has_own_sizes()).all():
            raise ValueError(
                "vmap over surrogates needs the same inputs, order, ranks and nodes in all of them as in the module "
                "that is called, and these differ. Call each in a loop."
            )
        return self._own

    def _has_own_sizes(self) -> Tensor:
        found, own = signature(self._state), self._own.signature
        return (found == torch.tensor(own, device=found.device)).all() if len(found) == len(own) else found[0] < 0

    def _take(self, state: Mapping[str, Tensor]) -> None:
        with torch.inference_mode(False):  # a graph may need them later
            state = {name: value.clone() if value.is_inference() else value for name, value in completed(state).items()}
        sizes = Sizes.of(state)
        for name in BUFFERS:
            if name not in self._parameters:
                self.register_buffer(name, state[name])
        self._adopt(sizes)

    def _adopt(self, sizes: Sizes) -> None:
        """Make the buffers that are in place the module's own."""
        self._own, self._deviations = sizes, None
        self._own_buffers = {name: value for name, value in self._buffers.items() if value is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"runs": None} | state)  # type: ignore[no-untyped-call]
        self._take({name: getattr(self, name) for name in BUFFERS if hasattr(self, name)})

    def __getstate__(self) -> dict[str, Any]:
        """Without what is derived from the buffers, whose classes are no part of the format."""
        derived = "_own", "_own_buffers", "_deviations", "_compiled_call_impl"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], strict: bool, *lists: list[str]
    ) -> None:
        """The buffers take the sizes of a whole state. A state that is refused leaves them as they are."""
        given = {name: state_dict[prefix + name] for name in BUFFERS if prefix + name in state_dict}
        is_whole, assigns = given.keys() in FORMATS, metadata.get("assign_to_params_buffers", False)
        try:
            if strays := [name for name, value in given.items() if not isinstance(value, Tensor)]:
                raise ValueError(f"{strays[0]} is a {type(given[strays[0]]).__name__}. Pass tensors.")
            if not is_whole:
                self._require_own_part(given)
            else:
                require_consistent(given := completed(given))
                given = given if assigns else in_dtype(given, self.bounds.real.dtype)
        except ValueError as error:
            lists[0].extend(prefix + name for name in BUFFERS if name not in given and not is_whole)
            lists[2].append(f"The surrogate was left as it is: {error}")
            return
        if is_whole:
            state_dict.update({prefix + name: value for name, value in given.items()})
            self._make_room(given)
            self.info, self.runs = {}, None  # a state has neither, and the old ones are of another fit
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, *lists)
        if self.bounds.is_meta:
            self._adopt(Sizes.of(given) if is_whole else self._own)
        else:
            self._take(self._state)

    def _require_own_part(self, given: Mapping[str, Tensor]) -> None:
        """Parts of two fits make no surrogate, so only the coefficients may change alone, as in training."""
        for name, new in given.items():
            held = getattr(self, name)
            if new.shape != held.shape or not (name == "coefficients" or new.to(held).allclose(held, 0, 0, True)):
                raise ValueError(
                    f"the state lacks {', '.join(name for name in BUFFERS if name not in given)}, and its {name} are "
                    "of another fit. Pass a whole state_dict."
                )

    def _make_room(self, state: Mapping[str, Tensor]) -> None:
        """New buffers, since other states may share the old ones. One that an optimiser trains stays, if it can."""
        with torch.inference_mode(False):
            for name in BUFFERS:
                held, new = getattr(self, name), state[name]
                is_trained = held.requires_grad and held.is_leaf
                if not is_trained or (held.shape, held.dtype) != (new.shape, new.dtype):
                    room = torch.empty_like(new, device=held.device)
                    is_parameter = isinstance(held, torch.nn.Parameter)
                    setattr(self, name, torch.nn.Parameter(room) if is_parameter else room.requires_grad_(is_trained))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        dtype, own = fn(self.bounds.detach()).real.dtype, self._own
        if dtype != self.bounds.real.dtype and not self.bounds.is_meta:
            require_representable(self._state, dtype)
        digits = min(own.layout.digits, digits_of(dtype))
        with plain_algebra():
            super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
            self.digits = torch.tensor(digits, device=self.digits.device)
        self._adopt(own._replace(layout=own.layout._replace(digits=digits)))
        return self
