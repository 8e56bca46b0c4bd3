"""Whether collections of Dask give their rows in one order.

A shuffle, which most merges, sorts and groupings have, delivers a partition's rows in the order in
which they arrive. So two computations of it agree on the rows, but not on their positions.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

# Expressions of Dask, by the name of their class. A shuffle by tasks keeps an order.
_SHUFFLES = "DiskShuffle", "P2PShuffle", "HashJoinP2P"
_SORTS = "SortIndexBlockwise", "SortValuesBlockwise"
# A shuffle leaves keys that start so in the graph of an array.
_KEYS_OF_SHUFFLES = "zpartd-", "shuffle-barrier-"

REMEDY = "Persist the Dask DataFrame, and then take both from it"


def is_partitioned(value: Any) -> bool:
    """Say whether a value is a DataFrame or a Series of Dask."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "map_partitions")


def shuffles_of(expression: Any, looks_for_ties: bool = False) -> set[str]:
    """Return the names of the shuffles on which the order of a lowered expression's rows depends.

    A sort by distinct keys ends that dependence, but it takes a pass to look for ties.
    """
    shuffles, seen, waiting = set(), set(), [expression]
    while waiting:
        node = waiting.pop()
        if node._name in seen or not getattr(node, "ndim", 0):
            continue
        seen.add(node._name)
        if type(node).__name__ in _SHUFFLES:
            shuffles.add(node._name)
        elif not (looks_for_ties and type(node).__name__ in _SORTS and _has_distinct_keys(node)):
            waiting += node.dependencies()
    return shuffles


def _has_distinct_keys(sort: Any) -> bool:
    columns = sort.sort_kwargs["by"] if type(sort).__name__ == "SortValuesBlockwise" else None
    ties = _collection(sort).map_partitions(_has_ties, columns, meta=(None, bool))
    return not ties.any().compute()


def _has_ties(rows: Any, columns: Any) -> Any:
    import pandas

    return pandas.Series(rows.index.duplicated() if columns is None else rows.duplicated(columns))


def _collection(expression: Any) -> Any:
    from dask.dataframe.dask_expr._collection import new_collection  # type: ignore[attr-defined]

    return new_collection(expression)


def has_fixed_order(rows: Any, looks_for_ties: bool = True) -> bool:
    """Say whether a frame or a vector, of Dask or not, has its rows in the same order each time."""
    if not hasattr(rows, "__dask_graph__"):
        return True
    if is_partitioned(rows):
        return not shuffles_of(rows.expr.lower_completely(), looks_for_ties)
    names = (key[0] if isinstance(key, tuple) else key for key in rows.__dask_graph__())
    return not any(str(name).startswith(_KEYS_OF_SHUFFLES) for name in names)


def check_fixed_order(X: Any, vector: Any, name: str) -> None:
    """Refuse a vector that is computed apart from X, unless both have a fixed order."""
    for rows, subject in ((X, "X"), (vector, name)):
        if not has_fixed_order(rows):
            raise ValueError(
                f"{name} is computed apart from X, so its rows are matched by position. But "
                f"{subject} comes from a shuffle, such as a merge, whose rows come in another "
                f"order each time. {REMEDY}"
            )


def as_series(array: Any, X: Any) -> Any:
    """Return the column whose `values` a Dask array is, if X comes from a frame that has it.

    An array has lost its expression, but Dask names equal computations alike.
    """
    inputs = set(X.columns) if X.ndim == 2 else set()
    columns = sorted(_columns_near(X), key=lambda column: column.name in inputs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the `values` of text
        return next((column for column in columns if column.values.name == array.name), array)


def _columns_near(X: Any) -> Iterator[Any]:
    for node in X.expr.walk():
        if getattr(node, "ndim", 0) == 2 and node.npartitions == X.npartitions:
            frame = _collection(node)
            yield from (frame[label] for label in frame.columns.drop_duplicates(keep=False))
