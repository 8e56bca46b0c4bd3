"""Dates and durations as numbers: days, since 1970 for a date, in UTC if it has a zone."""

import datetime
import re
from typing import Any

import numpy as np

from socpkern._types import Floats

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_FINE_UNITS = "ns", "ps", "fs", "as"
_MICROSECONDS_A_DAY = 86_400e6


def days(array: Any) -> Floats:
    """Convert an array of datetime64 or timedelta64. NaT becomes NaN."""
    # Whole microseconds first, so that an instant is the same number in every resolution.
    coarse = array.astype(f"{array.dtype.kind}8[us]")
    spans = coarse - np.datetime64(0, "us") if array.dtype.kind == "M" else coarse
    result = spans / np.timedelta64(1, "D")
    if np.datetime_data(array.dtype)[0] in _FINE_UNITS:
        result = result + (array - coarse) / np.timedelta64(1, "us") / _MICROSECONDS_A_DAY
    return np.asarray(result)


def days_of_each(times: list[Any]) -> Floats:
    """Convert results of `as_time` that are all dates, or all durations."""
    # No one resolution holds both nanoseconds and distant years.
    types = np.array([time.dtype.str for time in times])
    result = np.empty(len(times))
    for dtype in np.unique(types):
        rows = np.flatnonzero(types == dtype)
        result[rows] = days(np.array([times[i] for i in rows.tolist()], dtype=dtype))
    return result


def has_zone(value: Any) -> bool:
    """Say whether a value is a date in a time zone."""
    return isinstance(value, datetime.datetime) and value.tzinfo is not None


def as_time(value: Any) -> Any:
    """Return a date or duration of any library as NumPy's, and anything else as None."""
    if type(value).__name__ == "Period":
        value = value.to_timestamp()
    if isinstance(value, datetime.date | datetime.timedelta) and hasattr(value, "asm8"):
        return value.asm8  # of pandas, which may have nanoseconds
    if has_zone(value):
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return np.datetime64(value, "us")
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value, "us")
    return value if isinstance(value, np.datetime64 | np.timedelta64) else None


def without_dates(value: Any) -> Any:
    """Replace dates, ISO dates in text, and durations by days, also within sequences."""
    if hasattr(value, "__array__") and np.ndim(value):
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return days(value) if value.dtype.kind in "mM" else value
    if isinstance(value, list | tuple | np.ndarray):
        return [entry if isinstance(entry, float) else without_dates(entry) for entry in value]
    is_iso = isinstance(value, str) and _ISO_DATE.fullmatch(value)
    time = np.datetime64(value) if is_iso else as_time(value)
    return value if time is None else float(days(np.array(time)))


def _lacks_zone(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value.dtype.kind == "M"
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return any(_lacks_zone(entry) for entry in value if not isinstance(entry, float))
    if isinstance(value, str):
        return _ISO_DATE.fullmatch(value) is not None
    return isinstance(value, datetime.date | np.datetime64) and not has_zone(value)


def note_missing_zone(owner: object, *values: Any) -> None:
    """Mark a shape or region that is given a date without a time zone, before that becomes days."""
    if _lacks_zone(values):
        vars(owner)["_lacks_zone"] = True


def was_given_no_zone(owner: object) -> bool:
    """Say whether `note_missing_zone` has marked a shape or region."""
    return hasattr(owner, "_lacks_zone")
