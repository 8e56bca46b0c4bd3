"""Checks of arguments. Every error names the argument."""

import math
import numbers
from typing import Any

import numpy as np

from socpkern._types import Floats


def finite_array(value: Any, name: str) -> Floats:
    """Return the value as an array of finite doubles, which may share its memory."""
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse, but a dense array is required: use {name}.toarray()")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has missing (masked) values")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    kind = array.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real")
    if kind in "mM":
        raise TypeError(f"{name} holds dates or durations; convert them to numbers, such as days")
    if kind in "US" or (kind == "O" and any(isinstance(v, str | bytes) for v in array.flat)):
        raise TypeError(f"{name} holds text; encode it as numbers")
    try:
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds missing or non-numeric values: {error}") from None
    finite = np.isfinite(array)
    if not finite.all():
        first = tuple(np.argwhere(~finite)[0]) if array.ndim else ()
        what = "NaN (a missing value)" if np.isnan(array[first]) else "infinity"
        raise ValueError(f"{name} contains {what}" + (f" in row {first[0]}" if first else ""))
    return array


def point_array(value: Any, name: str, n_inputs: int | None = None) -> Floats:
    """Return points as an (n, d) array; a vector is n points of one input."""
    points = finite_array(value, name)
    if points.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, d), got {points.shape}")
    if points.ndim < 2:
        points = points.reshape(-1, 1)
    if n_inputs is not None and points.shape[1] != n_inputs:
        raise ValueError(f"{name} must have shape (n, {n_inputs}), got {np.shape(value)}")
    return points


def number_tuple(value: Any, name: str) -> tuple[float, ...]:
    """Return a number, or a sequence of numbers, as a tuple."""
    # Kernels and boxes are often made from others' checked numbers, which need no array.
    if type(value) is tuple and set(map(type, value)) == {float} and math.isfinite(sum(value)):
        return value
    array = finite_array(value, name)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} must be a number or a sequence of numbers, got {value!r}")
    return tuple(array.ravel().tolist())


def level_tuple(value: Any) -> tuple[float, ...]:
    """Return the levels of quantiles."""
    levels = number_tuple(value, "quantiles")
    if min(levels) <= 0.0 or max(levels) >= 1.0:
        raise ValueError(f"quantiles must lie strictly between 0 and 1, got {levels}")
    if (np.diff(levels) <= 0.0).any():
        raise ValueError(f"quantiles must be strictly increasing, got {levels}")
    return levels


def per_input(value: Any, name: str, n_inputs: int) -> Floats:
    """Return one number for each input, from one number or from that many."""
    array = np.asarray(value, dtype=np.float64).ravel()
    if len(array) not in (1, n_inputs):
        raise ValueError(f"{name} has {len(array)} entries, but there are {n_inputs} inputs")
    return array if len(array) == n_inputs else np.repeat(array, n_inputs)


def real(value: Any, name: str) -> float:
    """Return a finite number."""
    # The abstract class is slow to ask, and most numbers are plain.
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    """Return a finite number above zero."""
    if real(value, name) <= 0.0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return float(value)


def non_negative(value: Any, name: str) -> float:
    """Return a finite number that is at least zero."""
    if real(value, name) < 0.0:
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    """Return an integer that is at least `least`."""
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral)
    ):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(value)


def distinct_numbers(value: Any, name: str) -> tuple[float, ...]:
    """Return any number of finite numbers, of which no two are equal."""
    values = tuple(finite_array(value, name).ravel().tolist())
    if len(set(values)) < len(values):
        raise ValueError(f"{name} holds a number twice: {list(values)}")
    return values


def weight_array(value: Any, n_rows: int) -> Floats:
    """Return sample weights: one for each row, none negative, not all zero."""
    if value is None:
        return np.ones(n_rows)
    weights = finite_array(value, "sample_weight")
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows")
    if (weights < 0.0).any():
        raise ValueError(f"sample_weight is negative in row {int(np.argmax(weights < 0.0))}")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row: at least one weight must be non-zero")
    return weights


def store(instance: object, **fields: Any) -> None:
    """Put checked values into a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
