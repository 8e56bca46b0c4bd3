"""What one column holds, whether it comes from NumPy, pandas, polars or pyarrow."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import finite_array
from socpkern._dates import as_time, days
from socpkern._types import Floats, Indices

NUMBER, DATE, DURATION, TEXT, ORDERED = KINDS = "number", "date", "duration", "text", "ordered"


class Cells(NamedTuple):
    """A column as numbers, with NaN for gaps. Text is coded by its position in `levels`."""

    name: str  # as errors call it
    kind: str
    values: Floats
    levels: tuple[str, ...] = ()
    is_category: bool = False  # declared as one, with no order

    def as_text(self) -> Cells:
        """Read numbers as labels."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        return _labelled(self.name, codes, distinct.tolist(), self.is_category)


def _is_gap(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _is_number(cell: Any) -> bool:
    is_real = isinstance(cell, numbers.Real | decimal.Decimal | np.bool_)
    return is_real and not isinstance(cell, np.timedelta64)


def _label(cell: Any) -> str:
    if _is_number(cell):  # 1 and 1.0 are one level
        return str(int(cell)) if float(cell).is_integer() else repr(float(cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _labelled(
    name: str, codes: Indices, distinct: list[Any], is_category: bool, order: Sequence[Any] = ()
) -> Cells:
    labels = [None if _is_gap(cell) else _label(cell) for cell in distinct]
    levels = list(map(_label, order)) or sorted({each for each in labels if each is not None})
    places: dict[str | None, float] = {label: float(i) for i, label in enumerate(levels)}
    values = np.array([places.get(label, np.nan) for label in labels])[codes]
    return Cells(name, ORDERED if order else TEXT, values, tuple(levels), is_category)


def _categories(column: Any) -> list[Any] | None:
    """Return a category's levels if it has an order, none if it has not, and None for the rest."""
    kind = getattr(column, "dtype", getattr(column, "type", None))
    if hasattr(kind, "pyarrow_dtype"):  # pandas on pyarrow
        return _categories(column.array.__arrow_array__())
    name = type(kind).__name__
    if name == "Enum" or (name == "CategoricalDtype" and kind.ordered):  # type: ignore[union-attr]
        return list(kind.categories)  # type: ignore[union-attr]
    if name == "DictionaryType" and kind.ordered:  # type: ignore[union-attr]
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return list(whole.dictionary.to_pylist())
    return [] if name in ("CategoricalDtype", "Categorical", "DictionaryType") else None


def _as_array(column: Any, is_category: bool) -> Any:
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow" and is_category:
        column = column.cast(column.type.value_type)
    return column.to_numpy() if library == "polars" else np.asarray(column)


def read_cells(column: Any, name: str) -> Cells:
    """Find out what a column holds."""
    order = _categories(column)
    array, is_category = _as_array(column, order is not None), order == []
    if array.ndim != 1:
        raise TypeError(f"{name} holds lists: give each entry a column of its own")
    if array.dtype.kind in "mM":
        return Cells(name, DATE if array.dtype.kind == "M" else DURATION, days(array))
    if array.dtype.kind not in "OUST":
        return Cells(name, NUMBER, _numbers(array, name), (), is_category)
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in array.tolist()], dtype=int)
    except TypeError as error:
        raise TypeError(f"{name}: each argument must be a string or a number: {error}") from None
    distinct = [None if _is_gap(cell) else cell for cell in seen]
    known = [cell for cell in distinct if cell is not None]
    if all(map(_is_number, known)):
        values = np.array([np.nan if cell is None else float(cell) for cell in distinct])
        return Cells(name, NUMBER, _numbers(values[codes], name), (), is_category)
    if order is not None or any(isinstance(cell, str | bytes) for cell in known):
        return _labelled(name, codes, distinct, is_category, order or ())
    times = [as_time(cell) for cell in distinct]
    kinds = {type(time) for time, cell in zip(times, distinct, strict=True) if cell is not None}
    if kinds not in ({np.datetime64}, {np.timedelta64}):
        types = " and ".join(sorted({type(cell).__name__ for cell in known}))
        raise TypeError(f"{name} holds {types}: convert it to numbers, text, dates or durations")
    unit = "M8[us]" if np.datetime64 in kinds else "m8[us]"
    return read_cells(np.array(times, dtype=unit)[codes], name)


def _numbers(array: Any, name: str) -> Floats:
    if array.dtype.kind != "f":
        return finite_array(array, name)
    if (infinite := np.isinf(array)).any():
        raise ValueError(f"{name} contains infinity in row {infinite.argmax()}")
    return np.asarray(array, dtype=np.float64)
