"""Dates and durations as numbers: days, since 1970 for a date, in UTC if it has a zone."""

import datetime
import re
from typing import Any

import numpy as np

from socpkern._types import Floats

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


def days(array: Any) -> Floats:
    """Convert an array of datetime64 or timedelta64. NaT becomes NaN."""
    # One resolution for all, so that an instant is the same number from every library.
    spans = array.astype("M8[us]") - np.datetime64(0, "us") if array.dtype.kind == "M" else array
    return np.asarray(spans.astype("m8[us]") / np.timedelta64(1, "D"))


def as_time(value: Any) -> Any:
    """Return a date or duration of any library as NumPy's, and anything else as None."""
    if type(value).__name__ == "Period":
        value = value.to_timestamp()
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | np.datetime64):
        return np.datetime64(value, "us")  # type: ignore[call-overload]
    is_span = isinstance(value, datetime.timedelta | np.timedelta64)
    return np.timedelta64(value, "us") if is_span else None


def without_dates(value: Any) -> Any:
    """Replace dates, ISO dates in text, and durations by days, also within sequences."""
    if hasattr(value, "__array__") and np.ndim(value):
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return days(value) if value.dtype.kind in "mM" else value
    if isinstance(value, list | tuple | np.ndarray):
        return [each if isinstance(each, float) else without_dates(each) for each in value]
    is_iso = isinstance(value, str) and _ISO_DATE.fullmatch(value)
    time = np.datetime64(value) if is_iso else as_time(value)
    return value if time is None else float(days(np.array(time)))
