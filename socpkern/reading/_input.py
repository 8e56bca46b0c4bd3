"""Arrays, lists and data frames, as columns with labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkern._checks import finite_array
from socpkern._types import Floats
from socpkern.reading._cells import Cells, read_cells
from socpkern.reading._columns import Column

Labels = tuple[str | int, ...]


def _keys(X: Any) -> list[Any] | None:
    """Return a frame's own labels."""
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: collect it first")
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "schema"):
        return list(X.schema.names)
    return list(X.columns) if hasattr(X, "columns") else None


def read_inputs(X: Any) -> tuple[list[Cells], Labels | None]:
    """Return the columns of X, and their labels if it has any."""
    if (keys := _keys(X)) is not None:
        labels = tuple(each if type(each) is int else str(each) for each in keys)
        if len(set(labels)) < len(labels):
            repeated = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"X has more than one column named {repeated!r}")
        pairs = zip(labels, keys, strict=True)
        return [read_cells(X[key], f"X column {label!r}") for label, key in pairs], labels
    if type(X).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow"):  # a series
        if name := name_of(X):
            return [read_cells(X, f"X column {name!r}")], (name,)
        return [read_cells(X, "X")], None
    table = _read_array(X)
    if table.ndim < 2:
        return [read_cells(table.reshape(-1), "X")], None
    if not table.shape[1]:
        raise ValueError(
            f"X is empty: it has 0 feature(s) (shape={table.shape}) while a minimum of 1 is "
            "required."
        )
    return [read_cells(column, f"X column {j}") for j, column in enumerate(table.T)], None


def _read_array(X: Any) -> Any:
    if hasattr(X, "toarray") or np.ma.is_masked(X):
        finite_array(X, "X")  # which says what is wrong with these
    try:
        table = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must be a rectangular array: {error}") from None
    if table.ndim > 2:
        raise ValueError(f"X must have shape (n,) or (n, d), got {table.shape}")
    # Objects keep a list's numbers from turning into text.
    is_mixed = table.dtype.kind in "US" and not isinstance(X, np.ndarray)
    return np.array(X, dtype=object) if is_mixed else table


def name_of(column: Any) -> str | None:
    """Return the name of a series, or of a frame's only column."""
    names = _keys(column) or [getattr(column, "name", None)]
    return names[0] if isinstance(names[0], str) and names[0] else None


def check_length(values: Any, n_rows: int) -> Any:
    """Return y as a vector."""
    if values.ndim not in (1, 2) or values.size != len(values):
        raise ValueError(f"y must be one column, got shape {values.shape}")
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(values)}")
    return values.ravel()


def read_target(y: Any, n_rows: int) -> Floats:
    """Return y as a vector of numbers."""
    return check_length(finite_array(y, "y"), n_rows)


def read_labels(y: Any, n_rows: int) -> Any:
    """Return y as a vector of labels."""
    labels = check_length(np.asarray(y), n_rows)
    if (gaps := np.isnan(read_cells(labels, "y").values)).any():
        raise ValueError(f"y contains NaN (a missing value) in row {gaps.argmax()}")
    return labels


def encoded(cells: Sequence[Cells], columns: Sequence[Column], takes_days: bool = False) -> Floats:
    """Return the (n, d) codes."""
    points = np.empty((len(cells[0].values), len(cells)))
    for j, (own, column) in enumerate(zip(cells, columns, strict=True)):
        points[:, j] = column.encode(own, takes_days)
    return points


def read_like(X: Any, labels: Labels | None, columns: Sequence[Column], owner: str) -> Floats:
    """Return new inputs with their columns in the order of the fit."""
    cells, given = read_inputs(X)
    if labels is not None and given is not None:
        if set(given) != set(labels):
            missing = [label for label in labels if label not in given]
            unknown = [label for label in given if label not in labels]
            raise ValueError(
                f"X's columns differ from the fit's: missing {missing}, unknown {unknown}"
            )
        cells = [cells[given.index(label)] for label in labels]
    if len(cells) != len(columns):
        raise ValueError(
            f"X has {len(cells)} features, but {owner} is expecting {len(columns)} features as "
            f"input. Reshape your data to (n, {len(columns)})."
        )
    return encoded(cells, columns, takes_days=given is None)
