"""Reading arrays, lists and data frames. Errors name the column."""

from typing import Any

import numpy as np

from socpkern._checks import finite_array, point_array
from socpkern._types import Floats

Labels = tuple[str | int, ...]


def read_inputs(X: Any) -> tuple[Floats, Labels | None]:
    """Return X as an (n, d) array, and its column labels if it has any."""
    if not hasattr(X, "columns"):
        name = getattr(X, "name", None)
        if isinstance(name, str) and name:  # a series
            return point_array(X, f"X column {name!r}"), (name,)
        return _read_array(X), None
    labels = tuple(each if type(each) is int else str(each) for each in X.columns)
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"X has more than one column named {repeated!r}")
    points = np.empty(X.shape)
    for j, (label, key) in enumerate(zip(labels, X.columns, strict=True)):
        points[:, j] = finite_array(X[key], f"X column {label!r}")
    return points, labels


def _read_array(X: Any) -> Floats:
    try:
        return point_array(X, "X")
    except (TypeError, ValueError) as error:
        # Find the column to blame. Objects keep a list's numbers from turning into text.
        table = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        for j, column in enumerate(table.T if table.ndim == 2 else ()):
            try:
                finite_array(column, f"X column {j}")
            except (TypeError, ValueError) as specific:
                raise specific from None
        raise error


def read_training_data(X: Any, y: Any, owner: str) -> tuple[Floats, Floats, Labels | None]:
    """Return X, y and the labels, checked against each other."""
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None")
    points, labels = read_inputs(X)
    if not points.size:
        what = "feature(s)" if len(points) else "sample(s)"
        raise ValueError(
            f"X is empty: it has 0 {what} (shape={points.shape}) while a minimum of 1 is required."
        )
    return points, read_target(y, len(points)), labels


def read_target(y: Any, n_rows: int) -> Floats:
    """Return y as a vector."""
    target = finite_array(y, "y")
    if target.ndim not in (1, 2) or target.size != len(target):
        raise ValueError(f"y must be one column of numbers, got shape {target.shape}")
    if len(target) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(target)}")
    return target.ravel()


def read_like(X: Any, labels: Labels | None, n_inputs: int, owner: str) -> Floats:
    """Return new inputs with their columns in the order of the fit."""
    points, given = read_inputs(X)
    if labels is not None and given is not None and hasattr(X, "columns"):
        if set(given) == set(labels):
            return points[:, [given.index(label) for label in labels]]
        if any(isinstance(label, str) for label in labels):
            missing = [label for label in labels if label not in given]
            unknown = [label for label in given if label not in labels]
            raise ValueError(
                f"X's columns differ from the fit's: missing {missing}, unknown {unknown}"
            )
    if points.shape[1] != n_inputs:
        raise ValueError(
            f"X has {points.shape[1]} features, but {owner} is expecting {n_inputs} features as "
            f"input. Reshape your data to (n, {n_inputs})."
        )
    return points
