"""One column of NumPy, pandas, polars or pyarrow, read in bulk by the library that it comes from.

None of the last three is imported here: whoever passes one of their columns has done that.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Indices

_TIME_OBJECTS = "datetime", "timedelta"  # pandas converts these in bulk, if they share one zone


class Factorised(NamedTuple):
    """Row i holds `distinct[codes[i]]`. A missing value has the code -1, or is among `distinct`."""

    codes: Indices
    distinct: list[Any]


class Source:
    """A NumPy array, and the interface for the other libraries."""

    is_category = False
    has_zone = False  # whether `array` holds dates that were in a time zone, and now are in UTC

    def __init__(self, column: Any) -> None:
        self.column = column

    @property
    def is_single(self) -> bool:
        """Whether the column's type is that of single precision."""
        kind = self.column.dtype if hasattr(self.column, "dtype") else self.column.type
        return str(kind).lower() in ("float32", "float")  # the last is pyarrow's name

    def array(self) -> Any:
        """Return NumPy's numbers, dates or durations, or None if the entries need `factorise`."""
        return None if self.column.dtype.kind in "OUST" else self.column

    def factorise(self) -> Factorised:
        """Return the distinct entries that occur, with all their digits, and each row's code."""
        return _factorise_array(self.column)

    def order(self) -> list[Any]:
        """Return an ordered category's levels, used or not. Any other column has none."""
        return []


def _factorise_array(array: Any) -> Factorised:
    if array.dtype.kind not in "OUST":
        distinct, codes = np.unique(array, return_inverse=True)
        return Factorised(codes, distinct.tolist())
    entries = array.tolist()
    positions = {entry: i for i, entry in enumerate(dict.fromkeys(entries))}
    codes = np.fromiter(map(positions.__getitem__, entries), np.int64, len(entries))
    return Factorised(codes, list(positions))


def _without_unused(codes: Any, n_levels: int) -> tuple[Indices, Indices]:
    """Return a category's codes among the levels that occur, and the positions of those levels.

    A few rows of a category with many levels then cost as little as any few rows.
    """
    codes = np.asarray(codes, dtype=np.int64)
    is_used = np.zeros(n_levels + 1, dtype=bool)  # the last is for the code -1
    is_used[codes] = True
    used = np.flatnonzero(is_used[:-1])
    renumbered = np.full(n_levels + 1, -1)
    renumbered[used] = np.arange(len(used))
    return renumbered[codes], used


class PandasSource(Source):
    """A Series, an Index or an array of pandas."""

    def __init__(self, column: Any) -> None:
        pandas = sys.modules["pandas"]
        if column.dtype == object and pandas.api.types.infer_dtype(column) in _TIME_OBJECTS:
            column = pandas.Series(column).infer_objects()
        self.column = getattr(column, "array", column)
        self.type_name = type(column.dtype).__name__
        self.is_category = self.type_name == "CategoricalDtype"
        self.has_zone = self.type_name == "DatetimeTZDtype"

    def array(self) -> Any:
        column = self.column
        if self.is_category:
            kind = column.categories.dtype
            return np.asarray(column) if isinstance(kind, np.dtype) and kind.kind in "mM" else None
        if self.has_zone:
            return np.asarray(column.tz_convert(None))
        if self.type_name == "PeriodDtype":
            return np.asarray(column.to_timestamp())
        if column.dtype.kind in "biuf" and hasattr(column.dtype, "construct_from_string"):
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(column) if column.dtype.kind in "biufcmM" else None

    def factorise(self) -> Factorised:
        if not self.is_category:
            codes, distinct = self.column.factorize()
            return Factorised(codes, np.asarray(distinct.astype(object)).tolist())
        codes, used = _without_unused(self.column.codes, len(self.column.categories))
        return Factorised(codes, self.column.categories.take(used).tolist())

    def order(self) -> list[Any]:
        is_ordered = self.is_category and self.column.ordered
        return list(self.column.categories.tolist()) if is_ordered else []


