"""Tables and their columns, by label. pandas and its like are known by their methods alone, and never imported."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Columns(NamedTuple):
    labels: list[Any]
    values: list[Any]  # each as the table holds it; of a single row, its entries

    @property
    def names(self) -> list[str] | None:
        return list(map(str, self.labels)) if all(isinstance(label, str) for label in self.labels) else None

    def of_inputs(self, names: Sequence[str] | None, name: str) -> list[Any]:
        """By the inputs' `names` if any label is one of them, or nearly so. Otherwise all, in their own order."""
        texts = [label for label in self.labels if isinstance(label, str)]
        if names is None or set(map(folded, names)).isdisjoint(map(folded, texts)):
            return self.values
        for key in names:
            if key not in texts:
                raise ValueError(
                    f"{name} has no column {key!r}{nearest(key, (text for text in texts if text not in names))}. "
                    f"Give it one for each of {list(names)}, or pass an array to go by position."
                )
            if texts.count(key) > 1:
                raise ValueError(f"{name} has {texts.count(key)} columns {key!r}. Keep one of them.")
        found = dict(zip(self.labels, self.values, strict=True))
        return [found[key] for key in names]


def columns_of(table: Any) -> Columns | None:
    """Of a data frame, a dict, a structured array, a labelled row or a list of such rows. Anything else has none."""
    if _is_row(table) or _is_pandas(table, 2):
        items = _items(table)
    elif isinstance(table, list | tuple) and table and all(map(_is_row, table)):
        rows = [dict(_items(row)) for row in table]
        items = [(label, [row.get(label) for row in rows]) for label in rows[0]]
    elif isinstance(table, list | tuple) and table and isinstance(table[0], np.void):
        return columns_of(np.array(table))
    else:
        fields = getattr(getattr(table, "dtype", None), "names", None)
        labels = fields or getattr(table, "column_names", None) or getattr(table, "columns", None)  # Arrow; Polars
        items = [] if labels is None else [(label, table[label]) for label in labels]
    return Columns([label for label, _ in items], [column for _, column in items]) if items else None


def _items(table: Any) -> list[tuple[Any, Any]]:
    return list((table if hasattr(table, "items") else table._asdict()).items())


def _is_pandas(value: Any, ndim: int) -> bool:
    return hasattr(value, "iloc") and value.ndim == ndim


def _is_row(value: Any) -> bool:
    """Whether it gives its entries by name, as a dict of columns does too."""
    if _is_pandas(value, 1):
        return all(isinstance(label, str) for label in value.index)
    return isinstance(value, Mapping) or (isinstance(value, tuple) and hasattr(value, "_asdict"))


def is_series(value: Any) -> bool:
    return _is_pandas(value, 1)


def folded(text: str) -> str:
    """Without letter case, spaces, underscores and invisible marks, such as the one that starts a file from Excel."""
    return "".join(sign for sign in text.casefold() if sign.isprintable() and sign not in " _") or text


def nearest(text: str, choices: Iterable[str]) -> str:
    """For an error message: a remark in brackets, if one of the `choices` is like the `text`."""
    keys = {folded(choice): choice for choice in choices}
    found = difflib.get_close_matches(folded(text), keys, 1)
    return f" (the nearest is {keys[found[0]]!r})" if found else ""


def row_labels(columns: Iterable[Any]) -> Any:
    """The index of the first that is a pandas Series, or None."""
    return next((column.index for column in columns if is_series(column)), None)


def aligned(column: Any, index: Any, name: str) -> Any:
    """In the order of the `index`, if it is a Series with the same labels. Anything else stays as it is."""
    if index is None or not is_series(column) or (own := column.index).equals(index):
        return column
    if (len(own), own.nlevels) != (len(index), index.nlevels) or not (own.isin(index).all() and index.isin(own).all()):
        return column
    if not own.is_unique:
        raise ValueError(
            f"{name} has the same row labels as the inputs in another order, and some are repeated, so the rows cannot "
            "be paired. Give each row a label of its own, or pass arrays to go by position."
        )
    return column.take(own.get_indexer(index))
