"""Arrays, lists and data frames, as columns with labels."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from socpkern._checks import finite_array
from socpkern._threads import map_blocks
from socpkern._types import Floats
from socpkern.reading._columns import Column
from socpkern.reading._labels import EXACT_INTEGERS
from socpkern.reading._raw import NUMBER, RawColumn, read_column
from socpkern.reading._records import as_records, code_one_row, is_dict, of_dict
from socpkern.reading._sources import library_of

Labels = tuple[str | int, ...]
MANY_ENTRIES = 1 << 20  # more than a cache holds


def _keys(X: Any) -> list[Any] | None:
    """Return a frame's own labels."""
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a lazy frame: collect it first")
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "schema"):
        return list(X.schema.names)
    if is_dict(X):
        return list(X)
    return list(X.columns) if hasattr(X, "columns") else None


def labels_of(X: Any) -> Labels | None:
    """Return the labels of a frame's columns."""
    keys = _keys(X)
    return None if keys is None else tuple(key if type(key) is int else str(key) for key in keys)


def read_inputs(X: Any) -> tuple[list[RawColumn], Labels | None]:
    """Return the columns of X, and their labels if it has any."""
    X = of_dict(X) if is_dict(X) else X
    if (labels := labels_of(X)) is not None:
        if len(set(labels)) < len(labels):
            repeated = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"X has more than one column named {repeated!r}")
        pairs = zip(labels, _keys(X) or (), strict=True)
        return [read_column(X[key], f"X column {label!r}") for label, key in pairs], labels
    if library_of(X) != "numpy":  # a series
        if name := name_of(X):
            return [read_column(X, f"X column {name!r}")], (name,)
        return [read_column(X, "X")], None
    table = _read_array(X)
    if table.ndim < 2:
        return [read_column(table.reshape(-1), "X")], None
    if not table.shape[1]:
        raise ValueError(
            f"X is empty: it has 0 feature(s) (shape={table.shape}) while a minimum of 1 is "
            "required."
        )
    return [read_column(column, f"X column {j}") for j, column in enumerate(_columns(table))], None


def _columns(table: Any) -> Any:
    """Return the transpose. A large one is copied, as each pass over a column would read it all."""
    if table.size < MANY_ENTRIES or table.dtype.kind == "O" or table.flags.f_contiguous:
        return table.T
    columns = np.empty(table.shape[::-1], table.dtype)
    map_blocks(lambda rows: np.copyto(columns[:, rows], table[rows].T), *table.shape)
    return columns


def _read_array(X: Any) -> Any:
    if hasattr(X, "toarray") or np.ma.is_masked(X):
        finite_array(X, "X")  # raises the error for sparse or masked input
    try:
        table = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must be a rectangular array: {error}") from None
    if table.ndim > 2:
        raise ValueError(f"X must have shape (n,) or (n, d), got {table.shape}")
    if not isinstance(X, list | tuple):
        return table
    # Objects keep a list's numbers from turning into text, and its integers from being rounded.
    may_be_rounded = table.dtype.kind == "f" and (np.abs(table) >= EXACT_INTEGERS).any()
    return np.array(X, dtype=object) if table.dtype.kind in "US" or may_be_rounded else table


def name_of(column: Any) -> str | None:
    """Return the name of a series, or of a frame's only column."""
    names = _keys(column) or [getattr(column, "name", None)]
    return names[0] if isinstance(names[0], str) and names[0] else None


def check_length(values: Any, n_rows: int, name: str = "y") -> Any:
    """Return a value for each row as a vector."""
    if values.ndim not in (1, 2) or values.size != len(values):
        raise ValueError(f"{name} must be one column, got shape {values.shape}")
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but {name} has {len(values)}")
    return values.ravel()


def read_target(y: Any, weights: Floats, name: str = "y") -> Floats:
    """Return y as a vector of numbers. A row of weight zero may hold any, or none."""
    kept = weights > 0.0
    if not kept.all():
        raw = read_column(check_length(np.asarray(y), len(weights), name), name)
        if raw.kind == NUMBER:
            # Such a row takes a value of another, so that no loss is undefined there.
            stand_in = raw.values[kept & np.isfinite(raw.values)][:1]
            filled = np.where(kept, raw.values, stand_in if len(stand_in) else 0.0)
            y = np.ma.array(filled, mask=kept & _masked(y))
    return check_length(finite_array(y, name), len(weights), name)