class PolarsSource(Source):
    """A Series of polars."""

    def __init__(self, column: Any) -> None:
        self.column = column
        self.type_name = type(column.dtype).__name__
        self.is_category = self.type_name in ("Categorical", "Enum")
        self.has_zone = getattr(column.dtype, "time_zone", None) is not None

    def array(self) -> Any:
        if self.column.dtype.is_numeric() or self.type_name in ("Boolean", "Null"):
            return self.column.cast(float).to_numpy()
        return (
            self.column.to_numpy() if self.type_name in ("Date", "Datetime", "Duration") else None
        )

    def factorise(self) -> Factorised:
        column, polars = self.column, sys.modules["polars"]
        if not (self.is_category or self.type_name == "String" or column.dtype.is_integer()):
            return _factorise_array(np.fromiter(column.to_list(), object, len(column)))
        keys = column.to_physical() if self.is_category else column
        first_rows = keys.arg_unique()
        places = polars.int_range(len(first_rows), eager=True)
        codes = keys.replace_strict(keys.gather(first_rows), places)
        return Factorised(codes.cast(int).to_numpy(), column.gather(first_rows).to_list())

    def order(self) -> list[Any]:
        return list(self.column.dtype.categories.to_list()) if self.type_name == "Enum" else []


class ArrowSource(Source):
    """An Array or a ChunkedArray of pyarrow."""

    def __init__(self, column: Any) -> None:
        self.arrow = sys.modules["pyarrow"]
        self.column = column if hasattr(column, "chunks") else self.arrow.chunked_array([column])
        self.is_category = self.arrow.types.is_dictionary(column.type)
        self.entry_type = column.type.value_type if self.is_category else column.type
        self.has_zone = getattr(self.entry_type, "tz", None) is not None

    def array(self) -> Any:
        types, kind = self.arrow.types, self.entry_type
        if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
            return np.asarray(self.column.cast(kind))
        if self.is_category:
            return None
        if types.is_boolean(kind) or types.is_null(kind):
            return np.asarray(self.column.cast("float64"))
        if types.is_integer(kind) or types.is_floating(kind):
            return np.asarray(self.column)
        return np.asarray(self.column) if hasattr(kind, "freq") else None  # periods, by their count

    def _dictionary_array(self) -> Any:
        """Return the column as one array with one dictionary."""
        if not self.is_category:
            return _without_views(self.column).combine_chunks().dictionary_encode()
        chunks = self.column.chunks or [self.arrow.array([], self.column.type)]
        if all(chunk.dictionary.equals(chunks[0].dictionary) for chunk in chunks[1:]):
            indices = self.arrow.concat_arrays([chunk.indices for chunk in chunks])
            return self.arrow.DictionaryArray.from_arrays(indices, chunks[0].dictionary, safe=False)
        # Wide indices, as the union of the dictionaries may be longer than any of them.
        build = self.arrow.DictionaryArray.from_arrays
        wide = [build(c.indices.cast("int64"), _without_views(c.dictionary)) for c in chunks]
        return self.arrow.chunked_array(wide).combine_chunks()

    def _entries(self, array: Any) -> list[Any]:
        entries: list[Any] = array.to_pylist()
        if closed := getattr(self.entry_type, "closed", None):  # the intervals of pandas
            interval = sys.modules["pandas"].Interval
            return [entry and interval(entry["left"], entry["right"], closed) for entry in entries]
        return entries

    def factorise(self) -> Factorised:
        try:
            whole = self._dictionary_array()
        except NotImplementedError:  # pyarrow cannot hash this type
            entries = self._entries(self.column)
            return _factorise_array(np.fromiter(entries, object, len(entries)))
        indices = whole.indices.cast("int64").fill_null(-1)
        codes, used = _without_unused(indices, len(whole.dictionary))
        return Factorised(codes, self._entries(_without_views(whole.dictionary).take(used)))

    def order(self) -> list[Any]:
        if not (self.is_category and self.column.type.ordered):
            return []
        return [
            level
            for level in self._entries(self._dictionary_array().dictionary)
            if level is not None
        ]


def _without_views(array: Any) -> Any:
    """Cast the string views that polars exports, which few of pyarrow's functions take."""
    plain = {"string_view": "large_string", "binary_view": "large_binary"}.get(str(array.type))
    return array.cast(plain) if plain else array


def library_of(value: Any) -> str:
    """Return the name of the package that a value's class, or a base of it, comes from."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next(
        (package for package in packages if package in ("pandas", "polars", "pyarrow")), "numpy"
    )


def source_of(column: Any) -> Source:
    """Return the reader of a column."""
    library = library_of(column)
    if library == "pandas" and hasattr(column.dtype, "pyarrow_dtype"):
        return ArrowSource(getattr(column, "array", column).__arrow_array__())
    if library == "numpy":
        return Source(np.asarray(column))
    return {"pandas": PandasSource, "polars": PolarsSource, "pyarrow": ArrowSource}[library](column)
