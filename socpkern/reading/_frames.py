"""A table of any library, with some of its columns taken out or more of them put in."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.reading._input import Labels, labels_of
from socpkern.reading._partitions import is_partitioned
from socpkern.reading._records import Records
from socpkern.reading._sources import library_of


def as_frame(X: Any) -> Any:
    """Return a table as it is, and a series as a table of one column."""
    if isinstance(X, Mapping):
        return X
    if library_of(X) != "numpy" or is_partitioned(X):
        if labels_of(X) is not None:
            return X
        if hasattr(X, "to_frame"):
            return X.to_frame()
    raise TypeError(
        f"X must be a table of pandas, polars, pyarrow or Dask, or a dict of columns, got "
        f"{type(X).__name__}: for an array, use predict"
    )


def keys_of(frame: Any) -> dict[str | int, Any]:
    """Return the table's own key for each label that a fit would give its columns."""
    table: Any = Records(frame) if isinstance(frame, Mapping) else frame
    keys = table.schema.names if library_of(table) == "pyarrow" else list(table.columns)
    return dict(zip(labels_of(table) or (), keys, strict=True))


def input_keys(frame: Any, labels: Labels | None, n_inputs: int) -> list[Any]:
    """Return the keys of a model's inputs. Without labels they are found as SQL finds them."""
    keys = keys_of(frame)
    wanted = labels or (("x",) if n_inputs == 1 else tuple(f"x{j}" for j in range(n_inputs)))
    if not (missing := [label for label in wanted if label not in keys]):
        return [keys[label] for label in wanted]
    if labels is not None:
        raise ValueError(f"X lacks columns of the fit: {missing}")
    if len(keys) != n_inputs:
        raise ValueError(
            f"the fit's columns had no names, so X must have only those {n_inputs}, in their "
            f"order, or name them {list(wanted)}"
        )
    return list(keys.values())


def selected(frame: Any, keys: Sequence[Any]) -> Any:
    """Return some columns of a table in memory."""
    if isinstance(frame, Mapping):
        return {key: frame[key] for key in keys}
    return frame[list(keys)] if library_of(frame) == "pandas" else frame.select(list(keys))


def is_one_row(inputs: Any) -> bool:
    """Say whether a model's inputs are a dict of single entries, and not a table of columns."""
    return isinstance(inputs, Mapping) and not any(np.ndim(entry) for entry in inputs.values())


def with_columns(frame: Any, columns: Mapping[str, Floats]) -> Any:
    """Return a table in memory with more columns. The given one stays as it is."""
    library = library_of(frame)
    if library == "pandas":
        frame = frame.copy(deep=False)
        for name, values in columns.items():
            frame[name] = values
        return frame
    if library == "polars":
        series = sys.modules["polars"].Series
        return frame.with_columns([series(name, values) for name, values in columns.items()])
    if library == "pyarrow":
        arrow, schema = sys.modules["pyarrow"], frame.schema
        for name in columns:
            schema = schema.append(arrow.field(name, arrow.float64()))
        arrays = [*frame.columns, *map(arrow.array, columns.values())]
        return type(frame).from_arrays(arrays, schema=schema)
    return {**frame, **columns}
