"""Vectors are matched with the rows of X by position, as in scikit-learn, and never by index."""

import numbers
from typing import Any

from socpkern.reading._shuffles import check_fixed_order, is_partitioned
from socpkern.reading._sources import library_of
from socpkern.reading._suspects import warn


def check_row_order(X: Any, **vectors: Any) -> None:
    """Check that each vector has its rows in the order of X.

    A pandas vector whose index is that of X in another order gets a warning. Rows of Dask that have
    no fixed order are refused, unless `Partitions` can keep them together.
    """
    for name, vector in vectors.items():
        if vector is None or isinstance(vector, numbers.Real):
            continue
        if name == "groups" or not is_partitioned(X):
            check_fixed_order(X, vector, name)
        if _has_index(X) and _has_index(vector) and _is_reordered(vector.index, X.index):
            warn(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"To match them by index, give {name}.loc[X.index]; to keep the positions, give "
                f"{name}.to_numpy()."
            )


def _has_index(value: Any) -> bool:
    return library_of(value) == "pandas" and hasattr(value, "index")


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    counts, other_counts = (labels.value_counts(dropna=False) for labels in (index, other))
    return bool(counts.reindex(other_counts.index).eq(other_counts).all())
