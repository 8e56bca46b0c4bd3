"""Codes, turned back into entries as a user writes them."""

import datetime
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.model._units import UserUnits
from socpkern.reading._columns import Column
from socpkern.reading._raw import DATE, DURATION, EMPTY


def as_times(codes: Floats, kind: str) -> Any:
    """Return days as dates or durations, if that is what a column holds. Infinity becomes NaT."""
    if kind not in (DATE, DURATION):
        return codes
    microseconds = np.round(np.where(np.isfinite(codes), codes, np.nan) * 86_400e6)
    return microseconds.astype("M8[us]" if kind == DATE else "m8[us]")


def entries_of(codes: Floats, column: Column) -> Any:
    """Return the entries that have these codes: a list of levels or zoned dates, or an array."""
    if column.levels:
        return [column.levels[int(code)] if np.isfinite(code) else None for code in codes]
    numbers = np.where(np.isfinite(codes) & (column.kind != EMPTY), codes, np.nan)
    for value, place in zip(column.special_values, column.extras.values(), strict=False):
        numbers[codes == place] = value
    entries = as_times(numbers, column.kind)
    if not column.has_zone:
        return entries
    return [time and time.replace(tzinfo=datetime.UTC) for time in entries.tolist()]


def row_of(codes: Floats, units: UserUnits) -> Any:
    """Return one point as an X: a dict if the columns have names, and else of shape (1, d)."""
    entries = [entries_of(codes[[j]], column)[0] for j, column in enumerate(units.columns)]
    entries = [entry.item() if isinstance(entry, np.generic) else entry for entry in entries]
    if units.labels:
        return dict(zip(units.labels, entries, strict=True))
    are_numbers = all(isinstance(entry, float) for entry in entries)
    return np.array([entries], dtype=float if are_numbers else object)
