"""Predictions on a Dask DataFrame, as lazy arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from socpkern._types import Floats
from socpkern.reading._input import check_labels, labels_of
from socpkern.reading._order import check_row_order
from socpkern.reading._partitions import Partition, Partitions, is_partitioned
from socpkern.reading._shuffles import has_fixed_order
from socpkern.reading._suspects import warn

Method = TypeVar("Method", bound=Callable[..., Any])


class CodedRows(NamedTuple):
    """Rows that stand in for an X, and need no reading."""

    points: Floats


def by_partition(method: Method) -> Method:
    """Let a method that returns something for each row of X take a Dask DataFrame."""

    @functools.wraps(method)
    def dispatch(self: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_partitioned(X):
            if keywords.get("offset") is not None:
                check_row_order(X, offset=keywords["offset"])
            return method(self, X, *arguments, **keywords)
        offset = keywords.pop("offset", None)
        (labels, columns), owner = self._inputs(), type(self).__name__
        n_given = len(X.columns) if X.ndim == 2 else 1
        check_labels(labels_of(X), n_given, labels, len(columns), owner)
        # One row of the domain checks the arguments now, and shows the result's shape and type.
        corner = CodedRows(np.array([self._fitted().units.domain.lower[: len(columns)]]))
        like = method(self, corner, *arguments, **keywords)[:0]
        if not has_fixed_order(X, looks_for_ties=False):
            warn(
                "X comes from a shuffle, such as a merge or a sort, whose rows may come in another "
                f"order each time. So the array of {method.__name__} need not be in the order of "
                "X: use with_predictions, which keeps each value with its row, or persist X first."
            )
        visit = functools.partial(_predict, dispatch, self, arguments, keywords)
        return Partitions(X, None, None, offset, self.max_memory).map(visit, like)

    return cast(Method, dispatch)


def _predict(
    method: Callable[..., Any], estimator: Any, arguments: Any, keywords: Any, partition: Partition
) -> Any:
    offset = {} if partition.offset is None else {"offset": partition.offset}
    return np.asarray(method(estimator, partition.X, *arguments, **keywords, **offset))
