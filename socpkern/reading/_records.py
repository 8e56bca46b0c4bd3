"""Rows as a service gets them: a dict, a list of dicts, or one row of a frame."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkern._dates import as_time, days, has_zone
from socpkern._types import Floats
from socpkern.reading._columns import Column
from socpkern.reading._labels import label_of
from socpkern.reading._raw import DATE, NUMBER
from socpkern.reading._sources import library_of

_NUMBERS = float, int, np.floating, np.integer, np.bool_


class Records:
    """Columns by label, which read like a data frame."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.columns = columns

    def __getitem__(self, label: Any) -> Any:
        column = self.columns[label]
        if hasattr(column, "__array__"):
            return column
        return np.fromiter(column, object, len(column))  # so that each entry keeps its type


def is_dict(X: Any) -> bool:
    """Say whether X maps labels to entries or columns. SciPy's DOK matrices are dicts too."""
    return isinstance(X, Mapping) and not hasattr(X, "toarray")


def as_records(X: Any, labels: Sequence[str | int] | None, n_inputs: int) -> Records | None:
    """Return X as records if it is a dict of entries or of columns, a list of dicts, or a row."""
    if isinstance(X, list | tuple) and X and isinstance(X[0], Mapping):
        return _of_rows(X)
    if is_dict(X):
        return of_dict(X)
    if _is_row(X, labels, n_inputs):
        return _of_rows([dict(zip(X.index.tolist(), X.tolist(), strict=True))])
    return None


def _of_rows(rows: Sequence[Any]) -> Records:
    for i, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise TypeError(f"X starts with a dict, but row {i} is a {type(row).__name__}")
        if row.keys() != rows[0].keys():
            differing = sorted(row.keys() ^ rows[0].keys(), key=str)
            raise ValueError(
                f"X rows 0 and {i} differ in the keys {differing}: give None for a missing value"
            )
    if not rows[0]:
        raise ValueError("X is empty: it is a dict without keys")
    return Records({label: [row[label] for row in rows] for label in rows[0]})


def of_dict(X: Mapping[Any, Any]) -> Records:
    """Return a dict of columns, or of the entries of one row, as records."""
    lengths = {label: _length(value) for label, value in X.items()}
    if set(lengths.values()) <= {None}:
        return _of_rows([X])
    if len(set(lengths.values())) > 1:
        shown = {
            label: "one entry" if length is None else length for label, length in lengths.items()
        }
        raise ValueError(f"X must hold single entries, or columns of one length, but has {shown}")
    return Records(X)


def _length(value: Any) -> int | None:
    """Return the length of a column, and None for a single entry."""
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__"):
        return None
    if getattr(value, "ndim", 1) > 1:
        raise ValueError(f"a column of X must have shape (n,), got {value.shape}")
    return len(value) if getattr(value, "ndim", 1) else None


def _is_row(X: Any, labels: Sequence[str | int] | None, n_inputs: int) -> bool:
    """Say whether X is a Series whose index names the model's columns. Any other is one column."""
    if library_of(X) != "pandas" or getattr(X, "ndim", 0) != 1 or not hasattr(X, "index"):
        return False
    if n_inputs == 1:
        return len(X) == 1 and isinstance(X.index[0], str) and (X.index[0],) == labels
    if labels is None:  # a named series is a column of some frame
        return len(X) == n_inputs and not isinstance(X.name, str)
    names = X.index.tolist()
    is_column = X.index.dtype.kind == "i" and (len(X) != n_inputs or X.name in labels)
    return not is_column and X.index.is_unique and not set(labels).isdisjoint(names)


def code_one_row(
    X: Any, labels: Sequence[str | int] | None, columns: Sequence[Column]
) -> Floats | None:
    """Return the (1, d) codes of a single ordinary row, without the cost of reading columns.

    For anything else, and wherever a warning or an error may be due, it returns None.
    """
    if isinstance(X, Records):
        if any(type(values) is not list or len(values) != 1 for values in X.columns.values()):
            return None
        keys, entries = list(X.columns), [values[0] for values in X.columns.values()]
    elif library_of(X) == "pandas" and getattr(X, "shape", None) == (1, len(columns)):
        keys, entries = X.columns.tolist(), X.to_numpy(dtype=object)[0].tolist()
    else:
        return None
    row = dict(zip(keys, entries, strict=True))
    if labels is None or len(keys) != len(labels) or row.keys() != set(labels):
        return None
    codes = [_code(row[label], column) for label, column in zip(labels, columns, strict=True)]
    return None if None in codes else np.array([codes], dtype=np.float64)


def _code(entry: Any, column: Column) -> float | None:
    """Return what `Column.encode` would, if the entry is an ordinary one."""
    if type(entry) is str:
        return column.index.positions.get(entry)
    is_number = isinstance(entry, _NUMBERS) and not isinstance(entry, np.timedelta64)
    if entry is None or (is_number and entry != entry):
        return column.missing_code if column.has_gaps else None
    if is_number and column.levels:
        matches = column.index.matches(label_of(entry), was_number=True)
        return matches[0] if len(matches) == 1 and column.index.has_numerals else None
    if is_number and column.kind == NUMBER and math.isfinite(entry):
        if column.special_values:
            codes = (column.place_special(np.array([entry], float), flag) for flag in (False, True))
            as_double, as_single = np.concatenate(list(codes))
            return as_double if as_double == as_single else None  # the column's type must decide
        return float(entry)
    is_date = isinstance(entry, datetime.date) and entry == entry
    if is_date and column.kind == DATE and column.has_zone == has_zone(entry):
        return float(days(np.array(as_time(entry))))
    return None
