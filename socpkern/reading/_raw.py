"""What one column of X holds, before any model has coded it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import finite_array
from socpkern._dates import as_time, days, days_of_each, has_zone
from socpkern._types import Floats, Indices, Mask
from socpkern.reading._labels import EXACT_INTEGERS, is_number, label_of
from socpkern.reading._sources import Factorised, Source, source_of

NUMBER, DATE, DURATION, TEXT = "number", "date", "duration", "text"
ORDERED = "ordered"  # levels in a declared order
EMPTY = "empty"  # no value in any row of the fit
KINDS = NUMBER, DATE, DURATION, TEXT, ORDERED, EMPTY
WORDS = {NUMBER: "numbers", DATE: "dates", DURATION: "durations", TEXT: "text", ORDERED: "text"}


class Origins(NamedTuple):
    """For each entry of a digest: how many rows it stands for, and where the first of them is."""

    counts: Indices
    partitions: Indices
    rows: Indices

    def take(self, entries: Indices | slice) -> Origins:
        """Return the origins of some entries."""
        return Origins(*(array[entries] for array in self))

    def joined(self, other: Origins) -> Origins:
        """Return these origins, followed by the others."""
        return Origins(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class RawColumn:
    """A column's values as doubles, with NaN for a missing one.

    Dates and durations are in days. Text is the position of its label in `labels`.
    """

    name: str  # what error messages call the column
    source: Source
    kind: str  # NUMBER, DATE, DURATION or TEXT
    values: Floats
    labels: tuple[str, ...] = ()
    has_zone: bool = False  # whether dates came with a time zone
    was_numbers: bool = False  # whether `as_text` made the labels of numbers
    rows: Indices | None = None  # which rows of the source the values are; None for all
    origins: Origins | None = None  # set if the source is only a digest of the column

    def take(self, rows: Indices) -> RawColumn:
        """Return some rows of the whole column."""
        return replace(self, values=self.values[rows], rows=rows)

    def first_row(self, where: Mask) -> str:
        """Name the row of X in which a condition first holds."""
        first = where.argmax()
        if self.origins is not None:
            return f"{self.origins.rows[first]} of partition {self.origins.partitions[first]}"
        return str(first if self.rows is None else self.rows[first])

    def label_positions(self) -> Indices:
        """Return each entry's place among the labels of text. A missing value comes after them."""
        return np.where(np.isnan(self.values), len(self.labels), self.values).astype(np.int64)

    def label_counts(self, positions: Indices) -> Indices:
        """Return the number of rows of X with each label, given the `label_positions`."""
        counts = None if self.origins is None else self.origins.counts
        return np.bincount(positions, counts, len(self.labels) + 1).astype(np.int64)

    def as_text(self) -> RawColumn:
        """Return the entries as labels. They are read anew, since doubles may have lost digits."""
        if self.kind == TEXT:
            return self
        text = _text(self.name, self.source, _factorise(self.source, self.name))
        text = replace(text, was_numbers=self.kind == NUMBER, origins=self.origins)
        return text if self.rows is None else text.take(self.rows)

    def check_finite(self) -> None:
        """Raise if a value is infinite."""
        if (infinite := np.isinf(self.values)).any():
            raise ValueError(f"{self.name} contains infinity in row {self.first_row(infinite)}")

    def merges_entries(self) -> bool:
        """Say whether entries that differ have become the same double."""
        is_long = self.kind == NUMBER and (np.abs(self.values) >= EXACT_INTEGERS).any()
        if not (is_long or self.kind == DATE):
            return False
        array = self.source.array() if self.kind == DATE else None
        exact = self.as_text().values if array is None else array
        if array is not None and self.rows is not None:
            exact = array[self.rows]
        known = ~np.isnan(self.values)
        return len(np.unique(exact[known])) > len(np.unique(self.values[known]))


def read_column(column: Any, name: str) -> RawColumn:
    """Find out what a column holds."""
    source = source_of(column)
    if (array := source.array()) is None:
        return _of_entries(name, source)
    if array.dtype.kind in "mM":
        kind = DATE if array.dtype.kind == "M" else DURATION
        return RawColumn(name, source, kind, days(array), has_zone=source.has_zone)
    values = array if array.dtype.kind == "f" else finite_array(array, name)
    return RawColumn(name, source, NUMBER, np.asarray(values, dtype=np.float64))


def _is_missing(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType" or bool(entry != entry)


def _factorise(source: Source, name: str) -> Factorised:
    """Return the distinct entries, with the code -1 for every kind of missing value."""
    try:
        codes, distinct = source.factorise()
    except TypeError as error:
        raise TypeError(
            f"{name}: each argument must be a string or a number ({error}). If it holds lists, "
            "give each entry a column of its own"
        ) from None
    is_known = ~np.fromiter(map(_is_missing, distinct), bool, len(distinct))
    if is_known.all():
        return Factorised(codes, distinct)
    renumbered = np.append(np.where(is_known, np.cumsum(is_known) - 1, -1), -1)
    return Factorised(renumbered[codes], [distinct[i] for i in np.flatnonzero(is_known).tolist()])


def _spread(values: Any, codes: Indices) -> Floats:
    """Return each row's value from those of the distinct entries. The code -1 gives NaN."""
    return np.append(np.asarray(values, dtype=np.float64), np.nan)[codes]


def _text(name: str, source: Source, entries: Factorised) -> RawColumn:
    labels = tuple(map(label_of, entries.distinct))
    return RawColumn(name, source, TEXT, _spread(np.arange(len(labels)), entries.codes), labels)


def _of_entries(name: str, source: Source) -> RawColumn:
    """Read a column of text, categories or Python objects, by the types of its distinct entries."""
    codes, distinct = entries = _factorise(source, name)
    types = set(map(type, distinct))
    if all(map(is_number, types)):
        return RawColumn(name, source, NUMBER, _spread(distinct, codes))
    is_text = any(
        issubclass(entry_type, str | bytes) or entry_type.__name__ == "Interval"
        for entry_type in types
    )
    if is_text or source.is_category:
        return _text(name, source, entries)
    times = [as_time(entry) for entry in distinct]
    time_types = set(map(type, times))
    if time_types not in ({np.datetime64}, {np.timedelta64}):
        names = " and ".join(sorted(entry_type.__name__ for entry_type in types))
        raise TypeError(f"{name} holds {names}: convert it to numbers, text, dates or durations")
    zones = set(map(has_zone, distinct))
    if len(zones) > 1:
        raise TypeError(f"{name} holds dates with a time zone and dates without: give all a zone")
    kind = DATE if np.datetime64 in time_types else DURATION
    return RawColumn(name, source, kind, _spread(days_of_each(times), codes), has_zone=zones.pop())
