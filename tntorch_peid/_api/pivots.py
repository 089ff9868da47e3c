"""The index sets of a cross approximation."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._adapter.formats import read_train
from .._adapter.info import read_index_sets
from .._algebra.indices import distinct, positions
from .._algebra.pivots import mirrored, pivots_of
from .._algebra.train import (
    from_cores,
)
from .._source.state import without_autocast


class Pivots:
    """Row and column indices for each of the d - 1 bonds of a train. Pass it in place of `info`.

    Args:
        left: d - 1 integer arrays. `left[k]` is (count, k + 1), with indices of modes 0 to k.
        right: d - 1 integer arrays. `right[k]` is (count, d - k - 1), with indices of the other modes.

    The sets need be neither nested nor equally large. They are kept, without repeated rows, as int64
    tensors in the attributes `left` and `right`.

    Raises:
        ValueError: If a set is empty, has the wrong shape, or holds anything but integers from 0 up.
    """

    def __init__(self, left: Sequence[Any], right: Sequence[Any]) -> None:
        if len(left) != len(right):
            raise ValueError(
                f"The pivots have {len(left)} left and {len(right)} right sets. Give one of each for every bond."
            )
        self.left = [checked_rows(rows, k + 1, f"left[{k}]") for k, rows in enumerate(left)]
        self.right = [checked_rows(rows, len(right) - k, f"right[{k}]") for k, rows in enumerate(right)]

    @classmethod
    def from_info(cls, info: Mapping[str, Any]) -> Pivots:
        """The pivots in the `info` of `tntorch.cross`, on the CPU.

        Raises:
            ValueError: If `info` lacks the sets, or they are malformed or not nested.
        """
        pivots = cls(*read_index_sets(info))
        if not pivots.nested:
            raise ValueError(
                "The pivots in info are not nested, or not in range, so they were changed after the cross. "
                "Pass the info as cross returned it, or pass Pivots(left, right), which need not be nested."
            )
        return pivots

    @classmethod
    @without_autocast
    def from_tensor(cls, tn_tensor: Any) -> Pivots:
        """Nested, well-conditioned pivots of a `tntorch.Tensor` or a list of (r, n, r') cores.

        Each bond gets as many as its rank, or as its neighbours allow. No function is evaluated.

        Raises:
            TypeError, ValueError: If `tn_tensor` is not one unbatched, finite train.
        """
        cores = read_train(tn_tensor, "tn_tensor")
        sides = pivots_of(from_cores(cores, cores[0].dtype))
        return cls(*([rows.to(cores[0].device) for rows in side] for side in sides))

    @property
    def nested(self) -> bool:
        """Whether every index extends one of the neighbouring bond's, on both sides."""
        return all(
            bool((positions(longer[:, :-1], shorter) >= 0).all())
            for side in (self.left, mirrored(self.right))
            for shorter, longer in itertools.pairwise(side)
        )

    def __repr__(self) -> str:
        return f"<Pivots: {[len(rows) for rows in self.left]} left, {[len(rows) for rows in self.right]} right>"


def checked_rows(rows: Any, width: int | None, name: str) -> Tensor:
    """Distinct (count, width) indices. With a width of None they are given as a vector."""
    try:
        index = rows if isinstance(rows, Tensor) else torch.tensor(np.array(rows, order="C"), device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The pivots {name} are no array of integers ({error}). Pass one.") from error
    if not index.dim() or index.shape[1:] != (() if width is None else (width,)) or not len(index):
        wanted = "(count,)" if width is None else f"(count, {width})"
        raise ValueError(f"The pivots {name} have shape {tuple(index.shape)}. Give them the shape {wanted}.")
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise ValueError(f"The pivots {name} have dtype {index.dtype}. Give integer indices, not coordinates.")
    index = index.long().reshape(len(index), -1)
    if index.min() < 0:
        raise ValueError(f"The pivots {name} hold {int(index.min())}, which is out of range. Count indices from 0.")
    return distinct(index)
