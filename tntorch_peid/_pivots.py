"""Pickles of `Pivots` from the first release name this module, so it stays."""

from ._api.pivots import Pivots

__all__ = ["Pivots"]