def read_offset(offset: Any, weights: Floats) -> Floats:
    """Return an offset for each row. One number stands for all."""
    if isinstance(offset, numbers.Real):
        offset = np.full(len(weights), offset)
    return read_target(offset, weights, "offset")


def read_labels(y: Any, weights: Floats) -> Any:
    """Return y as a vector of labels. A row of weight zero may hold any, or none."""
    labels, kept = check_length(np.asarray(y), len(weights)), weights > 0.0
    values = read_column(labels, "y").values
    if (unusable := kept & (~np.isfinite(values) | _masked(y))).any():
        row = unusable.argmax()
        what = "infinity" if np.isinf(values[row]) else "NaN (a missing value)"
        raise ValueError(f"y contains {what} in row {row}")
    return labels if kept.all() else labels[np.where(kept, np.arange(len(kept)), kept.argmax())]


def _masked(y: Any) -> Any:
    return np.ma.getmaskarray(y).ravel() if np.ma.is_masked(y) else False


def encoded(
    raws: Sequence[RawColumn],
    columns: Sequence[Column],
    takes_days: bool = False,
    warns: bool = True,
) -> Floats:
    """Return the (n, d) codes."""
    pairs = zip(raws, columns, strict=True)
    codes = [column.encode(raw, takes_days, warns) for raw, column in pairs]
    points = np.empty((len(raws[0].values), len(raws)))

    def fill(rows: slice) -> None:
        for j, column_codes in enumerate(codes):
            points[rows, j] = column_codes[rows]

    map_blocks(fill, *points.shape)
    return points


def read_like(X: Any, labels: Labels | None, columns: Sequence[Column], owner: str) -> Floats:
    """Return new inputs with their columns in the order of the fit."""
    X = as_records(X, labels, len(columns)) or X
    if (codes := code_one_row(X, labels, columns)) is not None:
        return codes
    return _encoded_like(*read_inputs(X), labels, columns, owner)


def read_all_but(
    X: Any, j: int, labels: Labels | None, columns: Sequence[Column], owner: str
) -> Floats:
    """Return new inputs with zeros for input j, which X may lack or hold anything for."""
    raws, given = read_inputs(as_records(X, labels, len(columns)) or X)
    if labels is not None and given is not None:
        raws = [raw for raw, label in zip(raws, given, strict=True) if label != labels[j]]
        given = tuple(label for label in given if label != labels[j])
    elif len(raws) == len(columns):
        del raws[j]
    others = None if labels is None else (*labels[:j], *labels[j + 1 :])
    points = _encoded_like(raws, given, others, [*columns[:j], *columns[j + 1 :]], owner)
    return np.insert(points, j, 0.0, axis=1)


def _encoded_like(
    raws: list[RawColumn],
    given: Labels | None,
    labels: Labels | None,
    columns: Sequence[Column],
    owner: str,
) -> Floats:
    check_labels(given, len(raws), labels, len(columns), owner)
    if labels is not None and given is not None:
        by_label = dict(zip(given, raws, strict=True))
        raws = [by_label[label] for label in labels]
    return encoded(raws, columns, takes_days=given is None)


def check_labels(
    given: Labels | None, n_given: int, labels: Labels | None, n_inputs: int, owner: str
) -> None:
    """Raise unless new inputs have the columns of the fit."""
    if labels is not None and given is not None and set(given) != set(labels):
        missing = [label for label in labels if label not in given]
        unknown = [label for label in given if label not in labels]
        raise ValueError(f"X's columns differ from the fit's: missing {missing}, unknown {unknown}")
    if n_given != n_inputs:
        raise ValueError(
            f"X has {n_given} features, but {owner} is expecting {n_inputs} features as "
            f"input. Reshape your data to (n, {n_inputs})."
        )
